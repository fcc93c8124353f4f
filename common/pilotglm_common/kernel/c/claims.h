/* Rows' claims to a place in the second sample, from rough leverages in single precision. */
#pragma once

#include "tile.h"

enum { PROBES = 8, SINGLE_LANES = 2 * LANES };

typedef float Singles __attribute__((vector_size(SINGLE_LANES * sizeof(float)), aligned(4)));

typedef struct {
    const float *table;   /* for each slot, two sets of PROBES */
    const double *scales; /* of each dense column, then each coded term */
    const double *rates;  /* of three claims; then of the squared score and of Pearson's term */
} Probes;

typedef float Lengths[2][TILE];

/* Both sets' squared lengths for dense columns alone: a vector holds one probe of several rows. */
INLINE void probe_by_column(const Tile *t, const Probes *probes, Lengths lengths) {
    enum { AT_ONCE = LANES == 8 ? 2 * PROBES : PROBES }; /* sums that stay in registers */
    for (int first = 0; first < 2 * PROBES; first += AT_ONCE)
        for (Int i = 0; i < TILE; i += SINGLE_LANES) {
            Singles sum[AT_ONCE] = {{0}}, length[2] = {{0}};
            for (Int j = 0; j < t->p; j++) {
                const Singles x = *(Singles *)(t->singles[j] + i);
                const float *row = probes->table + 2 * j * PROBES + first;
#pragma GCC unroll 16
                for (int k = 0; k < AT_ONCE; k++) sum[k] += row[k] * x;
            }
#pragma GCC unroll 16
            for (int k = 0; k < AT_ONCE; k++) length[k / PROBES] += sum[k] * sum[k];
            for (int set = 0; set < AT_ONCE / PROBES; set++)
                *(Singles *)(lengths[first / PROBES + set] + i) = length[set];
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
INLINE void probe_by_row(const Tile *t, const Probes *probes, Lengths lengths) {
    enum { EACH = 2 * PROBES / SINGLE_LANES, ROWS = 8 / EACH }; /* eight vectors at a time */
    const Singles *table = (const Singles *)probes->table;
    const Singles *by_cell = (const Singles *)t->joint_probes;
    float both[2 * TILE];
    for (Int first = 0; first < TILE; first += ROWS) {
        Singles sum[8] = {{0}};
        /* The coded terms come first, so that joining some of them changes no bit. */
        if (t->joined)
#pragma GCC unroll 8
            for (int k = 0; k < 8; k++) sum[k] = by_cell[EACH * t->joint[first + k / EACH] + k % EACH];
        for (Int f = t->joined; f < t->m->n_coded; f++) {
            const Singles *own = table + EACH * t->m->coded[f].start;
            const float *by = t->singles[t->p + f] + first;
            const int32_t *slot = t->slots[f] + first;
#pragma GCC unroll 8
            for (int k = 0; k < 8; k++) sum[k] += by[k / EACH] * own[EACH * slot[k / EACH] + k % EACH];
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
    for (Int i = 0; i < TILE; i++) lengths[0][i] = both[2 * i], lengths[1][i] = both[2 * i + 1];
}

INLINE void prepare_probes(Tile *t, const Probes *probes) {
    BY_CELL(t, t->joint_probes, 2 * PROBES, probes->table, (float)probes->scales[t->p + f]);
    for (Int f = 0; f < t->m->n_coded; f++)
        for (Int i = 0; i < TILE; i++) t->singles[t->p + f][i] = probes->scales[t->p + f];
}

/* The arrays begin at the tile's first row. It was loaded with the probes' scales. */
INLINE void add_tile_claims(Tile *t, const Probes *probes, const double *score,
                            const double *observed, const double *expected, const double *weights,
                            double *restrict claims) {
    Lengths lengths __attribute__((aligned(64)));
    for (Int f = 0; f < t->m->n_coded; f++) {
        const double *scale = t->m->coded[f].scale, unit = probes->scales[t->p + f];
        for (Int i = 0; scale && i < t->n; i++) t->singles[t->p + f][i] = scale[t->from + i] * unit;
    }
    if (t->m->n_coded)
        probe_by_row(t, probes, lengths);
    else
        probe_by_column(t, probes, lengths);
    double influence[TILE];
    const double squared = probes->rates[3], pearson = probes->rates[4];
    for (Int i = 0; i < t->n; i++)
        influence[i] = squared * score[i] * score[i] + __builtin_fabs(observed[i]) + expected[i];
    if (pearson)
        for (Int i = 0; i < t->n; i++)
            influence[i] += pearson * score[i] * (score[i] / (expected[i] + 1e-300));
    const double first = probes->rates[0], second = probes->rates[1], third = probes->rates[2];
    for (Int i = 0; i < t->n; i++) { /* written so that NaN, from an overflow, is capped too */
        const double v = lengths[0][i] < 1e30f ? lengths[0][i] : 1e30f;
        const double plain = lengths[1][i] < 1e30f ? lengths[1][i] : 1e30f;
        const double sum =
            claims[i] + influence[i] * v * (first + second * v) + third * weights[i] * plain;
        claims[i] = sum < 1e200 ? sum : 1e200;
    }
}
