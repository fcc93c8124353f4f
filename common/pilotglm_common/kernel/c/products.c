/* Products and claims, from rows' terms that are given. */

#include "products.h"
#include "claims.h"

/* With `gram`, X'WX; with `r` as well, X'r, for at most MOST_DENSE dense columns; and with `probes`,
 * the claims. `w` and `prior` are NULL for ones. */
typedef struct {
    const double *w;
    double *gram;
    const double *r;
    double *score;
    const Probes *probes;
    const double *scores, *observed, *expected, *prior;
    double *claims;
} Job;

INLINE void add_job(Tile *t, const Job *job) {
    const Int from = t->from;
    if (job->probes && job->probes->draws) predict(t, NULL, (double[TILE]){0}); /* for its reach */
    if (job->probes)
        add_tile_claims(t, job->probes, job->scores + from, job->observed + from,
                        job->expected + from, job->prior ? job->prior + from : t->ones.flat,
                        job->claims + from);
    if (!job->gram) return;
    memcpy(t->weight.flat, job->w ? job->w + from : t->ones.flat, t->n * sizeof(double));
    look_ahead(t), look_ahead(t);
    if (job->r) memcpy(t->residual.flat, job->r + from, t->n * sizeof(double));
    add_dense(t, job->r != NULL, job->gram);
    add_coded(t, job->gram);
}

/* The rows are read once for all the jobs. Returns nonzero when out of memory. */
int add_products(const Matrix *m, Int count, const Job *jobs) {
    Tile **tiles = calloc(count, sizeof(Tile *));
    int failed = !tiles;
    for (Int k = 0; k < count && !failed; k++)
        if (!(failed = !(tiles[k] = open_tile(m))) && jobs[k].probes)
            prepare_probes(tiles[k], jobs[k].probes);
    for (Int from = 0; from < m->rows && !failed; from += TILE) {
        load(*tiles, from, NULL, NULL);
        for (Int k = 0; k < count; k++) {
            Tile *t = tiles[k];
            if (k) share_rows(t, *tiles);
            add_job(t, jobs + k);
        }
    }
    for (Int k = 0; tiles && k < count; k++) {
        if (!failed && jobs[k].gram) add_totals(tiles[k], jobs[k].gram, jobs[k].score);
        free(tiles[k]);
    }
    free(tiles);
    return failed;
}
