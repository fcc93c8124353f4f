/* The inner loops are called through ctypes, and so without the GIL. portable.py states what each
 * computes. Callers guarantee contiguous arrays, and codes within their tables. */
#pragma once

#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#if defined(__AVX2__)
#include <immintrin.h>
#endif

/* The library is built once for each width of vector: see native.py. MOST_DENSE is the most dense
 * columns that a tile takes. BLAS takes over where a tile's sums would outgrow the cache, and
 * sooner where vectors are short. */
#if defined(__AVX512F__)
enum { LANES = 8, BLOCK_ROWS = 4, MOST_DENSE = 160 };
#elif defined(__AVX2__)
enum { LANES = 4, BLOCK_ROWS = 3, MOST_DENSE = 160 };
#else
enum { LANES = 2, BLOCK_ROWS = 2, MOST_DENSE = 16 };
#endif

#define INLINE static inline __attribute__((always_inline))

#define TILE 128     /* rows that go through every step while they are in cache */
#define STRETCH 2048 /* rows of a plain pass, whose output alone must stay in cache */
#define LINE 8       /* doubles in a cache line */

typedef int64_t Int;
typedef double Lanes __attribute__((vector_size(LANES * sizeof(double))));

INLINE Int smaller(Int a, Int b) { return a < b ? a : b; }

/* Appends the number and value of each marked row to the `found` so far, and returns their new
 * count. Marks are few, so they are tested eight at a time; they are zero past the last row. */
INLINE Int keep_marked(Int n, const uint8_t *marks, Int from, const double *values, Int found,
                       Int *restrict rows, double *restrict kept) {
    for (Int first = 0; first < n; first += 8) {
        uint64_t any;
        memcpy(&any, marks + first, 8);
        for (Int i = first; any && i < smaller(first + 8, n); i++)
            rows[found] = from + i, kept[found] = values[i], found += marks[i];
    }
    return found;
}
