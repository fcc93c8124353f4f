/* The products that stream over the columns once. */

#include "matrix.h"

/* For `count` vectors of coefficients, each of so many `slots`, and as many lines of `out`. */
void times(const Matrix *m, Int count, Int slots, const double *betas, double *restrict out) {
    double numbers[STRETCH];
    int32_t room[STRETCH];
    for (Int from = 0; from < m->rows; from += STRETCH) {
        const Int n = smaller(STRETCH, m->rows - from);
        for (Int k = 0; k < count; k++) memset(out + k * m->rows + from, 0, n * sizeof(double));
        for (Int j = 0; j < m->n_dense; j++) {
            const double *x = m->dense[j].at ? numbers_from(m->dense[j], from, n, numbers) : NULL;
            for (Int k = 0; k < count; k++) {
                const double c = m->centres[j], b = betas[k * slots + j];
                double *eta = out + k * m->rows + from;
                if (x)
                    for (Int i = 0; i < n; i++) eta[i] += b * (x[i] - c);
                else
                    for (Int i = 0; i < n; i++) eta[i] += b;
            }
        }
        for (Int f = 0; f < m->n_coded; f++) {
            const Coded t = m->coded[f];
            const int32_t *codes = codes_from(t.codes, from, n, room);
            for (Int k = 0; k < count; k++) {
                const double *b = betas + k * slots + t.start;
                double *eta = out + k * m->rows + from;
                for (Int i = 0; i < n; i++)
                    eta[i] += b[t.table[codes[i]]] * (t.scale ? t.scale[from + i] : 1);
            }
        }
    }
}

void add_projection(const Matrix *m, const double *residuals, double *restrict out) {
    double numbers[STRETCH];
    int32_t room[STRETCH];
    for (Int from = 0; from < m->rows; from += STRETCH) {
        const Int n = smaller(STRETCH, m->rows - from);
        const double *r = residuals + from;
        for (Int j = 0; j < m->n_dense; j++) {
            const double *x = m->dense[j].at ? numbers_from(m->dense[j], from, n, numbers) : NULL;
            double c = m->centres[j], sum = 0;
            if (x) {
#pragma omp simd reduction(+ : sum) simdlen(16)
                for (Int i = 0; i < n; i++) sum += (x[i] - c) * r[i];
            } else {
#pragma omp simd reduction(+ : sum) simdlen(16)
                for (Int i = 0; i < n; i++) sum += r[i];
            }
            out[j] += sum;
        }
        for (Int f = 0; f < m->n_coded; f++) {
            const Coded t = m->coded[f];
            const int32_t *codes = codes_from(t.codes, from, n, room);
            double *sums = out + t.start;
            int32_t slots[STRETCH];
            for (Int i = 0; i < n; i++) slots[i] = t.table[codes[i]];
            FOR_CELLS(n, slots, sums[cell] += t.scale ? r[i] * t.scale[from + i] : r[i]);
        }
    }
}

void fill_tile(const Matrix *m, Int from, Int n, const double *scale, double *tile) {
    for (Int j = 0; j < m->n_dense; j++, tile += n) {
        const double *x = m->dense[j].at ? numbers_from(m->dense[j], from, n, tile) : NULL;
        const double c = m->centres[j];
#pragma omp simd
        for (Int i = 0; i < n; i++) tile[i] = (x ? x[i] - c : 1) * (scale ? scale[from + i] : 1);
    }
}

/* Row i of the matrix, times r[i], is added to row groups[i] of `out`, which has `width` columns. */
void add_by_group(const Matrix *m, const double *r, const Int *groups, Int width,
                  double *restrict out) {
    enum { ROWS = 64, COLUMNS = 32, AHEAD = 8 }; /* a tile that is turned, so that rows add whole */
    double numbers[ROWS], turned[ROWS][COLUMNS];
    for (Int from = 0; from < m->rows; from += ROWS) {
        const Int n = smaller(ROWS, m->rows - from);
        for (Int first = 0; first < m->n_dense; first += COLUMNS) {
            const Int p = smaller(COLUMNS, m->n_dense - first);
            for (Int j = 0; j < p; j++) {
                const Stored column = m->dense[first + j];
                const double *x = column.at ? numbers_from(column, from, n, numbers) : NULL;
                for (Int i = 0; i < n; i++) turned[i][j] = x ? x[i] - m->centres[first + j] : 1;
            }
            for (Int i = from; i < from + n; i++) {
                const double *next = out + groups[smaller(i + AHEAD, m->rows - 1)] * width + first;
                for (Int j = 0; j < p; j += LINE) __builtin_prefetch(next + j, 1);
                double *sums = out + groups[i] * width + first;
                for (Int j = 0; j < p; j++) sums[j] += r[i] * turned[i - from][j];
            }
        }
        for (Int f = 0; f < m->n_coded; f++) {
            const Coded *t = m->coded + f;
            for (Int i = from; i < from + n; i++)
                out[groups[i] * width + slot_at(t, i)] += t->scale ? r[i] * t->scale[i] : r[i];
        }
    }
}

/* The same for w[i] times the row's outer product, of which the lower triangle. A group has `width`
 * values in `out`, and its square starts after the first `slots`. Nonzero when out of memory. */
int add_squares_by_group(const Matrix *m, const double *w, const Int *groups, Int slots, Int width,
                         double *restrict out) {
    const Int p = m->n_dense, count = p + m->n_coded;
    double *restrict x = malloc(count * (sizeof(double) + sizeof(Int)));
    if (!x) return 1;
    Int *at = (Int *)(x + count);
    for (Int j = 0; j < p; j++) at[j] = j;
    for (Int i = 0; i < m->rows; i++) {
        for (Int j = 0; j < p; j++) x[j] = entry(m, i, j);
        for (Int j = p; j < count; j++) {
            const Coded *t = m->coded + j - p;
            at[j] = slot_at(t, i), x[j] = t->scale ? t->scale[i] : 1;
        }
        for (Int j = 0; j < count; j++) {
            double *row = out + groups[i] * width + (1 + at[j]) * slots;
            const double weighted = w[i] * x[j];
            for (Int k = 0; k < smaller(j + 1, p); k++) row[k] += weighted * x[k];
            for (Int k = p; k <= j; k++) row[at[k]] += weighted * x[k];
        }
    }
    free(x);
    return 0;
}

typedef struct {
    const int32_t *starts, *places; /* the places ascend within each row, or each column */
    const double *values;
} Compressed;

/* The lower triangle of S'(wS), from S by rows and wS by columns. One row of `out` is filled at a
 * time, so that it stays in cache. `ends` begins as a copy of the rows' starts. */
void add_sparse_gram(Int p, const Compressed *rows, const Compressed *columns, int32_t *restrict ends,
                     double *restrict out) {
    const int32_t *places = rows->places;
    for (Int j = 0; j < p; j++, out += p)
        for (Int at = columns->starts[j]; at < columns->starts[j + 1]; at++) {
            const Int row = columns->places[at], first = rows->starts[row];
            const double value = columns->values[at], *values = rows->values + first;
            const Int count = ++ends[row] - first;
            FOR_CELLS(count, places + first, out[cell] += value * values[i]);
        }
}
