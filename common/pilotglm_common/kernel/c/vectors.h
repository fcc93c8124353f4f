/* The inner loops are called through ctypes, and so without the GIL. portable.py states what each
 * computes. Callers guarantee contiguous arrays, and codes within their tables. */
#pragma once

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* The library is built once for each width of vector: see native.py. MOST_DENSE is the most dense
 * columns that tiles.c takes. BLAS takes over where a tile's sums would outgrow the cache, and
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
