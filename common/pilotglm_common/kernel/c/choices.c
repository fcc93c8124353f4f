/* All that a round asks of a multinomial logit, in one pass over the rows. multinomial.py has the
 * same terms in NumPy. */

#include "claims.h"
#include "elementary.h"
#include "products.h"

enum { MOST_ODDS = 8, MOST_PAIRS = MOST_ODDS * (MOST_ODDS + 1) / 2 };
#define LARGEST_ODDS 300.0 /* as a logarithm, so that a product of two is finite */

typedef struct {
    Int count, slots; /* predictors, which all have the matrix's columns */
    const double *y, *offset, *w; /* the last two may be NULL */
    const double *influence;      /* its rate for the squared score, and its ceiling */
} Choices;

/* The chances, in place of the log odds. Returns the deviance, or NaN if some odds are extreme. */
INLINE double find_chances(Int n, Int count, Column *eta, const double *y, const double *w) {
    double sums[TILE], chosen[TILE] = {0}, deviance = 0;
    Int within = 0;
    for (Int i = 0; i < n; i++) sums[i] = 0;
    for (Int k = 0; k < count; k++) {
        double *restrict own = eta[k].flat;
        const double outcome = k + 1;
#pragma omp simd reduction(+ : within)
        for (Int i = 0; i < n; i++) {
            within += __builtin_fabs(own[i]) < LARGEST_ODDS;
            chosen[i] += y[i] == outcome ? own[i] : 0;
            sums[i] += own[i] = exp_of(own[i]);
        }
    }
#pragma omp simd reduction(+ : deviance)
    for (Int i = 0; i < n; i++) {
        deviance += 2 * w[i] * (log_near_one(1 + sums[i], sums[i]) - chosen[i]);
        sums[i] = 1 / (1 + sums[i]);
    }
    for (Int k = 0; k < count; k++)
        for (Int i = 0; i < n; i++) eta[k].flat[i] *= sums[i];
    return within == n * count ? deviance : __builtin_nan("");
}

/* The dense columns' part of two linear predictors, which may be one and the same. */
INLINE void find_dense_parts(const Tile *t, const double *const betas[2], Column *const etas[2]) {
    enum { RUN = 4 }; /* vectors of each, which stay in registers */
    for (Int first = 0; first < VECTORS; first += RUN) {
        Lanes sum[2][RUN] = {{{0}}};
        for (Int j = 0; j < t->p; j++)
            EACH(i, RUN) {
                Lanes x = t->x[j].lanes[first + i];
                IN_REGISTER(x);
                EACH(k, 2) sum[k][i] += betas[k][j] * x;
            }
        EACH(k, 2) EACH(i, RUN) etas[k]->lanes[first + i] = sum[k][i];
    }
}

/* Whether the first finds all the lengths that the other needs. */
INLINE int are_alike(const Matrix *m, Int slots, const Probes *first, const Probes *other) {
    return first && other && first->rates[2] && !first->draws && !other->draws &&
           !memcmp(first->table, other->table, slots * 2 * PROBES * sizeof(float)) &&
           !memcmp(first->scales, other->scales, (m->n_dense + m->n_coded) * sizeof(double));
}

/* As `add_in_one_pass`. `grams` are of the predictors (j, k), by k and then by j from k on; and
 * `probes` has each predictor's, or NULL. */
int add_choices(const Matrix *m, const Choices *rows, const double *betas, double *deviance,
                double *scores, double *const *grams, const Probes *const *probes, double *claims,
                uint8_t *left) {
    const Int count = rows->count, slots = rows->slots, pairs = count * (count + 1) / 2;
    Tile *tiles[MOST_PAIRS] = {0}, *own[MOST_ODDS]; /* the last are of each predictor with itself */
    int failed = 0;
    for (Int pair = 0; pair < pairs; pair++) failed |= !(tiles[pair] = open_tile(m));
    for (Int k = 0, pair = 0; k < count && !failed; pair += count - k++) {
        Tile *t = own[k] = tiles[pair];
        prepare_predictor(t, betas + k * slots);
        if (probes[k]) prepare_probes(t, probes[k]);
        if (k && are_alike(m, slots, probes[0], probes[k])) t->alike = *own;
    }
    for (Int from = 0; from < m->rows && !failed; from += TILE) {
        Column chances[MOST_ODDS];
        load(*tiles, from, NULL, NULL);
        const Int n = tiles[0]->n;
        const double *y = rows->y + from, *w = rows->w ? rows->w + from : tiles[0]->ones.flat;
        for (Int pair = 1; pair < pairs; pair++) share_rows(tiles[pair], *tiles);
        for (Int k = 0, next; next = smaller(k + 1, count - 1), k < count; k += 2)
            find_dense_parts(*tiles, (const double *[]){betas + k * slots, betas + next * slots},
                             (Column *[]){chances + k, chances + next});
        for (Int k = 0; k < count; k++) predict(own[k], rows->offset, chances[k].flat);
        const double added = find_chances(n, count, chances, y, w);
        double influence = 0;
        for (Int k = 0; k < count; k++) {
            double *restrict score = own[k]->residual.flat, *restrict weight = own[k]->weight.flat;
            const double *chance = chances[k].flat, outcome = k + 1, rate = rows->influence[0];
#pragma omp simd reduction(+ : influence)
            for (Int i = 0; i < n; i++) {
                score[i] = w[i] * ((y[i] == outcome ? 1.0 : 0.0) - chance[i]);
                weight[i] = w[i] * chance[i] * (1 - chance[i]);
                influence += rate * score[i] * score[i] + 2 * weight[i];
            }
        }
        if ((left[from / TILE] = added != added || !(2 * influence <= rows->influence[1]))) continue;
        *deviance += added;
        for (Int k = 0, pair = 0; k < count; k++)
            for (Int j = k; j < count; j++, pair++) {
                Tile *t = tiles[pair];
                double *restrict weight = t->weight.flat;
                for (Int i = 0; j > k && i < n; i++)
                    weight[i] = -w[i] * chances[j].flat[i] * chances[k].flat[i];
                if (j == k && probes[k])
                    add_tile_claims(t, probes[k], t->residual.flat, weight, weight, w, claims + from);
                t->fetched = pair * t->p / pairs, t->to_fetch = (pair + 1) * t->p / pairs;
                add_dense(t, j == k, grams[pair]);
                add_coded(t, grams[pair]);
            }
    }
    for (Int k = 0, pair = 0; k < count; k++)
        for (Int j = k; j < count; j++, pair++) {
            if (!failed) add_totals(tiles[pair], grams[pair], j == k ? scores + k * slots : NULL);
            free(tiles[pair]);
        }
    return failed;
}
