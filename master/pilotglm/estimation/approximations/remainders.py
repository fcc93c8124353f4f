"""What the sums at the point of expansion miss of each sampled row, on the way to another point.

The surrogate estimates the total of each remainder from the sample. All its error is the sampling
error of those totals, whose variance is the sum of the squares of the arrays here.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.solvers.bounds import sides
from pilotglm_common.kernel.probes import pearson_terms
from pilotglm_common.kernel.rows import row_terms
from pilotglm_common.numerics.arrays import Floats

_ROUNDING = 1e-13  # of a linear predictor, beside its size
_NUDGE = 1e-6


class Slopes(NamedTuple):
    """Derivatives of the rows' weighted terms in their linear predictors."""

    expected: Floats
    meat: Floats
    pearson: Floats  # only where the dispersion is estimated


class Remainders:
    """Each is weighted by the prior weight, and by sqrt(1 - chance) / chance."""

    def __init__(self, surrogate: Surrogate, point: Floats) -> None:
        rows = self._rows = surrogate.rows
        self.before = surrogate.before
        self.after = surrogate.after if point is surrogate.maximum.point else rows.at(point)
        self.moves = self.after.eta - self.before.eta
        # A move within rounding changes nothing but by rounding, which no further round would cure.
        sizes = np.abs(self.after.eta)
        self.moves[np.abs(self.moves) <= _ROUNDING * (sizes + sizes.mean())] = 0
        # The terms that the sums were made of: under an estimated theta, they had another.
        self._carried = carried = surrogate.carried
        self._summed = self.before if carried is None else carried.before
        self._uncertain = ((self.moves != 0) | (carried is not None)) & (rows.chances < 1)
        self._weights = np.sqrt(1 - rows.chances)

    @cached_property
    def score(self) -> Floats:
        if self._rows.family.is_quadratic:
            return np.zeros(len(self.moves))
        change = self.after.score - self.before.score + self._summed.observed * self.moves
        return self._weighted(change if self._carried is None else change + self._carried.score)

    @property
    def deviance(self) -> Floats:
        """The integral of the score's, taken as a square. Deviances' differences would round."""
        own = -2 / 3 * self.score * self.moves
        return own if self._carried is None else own + self._weighted(self._carried.deviance)

    @property
    def expected(self) -> Floats:
        return self._weighted(self.after.expected - self._summed.expected)

    @property
    def meat(self) -> Floats:
        squares = np.square(self.after.score) - np.square(self._summed.score)
        return self._weighted(squares * self._rows.chances)

    @property
    def pearson(self) -> Floats:
        """The surrogate knows the deviance's quadratic, and samples only the excess over it."""
        if self._rows.family.is_quadratic:
            return np.zeros(len(self.moves))
        known = self.moves * (self.before.observed * self.moves - 2 * self.before.score)
        after, before = (pearson_terms(x.score, x.expected) for x in (self.after, self.before))
        return self._weighted(after - before - known)

    @cached_property
    def slopes(self) -> Slopes:
        """At the far end, by a difference."""
        rows, after = self._rows, self.after
        sizes = [sign * (after.eta - bound) for sign, bound in sides(rows.family)]
        if not sizes:
            sizes = [
                np.abs(after.eta) + np.abs(after.eta).mean()
                if rows.family.link.is_power
                else np.ones(1)
            ]
        eta = after.eta + _NUDGE * np.min(sizes, axis=0)
        nudged, nudges = row_terms(rows.family, eta, rows.y, rows.weights), eta - after.eta
        nudges[nudges == 0] = np.inf
        pearson = np.zeros(0)
        if rows.family.has_dispersion:
            then, now = (pearson_terms(x.score, x.expected) for x in (after, nudged))
            pearson = (now - then) / nudges
        meat = -2 * after.score * after.observed * rows.chances
        return Slopes((nudged.expected - after.expected) / nudges, meat, pearson)

    def _weighted(self, values: Floats) -> Floats:
        return np.where(self._uncertain, values * self._weights, 0.0)
