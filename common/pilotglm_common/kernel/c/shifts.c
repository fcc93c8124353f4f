/* Sums of the mean and its gradient under several shifts of the linear predictor at once. */

#include "elementary.h"
#include "tile.h"

enum { PARTS = LINE / LANES }; /* compilers pass any wider vector through memory */
typedef Lanes Line[PARTS];
#define BY_PARTS _Pragma("GCC unroll 4") for (int k = 0; k < PARTS; k++)

/* Under the log link, or else the logit. A row's exp(eta) is multiplied by the `factors` of each of
 * its coded slots. `out` gains, for each slot, the column times the weighted slope of the mean; and
 * after those, the weighted mean and its slope. No coded term has a scale. `w` is NULL for ones. */
void add_shifted(const Matrix *m, const double *eta, const double *w, Int is_log,
                 const Line *factors, Int slots, Line *restrict out) {
    for (Int from = 0; from < m->rows; from += TILE) {
        const Int n = smaller(TILE, m->rows - from);
        double room[TILE];
        int32_t at[TILE];
        Line values[TILE], means = {{0}}, slopes = {{0}};
        for (Int i = 0; i < n; i++) room[i] = exp_of(eta[from + i]);
        for (Int i = 0; i < n; i++) BY_PARTS values[i][k] = room[i] - (Lanes){0};
        for (const Coded *t = m->coded; t < m->coded + m->n_coded; t++) {
            const Line *own = factors + t->start;
            look_up(t, from, n, at);
            FOR_CELLS(n, at, BY_PARTS values[i][k] *= own[cell][k]);
        }
        for (Int i = 0; i < n; i++) BY_PARTS {
            const Lanes rest = is_log ? 1 + (Lanes){0} : 1 / (1 + values[i][k]);
            const Lanes mean = values[i][k] * rest * (w ? w[from + i] : 1);
            means[k] += mean, slopes[k] += values[i][k] = mean * rest;
        }
        BY_PARTS out[slots][k] += means[k], out[slots + 1][k] += slopes[k];
        for (Int j = 0; j < m->n_dense; j++) {
            const double *x = m->dense[j].at ? numbers_from(m->dense[j], from, n, room) : NULL;
            const double centre = m->centres[j];
            Line sums[4] = {{{0}}};
            Int i = 0;
            for (; x && i + 4 <= n; i += 4)
#pragma GCC unroll 4
                for (int r = 0; r < 4; r++) BY_PARTS sums[r][k] += (x[i + r] - centre) * values[i + r][k];
            for (; x && i < n; i++) BY_PARTS sums[0][k] += (x[i] - centre) * values[i][k];
            BY_PARTS out[j][k] += x ? sums[0][k] + sums[1][k] + sums[2][k] + sums[3][k] : slopes[k];
        }
        for (const Coded *t = m->coded; t < m->coded + m->n_coded; t++) {
            Line *own = out + t->start;
            look_up(t, from, n, at);
            FOR_CELLS(n, at, BY_PARTS own[cell][k] += values[i][k]);
        }
    }
}
