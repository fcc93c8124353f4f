/* Columns as the cache holds them. A pass over doubles would mostly wait for memory, so narrow
 * ones are widened a few rows at a time. */
#pragma once

#include "vectors.h"

enum { INT8 = 1, INT16 = 2, INT32 = 4, SINGLE = -4, DOUBLE = -8 }; /* bytes; negative for floats */

typedef struct {
    const void *at; /* NULL for a column that is absent */
    Int kind;
} Stored;

#define WIDEN(its_kind, type)                                                                     \
    for (Int k = i; x.kind == its_kind && k < n; k++) room[k] = ((const type *)x.at)[from + k]

/* Those rows as doubles, in `room` unless they are stored so. */
INLINE const double *numbers_from(Stored x, Int from, Int n, double *restrict room) {
    if (x.kind == DOUBLE) return (const double *)x.at + from;
    Int i = 0;
#if defined(__AVX2__) && !defined(__AVX512F__) /* compilers take three steps for these two */
#define BY_FOURS(its_kind, widen, load)                                                           \
    if (x.kind == its_kind) _Pragma("GCC unroll 4") for (; i + 4 <= n; i += 4) _mm256_storeu_pd(  \
        room + i, _mm256_cvtepi32_pd(widen(load((const char *)x.at + (from + i) * its_kind))))
    BY_FOURS(INT8, _mm_cvtepi8_epi32, _mm_loadu_si32);
    BY_FOURS(INT16, _mm_cvtepi16_epi32, _mm_loadu_si64);
#endif
    WIDEN(INT8, int8_t);
    WIDEN(INT16, int16_t);
    WIDEN(INT32, int32_t);
    WIDEN(SINGLE, float);
    return room;
}

INLINE const int32_t *codes_from(Stored x, Int from, Int n, int32_t *restrict room) {
    if (x.kind == INT32) return (const int32_t *)x.at + from;
    Int i = 0;
#if defined(__AVX2__) && !defined(__AVX512F__)
    if (x.kind == INT8)
#pragma GCC unroll 4
        for (; i + 8 <= n; i += 8)
            _mm256_storeu_si256((__m256i *)(room + i),
                                _mm256_cvtepi8_epi32(_mm_loadu_si64((char *)x.at + from + i)));
#endif
    WIDEN(INT8, int8_t);
    WIDEN(INT16, int16_t);
    return room;
}

INLINE int32_t code_at(Stored x, Int i) {
    if (x.kind == INT8) return ((const int8_t *)x.at)[i];
    return x.kind == INT16 ? ((const int16_t *)x.at)[i] : ((const int32_t *)x.at)[i];
}

INLINE double number_at(Stored x, Int i) {
    if (x.kind == DOUBLE) return ((const double *)x.at)[i];
    return x.kind == SINGLE ? ((const float *)x.at)[i] : (double)code_at(x, i);
}

/* Asks for those rows ahead of their use. Rows past the end do no harm. */
INLINE void prefetch(Stored x, Int from, Int n) {
    const Int bytes = x.kind < 0 ? -x.kind : x.kind;
    for (Int at = from * bytes; x.at && at < (from + n) * bytes; at += LINE * sizeof(double))
        __builtin_prefetch((const void *)((uintptr_t)x.at + at));
}
