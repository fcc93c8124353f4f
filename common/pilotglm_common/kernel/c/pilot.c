/* Round 1: the census, the rows that may enter the pilot, and the checksum. */

#include "vectors.h"

void gather(Int p, const double *const *columns, Int count, const Int *rows, double *restrict out) {
    for (Int j = 0; j < p; j++, out += count)
        for (Int i = 0; i < count; i++) out[i] = columns[j][rows[i]];
}

void moments(Int n, Int p, const double *const *columns, double *out, Int count, const Int *rows,
             double *restrict picked) {
    for (Int j = 0; j < p; j++, out += 5) {
        const double *x = columns[j], first = x[0];
        double sum = 0, squares = 0, low = first, high = first, others = 0;
#pragma omp simd reduction(+ : sum, others) reduction(min : low) reduction(max : high) simdlen(16)
        for (Int i = 0; i < n; i++) {
            sum += x[i] - first;
            low = x[i] < low ? x[i] : low;
            high = x[i] > high ? x[i] : high;
            others += (x[i] != 0) & (x[i] != 1) ? 1 : 0;
        }
        const double shift = sum / n;
#pragma omp simd reduction(+ : squares) simdlen(16)
        for (Int i = 0; i < n; i++) squares += (x[i] - first - shift) * (x[i] - first - shift);
        out[0] = first + shift, out[1] = squares, out[2] = low, out[3] = high, out[4] = others;
        gather(1, columns + j, count, rows, picked + j * count);
    }
}

void count_pairs(Int n, const int32_t *first, const int32_t *second, Int width, Int *counts) {
    for (Int i = 0; i < n; i++) counts[first[i] * width + second[i]]++;
}

enum { TOGETHER = 4 }; /* columns, so that memory is read in several streams at once */

INLINE void add_squares(int p, const double *const *columns, const double *centres,
                        const double *scales, Int from, Int n, double *restrict sums) {
    for (Int i = 0; i < n; i++)
        for (int j = 0; j < p; j++) {
            const double deviation = columns[j][from + i] - centres[j];
            sums[i] += scales[j] * (deviation * deviation);
        }
}

/* Returns how many rows it wrote. `limits` holds the base of every chance, then the ceiling. */
Int contenders(Int n, const double *draws, Int p, const double *const *columns,
               const double *centres, const double *scales, const double *limits,
               Int *restrict rows, double *restrict chances) {
    const double base = limits[0], ceiling = limits[1];
    Int found = 0;
    for (Int from = 0; from < n; from += STRETCH) {
        const Int count = smaller(STRETCH, n - from);
        double chance[STRETCH];
        uint8_t below[STRETCH] = {0};
        for (Int i = 0; i < count; i++) chance[i] = base;
        Int j = 0;
        for (; j + TOGETHER <= p; j += TOGETHER)
            add_squares(TOGETHER, columns + j, centres + j, scales + j, from, count, chance);
        for (; j < p; j++) add_squares(1, columns + j, centres + j, scales + j, from, count, chance);
        for (Int i = 0; i < count; i++)
            below[i] = (draws[from + i] < chance[i]) | (draws[from + i] < ceiling);
        found = keep_marked(count, below, from, chance, found, rows, chances);
    }
    return found;
}

void raise_to(Int n, const Int *rows, const int32_t *first, const int32_t *second, Int width,
              const double *table, double *restrict out) {
    for (Int i = 0; i < n; i++) {
        const double floor = table[first[rows[i]] * width + second[rows[i]]];
        out[i] = floor > out[i] ? floor : out[i];
    }
}

void mix(Int n, const double *values, uint64_t *restrict hashes) {
    for (Int i = 0; i < n; i++) {
        uint64_t bits;
        memcpy(&bits, values + i, 8);
        const uint64_t sum = hashes[i] + (values[i] == 0 ? 0 : bits);
        hashes[i] = (sum ^ sum >> 32) * 0x9E3779B97F4A7C15u;
    }
}
