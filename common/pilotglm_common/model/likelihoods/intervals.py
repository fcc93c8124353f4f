"""The log of the chance that a latent variable lies between two ends, and its derivatives."""

from typing import NamedTuple

import numpy as np

from pilotglm_common.model.links import LINKS, Tails
from pilotglm_common.numerics.arrays import Floats


class Interval(NamedTuple):
    log_chance: Floats  # NaN where the ends are out of order
    by_lower: Floats  # the slopes
    by_upper: Floats
    of_lower: Floats  # minus the second derivatives
    of_both: Floats
    of_upper: Floats


def tails_of(link: str, z: Floats) -> Tails:
    """Of the distribution whose quantile function is that link."""
    tails = LINKS[link].tails
    assert tails is not None
    return tails(z)


def between(link: str, lower: Floats, upper: Floats) -> Interval:
    """Either end may be infinite. The chance is a difference within the tail that it is nearer."""
    a, b, is_high = tails_of(link, lower), tails_of(link, upper), lower + upper > 0
    log_ratio = np.where(is_high, b.log_rest - a.log_rest, a.log_mu - b.log_mu)
    rest, ratio = -np.expm1(log_ratio), np.exp(log_ratio)
    by_lower = np.where(is_high, a.fall, a.rise * ratio) / -rest
    by_upper = np.where(is_high, b.fall * ratio, b.rise) / rest
    return Interval(
        np.where(is_high, a.log_rest, b.log_mu) + np.log(rest),
        by_lower,
        by_upper,
        by_lower * (by_lower - a.bend),
        by_lower * by_upper,
        by_upper * (by_upper - b.bend),
    )
