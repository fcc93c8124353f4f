"""A family's deviance, score and curvature for each row, with respect to the linear predictor."""

import functools
from typing import NamedTuple

import numpy as np

from pilotglm_common.kernel import native
from pilotglm_common.kernel.probes import pearson_terms
from pilotglm_common.model.distributions import power_log_terms, weighted_sum, y_log_ratio
from pilotglm_common.model.families import Family
from pilotglm_common.model.likelihoods.likelihood import Likelihood
from pilotglm_common.model.links import LOG_RANGE
from pilotglm_common.numerics.arrays import Floats, Mask
from pilotglm_common.numerics.by_row import ByRow, only

_LARGEST_LOG = 600.0  # the sum of residuals is only shown, and must not reject a point
_NUDGE = 1e-4


class RowTerms(NamedTuple):
    """Everything is already multiplied by the weights."""

    deviance: float
    pearson: float  # only where the family estimates its dispersion
    residual: float  # sum of y - mu
    score: Floats
    observed: ByRow
    expected: ByRow
    outside: int = 0  # rows with no valid mean; they add nothing to the rest


def is_compiled(family: Family) -> bool:
    return family.is_glm and native.loop_of(family) is not None


def row_terms(
    family: Family, eta: Floats, y: Floats, weights: Floats | None, apart: Mask | None = None
) -> RowTerms:
    """Rows set `apart` add nothing, and are not counted as outside."""
    if isinstance(family, Likelihood):
        return _of_several(family, eta, y, weights, apart)
    outside = 0
    if (beyond := beyond_bounds(family, eta)) is not None:
        outside = int(np.count_nonzero(beyond if apart is None else beyond & ~apart))
        apart = beyond if apart is None else beyond | apart
    if apart is not None:
        eta, y, weights = _without(apart, family, eta, y, weights)
    is_log = family.is_log_linear
    compute = _by_log_link if is_log else _in_range
    with np.errstate(all="ignore"):  # a deviance that is not finite rejects the point
        return compute(family, eta, y, weights)._replace(outside=outside)


@np.errstate(all="ignore")
def _of_several(
    family: Likelihood, eta: Floats, y: Floats, weights: Floats | None, apart: Mask | None
) -> RowTerms:
    each, score, information = family.rows(eta, y)
    if apart is not None:
        each, score, information = (only(~apart, x) for x in (each, score, information))
    if weights is not None:
        score, information = score * weights, information * weights
    return RowTerms(-2 * weighted_sum(each, weights), 0.0, 0.0, score, information, information)


@np.errstate(all="ignore")
def row_slopes(family: Family, eta: Floats, y: Floats, weights: Floats | None) -> list[Floats]:
    """Of both informations, and of Pearson's term; by a difference within any bound."""
    low, high = family.eta_range
    room = np.minimum(np.abs(eta - low), np.abs(high - eta))
    if not family.is_bounded:
        room = np.abs(eta) if family.link.is_power else np.ones(1)
    above, below = (eta + sign * _NUDGE * room for sign in (1, -1))
    terms = (row_terms(family, each, y, weights) for each in (above, below))
    ends = ((x.observed, x.expected, pearson_terms(x.score, x.expected)) for x in terms)
    widths = np.where(above > below, above - below, np.inf)
    return [(after - before) / widths for after, before in zip(*ends, strict=True)]


def row_deviances(family: Family, eta: Floats, y: Floats) -> Floats:
    """Each row's own at unit weight, where `row_terms` gives only their sum."""
    distribution = family.distribution
    if distribution.is_binomial:
        assert family.link.tails
        log_mu, log_rest, *_ = family.link.tails(eta)
        return 2 * (y_log_ratio(y, 1) + y_log_ratio(1 - y, 1) - y * log_mu - (1 - y) * log_rest)
    if family.is_log_linear and distribution.log_terms:
        return distribution.log_terms(y, eta).deviance
    assert distribution.deviance
    return distribution.deviance(y, family.link.mu(eta))


def beyond_bounds(family: Family, eta: Floats) -> Mask | None:
    """The rows with no valid mean, if there are any."""
    low, high = family.eta_range
    if not family.is_bounded or (low < eta.min() and eta.max() < high):
        return None
    return ~((eta > low) & (eta < high))


def _without(
    rows: Mask, family: Family, eta: Floats, y: Floats, weights: Floats | None
) -> tuple[Floats, Floats, Floats]:
    """Those rows get no weight, and values that are harmless to multiply by it."""
    harmless = 0.5 if family.eta_range[1] > 0 else -1.0
    weights = np.where(rows, 0.0, 1.0 if weights is None else weights)
    return np.where(rows, harmless, eta), np.where(rows, 1.0, y), weights


def _by_log_link(family: Family, eta: Floats, y: Floats, weights: Floats | None) -> RowTerms:
    """Rows whose mean's powers might overflow are worked out from eta itself."""
    if max(-eta.min(), eta.max()) <= LOG_RANGE:
        return _in_range(family, eta, y, weights)
    distribution, far = family.distribution, np.abs(eta) > LOG_RANGE
    near = _in_range(family, *_without(far, family, eta, y, weights))
    y, eta, w = y[far], eta[far], np.ones(far.sum()) if weights is None else weights[far]
    compute = distribution.log_terms or functools.partial(power_log_terms, distribution.power)
    own = compute(y, eta)
    score, observed, expected = by_row = np.array([near.score, near.observed, near.expected])
    by_row[:, far] = w * np.array([own.score, own.observed, own.expected])
    pearson = w @ pearson_terms(own.score, own.expected) if distribution.estimates_dispersion else 0
    residual = near.residual + float(w @ (y - np.exp(np.minimum(eta, _LARGEST_LOG))))
    deviance = near.deviance + float(w @ own.deviance)
    return RowTerms(deviance, near.pearson + float(pearson), residual, score, observed, expected)


def _in_range(family: Family, eta: Floats, y: Floats, weights: Floats | None) -> RowTerms:
    if not is_compiled(family):
        compute = _by_tails if family.distribution.is_binomial else _by_variance
        return compute(family, eta, y, weights)
    totals, (score, observed, expected) = native.row_terms(family, eta, y, weights)
    observed = expected if family.is_canonical else observed
    return RowTerms(*compiled_totals(family, totals), score, observed, expected)


def compiled_totals(family: Family, totals: Floats) -> tuple[float, float, float]:
    """The first three of `RowTerms`."""
    deviance, pearson, residual = totals.tolist()
    return deviance, pearson if family.has_dispersion else 0.0, residual


def _by_variance(family: Family, eta: Floats, y: Floats, weights: Floats | None) -> RowTerms:
    distribution, link = family.distribution, family.link
    assert distribution.deviance and distribution.variance and link.slopes
    mu = link.mu(eta)
    slope, bend = link.slopes(mu)
    variance, growth = distribution.variance(mu)
    residual = y - mu
    ratio = slope / variance if weights is None else weights * (slope / variance)
    score = residual * ratio
    expected = np.ascontiguousarray(np.broadcast_to(ratio * slope, y.shape))
    observed = expected if family.is_canonical else expected - score * (bend - slope * growth)
    pearson = 0.0
    if distribution.estimates_dispersion:
        pearson = weighted_sum(residual * residual / variance, weights)
    deviance = weighted_sum(distribution.deviance(y, mu), weights)
    return RowTerms(deviance, pearson, weighted_sum(residual, weights), score, observed, expected)


def _by_tails(family: Family, eta: Floats, y: Floats, weights: Floats | None) -> RowTerms:
    """The binomial, from log mu and log(1 - mu) with no subtraction in either tail."""
    assert family.link.tails
    log_mu, log_rest, rise, fall, bend = family.link.tails(eta)
    events, others = (y, 1 - y) if weights is None else (y * weights, (1 - y) * weights)
    deviance = _saturated(y, weights) - 2 * float(events @ log_mu + others @ log_rest)
    up, down = events * rise, others * fall
    expected = rise * fall if weights is None else rise * fall * weights
    observed = expected if family.is_canonical else up * (rise - bend) + down * (fall + bend)
    mu, rest = np.exp(log_mu), np.exp(log_rest)
    residual = y * rest - (1 - y) * mu
    pearson = 0.0
    if family.has_dispersion:
        pearson = weighted_sum(residual * residual / np.maximum(mu * rest, 1e-100), weights)
    return RowTerms(
        deviance, pearson, weighted_sum(residual, weights), up - down, observed, expected
    )


def _saturated(y: Floats, weights: Floats | None) -> float:
    """Twice the saturated binomial log-likelihood, to which only proportions contribute."""
    mixed = np.flatnonzero((y > 0) & (y < 1))
    terms = y_log_ratio(y[mixed], 1) + y_log_ratio(1 - y[mixed], 1)
    return 2 * weighted_sum(terms, None if weights is None else weights[mixed])
