/* One loop for each distribution under each of its links, from two templates. */

#include "families.h"
#include "distributions.h"

/* Two vectors at once, since one's long chain would leave the processor idle. */
#define SUMMING_LOOP _Pragma("omp simd reduction(+ : deviance, pearson, residual) simdlen(8)")

INLINE void by_variance(Mean link(double), Spread distribution(double, Mean, double), Int n,
                        const double *eta, const double *y, const double *w, double parameter,
                        ByRow out, double *totals) {
    double deviance = 0, pearson = 0, residual = 0;
    SUMMING_LOOP
    for (Int i = 0; i < n; i++) {
        const Mean m = link(eta[i]);
        const Spread s = distribution(y[i], m, parameter);
        const double r = y[i] - m.mu, ratio = w[i] * (m.slope * s.precision);
        const double score = r * ratio, expected = ratio * m.slope;
        out.score[i] = score, out.expected[i] = expected;
        out.observed[i] = expected - score * (m.bend - m.slope * s.growth);
        deviance += w[i] * s.deviance;
        pearson += w[i] * (r * r * s.precision);
        residual += w[i] * r;
    }
    totals[DEVIANCE] += deviance, totals[PEARSON] += pearson, totals[RESIDUAL] += residual;
}

/* Twice the saturated binomial log-likelihood, to which only proportions contribute. */
static double saturated(Int n, const double *y, const double *w) {
    double mixed = 0, sum = 0;
#pragma omp simd reduction(+ : mixed) simdlen(16)
    for (Int i = 0; i < n; i++) mixed += y[i] * (1 - y[i]);
    if (!mixed) return 0;
#pragma omp simd reduction(+ : sum)
    for (Int i = 0; i < n; i++)
        sum += w[i] * (y[i] * logarithm(y[i]) + (1 - y[i]) * log_near_one(1 - y[i], -y[i]));
    return 2 * sum;
}

INLINE void by_tails(Tails link(double), Int n, const double *eta, int level, const double *y,
                     const double *w, ByRow out, double *totals) {
    double deviance = saturated(n, y, w), pearson = 0, residual = 0;
    const double first = eta[0];
    SUMMING_LOOP
    for (Int i = 0; i < n; i++) {
        const Tails t = link(level ? first : eta[i]);
        const double events = y[i] * w[i], others = (1 - y[i]) * w[i];
        const double up = events * t.rise, down = others * t.fall;
        const double r = y[i] * t.rest - (1 - y[i]) * t.mu, variance = t.mu * t.rest;
        out.score[i] = up - down, out.expected[i] = w[i] * (t.rise * t.fall);
        out.observed[i] = up * (t.rise - t.bend) + down * (t.fall + t.bend);
        deviance -= 2 * (events * t.log_mu + others * t.log_rest);
        pearson += w[i] * (r * r / (variance > 1e-100 ? variance : 1e-100));
        residual += w[i] * r;
    }
    totals[DEVIANCE] += deviance, totals[PEARSON] += pearson, totals[RESIDUAL] += residual;
}

/* The names are those that the Python records give. */
#define UNDER_EACH_LINK(X, name, law)                                                             \
    X(name "/log", law, log_mean) X(name "/identity", law, identity_mean)                         \
    X(name "/inverse", law, inverse_mean) X(name "/1/mu^2", law, inverse_square_mean)             \
    X(name "/sqrt", law, sqrt_mean)
#define BY_VARIANCE(X)                                                                            \
    UNDER_EACH_LINK(X, "gaussian", gaussian)                                                      \
    UNDER_EACH_LINK(X, "poisson", poisson)                                                        \
    UNDER_EACH_LINK(X, "gamma", gamma_law)                                                        \
    UNDER_EACH_LINK(X, "inverse-gaussian", inverse_gaussian)                                      \
    UNDER_EACH_LINK(X, "tweedie", tweedie)                                                        \
    UNDER_EACH_LINK(X, "negative-binomial", negative_binomial)
#define BY_TAILS(X)                                                                               \
    X("binomial/logit", binomial, logit_tails) X("binomial/probit", binomial, probit_tails)       \
    X("binomial/cloglog", binomial, cloglog_tails) X("binomial/log", binomial, log_tails)         \
    X("binomial/identity", binomial, identity_tails)

#define LOOP(law, link)                                                                           \
    static void law##_##link(Int n, const double *eta, int level, const double *y,                \
                             const double *w, double parameter, ByRow out, double *totals)
#define VARIANCE_LOOP(name, law, link)                                                            \
    LOOP(law, link) { by_variance(link, law, n, eta, y, w, parameter, out, totals); }
#define TAILS_LOOP(name, law, link)                                                               \
    LOOP(law, link) {                                                                             \
        if (level)                                                                                \
            by_tails(link, n, eta, 1, y, w, out, totals);                                         \
        else                                                                                      \
            by_tails(link, n, eta, 0, y, w, out, totals);                                         \
    }
BY_VARIANCE(VARIANCE_LOOP)
BY_TAILS(TAILS_LOOP)

/* NULL for a family that has no loop here. */
Terms *terms_named(const char *wanted) {
#define MATCH(name, law, link)                                                                    \
    if (!strcmp(wanted, name)) return law##_##link;
    BY_TAILS(MATCH)
    BY_VARIANCE(MATCH)
    return NULL;
}

/* `w` is NULL for ones. `out` has room for the three terms of every row. */
void row_terms(Terms *terms, const double *parameter, Int n, const double *eta, const double *y,
               const double *w, double *out, double *totals) {
    double ones[TILE];
    for (Int i = 0; i < TILE; i++) ones[i] = 1;
    for (Int i = 0; i < n; i += TILE)
        terms(smaller(TILE, n - i), eta + i, 0, y + i, w ? w + i : ones, *parameter,
              (ByRow){out + i, out + n + i, out + 2 * n + i}, totals);
}
