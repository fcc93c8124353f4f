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

/* exp(power x), held within about 1e-304 and 1e308. */
void exponentials(Int n, const double *x, const double *power, double *restrict out) {
    for (Int i = 0; i < n; i++) out[i] = exp_of(at_most(*power * x[i], 709));
}
