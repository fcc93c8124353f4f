"""Distributions: each is a record of small functions, and the fitter uses nothing else.

To add one, write a function that returns its `Distribution` and list it in `DISTRIBUTIONS`.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pilotglm_common.errors import UsageError
from pilotglm_common.numerics.arrays import AnyArray, Floats, Mask
from pilotglm_common.numerics.from_scipy import special

_LARGEST_TALLIED = 1 << 12


class Support(NamedTuple):
    """The values a response may take."""

    text: str
    holds: Callable[[Floats], Mask]
    # Responses that the mean can approach but not reach. Only these can be separated.
    edges: tuple[float, ...] = ()


class Totals(NamedTuple):
    """What a log-likelihood needs beyond the deviance."""

    rows: int
    weight: float
    constant: float  # `Distribution.constant`, summed over all rows


class LogTerms(NamedTuple):
    """Under the log link, for each row at unit weight."""

    deviance: Floats
    score: Floats
    observed: Floats
    expected: Floats


@dataclass(frozen=True)
class Distribution:
    default_link: str
    canonical_link: str | None
    support: Support
    # Unit deviance of (y, mu), V(mu) and V'(mu)/V(mu). The binomial has none: it works from
    # the link's tails.
    deviance: Callable[[Floats, Floats], Floats] | None = None
    variance: Callable[[Floats], tuple[Floats | float, Floats | float]] | None = None
    power: float = 1.0  # V(mu) is mu to this power, at least where mu is small
    # Of (y, eta), for where mu would overflow. None if V is exactly a power.
    log_terms: Callable[[Floats, Floats], LogTerms] | None = None
    positive_mean: bool = True
    estimates_dispersion: bool = True
    # The part of the log-likelihood that depends on (y, weights) alone; NaN where none exists.
    constant: Callable[[Floats, Floats | None], float] = lambda y, w: math.nan
    # The same with frequencies, unless they count just as weights do.
    repeated_constant: Callable[[Floats, Floats, Floats], float] | None = None
    log_likelihood: Callable[[float, Totals], float] = lambda dev, total: total.constant - dev / 2

    # Its twin in kernel/c/distributions.h, with any parameter. Without one, NumPy does its rows.
    compiled: tuple[str, float] = ("", 0)

    @property
    def is_binomial(self) -> bool:
        return self.deviance is None


def y_log_ratio(y: Floats, mu: Floats | float) -> Floats:
    """y log(y / mu), which is 0 at y = 0."""
    return y * np.log(np.maximum(y / mu, 1e-300))


def _log_near_one(ratio: Floats, excess: Floats) -> Floats:
    """log(ratio), given also ratio - 1, which has more digits near 1. It is finite at 0."""
    near = np.log1p(np.maximum(excess, -0.5))
    return np.where(excess > -0.5, near, np.log(np.maximum(ratio, 1e-300)))


def power_log_terms(power: float, y: Floats, eta: Floats) -> LogTerms:
    """For the variance mu^power, without forming mu."""
    a, b, log_y = 1 - power, 2 - power, np.log(np.abs(y))
    seen, expected = np.sign(y) * np.exp(log_y + a * eta), np.exp(b * eta)
    if a == 0:
        half = np.where(y > 0, y * (log_y - eta - 1), 0) + expected
    elif b == 0:
        half = seen - 1 - log_y + eta
    else:
        half = np.abs(y) ** b / (a * b) - seen / a + expected / b
        half[np.isnan(half)] = np.inf  # two parts overflowed, and the positive one is the larger
    return LogTerms(2 * half, seen - expected, b * expected - a * seen, expected)


def weighted_sum(values: Floats, weights: Floats | None) -> float:
    return float(values.sum() if weights is None else values @ weights)


@np.errstate(all="ignore")
def _sum_of_logs(y: AnyArray, weights: Floats | None) -> float:
    """With no weights, one logarithm serves eight rows, if their product stays in range."""
    y = y.astype(np.float64, copy=False)
    with contextlib.suppress(FloatingPointError), np.errstate(over="raise", under="raise"):
        if weights is None:
            whole = len(y) // 8 * 8
            y = np.append(y[:whole].reshape(8, -1).prod(axis=0), y[whole:])
    return weighted_sum(np.log(y), weights)


def _is_whole(values: Floats, tolerance: float) -> bool:
    return bool(np.abs(values - np.rint(values)).max(initial=0) <= tolerance)


def _log_gamma(x: Floats) -> Floats:
    return np.asarray(special("gammaln")(x))


def tallied(y: AnyArray, weights: Floats | None) -> tuple[Floats, Floats]:
    """The positive responses and their weights; small whole ones once each."""
    ones = 0
    if weights is None and y.dtype.kind == "i":  # most counts are 0 or 1
        ones, y = int(np.count_nonzero(y == 1)), y[y > 1]
    elif 4 * np.count_nonzero(is_positive := y > 0) < len(y):
        rows = np.flatnonzero(is_positive)
        y, weights = y[rows], None if weights is None else weights[rows]
    y = y.astype(np.float64, copy=False)
    whole = np.minimum(y, _LARGEST_TALLIED).astype(np.int64)
    other = np.flatnonzero(whole != y)
    whole[other] = 0
    totals = np.bincount(whole, weights, 2)
    totals[1] += ones
    seen = np.flatnonzero(totals[1:]) + 1
    own = np.ones(len(other)) if weights is None else weights[other]
    return np.append(seen, y[other]).astype(np.float64), np.append(totals[seen], own)


_REAL = Support("a finite number", np.isfinite)
_POSITIVE = Support("above 0", lambda y: y > 0)
_NON_NEGATIVE = Support("0 or more", lambda y: y >= 0, (0.0,))
_PROPORTION = Support("between 0 and 1", lambda y: (y >= 0) & (y <= 1), (0.0, 1.0))


def _gaussian() -> Distribution:
    def log_likelihood(deviance: float, total: Totals) -> float:
        per_row = math.log(2 * math.pi * deviance / total.rows) + 1
        return (total.constant - total.rows * per_row) / 2

    return Distribution(
        "identity",
        "identity",
        _REAL,
        deviance=lambda y, mu: np.square(y - mu),
        variance=lambda mu: (1.0, 0.0),
        power=0,
        positive_mean=False,
        constant=lambda y, w: 0.0 if w is None else float(np.log(w).sum()),
        repeated_constant=lambda y, w, frequencies: weighted_sum(np.log(w), frequencies),
        log_likelihood=log_likelihood,
        compiled=("gaussian", 0),
    )


def binomial_constant(y: AnyArray, trials: Floats | None, weights: Floats | None = None) -> float:
    if y.dtype.kind != "f" or not len(mixed := np.flatnonzero((y > 0) & (y < 1))):
        return 0.0
    y, trials = (
        y[mixed].astype(np.float64),
        np.ones(len(mixed)) if trials is None else trials[mixed],
    )
    events = trials * y
    if not (_is_whole(events, 1e-3) and _is_whole(trials, 1e-3)):  # R's tolerance
        return math.nan
    ways = _log_gamma(trials + 1) - _log_gamma(events + 1) - _log_gamma(trials - events + 1)
    saturated = ways + trials * (y_log_ratio(y, 1) + y_log_ratio(1 - y, 1))
    return weighted_sum(saturated, None if weights is None else weights[mixed])


def _binomial() -> Distribution:
    return Distribution(
        "logit",
        "logit",
        _PROPORTION,
        estimates_dispersion=False,
        constant=binomial_constant,
        repeated_constant=binomial_constant,
        compiled=("binomial", 0),
    )


def _poisson() -> Distribution:
    def deviance(y: Floats, mu: Floats) -> Floats:
        residual = y - mu  # log1p keeps the digits that the difference below needs
        return np.asarray(2 * (y * np.log1p(np.maximum(residual / mu, 2e-16 - 1)) - residual))

    def constant(y: Floats, weights: Floats | None) -> float:
        y, weights = tallied(y, weights)
        if not _is_whole(y, 1e-7):
            return math.nan
        return weighted_sum(y * np.log(y) - y - _log_gamma(y + 1), weights)

    return Distribution(
        "log",
        "log",
        _NON_NEGATIVE,
        deviance=deviance,
        variance=lambda mu: (mu, 1 / mu),
        estimates_dispersion=False,
        constant=constant,
        compiled=("poisson", 0),
    )


def _gamma() -> Distribution:
    def deviance(y: Floats, mu: Floats) -> Floats:
        excess = (y - mu) / mu
        logs = np.log1p(excess)  # which has the digits that the difference needs, unless y is tiny
        tiny = np.flatnonzero(excess < -0.999)
        logs[tiny] = np.log(y[tiny] / mu[tiny])
        return np.asarray(2 * (excess - logs))

    def log_likelihood(deviance: float, total: Totals) -> float:
        shape = total.weight / deviance  # R's plug-in, not the Pearson dispersion
        per_weight = shape * math.log(shape) - shape - math.lgamma(shape) - 0.5
        return total.weight * per_weight - total.constant

    return Distribution(
        "inverse",
        "inverse",
        _POSITIVE,
        deviance=deviance,
        variance=lambda mu: (mu * mu, 2 / mu),
        power=2,
        constant=_sum_of_logs,
        log_likelihood=log_likelihood,
        compiled=("gamma", 0),
    )


def _inverse_gaussian() -> Distribution:
    def log_likelihood(deviance: float, total: Totals) -> float:
        per_weight = 1 + math.log(2 * math.pi * deviance / total.weight)
        return -(total.weight * per_weight + 3 * total.constant) / 2

    return Distribution(
        "1/mu^2",
        "1/mu^2",
        _POSITIVE,
        deviance=lambda y, mu: np.square((y - mu) / mu) / y,
        variance=lambda mu: (mu * mu * mu, 3 / mu),
        power=3,
        constant=_sum_of_logs,
        log_likelihood=log_likelihood,
        compiled=("inverse-gaussian", 0),
    )


def _tweedie(power: float) -> Distribution:
    if not (power == 0 or 1 <= power <= 5):
        raise UsageError(f"--power must be 0, or between 1 and 5; it is {power:g}.")
    named = {0.0: _gaussian, 1.0: _poisson, 2.0: _gamma, 3.0: _inverse_gaussian}
    if power in named:
        return replace(_quasi(named[power]()), default_link="log")
    a, b = 1 - power, 2 - power

    def deviance(y: Floats, mu: Floats) -> Floats:
        return np.asarray(2 * (y**b / (a * b) + mu**a * (mu / b - y / a)))

    return Distribution(
        "log",
        None,
        _NON_NEGATIVE if power < 2 else _POSITIVE,
        deviance,
        variance=lambda mu: (mu**power, power / mu),
        power=power,
        compiled=("halfway" if power == 1.5 else "tweedie", power),
    )


def _stirling_error(x: Floats) -> Floats:
    """log gamma(x) less Stirling's formula, with no cancellation where x is large."""
    small, inverse = np.minimum(x, 30), 1 / np.maximum(x, 30)
    direct = _log_gamma(small) - (small - 0.5) * np.log(small) + small - math.log(2 * math.pi) / 2
    series = np.polyval([-1 / 1680, 1 / 1260, -1 / 360, 1 / 12], inverse * inverse) * inverse
    return np.where(x < 30, direct, series)


def negative_binomial_constants(y: Floats, theta: float) -> Floats:
    """The saturated log-likelihood of each positive y. It keeps its digits for any theta."""
    errors = _stirling_error(y + theta) - _stirling_error(np.array(theta)) - _stirling_error(y)
    return np.asarray(errors - (np.log(2 * math.pi * y) + np.log1p(y / theta)) / 2)


def _negative_binomial(theta: float) -> Distribution:
    if not 0 < theta < math.inf:
        raise UsageError(f"--theta must be a positive number; it is {theta:g}.")

    def deviance(y: Floats, mu: Floats) -> Floats:
        # Grouped so that no two large terms cancel, whether theta is far above mu or far below.
        excess = (y - mu) / (mu + theta)
        shifted = _log_near_one((y + theta) / (mu + theta), excess)
        own = _log_near_one(y / (y + theta) * (1 + theta / mu), theta / (y + theta) * (y - mu) / mu)
        return 2 * (y * own - theta * shifted)

    def log_terms(y: Floats, eta: Floats) -> LogTerms:
        odds = eta - math.log(theta)
        log_share, log_rest = -np.logaddexp(0, -odds), -np.logaddexp(0, odds)
        share, rest = np.exp(log_share), np.exp(log_rest)
        own = y_log_ratio(y, y + theta) - theta * np.log1p(y / theta)
        deviance = 2 * (own - y * log_share - theta * log_rest)
        return LogTerms(
            deviance, y * rest - theta * share, (y + theta) * share * rest, theta * share
        )

    def constant(y: Floats, weights: Floats | None) -> float:
        y, weights = tallied(y, weights)
        return weighted_sum(negative_binomial_constants(y, theta), weights)

    return Distribution(
        "log",
        None,
        _NON_NEGATIVE,
        deviance,
        variance=lambda mu: (mu + mu * mu / theta, 1 / mu + 1 / (mu + theta)),
        log_terms=log_terms,
        estimates_dispersion=False,
        constant=constant,
        compiled=("negative-binomial", theta),
    )


def _quasi(base: Distribution) -> Distribution:
    """The same mean and variance with a free dispersion, and so no likelihood."""
    compiled = base.compiled[0], 1  # the binomial's loop then sums Pearson's statistic
    return replace(
        base,
        estimates_dispersion=True,
        constant=lambda y, w: math.nan,
        repeated_constant=None,
        compiled=compiled,
    )


DISTRIBUTIONS: dict[str, Callable[..., Distribution]] = {
    "gaussian": _gaussian,
    "binomial": _binomial,
    "poisson": _poisson,
    "gamma": _gamma,
    "inverse-gaussian": _inverse_gaussian,
    "tweedie": _tweedie,
    "negative-binomial": _negative_binomial,
    "quasibinomial": lambda: _quasi(_binomial()),
    "quasipoisson": lambda: _quasi(_poisson()),
}
