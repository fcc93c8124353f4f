/* Elementary functions to a few ulps, with no branch or table: the C library's would not vectorise.
 * Each series is summed in two halves, so that their chains overlap. */
#pragma once

#include "vectors.h"

INLINE double from_bits(uint64_t bits) {
    double x;
    memcpy(&x, &bits, 8);
    return x;
}

INLINE uint64_t bits_of(double x) {
    uint64_t bits;
    memcpy(&bits, &x, 8);
    return bits;
}

/* NaN stays. */
INLINE double at_most(double x, double high) { return x > high ? high : x; }

typedef struct {
    double value, less_one;
} Exponential;

/* For x from -700 to 710. */
INLINE Exponential exponential(double x) {
    const double round = 0x1.8p52;
    const double shifted = x * 0x1.71547652b82fep0 + round, k = shifted - round;
    /* x = k log 2 + r, with log 2 in two parts so that r is exact. */
    const double r = x - k * 0x1.62e42fee00000p-1 - k * 0x1.a39ef35793c76p-33, square = r * r;
    double even = 1 / 479001600.0, odd = 1 / 6227020800.0, factorial = 39916800; /* 12, 13, 11! */
#pragma GCC unroll 5
    for (int n = 11; n > 1; n -= 2) {
        odd = odd * square + 1 / factorial;
        even = even * square + 1 / (factorial /= n);
        factorial /= n - 1;
    }
    const double rise = r + square * (even + r * odd);
    const double power = from_bits((bits_of(shifted) + 1023) << 52);
    return (Exponential){power * rise + power, power * rise + (power - 1)};
}

/* exp(-x) for x >= 0. It stops falling short of the slow subnormal numbers. */
INLINE Exponential decay(double x) { return exponential(-at_most(x, 700)); }

INLINE double exp_of(double x) { return exponential(at_most(-at_most(-x, 700), 710)).value; }

/* log(x), for x under 1e292. Near 1 it takes its digits from `less_one`. It is finite at 0. */
INLINE double log_near_one(double x, double less_one) {
    /* x = 2^k m, with m within a factor of sqrt(2) of 1. The scale makes subnormal x normal. */
    const uint64_t root_half = 0x3FE6A09E667F3BCDu, one = 0x3FF0000000000000u;
    const uint64_t bits = bits_of(x * 0x1p54) + (one - root_half);
    const double k = from_bits(bits >> 52 | bits_of(0x1p52)) - (0x1p52 + 1023 + 54);
    const double m = from_bits((bits & 0xFFFFFFFFFFFFFu) + root_half);
    const double f = k == 0 ? less_one : m - 1, z = f / (2 + f); /* log m = 2 atanh(z) */
    const double square = z * z, fourth = square * square;
    double first = 2.0 / 17, second = 2.0 / 19;
#pragma GCC unroll 4
    for (int n = 13; n > 0; n -= 4)
        first = first * fourth + 2.0 / n, second = second * fourth + 2.0 / (n + 2);
    return k * 0x1.62e42fefa39efp-1 + z * (first + square * second);
}

INLINE double logarithm(double x) { return log_near_one(x, x - 1); }

/* The normal tail beyond t >= 0, over the density at t. Times t + 5, it is smooth in u, and this
 * polynomial interpolates it at Chebyshev's points on [-1, 1]. */
INLINE double mills_ratio(double t) {
    static const double c[24] = {
        -3.5573872689803867e-10, -1.9658975117262993e-09, 3.314020668482012e-09,
        2.3233082810126316e-08,  -1.7716963082651302e-08, -1.6895078588786814e-07,
        9.714014063729512e-08,   1.0865133209531299e-06,  -8.364769829555506e-07,
        -6.940506858753588e-06,  9.975019887056722e-06,   4.1812674011026156e-05,
        -0.00012473575030704642, -0.00014883252059344195, 0.0013658591836822514,
        -0.001999962068763271,   -0.007503282824110726,   0.05212550242204108,
        -0.17325473408686237,    0.4136447157321585,      -0.7859110755465564,
        1.2415470615738775,      -1.66786659518896,       1.9280810471531575};
    const double inverse = 1 / (t + 5), u = (t - 5) * inverse;
    double odd = c[0], even = c[1];
#pragma GCC unroll 11
    for (int n = 2; n < 24; n += 2) odd = odd * (u * u) + c[n], even = even * (u * u) + c[n + 1];
    return (even + u * odd) * inverse;
}
