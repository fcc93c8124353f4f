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

/* The coded terms' part of each row's products: summed a row at a time, then transposed. */
INLINE void probe_coded(const Tile *t, const Probes *probes, float (*restrict out)[TILE]) {
    enum { PARTS = 2 * PROBES / SINGLE_LANES, GROUP = 8 / PARTS };
    float sums[TILE][2 * PROBES] __attribute__((aligned(64)));
    for (Int first = 0; first < TILE; first += GROUP) { /* a group's sums stay in registers */
        Singles sum[GROUP][PARTS] = {{{0}}};
        for (Int f = 0; f < t->m->n_coded; f++) {
            const double *scale = t->m->coded[f].scale, unit = probes->scales[t->p + f];
            const Singles *table = (const Singles *)probes->table + t->m->coded[f].start * PARTS;
            const int32_t *slot = t->slots[f] + first;
            if (!scale)
                for (int i = 0; i < GROUP; i++)
                    for (int k = 0; k < PARTS; k++)
                        sum[i][k] += (float)unit * table[slot[i] * PARTS + k];
            else
                for (int i = 0; i < GROUP; i++) {
                    const float by = scale[t->from + smaller(first + i, t->n - 1)] * unit;
                    for (int k = 0; k < PARTS; k++) sum[i][k] += by * table[slot[i] * PARTS + k];
                }
        }
        for (int i = 0; i < GROUP; i++)
            for (int k = 0; k < PARTS; k++) ((Singles *)sums[first + i])[k] = sum[i][k];
    }
    for (Int i = 0; i < TILE; i++)
#pragma GCC unroll 16
        for (int k = 0; k < 2 * PROBES; k++) out[k][i] = sums[i][k];
}

/* The arrays begin at the tile's first row. It was loaded with the probes' scales. */
INLINE void add_tile_claims(Tile *t, const Probes *probes, const double *score,
                            const double *observed, const double *expected, const double *weights,
                            double *restrict claims) {
    float coded[2 * PROBES][TILE] __attribute__((aligned(64)));
    float lengths[2][TILE] __attribute__((aligned(64)));
    const int has_coded = t->m->n_coded > 0;
    if (has_coded) probe_coded(t, probes, coded);
    enum { AT_ONCE = LANES == 8 ? 2 * PROBES : PROBES }; /* sums that stay in registers */
    for (int first = 0; first < 2 * PROBES; first += AT_ONCE)
        for (Int i = 0; i < TILE; i += SINGLE_LANES) {
            Singles sum[AT_ONCE], length[2] = {{0}};
#pragma GCC unroll 16
            for (int k = 0; k < AT_ONCE; k++)
                sum[k] = has_coded ? *(Singles *)(coded[first + k] + i) : length[0];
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
