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

typedef float Set __attribute__((vector_size(PROBES * sizeof(float)), aligned(4)));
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

/* The sum of each of four vectors. */
INLINE void add_across(const Set *v, float *out) {
#if defined(__AVX2__)
    const __m256 halves = _mm256_hadd_ps(_mm256_hadd_ps(v[0], v[1]), _mm256_hadd_ps(v[2], v[3]));
    _mm_storeu_ps(out, _mm256_castps256_ps128(halves) + _mm256_extractf128_ps(halves, 1));
#else
    for (int i = 0; i < 4; i++) {
        out[i] = 0;
        for (int k = 0; k < PROBES; k++) out[i] += v[i][k];
    }
#endif
}

/* With coded terms, a vector holds a set of one row, as their table does. */
INLINE void probe_by_row(const Tile *t, const Probes *probes, Lengths lengths) {
    const Set *table = (const Set *)probes->table, *by_cell = (const Set *)t->joint_probes;
    for (Int first = 0; first < TILE; first += 4) {
        Set sum[2][4] = {{{0}}};
        /* The coded terms come first, so that joining some of them changes no bit. */
        for (int i = 0; t->joined && i < 4; i++)
            for (int k = 0; k < 2; k++) sum[k][i] = by_cell[2 * t->joint[first + i] + k];
        for (Int f = t->joined; f < t->m->n_coded; f++) {
            const Set *own = table + 2 * t->m->coded[f].start;
            const float *by = t->singles[t->p + f] + first;
            const int32_t *slot = t->slots[f] + first;
            for (int i = 0; i < 4; i++)
                for (int k = 0; k < 2; k++) sum[k][i] += by[i] * own[2 * slot[i] + k];
        }
        for (Int j = 0; j < t->p; j++) {
            const float *x = t->singles[j] + first;
            for (int i = 0; i < 4; i++)
                for (int k = 0; k < 2; k++) sum[k][i] += x[i] * table[2 * j + k];
        }
        for (int k = 0; k < 2; k++) {
            for (int i = 0; i < 4; i++) sum[k][i] *= sum[k][i];
            add_across(sum[k], lengths[k] + first);
        }
    }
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
