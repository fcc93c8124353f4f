"""The clustered sandwich where each cluster is a level of the large factor.

At the estimate a level's own score is zero. What remains is its score in the other columns, about
their means within the level, so the meat is as small as those columns are few.
"""

from collections.abc import Sequence

import numpy as np

from pilotglm.estimation.approximations.remainders import Remainders
from pilotglm.inference.sandwich.clustered import likeliest, sway
from pilotglm_common.model.centring import Centring
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.bordered import Bordered, Symmetric
from pilotglm_common.numerics.low_rank import Covariance, LowRank


class LevelMeat:
    undefined = False

    def __init__(self, at: Remainders, information: Symmetric) -> None:
        rows, total, step = at.rows, at.surrogate.total, at.point - at.surrogate.point
        design, label = rows.layout.design, rows.layout.design.large_factor or ""
        self._rows, self._design, count = rows, design, len(design.levels[label])
        self._levels = rows.sample.levels(design, label)
        self._factor, has_reference = count / (count - 1), count > len(design.large)
        self._border = np.delete(np.arange(design.size), design.large)

        # All rows' information says what a level's own move does, and the sample the rest.
        moves = np.append(0, step[design.large]) + step[0] if has_reference else step[design.large]
        foreseen = -at.before.observed * moves[self._levels]
        self._changes = at.after.score - at.surrogate.summed.score - foreseen
        known, bent = map(self._by_level, (total.scored + rows.gram(self._changes), total.observed))
        side, own = (a - moves[:, None] * b for a, b in zip(known, bent, strict=True))

        # Taking out what is left of its own score takes much of the sample's noise with it.
        products, weights = self._by_level(information)
        self._means = np.divide(products, weights, out=np.zeros_like(side), where=weights > 0)
        self._scores = side - own * self._means
        self._noise = self._within(rows.gram((1 - rows.chances) * np.square(self._changes)))

        # A level's error is the other coefficients' times its means, which the sample moves too.
        bends = (1 - rows.chances) * np.square(at.after.expected - at.before.expected)
        shifts = np.bincount(self._levels, bends, count) / np.square(weights[:, 0] + 1e-150)
        self._shifts = shifts[1:] + shifts[0] if has_reference else shifts
        self._spread = self._within(information) / weights.sum()

    def covariance(self, bread: Covariance) -> LowRank:
        return self._sandwich(bread, self._scores.T @ self._scores - self._noise)

    def errors(
        self, bread: Covariance, centring: Centring, variances: Floats, groups: Sequence[Indices]
    ) -> Floats:
        """As `ClusterMeat.errors`."""
        rows, of_levels = self._rows, variances[self._design.large]
        others = self.covariance(bread).among(self._border).dense()
        squares, errors = self._shifts * np.sum(others * self._spread), np.zeros(len(variances))
        errors[self._design.large] = 2 * np.sqrt(np.where(of_levels > 0, squares / of_levels, 0))
        noise = centring.variances(self._sandwich(bread, self._noise))
        for j in likeliest(noise, variances, groups):
            direction = np.zeros(len(bread))
            direction[self._border] = own = (bread @ centring.row(j))[self._border]
            changes = self._changes * (rows.times(direction) - (self._means @ own)[self._levels])
            found = self._factor * sway(changes, (self._scores @ own)[self._levels], rows.chances)
            error = np.sqrt((1 - rows.chances) @ np.square(found)) / variances[j]
            errors[j] = max(errors[j], error)
        return np.array([errors, np.zeros(len(errors))])

    def _within(self, matrix: Symmetric) -> Floats:
        """Its products of the other columns, each about its mean within the level."""
        assert isinstance(matrix, Bordered)
        side, own = self._by_level(matrix)
        crossed = self._means.T @ (side - own * self._means / 2)
        return np.asarray(matrix.corner - crossed - crossed.T)

    def _sandwich(self, bread: Covariance, meat: Floats) -> LowRank:
        """From the meat of the columns beside the large factor's."""
        axes = np.zeros((len(bread), len(meat)))
        axes[self._border, np.arange(len(meat))] = 1
        return LowRank(np.zeros(len(bread)), bread @ axes, self._factor * (meat + meat.T) / 2)

    def _by_level(self, matrix: Symmetric) -> tuple[Floats, Floats]:
        """Each level's products with the other columns, and as a column, those with itself."""
        assert isinstance(matrix, Bordered)
        if len(self._design.levels[self._design.large_factor or ""]) == len(matrix.own):
            return matrix.side, matrix.own[:, None]
        # The reference's rows are what the intercept's have beyond the other levels'.
        side = np.vstack([matrix.corner[0] - matrix.side.sum(axis=0), matrix.side])
        return side, side[:, :1]
