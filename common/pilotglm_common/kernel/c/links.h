/* The links of model/links.py. What a distribution does not use is never computed.
 *
 * Each also takes the first costly value that it needs, from a loop of its own: in one long chain
 * of exp and log, the processor would mostly wait. */
#pragma once

#include "elementary.h"

typedef struct {
    double mu, inverse, log; /* the mean, its reciprocal and its logarithm */
    double slope, bend;      /* mu', and mu'' / mu' */
    int is_near;             /* whether the mean's powers are known not to overflow */
} Mean;

INLINE double nothing(double eta) { return 0; }

/* Rows beyond LOG_RANGE never come here. */
INLINE double near_exp(double eta) { return exponential(eta).value; }

INLINE Mean log_mean(double eta, double mu) { return (Mean){mu, 1 / mu, eta, mu, 1, .is_near = 1}; }

INLINE Mean identity_mean(double eta, double none) {
    return (Mean){eta, 1 / eta, logarithm(eta), 1, 0};
}

INLINE Mean inverse_mean(double eta, double none) {
    const double mu = 1 / eta;
    return (Mean){mu, eta, -logarithm(eta), -mu * mu, -2 * mu};
}

INLINE Mean inverse_square_mean(double eta, double none) {
    const double root = __builtin_sqrt(eta), mu = 1 / root;
    return (Mean){mu, root, -logarithm(root), -0.5 * mu * mu * mu, -1.5 * mu * mu};
}

INLINE Mean sqrt_mean(double eta, double none) {
    const double inverse = 1 / eta;
    return (Mean){eta * eta, inverse * inverse, 2 * logarithm(eta), 2 * eta, inverse};
}

/* A probability and its complement together, so that neither tail is found by subtraction. */
typedef struct {
    double mu, rest, log_mu, log_rest;
    double rise, fall, bend; /* mu' / mu, mu' / rest, and mu'' / mu' */
    int is_mirrored;         /* for a symmetric link: these are at -eta, and so for 1 - y */
} Tails;

INLINE double small_odds(double eta) { return decay(__builtin_fabs(eta)).value; }

INLINE Tails logit_tails(double eta, double odds) {
    const double size = __builtin_fabs(eta);
    const double rest = 1 / (1 + odds), mu = odds * rest, shared = log_near_one(1 + odds, odds);
    return (Tails){mu, rest, -size - shared, -shared, rest, mu, rest - mu, eta > 0};
}

/* The curvature is a difference of two terms near eta, and past this has no digits left. */
INLINE double probit_size(double eta) { return at_most(__builtin_fabs(eta), 1e6); }

INLINE double mills_of(double eta) { return mills_ratio(probit_size(eta)); }

INLINE Tails probit_tails(double eta, double ratio) {
    const double t = probit_size(eta);
    const double log_density = -0.5 * t * t - 0x1.d67f1c864beb5p-1; /* the log of sqrt(2 pi) */
    const double density = decay(-log_density).value, mu = density * ratio, rest = 1 - mu;
    const double log_mu = log_density + logarithm(ratio), log_rest = log_near_one(rest, -mu);
    return (Tails){mu, rest, log_mu, log_rest, 1 / ratio, density / rest, t, eta > 0};
}

/* Above exp(30), 1 - hazard starts to lose the 1. */
INLINE double hazard_of(double eta) { return at_most(exp_of(eta), 0x1.370470aec28edp43); }

INLINE Tails cloglog_tails(double eta, double hazard) {
    const Exponential rest = decay(hazard);
    const double mu = -rest.less_one, log_mu = eta < -700 ? eta : log_near_one(mu, -rest.value);
    return (Tails){mu, rest.value, log_mu, -hazard, hazard * rest.value / mu, hazard, 1 - hazard};
}

INLINE Tails log_tails(double eta, double none) {
    const Exponential mu = decay(-eta);
    const double rest = -mu.less_one;
    return (Tails){mu.value, rest, eta, log_near_one(rest, -mu.value), 1, mu.value / rest, 1};
}

INLINE Tails identity_tails(double mu, double none) {
    const double rest = 1 - mu;
    return (Tails){mu, rest, logarithm(mu), log_near_one(rest, -mu), 1 / mu, 1 / rest, 0};
}
