/* X'WX and X'r over one tile of rows. */
#pragma once

#include "tile.h"

enum { VECTORS = TILE / LANES, BLOCK_COLUMNS = 4 };
enum { ROUGH_TILES = 16 * LANES }; /* a sum in single precision stays accurate if it has few terms */

#if defined(__AVX2__) /* or compilers load a vector anew for each product */
#define IN_REGISTER(vector) __asm__("" : "+v"(vector))
#else
#define IN_REGISTER(vector) (void)0
#endif
#define EACH(j, count) _Pragma("GCC unroll 5") for (int j = 0; j < count; j++)

/* sums[j][k] += a[j] * b[k] over the tile. With constant counts, the sums stay in registers. Few
 * sums are each kept in two parts, so that no step waits on the one before. */
#define MULTIPLY(name, Vector, length)                                                            \
    INLINE void name(const Vector *a, int rows, const Vector *b, int columns, Vector *sums, Int p) { \
        const int parts = rows * columns <= 6 ? 2 : 1;                                            \
        Vector sum[2][BLOCK_ROWS][BLOCK_COLUMNS], own[BLOCK_ROWS];                                \
        EACH(part, parts) EACH(j, rows) EACH(k, columns) sum[part][j][k] = (Vector){0};           \
        _Pragma("GCC unroll 4") for (Int i = 0; i < length; i += parts) EACH(part, parts) {       \
            EACH(j, rows) {                                                                       \
                Vector loaded = a[j * length + i + part];                                         \
                IN_REGISTER(loaded);                                                              \
                own[j] = loaded;                                                                  \
            }                                                                                     \
            EACH(k, columns) {                                                                    \
                Vector other = b[k * length + i + part];                                          \
                IN_REGISTER(other);                                                               \
                EACH(j, rows) sum[part][j][k] += own[j] * other;                                  \
            }                                                                                     \
        }                                                                                         \
        EACH(j, rows) EACH(k, columns)                                                            \
            sums[j * p + k] += parts > 1 ? sum[0][j][k] + sum[1][j][k] : sum[0][j][k];            \
    }
MULTIPLY(multiply_doubles, Lanes, VECTORS)
MULTIPLY(multiply_singles, Singles, (VECTORS / 2))

INLINE void multiply(Tile *t, const void *a, int rows, Int first, Int k, int columns, int rough) {
    Lanes *sums = t->dense_sums + first * t->p + k;
    if (rough)
        multiply_singles(a, rows, (const Singles *)t->rough[k], columns, (Singles *)sums, t->p);
    else
        multiply_doubles(a, rows, (const Lanes *)(t->x + k), columns, sums, t->p);
}

/* Rows `first` onward of the dense sums, as far as column `end`. */
INLINE void add_rows(Tile *t, const void *a, int rows, Int first, Int end, int rough) {
    Int k = t->spared;
    for (; k + BLOCK_COLUMNS <= end; k += BLOCK_COLUMNS)
        look_ahead(t), multiply(t, a, rows, first, k, BLOCK_COLUMNS, rough);
#pragma GCC unroll 4
    for (int rest = 1; rest < BLOCK_COLUMNS; rest++)
        if (end - k == rest) multiply(t, a, rows, first, k, rest, rough);
}

/* Adds the lower triangle's sums to `gram`, and clears them. */
static void pass_on_dense(Tile *t, double *gram) {
    for (Int j = 0, p = t->p; j < t->squared; j++)
        for (Int k = 0; k <= j; k++) {
            Lanes *own = t->dense_sums + j * p + k;
            double sum = 0;
            for (Int i = 0; i < LANES; i++) {
                const Singles singles = (Singles)*own;
                sum += t->rough ? (double)singles[i] + singles[LANES + i] : (*own)[i];
            }
            gram[j * p + k] += sum, *own = (Lanes){0};
            if (k < j) gram[k * p + j] += sum;
        }
}

/* As below. Only X'WX is rough, and never X'r. */
APART void add_rough_dense(Tile *t, int with_score, double *gram) {
    Singles wx[BLOCK_ROWS][VECTORS / 2] __attribute__((aligned(64))), w[VECTORS / 2];
    for (Int i = 0; i < TILE; i++) ((float *)w)[i] = t->weight.flat[i];
    for (Int first = 0, rows; first < t->p; first += rows) {
        const Singles *x = (const Singles *)t->rough[first];
        rows = first ? BLOCK_ROWS : (t->p - 1) % BLOCK_ROWS + 1;
#pragma GCC unroll 4
        for (int count = 1; count <= BLOCK_ROWS; count++) {
            if (rows != count) continue;
#pragma GCC unroll 16
            for (Int i = 0; i < VECTORS / 2; i++) EACH(j, count) wx[j][i] = w[i] * x[j * VECTORS / 2 + i];
            add_rows(t, wx, count, first, first + count, 1);
        }
    }
    if (with_score) add_rows(t, &t->residual, 1, t->p, t->p, 0);
    if (++t->rough_tiles % ROUGH_TILES == 0) pass_on_dense(t, gram);
}

/* X'WX; and, `with_score`, X'r as a further row of it. */
APART void add_dense(Tile *t, int with_score, double *gram) {
    if (t->rough) return add_rough_dense(t, with_score, gram);
    Column wx[BLOCK_ROWS];
    const Int p = t->squared;
    for (Int first = t->spared, rows; first < p + with_score; first += rows) {
        rows = smaller(BLOCK_ROWS, p + with_score - first);
        for (Int j = 0; j < rows; j++) {
            const Lanes *a = first + j < p ? t->weight.lanes : t->ones.lanes;
            const Lanes *b = first + j < p ? t->x[first + j].lanes : t->residual.lanes;
#pragma GCC unroll 4
            for (Int i = 0; i < VECTORS; i++) wx[j].lanes[i] = a[i] * b[i];
        }
#pragma GCC unroll 4 /* so that each count of rows is a constant */
        for (int count = 1; count <= BLOCK_ROWS; count++)
            if (rows == count) add_rows(t, wx, count, first, smaller(first + count, p), 0);
    }
}

INLINE void add_line(double *sums, double scale, const double *values) {
    for (Int k = 0; k < LINE / LANES; k++) ((Lanes *)sums)[k] += scale * ((const Lanes *)values)[k];
}

/* For each row, a line of `weighted`: these LINE of its values. */
INLINE void transpose(Tile *t, Int first, double *restrict lines) {
    const double *value[LINE], *by[LINE];
    for (Int k = 0, j = first; k < LINE; k++, j++) {
        value[k] = j < t->p ? t->x[j].flat : t->ones.flat;
        by[k] = j <= t->p ? t->weight.flat : t->residual.flat;
    }
#if defined(__AVX2__) /* compilers' own shuffles take three times as long */
    for (int half = 0; half < LINE; half += 4)
        for (Int i = 0; i < TILE; i += 4) {
            __m256d v[4];
            for (int k = 0; k < 4; k++)
                v[k] = _mm256_loadu_pd(value[half + k] + i) * _mm256_loadu_pd(by[half + k] + i);
            const __m256d a[2] = {_mm256_unpacklo_pd(v[0], v[1]), _mm256_unpackhi_pd(v[0], v[1])};
            const __m256d b[2] = {_mm256_unpacklo_pd(v[2], v[3]), _mm256_unpackhi_pd(v[2], v[3])};
            for (int k = 0; k < 2; k++) {
                double *out = lines + (i + k) * LINE + half;
                _mm256_storeu_pd(out, _mm256_permute2f128_pd(a[k], b[k], 0x20));
                _mm256_storeu_pd(out + 2 * LINE, _mm256_permute2f128_pd(a[k], b[k], 0x31));
            }
        }
#else
    for (int k = 0; k < LINE; k++)
        for (Int i = 0; i < TILE; i++) lines[i * LINE + k] = value[k][i] * by[k][i];
#endif
}

/* Adds each row's `weighted`, times any scale, to the sums of its slot. */
APART void add_lines(const Tile *t, const int32_t *slot, const double *scale, double *sums) {
    const Int n = t->n, width = t->width;
    const double *lines = t->weighted;
    if (width == LINE && !scale)
        FOR_CELLS(n, slot, add_line(sums + cell * LINE, 1, lines + i * LINE));
    else
        for (Int k = 0; k < width; k += LINE, lines += LINE * TILE)
            FOR_CELLS(n, slot, add_line(sums + cell * width + k, scale ? scale[i] : 1, lines + i * LINE));
}

APART void add_by_cell(Int n, const int32_t *cells, const double *values, double *sums) {
    FOR_CELLS(n, cells, sums[cell] += values[i]);
}

/* A frequent level makes each sum wait for the one before it. Several tables can wait together. */
enum { SIDE_BY_SIDE = 5 };
typedef struct {
    int count;
    int32_t cells[SIDE_BY_SIDE][TILE];
} Crossings;

INLINE void add_side_by_side(int count, Int n, const Crossings *c, const double *w, double *gram) {
    for (Int i = 0; i + 1 < n; i += 2) {
        uint64_t pairs[SIDE_BY_SIDE]; /* loaded first, as in FOR_CELLS */
        EACH(j, count) {
            memcpy(pairs + j, c->cells[j] + i, 8);
            __asm__("" : "+r"(pairs[j]));
        }
        EACH(k, 2) {
            const double own = w[i + k];
            EACH(j, count) gram[(uint32_t)(pairs[j] >> (k == IS_LITTLE_ENDIAN) * 32)] += own;
        }
    }
    for (int j = 0; n % 2 && j < count; j++) gram[c->cells[j][n - 1]] += w[n - 1];
}

/* Adds the weights to the cells of those that are waiting, and clears them. */
APART void add_crossings(Int n, Crossings *waiting, const double *w, double *gram) {
    if (waiting->count == 1) add_by_cell(n, *waiting->cells, w, gram);
#pragma GCC unroll 4
    for (int count = 2; count <= SIDE_BY_SIDE; count++)
        if (waiting->count == count) add_side_by_side(count, n, waiting, w, gram);
    waiting->count = 0;
}

/* The products of two coded terms go straight to `gram`. */
INLINE void add_coded(Tile *t, double *gram) {
    const Int p = t->p, n = t->n, width = t->width, own_line = p / LINE * LINE;
    const Coded *coded = t->m->coded;
    const double *w = t->weight.flat;
    double *flat = t->weighted, scaled[TILE], twice[TILE];
    Crossings waiting;
    waiting.count = 0;
    for (Int k = 0; k < width; k += LINE) look_ahead(t), transpose(t, k, flat + k * TILE);
    if (t->joined) add_lines(t, t->joint, NULL, t->joint_sums);
    for (Int f = t->joined; f < t->m->n_coded; f++) {
        const Coded term = coded[f];
        const int32_t *slot = t->slots[f];
        const double *scale = term.scale ? term.scale + t->from : NULL, *v = scale ? scaled : w;
        for (Int i = 0; scale && i < n; i++) scaled[i] = w[i] * scale[i];
        if (scale || (f && coded[f - 1].scale))
            for (Int i = 0; i < n; i++) flat[own_line * TILE + i * LINE + p % LINE] = v[i];
        look_ahead(t);
        add_lines(t, slot, scale, t->coded_sums + term.start * width);
        for (Int g = 0; g < f && coded[g].start < term.width; g++) {
            const int32_t *other = t->slots[g], stride = term.width + 1;
            const int32_t first = term.packed + coded[g].start;
            const double *by = coded[g].scale;
            /* The limit on coefficients keeps these in range. */
            int32_t *restrict cells = waiting.cells[waiting.count];
            for (Int i = 0; i < TILE; i++) cells[i] = first + slot[i] * stride + other[i];
            for (Int i = 0; by && i < n; i++) twice[i] = v[i] * by[t->from + i];
            if (scale || by)
                add_by_cell(n, cells, by ? twice : v, gram);
            else if (++waiting.count == SIDE_BY_SIDE)
                add_crossings(n, &waiting, w, gram);
        }
    }
    if (waiting.count) add_crossings(n, &waiting, w, gram);
}

INLINE double total(const Lanes *sum) {
    double found = 0;
    for (Int i = 0; i < LANES; i++) found += (*sum)[i];
    return found;
}

/* Passes each joint cell's sums on to its slots, and to their products. */
INLINE void part_joined(Tile *t, double *gram) {
    const Coded *coded = t->m->coded;
    for (Int cell = 0; cell < t->cells; cell++) {
        const double *sum = t->joint_sums + cell * t->width;
        Int slot[64]; /* ample, as every term has two slots or more */
        for (Int f = 0, rest = cell; f < t->joined; rest /= coded[f++].slots) {
            slot[f] = rest % coded[f].slots;
            double *own = t->coded_sums + (coded[f].start + slot[f]) * t->width;
            double *row = gram + coded[f].packed + slot[f] * (coded[f].start + 1);
            for (Int k = 0; k < t->width; k += LINE) add_line(own + k, 1, sum + k);
            for (Int g = 0; g < f; g++) row[coded[g].start + slot[g]] += sum[t->p];
        }
    }
}

/* Adds the sums to `gram` and, unless it is NULL, to `score`. */
INLINE void add_totals(Tile *t, double *gram, double *score) {
    const Int p = t->p;
    part_joined(t, gram);
    pass_on_dense(t, gram);
    for (Int j = 0; score && j < t->squared; j++) score[j] += total(t->dense_sums + p * p + j);
    for (Int f = 0; f < t->m->n_coded; f++) {
        const Coded term = t->m->coded[f];
        for (Int slot = 0; slot < term.slots; slot++) {
            const double *sum = t->coded_sums + (term.start + slot) * t->width;
            double *row = gram + term.packed + slot * (term.width + 1);
            for (Int j = 0; j < p; j++) row[j] += sum[j];
            row[term.width] += sum[p];
            if (score) score[term.start + slot] += sum[p + 1];
            if (f || !t->spared) continue;
            for (Int j = 0; j < p; j++) gram[j] += sum[j], gram[j * p] += j ? sum[j] : 0;
            if (score) score[0] += sum[p + 1];
        }
    }
}
