/* The inner loops are called through ctypes, and so without the GIL. portable.py states what each
 * computes. Callers guarantee contiguous arrays, and codes within their tables. */
#pragma once

#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#if defined(__AVX2__)
#include <immintrin.h>
#endif

/* The library is built once for each width of vector: see native/library.py. MOST_DENSE is the most dense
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
#define SPARE 4      /* places that `find_marked` may write past its rows */
#define LINE 8       /* doubles in a cache line */

#define GATHERING (__BYTE_ORDER__ == __ORDER_BIG_ENDIAN__ ? 0x8040201008040201u : 0x0102040810204080u)

typedef int64_t Int;
typedef double Lanes __attribute__((vector_size(LANES * sizeof(double))));

INLINE Int smaller(Int a, Int b) { return a < b ? a : b; }

/* Marks are 0 or 1, and 0 from the last row to the next multiple of 64. Writes the marked rows'
 * numbers, counting from `from`, and returns how many they are. */
INLINE Int find_marked(Int n, const uint8_t *marks, Int from, Int *restrict rows) {
    Int found = 0;
    for (Int first = 0; first < n; first += 64) {
        uint64_t bits = 0;
#if defined(__AVX512F__)
        bits = _mm512_cmpneq_epi8_mask(_mm512_loadu_si512(marks + first), _mm512_setzero_si512());
#else
        for (int k = 0; k < 8; k++) { /* the product gathers eight marks into its top byte */
            uint64_t eight;
            memcpy(&eight, marks + first + 8 * k, 8);
            bits |= eight * GATHERING >> 56 << 8 * k;
        }
#endif
        /* Four at a time, spares too: a loop as long as the count would be mispredicted. */
        const Int end = found + __builtin_popcountll(bits);
        do
            for (int k = 0; k < 4; k++, bits &= bits - 1)
                rows[found++] = from + first + __builtin_ctzll(bits | 1ull << 63);
        while (found < end);
        found = end;
    }
    return found;
}
