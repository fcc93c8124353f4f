"""A count's Poisson or negative binomial log-likelihood, in its log mean and its log theta."""

import math
from typing import NamedTuple

import numpy as np

from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.from_scipy import special

_LARGEST_TALLIED = 1 << 12


class Count(NamedTuple):
    """The Poisson has one slope and one curvature. The negative binomial has two and three."""

    log_chance: Floats
    slopes: tuple[Floats, ...]
    curvatures: tuple[Floats, ...]  # minus the second derivatives, by a lower triangle's rows


def count_terms(eta: Floats, theta: float, y: Floats | None = None) -> Count:
    """An infinite theta is the Poisson. Without y, every count is zero."""
    mu, counts = np.exp(eta), 0.0 if y is None else y
    rising = np.zeros((3, 1)) if y is None else _rising(y, theta)
    known = rising[0] + (0 if y is None else y * eta)
    if theta == math.inf:
        return Count(known - mu, (counts - mu,), (mu,))
    ratio = mu / theta
    log_spread, shrunk = np.log1p(ratio), 1 / (1 + ratio)
    share, slope, total = ratio * shrunk, (counts - mu) * shrunk, counts + theta
    common = theta * (share - log_spread)
    bent = total * share * shrunk
    return Count(
        known - total * log_spread,
        (slope, common + counts * share - rising[1]),
        (bent, -slope * share, bent - common - theta * share - rising[2]),
    )


def _rising(y: Floats, theta: float) -> Floats:
    """With u = j / theta, the sums over j < y of log((1 + u) / (1 + j)), u / (1 + u) and
    u / (1 + u)^2. Unlike differences of gamma functions, they keep their digits as theta grows."""
    most = int(min(y.max(initial=0), _LARGEST_TALLIED))
    u = (steps := np.arange(most)) / theta
    table = np.zeros((1 if theta == math.inf else 3, most + 1))
    terms = [np.log1p(u) - np.log1p(steps), u / (1 + u), u / np.square(1 + u)]
    np.cumsum(terms[: len(table)], axis=1, out=table[:, 1:])
    found = table.take(np.minimum(y, most).astype(np.int64), axis=1)
    if most == _LARGEST_TALLIED:
        large, log_gamma = y[is_large := y > most], special("gammaln")
        found[0, is_large] = -log_gamma(large + 1)
        if theta < math.inf:
            from scipy.special import zeta

            first = theta * (special("psi")(large + theta) - special("psi")(theta))
            second = zeta(2, theta) - zeta(2, large + theta)
            found[0, is_large] += log_gamma(large) - special("betaln")(large, theta)
            found[0, is_large] -= large * math.log(theta)
            found[1:, is_large] = large - first, first - theta * theta * second
    return found
