/* All that a round asks at one point, in one pass over the rows. */

#include "claims.h"
#include "families.h"
#include "products.h"

enum { OBSERVED, EXPECTED, MEAT, MATRICES };

typedef struct {
    Terms *terms;
    Int is_canonical;
    Stored y;
    const double *offset, *w, *multiplicity; /* each may be NULL */
    const struct {
        double parameter;
        double low, high;   /* between which the loop can take an eta */
        double squared, pearson, ceiling; /* an `Influence` */
        double for_nearness, bounds[2];
        double of_zeros; /* observed over expected information where y is 0; or 0, to make no use of it */
    } *limits;
} Rows;

INLINE void fetch_next(const Rows *rows, Int from) {
    prefetch(rows->y, from + TILE, TILE);
    prefetch((Stored){rows->offset, DOUBLE}, from + TILE, TILE);
    prefetch((Stored){rows->w, DOUBLE}, from + TILE, TILE);
}

INLINE int are_within(Int n, const double *eta, double low, double high) {
    Int within = 0;
    for (Int i = 0; i < n; i++) within += (eta[i] > low) & (eta[i] < high);
    return within == n;
}

/* Whether the tile's whole influence is well below the ceiling on one row's. */
INLINE int is_tame(const Rows *rows, Int n, ByRow terms, double pearson) {
    const double squared = rows->limits->squared;
    double sum = rows->limits->pearson ? rows->limits->pearson * pearson : 0;
#pragma omp simd reduction(+ : sum)
    for (Int i = 0; i < n; i++)
        sum += squared * terms.score[i] * terms.score[i] + __builtin_fabs(terms.observed[i]) +
               terms.expected[i];
    return 2 * sum <= rows->limits->ceiling;
}

/* The weights of the third claim, with the fourth folded in. */
INLINE void add_nearness(const Rows *rows, Int n, const double *eta, const double *w,
                         double *restrict out) {
    const double low = rows->limits->bounds[0], high = rows->limits->bounds[1];
    const double rate = rows->limits->for_nearness;
    for (Int i = 0; i < n; i++) {
        const double slack = eta[i] - low < high - eta[i] ? eta[i] - low : high - eta[i];
        out[i] = w[i] + rate / (slack > 1e-50 ? slack * slack : 1e-100);
    }
}

INLINE void weigh(Tile *t, int matrix, ByRow terms, const double *multiplicity) {
    double *restrict out = t->weight.flat;
    if (matrix != MEAT)
        memcpy(out, matrix == OBSERVED ? terms.observed : terms.expected, t->n * sizeof(double));
    else
        for (Int i = 0; i < t->n; i++) out[i] = terms.score[i] * terms.score[i] / multiplicity[i];
}

/* Copies to `t` the loaded rows whose y is not zero, and adds them up whenever it is full. */
INLINE void add_nonzero(Tile *t, const Tile *loaded, const double *y, ByRow terms, double of_zeros,
                        double *gram) {
    uint64_t marks[TILE / 64];
    Int at[TILE + SPARE];
    mark_nonzero(loaded->n, y, marks);
    for (Int k = 0, count = find_marked(loaded->n, marks, 0, at); k < count; k++) {
        const Int i = at[k], to = t->n++;
        for (Int j = 0; j < t->p; j++) t->x[j].flat[to] = loaded->x[j].flat[i];
        for (Int f = 0; f < t->m->n_coded; f++) t->slots[f][to] = loaded->slots[f][i];
        t->joint[to] = loaded->joint[i];
        t->weight.flat[to] = terms.observed[i] - of_zeros * terms.expected[i];
        if (t->n < TILE) continue;
        add_dense(t, 0, gram), add_coded(t, gram);
        t->n = 0, t->weight = (Column){{0}};
    }
}

/* Where every y is 0 or 1, makes at most two rows of them, and returns their number; else 0. */
INLINE Int merge_rows(Int n, const double *y, const double *w, double *ys, double *ws) {
    double ones = 0, zeros = 0, mixed = 0;
#pragma omp simd reduction(+ : ones, zeros, mixed) simdlen(8)
    for (Int i = 0; i < n; i++)
        ones += w[i] * y[i], zeros += w[i] * (1 - y[i]), mixed += __builtin_fabs(y[i] * (1 - y[i]));
    Int count = 0;
    if (mixed == 0 && zeros > 0) ys[count] = 0, ws[count++] = zeros;
    if (mixed == 0 && ones > 0) ys[count] = 1, ws[count++] = ones;
    return count;
}

/* The same as below for the intercept alone, as in most nulls, which needs no products. */
static void add_for_intercept(Int size, const Rows *rows, double intercept, double *totals,
                              double *score, double *const *grams, uint8_t *left) {
    double ones[TILE], eta[TILE], by_row[3][TILE], sums[3] = {0}, room[TILE], ys[2], ws[2];
    for (Int i = 0; i < TILE; i++) ones[i] = 1, eta[i] = intercept;
    int merges = !rows->offset;
    for (Int from = 0; from < size; from += TILE) {
        Int n = smaller(TILE, size - from);
        const double *y = numbers_from(rows->y, from, n, room);
        const double *w = rows->w ? rows->w + from : ones;
        fetch_next(rows, from);
        for (Int i = 0; rows->offset && i < n; i++) eta[i] = intercept + rows->offset[from + i];
        const Int merged = merges ? merge_rows(n, y, w, ys, ws) : 0;
        if ((merges = merged)) n = merged, y = ys, w = ws;
        if ((left[from / TILE] = !are_within(n, eta, rows->limits->low, rows->limits->high)))
            continue;
        double own[TOTALS] = {0}, s = 0, h = 0, e = 0;
        ByRow terms = {by_row[0], by_row[1], by_row[2]};
        rows->terms(n, eta, !rows->offset, y, w, rows->limits->parameter, terms, own);
        if (rows->is_canonical) terms.observed = terms.expected;
        if (rows->limits->ceiling < __builtin_inf() &&
            (left[from / TILE] = !is_tame(rows, n, terms, own[PEARSON])))
            continue;
        for (int k = 0; k < TOTALS; k++) totals[k] += own[k];
#pragma omp simd reduction(+ : s, h, e) simdlen(8)
        for (Int i = 0; i < n; i++)
            s += terms.score[i], h += terms.observed[i], e += terms.expected[i];
        sums[0] += s, sums[1] += h, sums[2] += e;
    }
    *score += sums[0], *grams[OBSERVED] += sums[1];
    if (grams[EXPECTED]) *grams[EXPECTED] += sums[2];
}

/* Where rows differ only in a byte of 0 or 1, it is enough to count the ones. */
static void add_for_constant(Int size, Rows rows, double intercept, double *totals, double *score,
                             double *const *grams, uint8_t *left) {
    uint32_t ones = 0;
    uint8_t bits = rows.offset || rows.w || rows.y.kind != INT8 || size >> 32 ? 2 : 0;
    const uint8_t *y = rows.y.at;
    for (Int i = 0, n = bits ? 0 : size; i < n; i++) ones += y[i], bits |= y[i];
    if (bits > 1 || !ones || ones == size)
        return add_for_intercept(size, &rows, intercept, totals, score, grams, left);
    const double ys[] = {0, 1}, ws[] = {size - ones, ones};
    rows.y = (Stored){ys, DOUBLE}, rows.w = ws;
    add_for_intercept(2, &rows, intercept, totals, score, grams, left);
    memset(left, *left, (size + TILE - 1) / TILE);
}

/* For at most MOST_DENSE dense columns. Adds to the `grams` that are not NULL, of which the first
 * must be one; and to `claims`, unless `probes` is NULL. A tile with a row that needs more care
 * adds nothing, and is marked in `left`. Returns nonzero when out of memory.
 *
 * With `of_zeros`, no term may have a scale. The first gram is then the expected information, and
 * the second is the observed less that multiple of it. */
int add_in_one_pass(const Matrix *m, const Rows *rows, const double *beta, double *totals,
                    double *score, double *const *grams, const Probes *probes, double *claims,
                    uint8_t *left) {
    if (m->n_dense == 1 && !m->dense[0].at && !m->n_coded && !probes && !grams[MEAT])
        return add_for_constant(m->rows, *rows, *beta, totals, score, grams, left), 0;
    Tile *tiles[MATRICES] = {0};
    int failed = 0;
    for (int k = 0; k < MATRICES; k++) failed |= grams[k] && !(tiles[k] = open_tile(m));
    Tile *t = tiles[0];
    if (!failed) {
        prepare_predictor(t, beta);
        if (probes) prepare_probes(t, probes);
    }
    const double of_zeros = rows->limits->of_zeros;
    Tile *const rest = of_zeros && !failed ? tiles[1] : NULL;
    if (rest) rest->rough = NULL, rest->to_fetch = 0;
    for (Int from = 0; from < m->rows && !failed; from += TILE) {
        double eta[TILE], observed[TILE], expected[TILE], near[TILE], room[TILE];
        double own[TOTALS] = {0};
        load(t, from, beta, eta);
        look_ahead(t), look_ahead(t);
        predict(t, rows->offset, eta);
        if ((left[from / TILE] = !are_within(t->n, eta, rows->limits->low, rows->limits->high)))
            continue;
        const double *w = rows->w ? rows->w + from : t->ones.flat;
        ByRow terms = {t->residual.flat, observed, expected};
        const double *y = numbers_from(rows->y, from, t->n, room);
        fetch_next(rows, from);
        rows->terms(t->n, eta, 0, y, w, rows->limits->parameter, terms, own);
        look_ahead(t);
        if (rows->is_canonical) terms.observed = expected;
        if (rows->limits->ceiling < __builtin_inf() &&
            (left[from / TILE] = !is_tame(rows, t->n, terms, own[PEARSON])))
            continue;
        for (int k = 0; k < TOTALS; k++) totals[k] += own[k];
        if (probes) {
            if (rows->limits->for_nearness) add_nearness(rows, t->n, eta, w, near), w = near;
            add_tile_claims(t, probes, terms.score, terms.observed, expected, w, claims + from);
            prefetch((Stored){claims, DOUBLE}, from + TILE, TILE);
        }
        const double *multiplicity = rows->multiplicity ? rows->multiplicity + from : t->ones.flat;
        for (int k = 0; k < MATRICES; k++) {
            if (!tiles[k] || tiles[k] == rest) continue;
            if (k) share_rows(tiles[k], t);
            weigh(tiles[k], rest && !k ? EXPECTED : k, terms, multiplicity);
            add_dense(tiles[k], !k, grams[k]);
            add_coded(tiles[k], grams[k]);
        }
        if (rest) add_nonzero(rest, t, y, terms, of_zeros, grams[1]);
    }
    if (rest) add_dense(rest, 0, grams[1]), add_coded(rest, grams[1]);
    for (int k = 0; k < MATRICES; k++) {
        if (tiles[k] && !failed) add_totals(tiles[k], grams[k], k ? NULL : score);
        free(tiles[k]);
    }
    return failed;
}
