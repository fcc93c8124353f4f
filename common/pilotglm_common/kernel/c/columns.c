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
