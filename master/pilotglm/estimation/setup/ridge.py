"""A quadratic penalty on the coefficients, which is added to the deviance."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pilotglm_common.kernel.sums import Sums
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.bordered import Bordered, Symmetric, plus_diagonal


class Ridge(NamedTuple):
    """b'Sb + 2 tilt'b + constant. S is diagonal, but for one level's correlated random effects."""

    diagonal: Floats
    pairs: Indices = np.zeros((2, 0), np.int64)  # the rows and columns of its other entries
    products: Floats = np.zeros(0)
    tilt: Floats | float = 0.0
    constant: float = 0.0

    def times(self, point: Floats) -> Floats:
        rows, columns = self.pairs
        return self.diagonal * point + np.bincount(rows, self.products * point[columns], len(point))

    def pull(self, point: Floats) -> Floats:
        """What it takes from the score."""
        return self.times(point) + self.tilt


def penalty_at(point: Floats, ridge: Ridge | None) -> float:
    if ridge is None:
        return 0.0
    return float((ridge.pull(point) + ridge.tilt) @ point) + ridge.constant


def stiffened(information: Symmetric, ridge: Ridge | None) -> Symmetric:
    if ridge is None or not len(information):
        return information
    found = plus_diagonal(information, ridge.diagonal)
    if isinstance(found, Bordered):  # a factor with random slopes is never the large one
        found.corner[*np.searchsorted(found.border, ridge.pairs)] += ridge.products
    else:
        found[*ridge.pairs] += ridge.products
    return found


def penalised(sums: Sums, point: Floats, ridge: Ridge | None) -> Sums:
    """From the rows' sums at that point."""
    if ridge is None:
        return sums
    observed = stiffened(sums.observed, ridge)
    return replace(
        sums,
        deviance=sums.deviance + penalty_at(point, ridge),
        score=sums.score - ridge.pull(point),
        observed=observed,
        expected=observed if sums.expected is sums.observed else stiffened(sums.expected, ridge),
    )
