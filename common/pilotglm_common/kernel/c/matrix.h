/* A block of rows, as columns.py encodes it. layout.py says where the results go. */
#pragma once

#include "stored.h"

typedef struct {
    Stored codes;
    const int32_t *table;
    const double *scale; /* NULL for ones */
    Int start, slots, packed, width;
    Int is_in_order; /* each entry of the table is one more than the last */
} Coded;

typedef struct {
    Int rows, n_dense, n_coded;
    const Stored *dense; /* an absent column is the intercept */
    const double *centres;
    const Coded *coded;
    Int is_rough; /* whether the dense columns' products may be in single precision */
} Matrix;

INLINE double entry(const Matrix *m, Int i, Int j) {
    return m->dense[j].at ? number_at(m->dense[j], i) - m->centres[j] : 1;
}

INLINE Int slot_at(const Coded *term, Int i) {
    return term->start + term->table[code_at(term->codes, i)];
}
