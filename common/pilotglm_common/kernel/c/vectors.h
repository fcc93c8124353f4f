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
#define APART static __attribute__((noinline, unused)) /* in a long caller, sums would leave the registers */

#define IS_LITTLE_ENDIAN (__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__)
#define TILE 128     /* rows that go through every step while they are in cache */
#define STRETCH 2048 /* rows of a plain pass, whose output alone must stay in cache */
#define SPARE 4      /* places that `find_marked` may write past its rows */
#define LINE 8       /* doubles in a cache line */

typedef int64_t Int;
typedef double Lanes __attribute__((vector_size(LANES * sizeof(double))));
enum { SINGLE_LANES = 2 * LANES };
typedef float Singles __attribute__((vector_size(sizeof(Lanes)), aligned(4)));

INLINE Int smaller(Int a, Int b) { return a < b ? a : b; }
INLINE double larger(double a, double b) { return a > b ? a : b; }

/* Runs a step for each of n cells, which are of 32 bits. They are loaded sixteen at a time, since a
 * processor may hold each load until it knows where all earlier stores go. */
#define FOR_CELLS(n, cells, step)                                                                 \
    do {                                                                                          \
        Int first_ = 0;                                                                           \
        for (uint64_t pairs_[8]; IS_LITTLE_ENDIAN && first_ + 16 <= (n); first_ += 16) {          \
            _Pragma("GCC unroll 8") for (int k_ = 0; k_ < 8; k_++) {                              \
                memcpy(pairs_ + k_, (cells) + first_ + 2 * k_, 8);                                \
                __asm__("" : "+r"(pairs_[k_]));                                                   \
            }                                                                                     \
            _Pragma("GCC unroll 16") for (int k_ = 0; k_ < 16; k_++) {                            \
                __attribute__((unused)) const Int i = first_ + k_;                                \
                const Int cell = (uint32_t)(pairs_[k_ / 2] >> k_ % 2 * 32);                       \
                step;                                                                             \
            }                                                                                     \
        }                                                                                         \
        for (Int i = first_; i < (n); i++) {                                                      \
            const Int cell = (cells)[i];                                                          \
            step;                                                                                 \
        }                                                                                         \
    } while (0)

/* Sets a bit of `marks` for each row that passes a test. */
#if defined(__AVX2__)
#define BY_VECTORS(passes)                                                                        \
    if (first + 64 <= n) _Pragma("GCC unroll 16") for (Int k = 0, i = first; k < 16; k++, i += 4) \
        bits |= (uint64_t)_mm256_movemask_pd(passes) << 4 * k;                                    \
    else
#else
#define BY_VECTORS(passes)
#endif
#define MARK(passes, four_pass)                                                                   \
    for (Int first = 0; first < n; first += 64) {                                                 \
        uint64_t bits = 0;                                                                        \
        BY_VECTORS(four_pass)                                                                     \
        for (Int i = first; i < smaller(first + 64, n); i++) bits |= (uint64_t)(passes) << (i - first); \
        marks[first / 64] = bits;                                                                 \
    }

/* A limit of NaN is above all. */
INLINE void mark_below(Int n, const double *x, const double *limits, uint64_t *marks) {
    MARK(!(x[i] >= limits[i]),
         _mm256_cmp_pd(_mm256_loadu_pd(x + i), _mm256_loadu_pd(limits + i), _CMP_NGE_UQ))
}

INLINE void mark_nonzero(Int n, const double *x, uint64_t *marks) {
    MARK(x[i] != 0, _mm256_cmp_pd(_mm256_loadu_pd(x + i), _mm256_setzero_pd(), _CMP_NEQ_UQ))
}

/* Writes the marked rows' numbers, counting from `from`, and returns how many they are. */
INLINE Int find_marked(Int n, const uint64_t *marks, Int from, Int *restrict rows) {
    Int found = 0;
    for (Int first = 0; first < n; first += 64) {
        uint64_t bits = marks[first / 64];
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
