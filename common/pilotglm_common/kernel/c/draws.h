/* Uniform draws that are a pure function of a key and a row's position. */
#pragma once

#include "vectors.h"

enum { RUN = 512 }; /* rows that are drawn at once */

typedef struct {
    const double *given; /* if not NULL, the draws themselves */
    uint64_t key, start;
    const Int *places; /* NULL for consecutive rows */
} Draws;

typedef uint64_t Words __attribute__((vector_size(sizeof(Lanes))));

INLINE Words times_word(Words z, uint64_t factor) {
#if defined(__AVX2__) && !defined(__AVX512F__) /* it has no such product, and compilers are slow */
    const __m256i own = _mm256_set1_epi64x(factor), x = (__m256i)z;
    const Words crossed = (Words)_mm256_mullo_epi32(x, _mm256_shuffle_epi32(own, 0xB1));
    const Words both = (Words)_mm256_add_epi32((__m256i)crossed, (__m256i)(crossed << 32));
    return (Words)_mm256_mul_epu32(x, own) + (both & 0xFFFFFFFF00000000u);
#else
    return z * factor;
#endif
}

/* SplitMix64's outputs at those states, as numbers in [0, 1). */
INLINE Lanes uniform(Words z) {
    z = times_word(z ^ z >> 30, 0xBF58476D1CE4E5B9u);
    z = times_word(z ^ z >> 27, 0x94D049BB133111EBu);
    return (Lanes)((z ^ z >> 31) >> 12 | 0x3FF0000000000000u) - 1;
}

/* To work them out again is quicker than to read them from memory. `room` holds whole vectors. */
INLINE const double *draws_from(Draws d, Int from, Int n, double *restrict room) {
    if (d.given) return d.given + from;
    const uint64_t step = 0x9E3779B97F4A7C15u, first = d.key + d.start * step;
    Words states = {0};
    for (int k = 0; k < LANES; k++) states[k] = first + (from + k) * step;
    if (d.places)
        for (Int i = 0; i < n; i += LANES) {
            Words places = {0};
            if (i + LANES <= n) memcpy(&places, d.places + from + i, sizeof places);
            for (int k = 0; i + LANES > n && i + k < n; k++) places[k] = d.places[from + i + k];
            const Lanes u = uniform(first + times_word(places, step));
            memcpy(room + i, &u, sizeof u);
        }
    else
#pragma GCC unroll 2
        for (Int i = 0; i < n; i += LANES, states += LANES * step) {
            const Lanes u = uniform(states);
            memcpy(room + i, &u, sizeof u);
        }
    return room;
}
