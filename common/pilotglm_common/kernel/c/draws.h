/* Uniform draws that are a pure function of a key and a row's position. */
#pragma once

#include "vectors.h"

enum { RUN = 512 }; /* rows that are drawn at once */

typedef struct {
    const double *given; /* if not NULL, the draws themselves */
    uint64_t key, start;
    const Int *places; /* NULL for consecutive rows */
} Draws;

/* SplitMix64's output at that place in its sequence, as a number in [0, 1). */
INLINE double uniform(uint64_t key, uint64_t place) {
    uint64_t z = key + place * 0x9E3779B97F4A7C15u;
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9u;
    z = (z ^ z >> 27) * 0x94D049BB133111EBu;
    z = (z ^ z >> 31) >> 12 | 0x3FF0000000000000u;
    double between_one_and_two;
    memcpy(&between_one_and_two, &z, 8);
    return between_one_and_two - 1;
}

/* To work them out again is quicker than to read them from memory. */
INLINE const double *draws_from(Draws d, Int from, Int n, double *restrict room) {
    if (d.given) return d.given + from;
    if (d.places)
        for (Int i = 0; i < n; i++) room[i] = uniform(d.key, d.start + d.places[from + i]);
    else
        for (Int i = 0; i < n; i++) room[i] = uniform(d.key, d.start + from + i);
    return room;
}
