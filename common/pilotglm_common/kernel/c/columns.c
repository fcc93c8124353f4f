/* Whole columns, where NumPy takes several times as long on most processors. */

#include "elementary.h"

/* Returns nonzero, with `out` unusable, if some value is not positive and of an ordinary size. */
int logarithms(Int n, const double *x, double *restrict out) {
    Int odd = 0;
    for (Int i = 0; i < n; i++) out[i] = logarithm(x[i]), odd |= !((x[i] > 0) & (x[i] < 1e290));
    return odd != 0;
}

/* Copies whole numbers of 8 or 4 bytes into those of 2 or 1. Returns nonzero, with `out` unusable,
 * if some value does not fit. */
int narrow(Int n, Int bytes, const void *x, Int short_bytes, void *restrict out) {
#define NARROW(type, short_type)                                                                  \
    for (Int i = from; bytes == sizeof(type) && short_bytes == sizeof(short_type) && i < to; i++) \
        ((short_type *)out)[i] = ((const type *)x)[i],                                            \
        beyond |= ((const type *)x)[i] != (short_type)((const type *)x)[i]
    int beyond = 0;
    for (Int from = 0; from < n && !beyond; from += STRETCH) {
        const Int to = smaller(from + STRETCH, n);
        NARROW(int64_t, int8_t);
        NARROW(int64_t, int16_t);
        NARROW(int32_t, int8_t);
        NARROW(int32_t, int16_t);
    }
    return beyond;
}

/* Replaces each code, of one byte or two, by its entry in a table of that many. */
void recode(Int n, Int bytes, void *codes, Int count, const int32_t *table) {
    Int i = 0;
#if defined(__AVX2__)
    int8_t own[32] = {0};
    for (Int k = 0; k < smaller(count, 32); k++) own[k] = table[k];
    const __m256i low = _mm256_broadcastsi128_si256(_mm_loadu_si128((__m128i *)own));
    const __m256i high = _mm256_broadcastsi128_si256(_mm_loadu_si128((__m128i *)own + 1));
    for (__m256i *at = codes; bytes == 1 && count <= 32 && i + 32 <= n; i += 32, at++) {
        const __m256i x = _mm256_loadu_si256(at), is_high = _mm256_slli_epi16(x, 3);
        _mm256_storeu_si256(at, _mm256_blendv_epi8(_mm256_shuffle_epi8(low, x),
                                                   _mm256_shuffle_epi8(high, x), is_high));
    }
#endif
#define RECODE(type)                                                                              \
    if (bytes == sizeof(type)) _Pragma("GCC unroll 8") for (; i < n; i++)                         \
        ((type *)codes)[i] = table[((type *)codes)[i]]
    RECODE(int8_t);
    RECODE(int16_t);
}

/* exp(power x), held within about 1e-304 and 1e308. */
void exponentials(Int n, const double *x, const double *power, double *restrict out) {
    for (Int i = 0; i < n; i++) out[i] = exp_of(at_most(*power * x[i], 709));
}
