/* One loop for each distribution under each of its links, from two templates. */

#include "families.h"
#include "distributions.h"

typedef struct {
    Int n;
    const double *eta, *early, *y, *w;
    ByRow out;
} Some;

enum { CHAINS = 4 * LANES }; /* products side by side, so that none waits on another */

INLINE int is_unweighted(Some rows) {
    uint64_t odd = rows.n != TILE;
    for (Int i = 0; i < rows.n; i++) odd |= bits_of(rows.w[i]) ^ bits_of(1);
    return !odd;
}

/* The gamma's deviance where all weights are 1, with a logarithm for each lane and not for each
 * row. It declines, with 0, if a product might leave the range or the sum might lack digits. */
INLINE double gamma_by_products(Mean link(double, double), Some rows) {
    double products[CHAINS], sums[CHAINS] = {0}, least[CHAINS], sum = 0;
    if (!is_unweighted(rows)) return 0;
    for (Int k = 0; k < CHAINS; k++) products[k] = least[k] = 1;
    for (Int first = 0; first < TILE; first += CHAINS)
#pragma omp simd
        for (Int k = 0; k < CHAINS; k++) {
            const Int i = first + k;
            const double ratio = rows.y[i] * link(rows.eta[i], rows.early[i]).inverse;
            products[k] *= ratio, sums[k] += ratio - 1;
            least[k] = least[k] < products[k] ? least[k] : products[k];
        }
#pragma omp simd reduction(+ : sum)
    for (Int k = 0; k < CHAINS; k++)
        sum += (least[k] > 1e-290) & (products[k] < 1e290) ? sums[k] - logarithm(products[k]) : __builtin_nan("");
    return sum > 1e-2 * TILE ? 2 * sum : 0;
}

/* With `zeros`, it is right for the rows whose y is zero, and the others add nothing. */
INLINE void by_variance(Mean link(double, double), Spread distribution(double, Mean, double),
                        int zeros, Some rows, double parameter, double *totals) {
    const int is_apart = distribution == gamma_law;
    double deviance = is_apart ? gamma_by_products(link, rows) : 0, pearson = 0, residual = 0;
    const Int left = is_apart && !deviance ? rows.n : 0;
#pragma omp simd reduction(+ : deviance)
    for (Int i = 0; i < left; i++)
        deviance += rows.w[i] * distribution(rows.y[i], link(rows.eta[i], rows.early[i]), parameter).deviance;
#pragma omp simd reduction(+ : deviance, pearson, residual)
    for (Int i = 0; i < rows.n; i++) {
        const double y = zeros ? 0 : rows.y[i], w = rows.w[i] * (zeros && rows.y[i] != 0 ? 0 : 1.0);
        const Mean m = link(rows.eta[i], rows.early[i]);
        const Spread s = distribution(y, m, parameter);
        const double r = y - m.mu, ratio = w * (m.slope * s.precision);
        const double score = r * ratio, expected = ratio * m.slope;
        rows.out.score[i] = score, rows.out.expected[i] = expected;
        rows.out.observed[i] = expected - score * (m.bend - m.slope * s.growth);
        deviance += is_apart ? 0 : w * s.deviance;
        pearson += w * (r * r * s.precision);
        residual += w * r;
    }
    totals[DEVIANCE] += deviance, totals[PEARSON] += pearson, totals[RESIDUAL] += residual;
}

/* The same for the zeros, under the log link and a variance of mu^(2 - b). All rests on mu^b. */
INLINE void zeros_by_power(Some rows, double b, double *totals) {
    double powers[TILE], sum = 0, residual = 0;
    for (Int i = 0; b == 0.5 && i < rows.n; i++) powers[i] = __builtin_sqrt(rows.early[i]);
    for (Int i = 0; b != 0.5 && b != 1 && i < rows.n; i++) powers[i] = near_exp(b * rows.eta[i]);
    const double *own = b != 1 ? powers : rows.early;
#pragma omp simd reduction(+ : sum, residual) simdlen(8)
    for (Int i = 0; i < rows.n; i++) {
        const double w = rows.w[i] * (rows.y[i] != 0 ? 0 : 1.0), expected = w * own[i];
        rows.out.score[i] = -expected, rows.out.expected[i] = expected;
        rows.out.observed[i] = b * expected;
        sum += expected, residual -= w * rows.early[i];
    }
    totals[DEVIANCE] += 2 * sum / b, totals[PEARSON] += sum, totals[RESIDUAL] += residual;
}

/* Claims are mostly zero, and then only the other rows need a logarithm. */
INLINE void sparing_zeros(Mean link(double, double), Spread distribution(double, Mean, double),
                          Some rows, double parameter, double *totals) {
    Int at[TILE + SPARE];
    uint64_t marks[TILE / 64];
    mark_nonzero(rows.n, rows.y, marks);
    const Int count = find_marked(rows.n, marks, 0, at);
    const int is_sparse = 4 * count < rows.n;
    double own[7][TILE];
    Some rest = rows;
    if (is_sparse) {
        const Int whole = (count + LANES - 1) / LANES * LANES; /* vectors, with no weight to fill */
        for (Int k = 0; k < whole; k++) {
            const Int i = at[smaller(k, count - 1)];
            own[0][k] = rows.eta[i], own[1][k] = rows.early[i], own[2][k] = rows.y[i];
            own[3][k] = k < count ? rows.w[i] : 0;
        }
        rest = (Some){whole, own[0], own[1], own[2], own[3], {own[4], own[5], own[6]}};
    }
    by_variance(link, distribution, 0, rest, parameter, totals);
    if (!is_sparse) return;
    if (distribution == negative_binomial)
        by_variance(link, distribution, 1, rows, parameter, totals);
    else
        zeros_by_power(rows, distribution == poisson ? 1 : 2 - parameter, totals);
    for (Int k = 0; k < count; k++) {
        rows.out.score[at[k]] = own[4][k];
        rows.out.observed[at[k]] = own[5][k], rows.out.expected[at[k]] = own[6][k];
    }
}

/* Twice the saturated binomial log-likelihood, to which only proportions contribute. */
static double saturated(Int n, const double *y, const double *w) {
    uint64_t mixed = 0;
    double sum = 0;
    for (Int i = 0; i < n; i++) mixed |= bits_of(y[i] * (1 - y[i])) << 1;
    if (!mixed) return 0;
#pragma omp simd reduction(+ : sum)
    for (Int i = 0; i < n; i++)
        sum += w[i] * (y[i] * logarithm(y[i]) + (1 - y[i]) * log_near_one(1 - y[i], -y[i]));
    return 2 * sum;
}

INLINE double at_least_tiny(double variance) { return variance > 1e-100 ? variance : 1e-100; }

/* The logit's deviance where all weights are 1, less the saturated part, with a logarithm for each
 * lane and not for each row. The product of the 1 + odds is kept less one, for small odds' digits. */
INLINE int by_products(Some rows, double *deviance) {
    double excess[CHAINS] = {0}, sums[CHAINS] = {0}, sum = 0;
    if (!is_unweighted(rows)) return 0;
    for (Int first = 0; first < TILE; first += CHAINS)
#pragma omp simd
        for (Int k = 0; k < CHAINS; k++) {
            const double eta = rows.eta[first + k], odds = rows.early[first + k];
            excess[k] += odds + odds * excess[k];
            sums[k] += eta * ((eta > 0 ? 1.0 : 0.0) - rows.y[first + k]);
        }
#pragma omp simd reduction(+ : sum)
    for (Int k = 0; k < CHAINS; k++) sum += sums[k] + log_near_one(1 + excess[k], excess[k]);
    return *deviance += 2 * sum, 1;
}

/* Pearson's statistic costs a division, and is summed only `with_pearson`. */
INLINE void by_tails(Tails link(double, double), int level, Some rows, int with_pearson,
                     double *totals) {
    const double *w = rows.w;
    double deviance = saturated(rows.n, rows.y, w), pearson = 0, residual = 0;
    const Tails first = level ? link(rows.eta[0], rows.early[0]) : (Tails){0};
    const Int left = link == logit_tails && !level && by_products(rows, &deviance) ? 0 : rows.n;
#pragma omp simd reduction(+ : deviance)
    for (Int i = 0; i < left; i++) { /* apart, since the logarithms make a long chain */
        const Tails t = level ? first : link(rows.eta[i], rows.early[i]);
        const double given = rows.y[i], other = 1 - given;
        const double y = t.is_mirrored ? other : given, not_y = t.is_mirrored ? given : other;
        deviance -= 2 * w[i] * (y * t.log_mu + not_y * t.log_rest);
    }
    double differences[TILE], variances[TILE];
#pragma omp simd reduction(+ : residual)
    for (Int i = 0; i < rows.n; i++) {
        const Tails t = level ? first : link(rows.eta[i], rows.early[i]);
        const double given = rows.y[i], other = 1 - given, sign = t.is_mirrored ? -1 : 1;
        const double y = t.is_mirrored ? other : given, not_y = t.is_mirrored ? given : other;
        const double events = y * w[i], others = not_y * w[i];
        const double up = events * t.rise, down = others * t.fall;
        const double r = y * t.rest - not_y * t.mu;
        rows.out.score[i] = sign * (up - down), rows.out.expected[i] = w[i] * (t.rise * t.fall);
        rows.out.observed[i] = up * (t.rise - t.bend) + down * (t.fall + t.bend);
        differences[i] = r, variances[i] = t.mu * t.rest;
        residual += w[i] * (sign * r);
    }
#pragma omp simd reduction(+ : pearson)
    for (Int i = 0; i < (with_pearson ? rows.n : 0); i++)
        pearson += w[i] * (differences[i] * differences[i] / at_least_tiny(variances[i]));
    totals[DEVIANCE] += deviance, totals[PEARSON] += pearson, totals[RESIDUAL] += residual;
}

/* Each family: its name in the Python records, its functions, and whether to spare zeros. */
#define UNDER_EACH_LINK(X, name, law, has_zeros)                                                  \
    X(name "/log", law, near_exp, log_mean, has_zeros)                                            \
    X(name "/identity", law, nothing, identity_mean, 0)                                           \
    X(name "/inverse", law, nothing, inverse_mean, 0)                                             \
    X(name "/1/mu^2", law, nothing, inverse_square_mean, 0)                                       \
    X(name "/sqrt", law, nothing, sqrt_mean, 0)
#define BY_VARIANCE(X)                                                                            \
    UNDER_EACH_LINK(X, "gaussian", gaussian, 0)                                                   \
    UNDER_EACH_LINK(X, "poisson", poisson, 1)                                                     \
    UNDER_EACH_LINK(X, "gamma", gamma_law, 0)                                                     \
    UNDER_EACH_LINK(X, "inverse-gaussian", inverse_gaussian, 0)                                   \
    UNDER_EACH_LINK(X, "tweedie", tweedie, 1)                                                     \
    UNDER_EACH_LINK(X, "halfway", halfway, 1)                                                     \
    UNDER_EACH_LINK(X, "negative-binomial", negative_binomial, 1)
#define BY_TAILS(X)                                                                               \
    X("binomial/logit", binomial, small_odds, logit_tails, 0)                                     \
    X("binomial/probit", binomial, mills_of, probit_tails, 0)                                     \
    X("binomial/cloglog", binomial, hazard_of, cloglog_tails, 0)                                  \
    X("binomial/log", binomial, nothing, log_tails, 0)                                            \
    X("binomial/identity", binomial, nothing, identity_tails, 0)

#define LOOP(law, first, link, body)                                                              \
    static void law##_##link(Int n, const double *eta, int level, const double *y,                \
                             const double *w, double parameter, ByRow out, double *totals) {      \
        double early[TILE];                                                                       \
        const double shared = early[0] = level ? first(eta[0]) : 0;                               \
        if (level)                                                                                \
            for (Int i = 0; i < n; i++) early[i] = shared;                                        \
        else                                                                                      \
            for (Int i = 0; i < n; i++) early[i] = first(eta[i]);                                 \
        const Some rows = {n, eta, early, y, w, out};                                             \
        body;                                                                                     \
    }
#define VARIANCE_LOOP(name, law, first, link, has_zeros)                                          \
    LOOP(law, first, link,                                                                        \
         has_zeros ? sparing_zeros(link, law, rows, parameter, totals)                            \
                   : by_variance(link, law, 0, rows, parameter, totals))
#define TAILS_LOOP(name, law, first, link, unused)                                                \
    LOOP(law, first, link,                                                                        \
         level ? by_tails(link, 1, rows, parameter != 0, totals)                                  \
               : by_tails(link, 0, rows, parameter != 0, totals))
BY_VARIANCE(VARIANCE_LOOP)
BY_TAILS(TAILS_LOOP)

/* NULL for a family that has no loop here. */
Terms *terms_named(const char *wanted) {
#define MATCH(name, law, first, link, unused)                                                     \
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
