"""Separation with several predictors, which shows as a direction with no slope and no curvature.

A row may be spent in one predictor and not in another, so the test is on the information itself.
"""

import numpy as np

from pilotglm.estimation.samples.sample import SampleRows
from pilotglm.estimation.solvers.separation import FLAT, Separation, one_rows_worth
from pilotglm_common.kernel.sums import Sums
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.dependence import led_in
from pilotglm_common.numerics.directions import Directions
from pilotglm_common.numerics.linalg import cholesky

_STRAY = 1e-4  # of a direction's largest part: less comes of where the search stopped
_ROUNDING = 1e-13  # of an eigenvalue, beside the largest


def flat_directions(rows: SampleRows, space: Subspace, point: Floats, sums: Sums) -> Separation:
    """`sums` are of all rows at that point. The sampled `rows` give a direction its scale."""
    family, none = rows.family, Separation(Directions.none(len(point)))
    units, census = family.units(rows.eta(point)), rows.census
    limit = FLAT * one_rows_worth(family.size_of(sums.deviance, census.weight), census)
    metric = space.matrix(rows.gram(np.ones(rows.sample.rows) / np.square(units)))
    information = np.asarray(space.matrix(sums.expected))
    # No row moves further than the root of the sum of all rows' squared moves.
    if not np.isfinite(information).all() or cholesky(information - limit * metric, (0,)):
        return none
    if (factor := cholesky(metric)) is None:
        return none
    values, axes = np.linalg.eigh(factor.whiten(factor.whiten(information).T))
    near, sizes = np.abs(values) < limit, np.sqrt(metric.diagonal())
    vectors = factor.unwhiten(axes[:, near])

    def at_unit_move(free: Floats) -> Floats:
        moves = [np.abs(rows.times(x) / units).max() for x in space.direction(free).T.copy()]
        return np.asarray(free / moves)

    scaled = at_unit_move(vectors)
    curvatures = np.einsum("ij,ij->j", scaled, information @ scaled)
    is_flat = np.maximum(np.abs(curvatures), np.abs(space.vector(sums.score) @ scaled)) < limit
    if not is_flat.any():
        return none
    parts = np.abs(vectors := vectors[:, is_flat]) * sizes[:, None]
    vectors[(parts < _STRAY * parts.max(axis=0)).all(axis=1)] = 0
    found = led_in(Directions(np.zeros(is_flat.sum(), np.int64), vectors), lambda x: x, sizes)
    parts = np.abs(found.vectors) * sizes[:, None]
    vectors = at_unit_move(found.vectors * (parts >= _STRAY * parts.max(axis=0)))
    # Where the likelihood curves upward, as it can with too few extra zeros, it rises inward.
    is_proven = values[near][is_flat].min() > -_ROUNDING * np.abs(values).max()
    found = Directions(found.columns, vectors).renumbered(space.free, space.direction)
    return Separation(found, bool(is_proven))
