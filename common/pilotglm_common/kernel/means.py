"""The mean at each linear predictor, with what scoring needs beside it."""

from typing import NamedTuple

import numpy as np

from pilotglm_common.kernel import loops
from pilotglm_common.kernel.rows import beyond_bounds
from pilotglm_common.model.families import Family
from pilotglm_common.numerics.arrays import Floats


class Means(NamedTuple):
    mu: Floats
    rank: Floats  # rises with the mean: the odds under the binomial, so that both tails have digits
    variance: Floats | None  # at unit dispersion and weight; None is ones


@np.errstate(all="ignore")
def means_at(family: Family, eta: Floats) -> Means:
    """Within the link's bounds."""
    link, variance = family.link, family.distribution.variance
    if family.link_name == "logit":
        odds, rest = _odds(eta)
        return Means(mu := odds * rest, odds, mu * rest)
    if variance is None:
        assert link.tails
        log_mu, log_rest, *_ = link.tails(eta)
        odds = loops.exponentials(log_mu - log_rest, 1)
        return Means(mu := np.exp(log_mu), odds, mu * np.exp(log_rest))
    mu = loops.exponentials(eta, 1) if family.link_name == "log" else link.mu(eta)
    own = variance(mu)[0]
    return Means(mu, mu, own if isinstance(own, np.ndarray) else None)


@np.errstate(all="ignore")
def slopes_at(family: Family, eta: Floats) -> tuple[Floats, Floats, Floats | float]:
    """mu, mu' and mu''/mu'. Past its bounds a log or identity link goes on, and others are NaN."""
    link = family.link
    if family.link_name == "logit":
        odds, rest = _odds(eta)
        return (mu := odds * rest), mu * rest, rest - mu
    if link.slopes is None:
        assert link.tails
        tails = link.tails(eta)
        return (mu := np.exp(tails.log_mu)), mu * tails.rise, tails.bend
    mu = loops.exponentials(eta, 1) if family.link_name == "log" else link.mu(eta)
    beyond = None if family.link_name in ("log", "identity") else beyond_bounds(family, eta)
    mu = mu if beyond is None else np.where(beyond, np.nan, mu)
    slope, bend = link.slopes(mu)
    return mu, slope if isinstance(slope, np.ndarray) else np.full(len(mu), slope), bend


def _odds(eta: Floats) -> tuple[Floats, Floats]:
    """With 1 - mu."""
    odds = loops.exponentials(eta, 1)
    return odds, 1 / (1 + odds)
