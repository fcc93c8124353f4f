/* Uniform draws that are a pure function of a key and a row's position. */

#include "vectors.h"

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

void uniforms(Int n, uint64_t key, Int start, double *restrict out) {
    for (Int i = 0; i < n; i++) out[i] = uniform(key, start + i);
}

/* Each returns how many rows it wrote. `rows` has SPARE more places than there are rows. */

Int below(Int n, const double *draws, const double *share, Int *restrict rows) {
    Int found = 0;
    for (Int from = 0; from < n; from += STRETCH) {
        const Int count = smaller(STRETCH, n - from);
        uint8_t marks[STRETCH] = {0};
        for (Int i = 0; i < count; i++) marks[i] = draws[from + i] < *share;
        found += find_marked(count, marks, from, rows + found);
    }
    return found;
}

Int draw(Int n, const double *claims, uint64_t key, Int start, const Int *places,
         Int *restrict rows, double *restrict draws) {
    Int found = 0;
    for (Int from = 0; from < n; from += STRETCH) {
        const Int count = smaller(STRETCH, n - from);
        uint8_t marks[STRETCH] = {0};
        if (places)
            for (Int i = from; i < from + count; i++)
                marks[i - from] = uniform(key, start + places[i]) < claims[i];
        else
            for (Int i = from; i < from + count; i++)
                marks[i - from] = uniform(key, start + i) < claims[i];
        found += find_marked(count, marks, from, rows + found);
    }
    for (Int k = 0; k < found; k++)
        draws[k] = uniform(key, start + (places ? places[rows[k]] : rows[k]));
    return found;
}
