"""The start for one random intercept of very many levels, and the levels to sample whole."""

import numpy as np

from pilotglm.estimation.approximations.laplace import SMALLEST_VARIANCE, Curved
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.many_groups import curved_maximum
from pilotglm.estimation.solvers.pilot import PilotFit
from pilotglm.estimation.starts.level_census import LevelCensus
from pilotglm_common.kernel.rows import row_terms
from pilotglm_common.numerics.arrays import Floats, Indices

_LEVELS, _TURNS, _FIRST_SPREAD = 30_000, 4, 0.5
_SHARE, _LEAST_ROWS, _MOST_ROWS = 1 / 12, 200_000, 600_000  # of the rows, in round 2
_LARGEST = 1 / 16  # of the sample. A larger level's effect is well started, and is left to the sums


def first_point(setup: Setup, fit: PilotFit) -> tuple[Floats, Floats]:
    """The coefficients with the spread, and then the effects. The census stands in for the sums of
    each level, and the pilot gives those within levels."""
    census, x = LevelCensus(setup), np.append(fit.estimate, _FIRST_SPREAD)
    rows, within, count = census.rows, census.within(), len(census.sizes)
    some = np.arange(0, count, step := -(-count // _LEVELS))
    within[0], means = 0, census.means[some, :-1]
    for turn in range(_TURNS + 1):
        spread = census.spread(x[:-1])
        effects = spread.modes(1 / (x[-1] ** 2 + SMALLEST_VARIANCE))
        if turn == _TURNS or not census.is_known:
            break
        terms = row_terms(
            setup.family, rows.eta(x[:-1]) + effects[census.levels[0]], rows.y, rows.weights
        )
        own = spread._replace(levels=some, eta=spread.eta[:, some], weights=spread.weights[:, some])
        _, scores, informations = own.at(effects[some])
        totals = within @ terms.score + step * scores @ means, (within * terms.observed) @ within.T
        by_level = scores, informations, means, own.growth(effects[some]), 0 * means
        sums = Curved(x[:-1], effects[some], step, 0.0, *totals, *by_level)
        x = curved_maximum(sums, fit.space, x, 1.0)
    return x, effects


def chances_of(counts: Indices, width: int) -> Floats:
    """A level's remainder grows with its rows, and so does its cost; hence the square root."""
    budget = np.clip(_SHARE * counts.sum(), _LEAST_ROWS, _MOST_ROWS) * min(20 / width, 1)
    if counts.sum() <= 1.5 * budget:
        return np.ones(len(counts))
    claims = np.sqrt(counts) * (counts <= _LARGEST * budget)
    rate = budget / max(claims @ counts, 1)
    for _ in range(10):  # as more levels become certain, the others' chances rise
        rate *= budget / max(np.minimum(rate * claims, 1) @ counts, 1)
    return np.asarray(np.minimum(rate * claims, 1))
