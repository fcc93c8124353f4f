/* A block of rows, as columns.py encodes it. layout.py says where the results go. */
#pragma once

#include "vectors.h"

typedef struct {
    const int32_t *codes, *table;
    const double *scale; /* NULL for ones */
    Int start, slots, packed;
} Coded;

typedef struct {
    Int rows, n_dense, n_coded;
    const double *const *dense; /* a NULL column is the intercept */
    const double *centres;
    const Coded *coded;
} Matrix;

INLINE void centre(const Matrix *m, Int j, Int from, Int n, double *restrict out) {
    const double *x = m->dense[j], c = m->centres[j];
    if (x)
        for (Int i = 0; i < n; i++) out[i] = x[from + i] - c;
    else
        for (Int i = 0; i < n; i++) out[i] = 1;
}
