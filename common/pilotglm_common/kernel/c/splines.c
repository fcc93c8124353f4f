/* A spline's columns, from the table of polynomials that model/bases.py describes. */

#include "vectors.h"

enum { FEW_BREAKS = 32 };

INLINE void evaluate(Int n, const int32_t *at, const double *u, const double *table, Int powers,
                     double *restrict out) {
    for (Int i = 0; i < n; i++) {
        double sum = table[at[i] + powers - 1];
        for (Int k = powers - 2; k >= 0; k--) sum = sum * u[i] + table[at[i] + k];
        out[i] = sum;
    }
}

/* `origins` is the first knot, then the `breaks`; `out` has a row of n for each column. */
void spline(Int n, const double *x, Int breaks, const double *origins, const double *unit,
            Int width, Int powers, const double *table, double *restrict out) {
    for (Int from = 0; from < n; from += TILE) {
        const Int count = smaller(TILE, n - from);
        const double *own = x + from;
        int32_t at[TILE] = {0};
        double u[TILE];
        for (Int k = 1; breaks <= FEW_BREAKS && k <= breaks; k++)
            for (Int i = 0; i < count; i++) at[i] += own[i] >= origins[k];
        for (Int step = breaks > FEW_BREAKS ? 1 << (63 - __builtin_clzll(breaks)) : 0; step; step /= 2)
            for (Int i = 0; i < count; i++)
                at[i] += at[i] + step <= breaks && own[i] >= origins[at[i] + step] ? step : 0;
        for (Int i = 0; i < count; i++) u[i] = (own[i] - origins[at[i]]) / *unit;
        for (Int i = 0; i < count; i++) at[i] *= width * powers;
        for (Int j = 0; j < width; j++)
            if (powers == 4) /* a constant, so that the cubic's loop unrolls */
                evaluate(count, at, u, table + j * powers, 4, out + j * n + from);
            else
                evaluate(count, at, u, table + j * powers, powers, out + j * n + from);
    }
}
