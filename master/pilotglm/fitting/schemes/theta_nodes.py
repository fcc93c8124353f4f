"""The five values of theta at which a round sums, where no rows may be sent.

They are spaced in t = log(1 + alpha m), in which the sums are interpolated between them.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from pilotglm.estimation.approximations.theta_surface import POISSON, interpolation, mean_count
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.theta import ThetaFit, peak
from pilotglm.estimation.starts.site_fits import fits_of
from pilotglm_common.messages import THETAS
from pilotglm_common.model.census import Census

_NODES = 5
_FIRST_SPACING = 0.1  # of t, since sites that differ add to the spread that each finds alone


def first_thetas(setup: Setup) -> tuple[float, ...]:
    """About the peak of the sites' likelihoods, which each summed at a grid of thetas."""
    census, mean = setup.census, mean_count(setup.census)
    own = (x.likelihoods for shard in setup.shards for x in fits_of(shard, setup.design))
    values = sum((each for each in own if len(each)), np.zeros(len(THETAS)))
    near = np.argsort(np.abs(np.arange(len(THETAS)) - values.argmax()), kind="stable")[:_NODES]
    nodes, values = 1 / np.array(THETAS)[near], np.nan_to_num(values[near] - values.max())
    curve = partial(interpolation, nodes, mean=mean)
    alpha, unit, _ = peak(lambda x: curve(x) @ values, nodes[0], census, min(nodes), max(nodes))
    t, unit = math.log1p(alpha * mean), unit / (alpha + 1 / mean)
    return _about(t, max(min(2 * unit, t / 2 + census.weight**-0.5), _FIRST_SPACING * t), mean)


def later_thetas(theta: ThetaFit, last: Sequence[float], census: Census) -> tuple[float, ...]:
    """About the estimate, and more closely spaced as its error shrinks."""
    mean = mean_count(census)
    at, t = np.log1p(mean / np.array(last)), math.log1p(theta.alpha * mean)
    unit, width = theta.std_error / (theta.alpha + 1 / mean), float(np.ptp(at))
    spacing = max(min(unit, width) / 10, abs(t - at[0]) * min(theta.error, 1))
    return _about(t, spacing if theta.error < math.inf else width, mean)


def _about(t: float, spacing: float, mean: float) -> tuple[float, ...]:
    """That first, and then its neighbours. Zero stands in for those below it."""
    at = t + spacing * np.array([0, 1, -1, 2.5, -2.5])
    if at.min() < 0:
        at = t + spacing * np.array([0, 1, 2.5, 5, 8])
        at[-1 if t > spacing / 1000 else 0] = 0
    return tuple((1 / np.maximum(np.expm1(at) / mean, POISSON)).tolist())
