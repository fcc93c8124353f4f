/* Whole columns, where NumPy takes several times as long on most processors. */

#include "elementary.h"

/* Returns nonzero, with `out` unusable, if some value is not positive and of an ordinary size. */
int logarithms(Int n, const double *x, double *restrict out) {
    Int odd = 0;
    for (Int i = 0; i < n; i++) out[i] = logarithm(x[i]), odd |= !((x[i] > 0) & (x[i] < 1e290));
    return odd != 0;
}

/* Returns nonzero, with `out` unusable, if some value does not fit. */
int narrow(Int n, const int64_t *x, int16_t *restrict out) {
    for (Int from = 0; from < n; from += STRETCH) {
        uint64_t beyond = 0;
        for (Int i = from; i < smaller(from + STRETCH, n); i++)
            out[i] = (int16_t)x[i], beyond |= ((uint64_t)x[i] + 0x8000) >> 16;
        if (beyond) return 1;
    }
    return 0;
}

/* From signed whole numbers of that many bytes. */
void widen(Int n, Int bytes, const void *x, double *restrict out) {
#define WIDEN(type)                                                                               \
    for (Int i = 0; bytes == sizeof(type) && i < n; i++) out[i] = ((const type *)x)[i]
    WIDEN(int8_t);
    WIDEN(int16_t);
    WIDEN(int32_t);
}

/* exp(power x), held within about 1e-304 and 1e308. */
void exponentials(Int n, const double *x, const double *power, double *restrict out) {
    for (Int i = 0; i < n; i++) out[i] = exp_of(at_most(*power * x[i], 709));
}
