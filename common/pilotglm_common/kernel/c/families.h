/* A family's rows, as rows.py has them in NumPy. */
#pragma once

#include "vectors.h"

enum { DEVIANCE, PEARSON, RESIDUAL, TOTALS };

typedef struct {
    double *score, *observed, *expected;
} ByRow;

/* Writes the weighted terms of rows whose means are valid, and adds to their `totals`. With
 * `level`, every row has the first's eta. */
typedef void Terms(Int n, const double *eta, int level, const double *y, const double *w,
                   double parameter, ByRow out, double *totals);
