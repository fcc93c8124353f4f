/* The links of model/links.py. What a distribution does not use is never computed. */
#pragma once

#include "elementary.h"

typedef struct {
    double mu, inverse, log; /* the mean, its reciprocal and its logarithm */
    double slope, bend;      /* mu', and mu'' / mu' */
} Mean;

INLINE Mean log_mean(double eta) {
    const double mu = exponential(eta).value;
    return (Mean){mu, 1 / mu, eta, mu, 1};
}

INLINE Mean identity_mean(double eta) { return (Mean){eta, 1 / eta, logarithm(eta), 1, 0}; }

INLINE Mean inverse_mean(double eta) {
    const double mu = 1 / eta;
    return (Mean){mu, eta, -logarithm(eta), -mu * mu, -2 * mu};
}

INLINE Mean inverse_square_mean(double eta) {
    const double root = __builtin_sqrt(eta), mu = 1 / root;
    return (Mean){mu, root, -logarithm(root), -0.5 * mu * mu * mu, -1.5 * mu * mu};
}

INLINE Mean sqrt_mean(double eta) {
    const double inverse = 1 / eta;
    return (Mean){eta * eta, inverse * inverse, 2 * logarithm(eta), 2 * eta, inverse};
}

/* A probability and its complement together, so that neither tail is found by subtraction. */
typedef struct {
    double mu, rest, log_mu, log_rest;
    double rise, fall, bend; /* mu' / mu, mu' / rest, and mu'' / mu' */
} Tails;

/* A symmetric link's, from those at -|eta|. */
INLINE Tails mirrored(double eta, Tails t) {
    const int up = eta > 0;
    return (Tails){up ? t.rest : t.mu,         up ? t.mu : t.rest,   up ? t.log_rest : t.log_mu,
                   up ? t.log_mu : t.log_rest, up ? t.fall : t.rise, up ? t.rise : t.fall,
                   up ? -t.bend : t.bend};
}

INLINE Tails logit_tails(double eta) {
    const double size = __builtin_fabs(eta), odds = exponential(-size).value;
    const double rest = 1 / (1 + odds), mu = odds * rest, shared = log_near_one(1 + odds, odds);
    return mirrored(eta, (Tails){mu, rest, -size - shared, -shared, rest, mu, rest - mu});
}

INLINE Tails probit_tails(double eta) {
    /* The curvature is a difference of two terms near eta, and past this has no digits left. */
    const double t = clamped(__builtin_fabs(eta), 0, 1e6), ratio = mills_ratio(t);
    const double log_density = -0.5 * t * t - 0x1.d67f1c864beb5p-1; /* the log of sqrt(2 pi) */
    const double density = exponential(log_density).value, mu = density * ratio, rest = 1 - mu;
    const double log_mu = log_density + logarithm(ratio), log_rest = log_near_one(rest, -mu);
    return mirrored(eta, (Tails){mu, rest, log_mu, log_rest, 1 / ratio, density / rest, t});
}

INLINE Tails cloglog_tails(double eta) {
    /* Below -700 the hazard underflows; above 30, 1 - hazard starts to lose the 1. */
    const double hazard = exponential(clamped(eta, -700, 30)).value;
    const Exponential rest = exponential(-hazard);
    const double mu = -rest.less_one, log_mu = eta < -700 ? eta : log_near_one(mu, -rest.value);
    return (Tails){mu, rest.value, log_mu, -hazard, hazard * rest.value / mu, hazard, 1 - hazard};
}

INLINE Tails log_tails(double eta) {
    const Exponential mu = exponential(eta);
    const double rest = -mu.less_one;
    return (Tails){mu.value, rest, eta, log_near_one(rest, -mu.value), 1, mu.value / rest, 1};
}

INLINE Tails identity_tails(double mu) {
    const double rest = 1 - mu;
    return (Tails){mu, rest, logarithm(mu), log_near_one(rest, -mu), 1 / mu, 1 / rest, 0};
}
