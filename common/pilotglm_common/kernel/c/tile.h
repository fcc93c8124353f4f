/* A few rows of a block, copied so that every step finds them in cache. */
#pragma once

#include "matrix.h"

typedef union {
    double flat[TILE];
    Lanes lanes[TILE / LANES];
} Column;

/* A slot's coefficient, and a bound on the length of its probes. One look-up finds both. */
typedef double Pair __attribute__((vector_size(16), aligned(8)));
enum { ETA, REACH };

typedef struct Tile {
    Column weight, residual; /* zero past the last row */
    Column ones;
    Column reach;             /* the coded terms' part of it */
    float lengths[2][TILE];   /* of the rows under both sets of probes, squared */
    const struct Tile *alike; /* another, whose lengths serve for these rows too; or NULL */
    const Matrix *m;
    Int p, slot_count, from, n;
    Int fetched, to_fetch; /* dense columns of the next tile */
    Int squared; /* p, or 0 if the dense block is left to BLAS */
    Int spared;  /* 1 if the intercept's products are left to the first coded term's totals */
    Int width;   /* of a row of `weighted`: whole cache lines */
    Column *x;   /* the centred dense columns */
    int32_t (*slots)[TILE];
    /* Room for `x`, then each coded term's values, in single precision. The odd length keeps them
     * from all wanting the same few places in the cache. */
    float (*singles)[TILE + 16];
    float (*rough)[TILE]; /* `x` in single precision, if the products are to be so; else NULL */
    float *rough_probes;  /* for those columns, which are not scaled */
    Int rough_tiles;      /* whose products are in `dense_sums` */
    Lanes *dense_sums;  /* X'WX's lower triangle in a square, then X'r; each still in lanes */
    double *weighted;   /* w x for each dense column, then w, then r; a line at a time, by row */
    double *coded_sums; /* those, added up by slot */
    /* The first few coded terms, if narrow, are summed by their joint cell, in one step for all. */
    Int joined, cells;
    double *joint_sums;
    int32_t *joint;       /* each row's cell */
    float *joint_probes;  /* by cell, those terms' part of both sets of probes */
    Pair *pairs, *joint_pairs; /* by slot, and by cell */
    Int unscreened;       /* further tiles in which every row's claim is worked out */
} Tile;

enum { MOST_JOINT_VALUES = 1 << 15, ROWS_PER_CELL = 16 };
enum { STREAMS = 4 }; /* columns that are read from memory at once */

INLINE Int count_joined(const Matrix *m, Int width, Int *cells) {
    const Int most = smaller(MOST_JOINT_VALUES / (width ? width : 1), m->rows / ROWS_PER_CELL);
    Int f = 0;
    for (*cells = 1; f < m->n_coded; *cells *= m->coded[f++].slots) {
        const Coded *term = m->coded + f;
        if (term->scale || term->width < term->start || *cells * term->slots > most) break;
    }
    return f > 1 ? f : (*cells = 0);
}

/* NULL when out of memory. */
INLINE Tile *open_tile(const Matrix *m) {
    const Int p = m->n_dense, squared = p <= MOST_DENSE ? p : 0;
    const Coded *last = m->n_coded ? m->coded + m->n_coded - 1 : NULL;
    const Int width = last ? ((p + 1) / LINE + 1) * LINE : 0;
    Int cells;
    const Int joined = count_joined(m, width, &cells);
    const Int rows = last ? TILE + cells + last->start + last->slots : 0;
    const Int values = (2 * (p + m->n_coded) + 1) * TILE + p * (TILE / 2 + LINE) + rows * width +
                       squared * (p + 1) * LANES + cells * LINE + 2 * rows;
    const size_t line = LINE * sizeof(double), head = (sizeof(Tile) / line + 1) * line;
    const size_t bytes = head + (values / LINE + 1) * line;
    Tile *t = aligned_alloc(line, bytes);
    if (!t) return NULL;
    memset(t, 0, bytes);
    for (Int i = 0; i < TILE; i++) t->ones.flat[i] = 1;
    t->m = m, t->p = t->to_fetch = p, t->squared = squared, t->width = width;
    t->x = (Column *)((char *)t + head);
    t->slots = (int32_t(*)[TILE])(t->x + p);
    t->singles = (float(*)[TILE + 16])(t->x + p + m->n_coded);
    t->joint = (int32_t *)(t->x + 2 * (p + m->n_coded));
    t->rough = (float(*)[TILE])(t->x + 2 * (p + m->n_coded) + 1);
    t->rough_probes = (float *)(t->rough + p), t->weighted = (double *)t->rough_probes + p * LINE;
    if (!m->is_rough || !squared) t->rough = NULL;
    t->slot_count = last ? last->start + last->slots : p;
    t->spared = squared && last && !t->rough && !m->dense[0].at && !m->coded[0].scale;
    t->joined = joined, t->cells = cells, t->joint_sums = t->weighted + TILE * width;
    t->coded_sums = t->joint_sums + cells * width;
    t->joint_probes = (float *)(t->weighted + rows * width);
    t->dense_sums = (Lanes *)(t->weighted + rows * width + cells * LINE);
    t->joint_pairs = (Pair *)(t->dense_sums + squared * (p + 1)), t->pairs = t->joint_pairs + cells;
    return t;
}

/* With `beta`, `eta` gains their part of the linear predictor while memory is waited for. */
INLINE void load_columns(Tile *t, Int first, int count, Int n, const double *beta, double *eta) {
    const double *from[STREAMS];
    double centre[STREAMS], slope[STREAMS], room[STREAMS][TILE];
    for (int k = 0; k < count; k++) {
        const Stored x = t->m->dense[first + k];
        from[k] = x.at ? numbers_from(x, t->from, n, room[k]) : t->ones.flat;
        centre[k] = x.at ? t->m->centres[first + k] : 0;
        slope[k] = eta ? beta[first + k] : 0;
    }
    Column *x = t->x + first;
#pragma omp simd
    for (Int i = 0; i < n; i++) {
        double sum = eta ? eta[i] : 0;
#pragma GCC unroll 4
        for (int k = 0; k < count; k++) sum += slope[k] * (x[k].flat[i] = from[k][i] - centre[k]);
        if (eta) eta[i] = sum;
    }
    for (int k = 0; t->rough && k < count; k++) {
        float *restrict rough = t->rough[first + k];
#pragma omp simd
        for (Int i = 0; i < TILE; i++) rough[i] = x[k].flat[i];
    }
}

/* Levels mostly come in the model's own order, and then a table only adds a constant. */
INLINE void look_up(const Coded *term, Int from, Int n, int32_t *restrict slots) {
    int32_t room[TILE];
    const int32_t *codes = codes_from(term->codes, from, n, room), *table = term->table;
    const int32_t first = table[0];
    if (term->is_in_order)
        for (Int i = 0; i < n; i++) slots[i] = codes[i] + first;
    else
#pragma GCC unroll 4
        for (Int i = 0; i < n; i++) slots[i] = table[codes[i]];
}

/* Asks for one more of the next tile's columns. Spread among the steps, such calls let memory work
 * while the processor does. */
INLINE void look_ahead(Tile *t) {
    if (t->fetched < t->to_fetch) prefetch(t->m->dense[t->fetched++], t->from + TILE, TILE);
}

INLINE void load(Tile *t, Int from, const double *beta, double *eta) {
    const Matrix *m = t->m;
    const Int n = smaller(TILE, m->rows - from);
    t->from = from, t->n = n, t->fetched = 0;
    if (n < TILE) {
        memset(t->x, 0, t->p * sizeof(Column));
        t->weight = t->residual = (Column){{0}};
    }
    Int j = from && n == TILE && t->p && !m->dense[0].at; /* the intercept is still there */
    for (Int i = 0; eta && i < TILE; i++) eta[i] = j ? beta[0] : 0;
    for (; j + STREAMS <= t->p; j += STREAMS) load_columns(t, j, STREAMS, n, beta, eta);
    for (; j < t->p; j++) load_columns(t, j, 1, n, beta, eta);
    for (Int f = 0; f < m->n_coded; f++) {
        look_up(m->coded + f, from, n, t->slots[f]);
        prefetch(m->coded[f].codes, from + 2 * TILE, TILE);
    }
    int32_t *restrict joint = t->joint;
    for (Int f = t->joined - 1; f >= 0; f--) {
        const int32_t *slots = t->slots[f], width = f + 1 < t->joined ? m->coded[f].slots : 0;
        for (Int i = 0; i < TILE; i++) joint[i] = joint[i] * width + slots[i];
    }
}

#define EIGHT _Pragma("GCC unroll 8") for (int k = 0; k < 8; k++)

APART void add_pairs(Int count, const Pair **tables, const int32_t **cells, double *restrict eta,
                     double *restrict reach) {
    for (Int i = 0; i < TILE; i += 8) {
        Pair sum[8] = {{0}};
        for (Int f = 0; f < count; f++) EIGHT sum[k] += tables[f][cells[f][i + k]];
        for (int k = 0; k < 8; k += 2) {
            *(Pair *)(eta + i + k) += (Pair){sum[k][ETA], sum[k + 1][ETA]};
            *(Pair *)(reach + i + k) = (Pair){sum[k][REACH], sum[k + 1][REACH]};
        }
    }
}

/* Adds the coded terms and any offset to a whole tile's `eta`, and finds `reach`. */
INLINE void predict(Tile *t, const double *offset, double *restrict eta) {
    const Int n = t->n, terms = t->m->n_coded;
    const Coded *coded = t->m->coded;
    const Pair *tables[terms + 1];
    const int32_t *cells[terms + 1];
    Int count = 0;
    if (t->joined) tables[0] = t->joint_pairs, cells[count++] = t->joint;
    for (Int f = t->joined; f < terms; f++)
        if (!coded[f].scale) tables[count] = t->pairs + coded[f].start, cells[count++] = t->slots[f];
    if (terms) add_pairs(count, tables, cells, eta, t->reach.flat);
    for (Int f = t->joined; f < terms; f++)
        for (Int i = 0; coded[f].scale && i < n; i++) {
            const Pair own = t->pairs[coded[f].start + t->slots[f][i]] * coded[f].scale[t->from + i];
            eta[i] += own[ETA], t->reach.flat[i] += __builtin_fabs(own[REACH]);
        }
    for (Int i = 0; offset && i < n; i++) eta[i] += offset[t->from + i];
}

/* For each joint cell, the sum of its slots' `width` values, each term's times its scale. */
#define BY_CELL(t, out, width, table, scale)                                                      \
    for (Int f = 0, known = 1; f < t->joined; known *= t->m->coded[f++].slots)                    \
        for (Int slot = t->m->coded[f].slots - 1; slot >= 0; slot--)                              \
            for (Int cell = 0; cell < known; cell++)                                              \
                for (int k = 0; k < width; k++)                                                   \
                    out[(slot * known + cell) * (width) + k] =                                    \
                        (f ? out[cell * (width) + k] : 0) +                                       \
                        scale * table[(t->m->coded[f].start + slot) * (width) + k]

/* It must come before `prepare_probes`. */
INLINE void prepare_predictor(Tile *t, const double *beta) {
    for (Int slot = t->p; slot < t->slot_count; slot++) t->pairs[slot][ETA] = beta[slot];
    BY_CELL(t, ((double *)t->joint_pairs), 2, ((double *)t->pairs), 1);
}

/* So that `t` adds the rows that `loaded` holds to its own sums, under its own weights. */
INLINE void share_rows(Tile *t, const Tile *loaded) {
    t->x = loaded->x, t->rough = loaded->rough, t->slots = loaded->slots, t->joint = loaded->joint;
    t->from = loaded->from, t->n = loaded->n, t->fetched = t->p;
    if (t->n < TILE) t->weight = t->residual = (Column){{0}};
}
