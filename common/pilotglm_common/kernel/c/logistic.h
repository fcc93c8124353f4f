/* The logistic model's rows. Other families' are in NumPy: see rows.py. */
#pragma once

#include "vectors.h"

/* exp(-a) for a >= 0, to an ulp or two. The C library's exp would not vectorise. */
INLINE double exp_minus(double a) {
    const double x = a < 700 ? -a : -700, round = 0x1.8p52;
    const double shifted = x * 0x1.71547652b82fep0 + round, k = shifted - round;
    /* x = k log 2 + r, with log 2 in two parts so that r is exact. */
    const double r = x - k * 0x1.62e42fee00000p-1 - k * 0x1.a39ef35793c76p-33;
    /* Taylor's series, its even and odd terms apart so that the two chains overlap. */
    double even = 0, odd = 0, power, factorial = 6227020800; /* 13! */
#pragma GCC unroll 7
    for (int n = 13; n > 0; n -= 2) {
        odd = odd * (r * r) + 1 / factorial;
        even = even * (r * r) + 1 / (factorial /= n);
        factorial /= n > 1 ? n - 1 : 1;
    }
    uint64_t bits;
    memcpy(&bits, &shifted, 8);
    bits = (bits + 1023) << 52;
    memcpy(&power, &bits, 8);
    return (even + r * odd) * power;
}

/* log(1 + e) for e in [0, 1], as 2 atanh(z) with z <= 1/3. */
INLINE double log_one_plus(double e) {
    const double z = e / (2 + e), square = z * z, fourth = square * square;
    double first = 0, second = 0;
#pragma GCC unroll 8
    for (int n = 29; n > 0; n -= 4)
        first = first * fourth + 1.0 / n, second = second * fourth + 1.0 / (n + 2);
    return 2 * z * (first + square * second);
}

/* Up to TILE rows. Adds to `totals` the negative log-likelihood kernel, the sum of the scores, and
 * the number of responses strictly between 0 and 1. With `level`, every row has the first's eta. */
INLINE void logistic_rows(Int n, const double *eta, const double *y, const double *w, int level,
                          double *restrict score, double *restrict curvature, double *totals) {
    double odds[TILE], logs[TILE], loss = 0, residual = 0, mixed = 0;
    /* Short loops, so that the long chains of several vectors overlap. */
    const Int distinct = level ? 1 : n;
    for (Int i = 0; i < distinct; i++) odds[i] = exp_minus(__builtin_fabs(eta[i]));
    for (Int i = 0; i < distinct; i++) logs[i] = log_one_plus(odds[i]);
#pragma omp simd reduction(+ : loss, residual, mixed)
    for (Int i = 0; i < n; i++) {
        const Int k = level ? 0 : i;
        const double large = 1 / (1 + odds[k]), small = odds[k] * large;
        const double against = eta[k] > 0 ? 1 - y[i] : y[i], with = 1 - against;
        const double toward = w[i] * (with * small - against * large);
        score[i] = eta[k] > 0 ? toward : -toward;
        curvature[i] = w[i] * small * large;
        loss += w[i] * (logs[k] + against * __builtin_fabs(eta[k]));
        residual += score[i];
        mixed += with * against > 0 ? 1 : 0;
    }
    totals[0] += loss, totals[1] += residual, totals[2] += mixed;
}
