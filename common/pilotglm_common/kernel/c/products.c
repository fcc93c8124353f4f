/* Products and claims, from rows' terms that are given. */

#include "products.h"
#include "claims.h"

/* With `w`, X'WX; with `r` as well, X'r, for at most MOST_DENSE dense columns; and with `probes`,
 * the claims. `prior` is NULL for ones. Returns nonzero when out of memory. */
int add_products(const Matrix *m, const double *w, double *gram, const double *r, double *score,
                 const Probes *probes, const double *scores, const double *observed,
                 const double *expected, const double *prior, double *claims) {
    Tile *t = open_tile(m);
    if (!t) return 1;
    if (probes) prepare_probes(t, probes);
    for (Int from = 0; from < m->rows; from += TILE) {
        if (probes) {
            load(t, from, (InPassing){.scales = 1, .scale = probes->scales});
            add_tile_claims(t, probes, scores + from, observed + from, expected + from,
                            prior ? prior + from : t->ones.flat, claims + from);
        } else {
            load(t, from, (InPassing){0});
        }
        if (!w) continue;
        memcpy(t->weight.flat, w + from, t->n * sizeof(double));
        look_ahead(t), look_ahead(t);
        add_dense(t);
        if (r) {
            memcpy(t->residual.flat, r + from, t->n * sizeof(double));
            add_rows(t, &t->residual, 1, t->p, t->p);
        }
        add_coded(t, gram);
    }
    if (w) add_totals(t, gram, score);
    free(t);
    return 0;
}
