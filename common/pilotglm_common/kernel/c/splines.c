/* A spline's columns, and the histogram from which its knots come. */

#include "vectors.h"

enum { FEW_BREAKS = 32, PARTS = LINE / LANES };

typedef double Loose __attribute__((vector_size(LANES * sizeof(double)), aligned(8)));

/* LINE columns of one tile. `table` has `powers` lines for each piece. */
INLINE void evaluate(Int n, const int32_t *piece, const double *u, const Loose *table, Int powers,
                     double (*restrict lines)[LINE]) {
    for (Int i = 0; i < n; i++)
        for (Int part = 0; part < PARTS; part++) {
            const Loose *own = table + piece[i] * powers * PARTS + part;
            Loose sum = own[(powers - 1) * PARTS];
            for (Int k = powers - 2; k >= 0; k--) sum = sum * u[i] + own[k * PARTS];
            ((Loose *)lines[i])[part] = sum;
        }
}

/* `origins` is the first knot, then the `breaks`. `table` is model/bases.py's, as lines of columns x
 * pieces x powers x LINE. `out` has a row of n for each column. */
void spline(Int n, const double *x, Int breaks, const double *origins, const double *unit,
            Int width, Int powers, const double *table, double *restrict out) {
    const Int halves = breaks > FEW_BREAKS ? (Int)1 << (63 - __builtin_clzll(breaks)) : 0;
    for (Int from = 0; from < n; from += TILE) {
        const Int count = smaller(TILE, n - from);
        const double *own = x + from;
        int32_t piece[TILE] = {0};
        double u[TILE], lines[TILE][LINE];
        for (Int k = 1; !halves && k <= breaks; k++)
            for (Int i = 0; i < count; i++) piece[i] += own[i] >= origins[k];
        for (Int step = halves; step; step /= 2)
            for (Int i = 0; i < count; i++)
                if (piece[i] + step <= breaks && own[i] >= origins[piece[i] + step]) piece[i] += step;
        for (Int i = 0; i < count; i++) u[i] = (own[i] - origins[piece[i]]) / *unit;
        for (Int first = 0; first < width; first += LINE) {
            const Loose *part = (const Loose *)(table + first * (breaks + 1) * powers);
            if (powers == 4) /* a constant, so that the cubic's loop unrolls */
                evaluate(count, piece, u, part, 4, lines);
            else
                evaluate(count, piece, u, part, powers, lines);
            for (Int j = first; j < smaller(first + LINE, width); j++)
                for (Int i = 0; i < count; i++) out[j * n + from + i] = lines[i][j - first];
        }
    }
}
