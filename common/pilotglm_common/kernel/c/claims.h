/* Rows' claims to a place in the second sample, from rough leverages in single precision. */
#pragma once

#include "draws.h"
#include "tile.h"

enum { PROBES = 8 };
enum { UNSCREENED = 15 }; /* tiles, after one in which the bound spared too few rows */
#define ROUNDING 1e-3f    /* ample for sums of singles */

typedef struct {
    const float *table;   /* for each slot, two sets of PROBES */
    const double *scales; /* of each dense column, then each coded term */
    const double *rates;  /* of three claims; then of the squared score and of Pearson's term */
    const double *reaches; /* for each slot, no less than either set's length */
    const Draws *draws;    /* if not NULL, a claim that is surely below its draw may be left out */
} Probes;

typedef float Lengths[2][TILE];

/* Both sets' squared lengths for dense columns alone: a vector holds one probe of several rows. */
APART void probe_by_column(const Tile *t, const float *columns, Int stride, const float *table,
                           int sets, Int n, Lengths lengths) {
    enum { SOME = 4, RUNS = 2 }; /* probes, and vectors of rows, whose sums stay in registers */
    for (Int i = 0; i < n; i += RUNS * SINGLE_LANES)
        for (int set = 0; set < 2; set++) {
            Singles length[RUNS] = {{0}};
            const int end = set < sets ? (set + 1) * PROBES : 0;
            for (int first = set * PROBES; first < end; first += SOME) {
                Singles sum[SOME][RUNS] = {{{0}}};
#pragma GCC unroll 2
                for (Int j = 0; j < t->p; j++) {
                    const Singles *x = (const Singles *)(columns + j * stride + i);
                    const float *row = table + 2 * j * PROBES + first;
                    for (int k = 0; k < SOME; k++)
                        for (int r = 0; r < RUNS; r++) sum[k][r] += row[k] * x[r];
                }
                for (int k = 0; k < SOME; k++)
                    for (int r = 0; r < RUNS; r++) length[r] += sum[k][r] * sum[k][r];
            }
            for (int r = 0; r < RUNS; r++) ((Singles *)(lengths[set] + i))[r] = length[r];
        }
}

/* The sums of neighbouring pairs: those of `a`, and then those of `b`. */
INLINE Singles paired(Singles a, Singles b) {
#if defined(__AVX512F__)
    const __m512i even = _mm512_setr_epi32(0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30);
    const __m512i odd = _mm512_add_epi32(even, _mm512_set1_epi32(1));
    return _mm512_permutex2var_ps(a, even, b) + _mm512_permutex2var_ps(a, odd, b);
#elif defined(__AVX2__)
    return (Singles)_mm256_permute4x64_pd((__m256d)_mm256_hadd_ps(a, b), 0xD8);
#else
    return (Singles){a[0] + a[1], a[2] + a[3], b[0] + b[1], b[2] + b[3]};
#endif
}

/* With coded terms, vectors hold the probes of one row, as their table does. */
INLINE void probe_by_row(const Tile *t, const Probes *probes, Int n, const Int *at,
                         Lengths lengths) {
    enum { EACH = 2 * PROBES / SINGLE_LANES, ROWS = 8 / EACH }; /* eight vectors at a time */
    const Singles *table = (const Singles *)probes->table;
    const Singles *by_cell = (const Singles *)t->joint_probes;
    float both[2 * TILE];
    for (Int first = 0; first < n; first += ROWS) {
        const Int *row = at + first;
        Singles sum[8] = {{0}};
        /* The coded terms come first, so that joining some of them changes no bit. */
        if (t->joined)
#pragma GCC unroll 8
            for (int k = 0; k < 8; k++) sum[k] = by_cell[EACH * t->joint[row[k / EACH]] + k % EACH];
        for (Int f = t->joined; f < t->m->n_coded; f++) {
            const Singles *own = table + EACH * t->m->coded[f].start;
            const float *by = t->singles[t->p + f] + first;
            const int32_t *slot = t->slots[f];
#pragma GCC unroll 8
            for (int k = 0; k < 8; k++)
                sum[k] += by[k / EACH] * own[EACH * slot[row[k / EACH]] + k % EACH];
        }
        for (Int j = 0; j < t->p; j++)
#pragma GCC unroll 8
            for (int k = 0; k < 8; k++)
                sum[k] += t->singles[j][first + k / EACH] * table[EACH * j + k % EACH];
#pragma GCC unroll 8
        for (int k = 0; k < 8; k++) sum[k] *= sum[k];
        *(Singles *)(both + 2 * first) =
            paired(paired(paired(sum[0], sum[1]), paired(sum[2], sum[3])),
                   paired(paired(sum[4], sum[5]), paired(sum[6], sum[7])));
    }
    for (Int i = 0; i < n; i++) lengths[0][i] = both[2 * i], lengths[1][i] = both[2 * i + 1];
}

INLINE void prepare_probes(Tile *t, const Probes *probes) {
    BY_CELL(t, t->joint_probes, 2 * PROBES, probes->table, (float)probes->scales[t->p + f]);
    for (Int f = 0; f < t->m->n_coded; f++)
        for (Int i = 0; i < TILE; i++) t->singles[t->p + f][i] = probes->scales[t->p + f];
    for (Int k = 0; t->rough && k < 2 * PROBES * t->p; k++)
        t->rough_probes[k] = probes->table[k] * probes->scales[k / (2 * PROBES)];
    /* The intercept cancels much of a cell's probes, so their reach is taken together. */
    const float intercept = t->joined && t->p && !t->m->dense[0].at ? probes->scales[0] : 0;
    for (Int cell = 0; probes->draws && cell < t->cells; cell++) {
        float sets[2] = {0};
        for (int k = 0; k < 2 * PROBES; k++) {
            const float own = t->joint_probes[2 * PROBES * cell + k], added = intercept * probes->table[k];
            const float most = __builtin_fabsf(own + added) + ROUNDING * __builtin_fabsf(added);
            sets[k / PROBES] += most * most;
        }
        t->joint_pairs[cell][REACH] = __builtin_sqrtf(sets[0] < sets[1] ? sets[1] : sets[0]);
    }
    for (Int slot = t->p; probes->draws && slot < t->slot_count; slot++)
        t->pairs[slot][REACH] = probes->reaches[slot];
}

/* Finds the rows whose draws are below a bound on their claims, which the triangle inequality
 * gives for a fraction of their cost. Returns how many they are. `predict` must have been called. */
INLINE Int find_hopeful(const Tile *t, const Probes *probes, const double *influence,
                        const double *weights, Int *restrict at) {
    enum { SOME = 4 }; /* vectors of rows, whose sums stay in registers */
    Column bound;
    double room[TILE];
    const Int n = t->n, skipped = t->joined && t->p && !t->m->dense[0].at;
    for (Int i = 0; i < TILE / LANES; i += SOME) {
        Lanes sum[SOME];
        for (int k = 0; k < SOME; k++) sum[k] = t->reach.lanes[i + k];
        for (Int j = skipped; j < t->p; j++)
            for (int k = 0; k < SOME; k++)
                sum[k] += probes->reaches[j] * (Lanes)((Words)t->x[j].lanes[i + k] & INT64_MAX);
        for (int k = 0; k < SOME; k++) bound.lanes[i + k] = (1 + (double)ROUNDING) * sum[k] * sum[k];
    }
    const double first = probes->rates[0], second = probes->rates[1], third = probes->rates[2];
    double *v = bound.flat;
    for (Int i = 0; i < n; i++) v[i] *= influence[i] * (first + second * v[i]) + third * weights[i];
    uint64_t marks[TILE / 64];
    mark_below(n, draws_from(*probes->draws, t->from, n, room), v, marks);
    return find_marked(n, marks, 0, at);
}

/* For the n rows `at` those places, which are all in order if n is the tile's. */
#define ROW(i) (are_all ? i : at[i])

INLINE void find_lengths(Tile *t, const Probes *probes, Int n, const Int *at, int are_all) {
    float(*lengths)[TILE] = t->lengths;
    const int sets = probes->rates[2] ? 2 : 1, is_ready = are_all && t->rough && !t->m->n_coded;
    for (Int j = 0; j < t->p && !is_ready; j++) {
        const double *x = t->x[j].flat, unit = probes->scales[j];
        float *restrict singles = t->singles[j];
        for (Int i = 0; i < n; i++) singles[i] = x[ROW(i)] * unit;
    }
    for (Int f = 0; f < t->m->n_coded; f++) {
        const double *scale = t->m->coded[f].scale, unit = probes->scales[t->p + f];
        for (Int i = 0; scale && i < n; i++) t->singles[t->p + f][i] = scale[t->from + ROW(i)] * unit;
    }
    if (t->m->n_coded)
        probe_by_row(t, probes, n, at, lengths);
    else if (is_ready)
        probe_by_column(t, *t->rough, TILE, t->rough_probes, sets, n, lengths);
    else
        probe_by_column(t, *t->singles, TILE + 16, probes->table, sets, n, lengths);
}

INLINE void add_claims_of(Tile *t, const Probes *probes, Int n, const Int *at, int are_all,
                          const double *influence, const double *weights, double *restrict claims) {
    if (!t->alike) find_lengths(t, probes, n, at, are_all);
    const float(*lengths)[TILE] = (t->alike ? t->alike : t)->lengths;
    const double first = probes->rates[0], second = probes->rates[1], third = probes->rates[2];
    for (Int i = 0; i < n; i++) { /* written so that NaN, from an overflow, is capped too */
        const double v = lengths[0][i] < 1e30f ? lengths[0][i] : 1e30f;
        const double plain = lengths[1][i] < 1e30f ? lengths[1][i] : 1e30f;
        const double own = influence[ROW(i)] * v, besides = third * weights[ROW(i)] * plain;
        const double sum = claims[ROW(i)] + own * (first + second * v) + besides;
        claims[ROW(i)] = sum < 1e200 ? sum : 1e200;
    }
}

/* The arrays begin at the tile's first row. */
static void add_tile_claims(Tile *t, const Probes *probes, const double *score,
                            const double *observed, const double *expected, const double *weights,
                            double *restrict claims) {
    double influence[TILE];
    const double squared = probes->rates[3], pearson = probes->rates[4];
    for (Int i = 0; i < t->n; i++)
        influence[i] = squared * score[i] * score[i] + __builtin_fabs(observed[i]) + expected[i];
    if (pearson)
        for (Int i = 0; i < t->n; i++)
            influence[i] += pearson * score[i] * (score[i] / (expected[i] + 1e-300));
    Int at[TILE + SPARE];
    if (probes->draws && --t->unscreened < 0) {
        const Int n = find_hopeful(t, probes, influence, weights, at);
        if (2 * n < TILE) {
            memset(at + n, 0, 8 * sizeof(Int)); /* up to eight rows are probed at a time */
            add_claims_of(t, probes, n, at, 0, influence, weights, claims);
            return;
        }
        t->unscreened = UNSCREENED;
    }
    for (Int i = 0; i < TILE; i++) at[i] = i;
    add_claims_of(t, probes, t->n, at, 1, influence, weights, claims);
}
