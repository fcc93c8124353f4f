/* X'WX and X'r over one tile of rows. */
#pragma once

#include "tile.h"

enum { VECTORS = TILE / LANES, BLOCK_COLUMNS = 4 };

/* sums[j][k] += a[j] * b[k] over the tile. With constant counts, the sums stay in registers. Few
 * sums are each kept in two parts, so that no step waits on the one before. */
INLINE void multiply(const Column *a, int rows, const Column *b, int columns, Lanes *sums, Int p) {
    const int parts = rows * columns <= 6 ? 2 : 1;
    Lanes sum[2][BLOCK_ROWS][BLOCK_COLUMNS] = {{{{0}}}};
    for (Int i = 0; i < VECTORS; i += parts)
        for (int part = 0; part < parts; part++)
            for (int j = 0; j < rows; j++)
                for (int k = 0; k < columns; k++)
                    sum[part][j][k] += a[j].lanes[i + part] * b[k].lanes[i + part];
    for (int j = 0; j < rows; j++)
        for (int k = 0; k < columns; k++)
            sums[j * p + k] += parts > 1 ? sum[0][j][k] + sum[1][j][k] : sum[0][j][k];
}

/* Rows `first` onward of the dense sums, as far as column `end`. */
INLINE void add_rows(Tile *t, const Column *a, int rows, Int first, Int end) {
    Lanes *sums = t->dense_sums + first * t->p;
    Int k = 0;
    for (; k + BLOCK_COLUMNS <= end; k += BLOCK_COLUMNS)
        look_ahead(t), multiply(a, rows, t->x + k, BLOCK_COLUMNS, sums + k, t->p);
#pragma GCC unroll 4
    for (int rest = 1; rest < BLOCK_COLUMNS; rest++)
        if (end - k == rest) multiply(a, rows, t->x + k, rest, sums + k, t->p);
}

/* X'WX; and, `with_score`, X'r as a further row of it. */
static void add_dense(Tile *t, int with_score) {
    Column wx[BLOCK_ROWS];
    const Int p = t->squared;
    for (Int first = 0, rows; first < p + with_score; first += rows) {
        rows = smaller(BLOCK_ROWS, p + with_score - first);
        for (Int j = 0; j < rows; j++) {
            const Lanes *a = first + j < p ? t->weight.lanes : t->ones.lanes;
            const Lanes *b = first + j < p ? t->x[first + j].lanes : t->residual.lanes;
#pragma GCC unroll 4
            for (Int i = 0; i < VECTORS; i++) wx[j].lanes[i] = a[i] * b[i];
        }
#pragma GCC unroll 4 /* so that each count of rows is a constant */
        for (int count = 1; count <= BLOCK_ROWS; count++)
            if (rows == count) add_rows(t, wx, count, first, smaller(first + count, p));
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
INLINE void add_lines(const Tile *t, const int32_t *slot, const double *scale, double *sums) {
    const Int n = t->n, width = t->width;
    const double *lines = t->weighted;
    if (width == LINE && !scale)
        FOR_CELLS(n, slot, add_line(sums + cell * LINE, 1, lines + i * LINE));
    else
        for (Int k = 0; k < width; k += LINE, lines += LINE * TILE)
            FOR_CELLS(n, slot, add_line(sums + cell * width + k, scale ? scale[i] : 1, lines + i * LINE));
}

/* The products of two coded terms go straight to `gram`. */
INLINE void add_coded(Tile *t, double *gram) {
    const Int p = t->p, n = t->n, width = t->width, own_line = p / LINE * LINE;
    const Coded *coded = t->m->coded;
    const double *w = t->weight.flat;
    double *flat = t->weighted, scaled[TILE], twice[TILE];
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
            const double *by = coded[g].scale;
            int32_t cells[TILE]; /* the limit on coefficients keeps these in range */
            for (Int i = 0; i < TILE; i++) cells[i] = slot[i] * stride + other[i];
            for (Int i = 0; by && i < n; i++) twice[i] = v[i] * by[t->from + i];
            const double *values = by ? twice : v;
            double *sums = gram + term.packed + coded[g].start;
            FOR_CELLS(n, cells, sums[cell] += values[i]);
        }
    }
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
            double *row = gram + term.packed + slot * (term.width + 1);
            for (Int j = 0; j < p; j++) row[j] += sum[j];
            row[term.width] += sum[p];
            if (score) score[term.start + slot] += sum[p + 1];
        }
    }
}
