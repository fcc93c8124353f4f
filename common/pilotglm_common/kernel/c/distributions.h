/* The distributions of model/distributions.py, each with its one parameter, if it has any. */
#pragma once

#include "links.h"

typedef struct {
    double deviance;
    double precision, growth; /* 1 / V(mu), and V'(mu) / V(mu) */
} Spread;

INLINE double log_ratio(double y, Mean m) {
    return log_near_one(y * m.inverse, (y - m.mu) * m.inverse);
}

/* Written so that no logarithm is left where y is known to be zero. */
INLINE double y_log_ratio(double y, Mean m) { return y > 0 ? y * log_ratio(y, m) : 0; }

INLINE Spread gaussian(double y, Mean m, double none) {
    return (Spread){(y - m.mu) * (y - m.mu), 1, 0};
}

INLINE Spread poisson(double y, Mean m, double none) {
    return (Spread){2 * (y_log_ratio(y, m) - (y - m.mu)), m.inverse, m.inverse};
}

INLINE Spread gamma_law(double y, Mean m, double none) {
    const double excess = (y - m.mu) * m.inverse;
    return (Spread){2 * (excess - log_ratio(y, m)), m.inverse * m.inverse, 2 * m.inverse};
}

INLINE Spread inverse_gaussian(double y, Mean m, double none) {
    const double excess = (y - m.mu) * m.inverse;
    return (Spread){excess * excess / y, m.inverse * m.inverse * m.inverse, 3 * m.inverse};
}

INLINE Spread tweedie(double y, Mean m, double power) {
    const double a = 1 - power, b = 2 - power;
    const double mu_to_a = m.is_near ? near_exp(a * m.log) : exp_of(a * m.log);
    const double y_to_b = y > 0 ? exp_of(b * logarithm(y)) : 0;
    const double half = y_to_b * (1 / (a * b)) + mu_to_a * (m.mu * (1 / b) - y * (1 / a));
    return (Spread){2 * half, mu_to_a * m.inverse, power * m.inverse};
}

/* The usual power of 1.5 needs only square roots. */
INLINE Spread halfway(double y, Mean m, double none) {
    const double root = __builtin_sqrt(m.mu), gap = __builtin_sqrt(y) - root;
    const double inverse = root * m.inverse;
    return (Spread){4 * gap * gap * inverse, inverse * m.inverse, 1.5 * m.inverse};
}

INLINE Spread negative_binomial(double y, Mean m, double theta) {
    const double share = 1 / (m.mu + theta);
    const double shifted = log_near_one((y + theta) * share, (y - m.mu) * share);
    const double deviance = 2 * (y_log_ratio(y, m) - (y + theta) * shifted);
    return (Spread){deviance, theta * share * m.inverse, m.inverse + share};
}
