/* X'WX and X'r, a tile of rows at a time; and for the logistic model, a whole round in one pass. */

#include "logistic.h"
#include "matrix.h"

enum { VECTORS = TILE / LANES, BLOCK_COLUMNS = 4 };

typedef union {
    double flat[TILE];
    Lanes lanes[VECTORS];
} Column;

typedef struct {
    Column weight, residual; /* zero past the last row */
    const Matrix *m;
    Int p, from, n;
    Int squared; /* p, or 0 if the dense block is left to BLAS */
    Int width;   /* of a row of `weighted`: whole cache lines */
    Column *x;   /* the centred dense columns */
    int32_t (*slots)[TILE];
    Lanes *dense_sums;  /* X'WX's lower triangle in a square, then X'r; each still in lanes */
    double *weighted;   /* for each row: w x for each dense column, then w, then r */
    double *coded_sums; /* those, added up by slot */
} Tile;

/* NULL when out of memory. */
INLINE Tile *open_tile(const Matrix *m) {
    const Int p = m->n_dense, squared = p <= MOST_DENSE ? p : 0;
    const Coded *last = m->n_coded ? m->coded + m->n_coded - 1 : NULL;
    const Int width = last ? ((p + 1) / LINE + 1) * LINE : 0;
    const Int rows = last ? TILE + last->start + last->slots : 0;
    const Int values = (p + m->n_coded) * TILE + rows * width + squared * (p + 1) * LANES;
    const size_t line = LINE * sizeof(double), head = (sizeof(Tile) / line + 1) * line;
    const size_t bytes = head + (values / LINE + 1) * line;
    Tile *t = aligned_alloc(line, bytes);
    if (!t) return NULL;
    memset(t, 0, bytes);
    t->m = m, t->p = p, t->squared = squared, t->width = width;
    t->x = (Column *)((char *)t + head);
    t->slots = (int32_t(*)[TILE])(t->x + p);
    t->weighted = (double *)(t->x + p + m->n_coded);
    t->coded_sums = t->weighted + TILE * width;
    t->dense_sums = (Lanes *)(t->weighted + rows * width);
    return t;
}

INLINE void load(Tile *t, Int from) {
    const Matrix *m = t->m;
    const Int n = smaller(TILE, m->rows - from);
    t->from = from, t->n = n;
    if (n < TILE) {
        memset(t->x, 0, t->p * sizeof(Column));
        t->weight = t->residual = (Column){{0}};
    }
    for (Int j = 0; j < t->p; j++) centre(m, j, from, n, t->x[j].flat);
    for (Int f = 0; f < m->n_coded; f++) {
        const int32_t *table = m->coded[f].table, *codes = m->coded[f].codes + from;
        int32_t *restrict slots = t->slots[f];
        for (Int i = 0; i < n; i++) slots[i] = table[codes[i]];
    }
}

/* sums[j][k] += a[j] * b[k] over the tile. With constant counts, the sums stay in registers. */
INLINE void multiply(const Column *a, int rows, const Column *b, int columns, Lanes *sums, Int p) {
    Lanes sum[BLOCK_ROWS][BLOCK_COLUMNS] = {{{0}}};
    for (Int i = 0; i < VECTORS; i++)
        for (int j = 0; j < rows; j++)
            for (int k = 0; k < columns; k++) sum[j][k] += a[j].lanes[i] * b[k].lanes[i];
    for (int j = 0; j < rows; j++)
        for (int k = 0; k < columns; k++) sums[j * p + k] += sum[j][k];
}

/* Rows `first` onward of the dense sums, as far as column `end`. */
INLINE void add_rows(Tile *t, const Column *a, int rows, Int first, Int end) {
    Lanes *sums = t->dense_sums + first * t->p;
    Int k = 0;
    for (; k + BLOCK_COLUMNS <= end; k += BLOCK_COLUMNS)
        multiply(a, rows, t->x + k, BLOCK_COLUMNS, sums + k, t->p);
    for (; k < end; k++) multiply(a, rows, t->x + k, 1, sums + k, t->p);
}

INLINE void add_dense(Tile *t) {
    Column wx[BLOCK_ROWS];
    for (Int first = 0, rows; first < t->squared; first += rows) {
        rows = first + BLOCK_ROWS <= t->p ? BLOCK_ROWS : 1;
        for (Int j = 0; j < rows; j++)
            for (Int i = 0; i < TILE; i++)
                wx[j].flat[i] = t->weight.flat[i] * t->x[first + j].flat[i];
        if (rows == BLOCK_ROWS)
            add_rows(t, wx, BLOCK_ROWS, first, first + BLOCK_ROWS);
        else
            add_rows(t, wx, 1, first, first + 1);
    }
}

INLINE void add_line(double *sums, double scale, const double *values) {
    for (Int k = 0; k < LINE / LANES; k++) ((Lanes *)sums)[k] += scale * ((const Lanes *)values)[k];
}

/* The products of two coded terms go straight to `gram`. */
INLINE void add_coded(Tile *t, double *gram) {
    const Int p = t->p, n = t->n, width = t->width;
    const Coded *coded = t->m->coded;
    const double *w = t->weight.flat;
    double *restrict flat = t->weighted, scaled[TILE];
    if (!width) return;
    for (Int j = 0; j < p; j++) {
        const double *x = t->x[j].flat;
        for (Int i = 0; i < n; i++) flat[i * width + j] = w[i] * x[i];
    }
    for (Int i = 0; i < n; i++) flat[i * width + p + 1] = t->residual.flat[i];
    for (Int f = 0; f < t->m->n_coded; f++) {
        const Coded term = coded[f];
        const int32_t *slot = t->slots[f];
        const double *scale = term.scale ? term.scale + t->from : NULL, *v = scale ? scaled : w;
        for (Int i = 0; scale && i < n; i++) scaled[i] = w[i] * scale[i];
        if (f == 0 || scale || coded[f - 1].scale)
            for (Int i = 0; i < n; i++) flat[i * width + p] = v[i];
        double *own = t->coded_sums + term.start * width;
        if (width == LINE && !scale)
            for (Int i = 0; i < n; i++) add_line(own + slot[i] * LINE, 1, flat + i * LINE);
        else
            for (Int i = 0; i < n; i++)
                for (Int k = 0; k < width; k += LINE)
                    add_line(own + slot[i] * width + k, scale ? scale[i] : 1, flat + i * width + k);
        for (Int g = 0; g < f; g++) {
            const int32_t *other = t->slots[g];
            double *cross = gram + term.packed + coded[g].start;
            const Int stride = term.start + 1;
            if (coded[g].scale)
                for (Int i = 0; i < n; i++)
                    cross[slot[i] * stride + other[i]] += v[i] * coded[g].scale[t->from + i];
            else
                for (Int i = 0; i < n; i++) cross[slot[i] * stride + other[i]] += v[i];
        }
    }
}

INLINE double total(const Lanes *sum) {
    double found = 0;
    for (Int i = 0; i < LANES; i++) found += (*sum)[i];
    return found;
}

/* Adds the sums to `gram` and, unless it is NULL, to `score`. */
INLINE void close_tile(Tile *t, double *gram, double *score) {
    const Int p = t->p;
    for (Int j = 0; j < t->squared; j++) {
        for (Int k = 0; k <= j; k++) {
            const double sum = total(t->dense_sums + j * p + k);
            gram[j * p + k] += sum;
            if (k < j) gram[k * p + j] += sum;
        }
        if (score) score[j] += total(t->dense_sums + p * p + j);
    }
    for (Int f = 0; f < t->m->n_coded; f++) {
        const Coded term = t->m->coded[f];
        for (Int slot = 0; slot < term.slots; slot++) {
            const double *sum = t->coded_sums + (term.start + slot) * t->width;
            double *row = gram + term.packed + slot * (term.start + 1);
            for (Int j = 0; j < p; j++) row[j] += sum[j];
            row[term.start] += sum[p];
            if (score) score[term.start + slot] += sum[p + 1];
        }
    }
    free(t);
}

/* Returns nonzero when out of memory. */
int add_gram(const Matrix *m, const double *w, double *gram) {
    Tile *t = open_tile(m);
    if (!t) return 1;
    for (Int from = 0; from < m->rows; from += TILE) {
        load(t, from);
        memcpy(t->weight.flat, w + from, t->n * sizeof(double));
        add_dense(t);
        add_coded(t, gram);
    }
    close_tile(t, gram, NULL);
    return 0;
}

INLINE void predict(const Tile *t, const double *beta, const double *offset, double *restrict eta) {
    for (Int i = 0; i < TILE; i++) eta[i] = 0;
    for (Int j = 0; j < t->p; j++) {
        const double *x = t->x[j].flat, b = beta[j];
        for (Int i = 0; i < TILE; i++) eta[i] += b * x[i];
    }
    for (Int f = 0; f < t->m->n_coded; f++) {
        const double *b = beta + t->m->coded[f].start, *scale = t->m->coded[f].scale;
        const int32_t *slot = t->slots[f];
        if (scale)
            for (Int i = 0; i < t->n; i++) eta[i] += b[slot[i]] * scale[t->from + i];
        else
            for (Int i = 0; i < t->n; i++) eta[i] += b[slot[i]];
    }
    for (Int i = 0; offset && i < t->n; i++) eta[i] += offset[t->from + i];
}

/* For at most MOST_DENSE dense columns. Returns nonzero when out of memory. */
int add_logistic(const Matrix *m, const double *beta, const double *offset, const double *y,
                 const double *w, double *totals, double *score, double *gram) {
    Tile *t = open_tile(m);
    if (!t) return 1;
    const int level = m->n_dense == 1 && !m->dense[0] && !m->n_coded && !offset;
    double eta[TILE], ones[TILE], *r = t->residual.flat, *curvature = t->weight.flat;
    for (Int i = 0; i < TILE; i++) ones[i] = 1;
    for (Int from = 0; from < m->rows; from += TILE) {
        load(t, from);
        if (level) {
            logistic_rows(t->n, beta, y + from, w ? w + from : ones, 1, r, curvature, totals);
        } else {
            predict(t, beta, offset, eta);
            logistic_rows(t->n, eta, y + from, w ? w + from : ones, 0, r, curvature, totals);
        }
        add_dense(t);
        add_rows(t, &t->residual, 1, t->p, t->p);
        add_coded(t, gram);
    }
    close_tile(t, gram, score);
    return 0;
}

void logistic(Int n, const double *eta, const double *y, const double *w, double *score,
              double *curvature, double *totals) {
    double ones[TILE];
    for (Int i = 0; i < TILE; i++) ones[i] = 1;
    for (Int i = 0; i < n; i += TILE)
        logistic_rows(smaller(TILE, n - i), eta + i, y + i, w ? w + i : ones, 0, score + i,
                      curvature + i, totals);
}
