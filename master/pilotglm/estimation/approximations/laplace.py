"""Laplace's criterion for one random intercept, from the sums of each of its levels.

With d = b - b0, let a level's rows move by e = (its effect's move) + m'd, where m is the mean of
their columns. Its information D is taken to become D exp(t'd + k e), with the rates t and k that
the sums give. The log-likelihood is then concave in every effect, and under the Poisson's log link
it is exact along them. A sample of whole levels makes good what that misses.

A criterion's argument is the coefficients, and last the effects' standard deviation.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np

from pilotglm.estimation.samples.sample import SampleRows
from pilotglm_common.kernel.sums import Sums, Wanted
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.bordered import Bordered
from pilotglm_common.numerics.parallel import in_order

WANTED = Wanted.OBSERVED | Wanted.SLOPE
_FLAT = 1e-4  # the least rate, below which the formulas would only lose digits
_STEPS, _SETTLED = 50, 1e-7
SMALLEST_VARIANCE = 1e-10


class Value(NamedTuple):
    criterion: float  # less a constant
    gradient: Floats
    deviance: float  # of the rows, given the effects
    effects: Floats
    variances: Floats  # of those, given the rows and the coefficients

    @property
    def totals(self) -> Floats:
        """Those of the fields that add up over levels."""
        return np.append([self.criterion, self.deviance], self.gradient)


class Curved(NamedTuple):
    """Some levels' sums at `point` and `effects`. Each stands for its weight in levels."""

    point: Floats
    effects: Floats
    weights: Floats | float
    deviance: float
    score: Floats
    within: Floats  # the information, less that between the levels
    scores: Floats  # from here on, each has a line for each level
    informations: Floats
    means: Floats
    growth: Floats  # k
    tilts: Floats  # t

    @classmethod
    def of(cls, at: Floats, sums: Sums, weights: Floats | float = 1.0) -> "Curved":
        """From sums at the coefficients and then the effects, which hold the weights already."""
        observed, slope = sums.observed, sums.slope
        assert isinstance(observed, Bordered) and isinstance(slope, Bordered)
        size, own = len(observed.border), np.maximum(observed.own, 1e-100)
        means, growth = observed.side / own[:, None], slope.own / own
        tilts = slope.side / own[:, None] - growth[:, None] * means
        within = observed.corner - observed.side.T @ means
        by_level = sums.score[size:] / weights, own / weights, means, growth, tilts
        return cls(
            at[:size], at[size:], weights, sums.deviance, sums.score[:size], within, *by_level
        )

    def value(self, x: Floats) -> Value:
        step, variance = x[:-1] - self.point, x[-1] ** 2 + SMALLEST_VARIANCE
        rate, prior = np.where(np.abs(self.growth) < _FLAT, _FLAT, self.growth), 1 / variance
        along, scale = self.means @ step, self.informations * np.exp(self.tilts @ step)
        base, move = self.effects - along, np.zeros(len(along))
        for _ in range(_STEPS):
            grown = np.expm1(rate * move)
            change = (self.scores - scale * grown / rate - prior * (base + move)) / (
                scale * (1 + grown) + prior
            )
            move += change.clip(-1, 1)
            if not np.abs(change).max() > _SETTLED:
                break
        grown = np.expm1(rate * move)
        lost, bent = scale * grown / rate, scale * (grown - rate * move) / rate**2
        information, pull = scale * (1 + grown), self.scores - lost  # the pull is the prior's
        effects, variances = base + move, 1 / (information + prior)
        gain = self.score @ step - step @ self.within @ step / 2
        gain += np.sum(self.weights * (self.scores * (move - along) - bent))
        penalty = np.sum(self.weights * (pull * effects + np.log1p(information * variance))) / 2
        # The determinant's part changes with the information, and so with the effects.
        share = information * variances
        by_move = -share / 2 * rate * variances
        gradient = self.score - self.within @ step
        gradient += (self.weights * (by_move * prior - lost)) @ self.means
        gradient -= (self.weights * (bent + share / 2 + by_move * lost)) @ self.tilts
        by_spread = (
            np.sum(self.weights * (pull * (pull + 2 * by_move * prior) - share * prior)) * x[-1]
        )
        criterion, deviance = gain - penalty - self.deviance / 2, float(self.deviance - 2 * gain)
        return Value(criterion, np.append(gradient, by_spread), deviance, effects, variances)


class WholeLevels:
    """Every row of some sampled levels."""

    def __init__(self, rows: SampleRows, levels: Indices, weights: Floats, at: Floats) -> None:
        """The rows' design has only those levels. `at` is where the workers summed them."""
        self._rows, self.levels, self._weights = rows, levels, weights
        self._as_summed = self._latest = self._expanded(at)

    def correction(self, x: Floats, turns: int) -> tuple[Floats, Value]:
        """What the workers' sums miss of their `totals`; and their exact value. Each turn takes
        the sums again at the effects that the last gave."""
        own = self._latest
        for _ in range(turns):
            own = self._expanded(np.append(x[:-1], own.value(x).effects))
        if turns > 1:
            self._latest = own
        exact = own.value(x)
        return exact.totals - self._as_summed.value(x).totals, exact

    def _expanded(self, at: Floats) -> Curved:
        return Curved.of(at, self._rows.sums(at, WANTED), self._weights)


def corrections(
    parts: Sequence[WholeLevels], x: Floats, turns: int, pool: Executor | None
) -> list[tuple[Floats, Value]]:
    return list(in_order((partial(each.correction, x, turns) for each in parts), pool, 4))
