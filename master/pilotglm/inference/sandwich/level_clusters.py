"""The clustered sandwich where each cluster is a level of the large factor.

At the estimate a level's own score is zero. What remains is its score in the other columns, about
their means within the level, so the meat is as small as those columns are few.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.inference.sandwich.clustered import before_of, likeliest, sway
from pilotglm_common.kernel.columns import match_levels
from pilotglm_common.model.centring import Centring
from pilotglm_common.model.design import Design
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.bordered import Bordered, Symmetric
from pilotglm_common.numerics.low_rank import Covariance, LowRank


class ByLevel(NamedTuple):
    side: Floats  # each level's products with the other columns
    own: Floats  # and with itself, as a column


class LevelMeat:
    undefined = False

    def __init__(self, surrogate: Surrogate) -> None:
        """At the surrogate's maximum."""
        rows, total, after = surrogate.rows, surrogate.total, surrogate.after
        design = self._design = rows.layout.design
        self._rows = rows
        label, step = design.large_factor or "", surrogate.maximum.point - surrogate.point
        coded, places = match_levels(design, rows.sample.frame, label)
        self._levels, count = places[coded.codes], len(design.levels[label])
        self._factor, self._has_reference = count / (count - 1), count > len(design.large)
        self._border = np.delete(np.arange(design.size), design.large)

        # All rows' information says what a level's own move does, and the sample the rest.
        moves = (
            np.append(0, step[design.large]) + step[0]
            if self._has_reference
            else step[design.large]
        )
        foreseen = -surrogate.before.observed * moves[self._levels]
        self._changes = after.score - before_of(surrogate).score - foreseen
        known, bent = (
            by_level(self._design, total.scored + rows.gram(self._changes)),
            by_level(self._design, total.observed),
        )
        side, own = (a - moves[:, None] * b for a, b in zip(known, bent, strict=True))

        # Taking out what is left of its own score takes much of the sample's noise with it.
        weights = by_level(
            self._design, information := surrogate.sums(surrogate.maximum.point).expected
        )
        self._means = np.divide(*weights, out=np.zeros_like(side), where=weights.own > 0)
        self._scores = side - own * self._means
        squares = rows.gram((1 - rows.chances) * np.square(self._changes))
        self._noise = self._within(squares)

        # A level's error is the other coefficients' times its means, which the sample moves too.
        bends = (1 - rows.chances) * np.square(after.expected - surrogate.before.expected)
        shifts = np.bincount(self._levels, bends, count) / np.square(weights.own[:, 0] + 1e-150)
        self._shifts = shifts[1:] + shifts[0] if self._has_reference else shifts
        self._spread = self._within(information) / weights.own.sum()

    def covariance(self, bread: Covariance) -> LowRank:
        return level_sandwich(self._design, bread, self._scores.T @ self._scores - self._noise)

    def errors(
        self, bread: Covariance, centring: Centring, variances: Floats, groups: Sequence[Indices]
    ) -> Floats:
        """As `ClusterMeat.errors`."""
        rows, of_levels = self._rows, variances[self._rows.layout.design.large]
        squares = self._shifts * np.sum(
            self.covariance(bread).among(self._border).dense() * self._spread
        )
        errors = np.zeros(len(variances))
        errors[self._design.large] = 2 * np.sqrt(np.where(of_levels > 0, squares / of_levels, 0))
        for j in likeliest(
            centring.variances(level_sandwich(self._design, bread, self._noise)), variances, groups
        ):
            direction = np.zeros(len(bread))
            direction[self._border] = own = (bread @ centring.row(j))[self._border]
            changes = self._changes * (rows.times(direction) - (self._means @ own)[self._levels])
            found = self._factor * sway(changes, (self._scores @ own)[self._levels], rows.chances)
            errors[j] = max(
                errors[j], np.sqrt((1 - rows.chances) @ np.square(found)) / variances[j]
            )
        return np.array([errors, np.zeros(len(errors))])

    def _within(self, matrix: Symmetric) -> Floats:
        """Its products of the other columns, each about its mean within the level."""
        assert isinstance(matrix, Bordered)
        side, own = by_level(self._design, matrix)
        crossed = self._means.T @ (side - own * self._means / 2)
        return np.asarray(matrix.corner - crossed - crossed.T)


def level_sandwich(design: Design, bread: Covariance, meat: Floats) -> LowRank:
    """From the meat of the columns beside the large factor's."""
    axes, count = np.zeros((len(bread), len(meat))), len(design.levels[design.large_factor or ""])
    axes[np.delete(np.arange(design.size), design.large), np.arange(len(meat))] = 1
    return LowRank(np.zeros(len(bread)), bread @ axes, count / (count - 1) * (meat + meat.T) / 2)


def by_level(design: Design, matrix: Symmetric) -> ByLevel:
    assert isinstance(matrix, Bordered)
    side, own = matrix.side, matrix.own
    if len(design.levels[design.large_factor or ""]) > len(design.large):
        # The reference's rows are what the intercept's have beyond the other levels'.
        side = np.vstack([matrix.corner[0] - side.sum(axis=0), side])
        own = side[:, 0]
    return ByLevel(side, own[:, None])
