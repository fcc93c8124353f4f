"""Separation with several predictors, which shows as a direction with no slope and no curvature.

A row may be spent in one predictor and not in another, so the test is on the information itself.
"""

import math
from typing import NamedTuple

import numpy as np

from pilotglm.estimation.approximations.remainders import Remainders
from pilotglm.estimation.samples.sample import SampleRows
from pilotglm.estimation.solvers.separation import FLAT, Separation, one_rows_worth
from pilotglm_common.kernel.newton import newton_step
from pilotglm_common.kernel.sums import Sums
from pilotglm_common.model.likelihoods.constants import units_at
from pilotglm_common.model.likelihoods.likelihood import Likelihood
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.by_row import form, outer
from pilotglm_common.numerics.dependence import led_in
from pilotglm_common.numerics.directions import Directions
from pilotglm_common.numerics.linalg import cholesky

_STRAY = 1e-4  # of a direction's largest part: less comes of where the search stopped
_STILL = 1e-6  # of the largest move: a row that moves less does so by rounding
_ROUNDING = 1e-13  # of an eigenvalue, beside the largest


def flat_directions(rows: SampleRows, space: Subspace, point: Floats, sums: Sums) -> Separation:
    """`sums` are of all rows at that point. The sampled `rows` give a direction its scale."""
    rows, family, none = rows.for_scale(), rows.family, Separation(Directions.none(len(point)))
    assert isinstance(family, Likelihood)
    units, census = units_at(family, rows.layout.design, point), rows.census
    limit = FLAT * one_rows_worth(family.size_of(sums.deviance, census.weight), census)
    is_plain = np.all(units == 1)
    metric = space.matrix(
        rows.plain_gram if is_plain else rows.gram(np.ones(rows.sample.rows) / np.square(units))
    )
    information = np.asarray(space.matrix(sums.expected))
    # No row moves further than the root of the sum of all rows' squared moves.
    if not np.isfinite(information).all() or cholesky(information - limit * metric, (0,)):
        return none
    if (factor := cholesky(metric)) is None:
        return none
    values, axes = np.linalg.eigh(factor.whiten(factor.whiten(information).T))
    near, sizes = np.abs(values) < limit, np.sqrt(metric.diagonal())
    vectors = factor.unwhiten(axes[:, near])

    def moves_of(free: Floats) -> Floats:
        return rows.times(np.ascontiguousarray(space.direction(free)))

    def has_nothing_left(free: Floats) -> bool:
        """For a unit move of the rows that inform it. One far-out row may move much further."""
        squares = np.square((moves := moves_of(free)) / units).sum(axis=0)
        shares = np.abs(form(at_point.observed, moves, moves))
        typical = np.fmax(shares @ squares / shares.sum(), _STILL**2 * squares.max())
        slope, curvature = space.vector(sums.score) @ free, free @ information @ free
        return bool(max(abs(slope) / math.sqrt(typical), abs(curvature) / typical) < limit)

    at_point = rows.at(point)
    is_flat = np.array([has_nothing_left(each) for each in vectors.T], bool)
    if not is_flat.any():
        return none
    parts = np.abs(vectors := vectors[:, is_flat]) * sizes[:, None]
    vectors[(parts < _STRAY * parts.max(axis=0)).all(axis=1)] = 0
    found = led_in(Directions(np.zeros(is_flat.sum(), np.int64), vectors), lambda x: x, sizes)
    parts = np.abs(found.vectors) * sizes[:, None]
    vectors = found.vectors * (parts >= _STRAY * parts.max(axis=0))
    vectors /= [np.abs(moves_of(each) / units).max() for each in vectors.T]
    # Where the likelihood curves upward, as it can with too few extra zeros, it rises inward.
    is_proven = values[near][is_flat].min() > -_ROUNDING * np.abs(values).max()
    found = Directions(found.columns, vectors).renumbered(space.free, space.direction)
    return Separation(found, bool(is_proven))


class WayOff(NamedTuple):
    """From a flat stretch that rises inward, to about where the maximum is."""

    step: Floats
    gain: float  # in the deviance


def way_off(at: Remainders, space: Subspace, flat: Directions, score: Floats) -> WayOff:
    """There, the likelihood is nearly a quadratic in the exponential of the move.

    The rows' squared scores give that quadratic's curvature, as in a score test. `space` is free to
    move along the `flat` directions.
    """
    rows = at.rows
    step = newton_step(space, score, rows.gram(outer(at.after.score) * rows.one_of))
    if step is None:
        return WayOff(0 * score, math.inf)
    along = flat.vectors @ np.linalg.lstsq(flat.vectors[flat.led], step[flat.led], rcond=None)[0]
    move = max(float(np.abs(rows.times(along) / rows.family.units(at.after.eta)).max()), 1.0)
    return WayOff(step - along + along * math.log1p(move) / move, float(step @ score))
