/* Sums of the mean and its gradient under several shifts of the linear predictor at once. */

#include "elementary.h"
#include "matrix.h"

typedef double Line __attribute__((vector_size(LINE * sizeof(double))));

/* Under the log link, or else the logit. A row's exp(eta) is multiplied by the `factors` of each of
 * its coded slots. `out` gains, for each slot, the column times the weighted slope of the mean; and
 * after those, the weighted mean and its slope. No coded term has a scale. `w` is NULL for ones. */
void add_shifted(const Matrix *m, const double *eta, const double *w, Int is_log,
                 const Line *factors, Int slots, Line *restrict out) {
    for (Int from = 0; from < m->rows; from += TILE) {
        const Int n = smaller(TILE, m->rows - from);
        double room[TILE];
        int32_t spare[TILE];
        Line values[TILE], means = {0}, slopes = {0};
        for (Int i = 0; i < n; i++) room[i] = exp_of(eta[from + i]);
        for (Int i = 0; i < n; i++) values[i] = room[i] - (Line){0};
        for (const Coded *t = m->coded; t < m->coded + m->n_coded; t++) {
            const int32_t *codes = codes_from(t->codes, from, n, spare), *table = t->table;
            const Line *own = factors + t->start;
            for (Int i = 0; i < n; i++) values[i] *= own[table[codes[i]]];
        }
        for (Int i = 0; i < n; i++) {
            const Line rest = is_log ? 1 + (Line){0} : 1 / (1 + values[i]);
            const Line mean = values[i] * rest * (w ? w[from + i] : 1);
            means += mean, slopes += values[i] = mean * rest;
        }
        out[slots] += means, out[slots + 1] += slopes;
        for (Int j = 0; j < m->n_dense; j++) {
            const double *x = m->dense[j].at ? numbers_from(m->dense[j], from, n, room) : NULL;
            Line sums[4] = {{0}};
            for (Int i = 0; x && i < n; i += 4)
                for (int k = 0; k < 4; k++)
                    if (i + k < n) sums[k] += (x[i + k] - m->centres[j]) * values[i + k];
            out[j] += x ? sums[0] + sums[1] + sums[2] + sums[3] : slopes;
        }
        for (const Coded *t = m->coded; t < m->coded + m->n_coded; t++) {
            const int32_t *codes = codes_from(t->codes, from, n, spare), *table = t->table;
            Line *own = out + t->start;
            for (Int i = 0; i < n; i++) own[table[codes[i]]] += values[i];
        }
    }
}
