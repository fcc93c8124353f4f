"""The master's stand-in for the log-likelihood of all rows, built from one round's sums.

With d = b - point, and each gap being (all rows) - (pilot) at that point:

    l~(b) = l_pilot(b) + gap_l + gap_g'd - d' gap_H d / 2

It matches the true log-likelihood to second order, and the pilot supplies the higher orders.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from pilotglm.estimation.expansion import Expansion
from pilotglm.estimation.pilot import PilotFit
from pilotglm.estimation.separation import Separation, find_separation
from pilotglm_common.kernel.newton import Maximum, maximise, newton_step
from pilotglm_common.kernel.sums import Block, Sums, Wanted
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.linalg import Dependence, dependence


def aliasing(fit: PilotFit, total: Sums) -> Dependence:
    """Decided from all rows. They were asked for X'X only if the pilot is short of rank."""
    space = fit.submodel.space
    found = dependence(space.matrix(total.gram) if len(fit.unseen) else np.zeros((0, 0)))
    vectors = found.vectors if len(fit.unseen) else np.zeros((len(space.free), 0))
    return Dependence(space.free[found.columns], space.direction(vectors))


class Surrogate:
    def __init__(
        self, fit: PilotFit, expansion: Expansion, aliased: Dependence | None = None
    ) -> None:
        self.fit, self.expansion = fit, expansion
        self.point, self.total = expansion.point, expansion.total
        self.aliased = aliasing(fit, self.total) if aliased is None else aliased
        self.rank = len(fit.submodel.space.free) - len(self.aliased.columns)
        self.valid = math.isfinite(self.total.deviance)
        self._information = Wanted.information(fit.rows.family)
        self._everything = self._information | (
            Wanted.MEAT if len(self.total.meat) else Wanted.NONE
        )

    @cached_property
    def pilot(self) -> Sums:
        return self.fit.rows.sums(self.point, self._everything)

    @cached_property
    def separation(self) -> Separation:
        return find_separation(self.fit, self.point, self.total)

    @cached_property
    def held(self) -> Indices:
        """Columns with no estimate to move toward."""
        return np.concatenate([self.aliased.columns, self.separation.columns])

    @cached_property
    def space(self) -> Subspace:
        return self.fit.submodel.space.holding(self.held, self.point)

    @cached_property
    def _gap(self) -> Floats:
        return self.total.observed - self.pilot.observed

    def sums(self, point: Floats, final: bool = False) -> Sums:
        """Estimates of the sums over all rows at `point`; with `final`, the sandwich's too."""
        total, before = self.total, self.pilot
        now = self.fit.rows.sums(point, self._everything if final else self._information)
        step, gap_score = point - self.point, total.score - before.score
        bent = self._gap @ step
        change = now.deviance - before.deviance
        deviance = total.deviance + change + float(step @ (bent - 2 * gap_score))
        observed = now.observed + self._gap
        expected = observed
        if total.expected is not total.observed:
            expected = total.expected + now.expected - before.expected
        # No deviance is negative, so there the expansion has left the range where it holds.
        rounding = 1e-9 * abs(total.deviance) + 1e-12 * self.fit.rows.pooled.census.weight
        return replace(
            now,
            deviance=deviance if deviance >= -rounding else math.inf,
            # Pearson's excess over the deviance varies less than it does, and is 0 for a Gaussian.
            pearson=deviance
            + (total.pearson - total.deviance)
            + (now.pearson - before.pearson - change),
            score=now.score + gap_score - bent,
            observed=observed,
            expected=expected,
            meat=total.meat + now.meat - before.meat if final else now.meat,
        )

    @cached_property
    def one_step(self) -> Floats:
        """The paper's estimator: one Fisher scoring step on all rows."""
        step = newton_step(self.space, self.total.score, self.total.expected)
        return self.point if step is None else self.point + step

    @cached_property
    def maximum(self) -> Maximum:
        """The corrected estimator. Where the search fails, the one-step estimate if it is valid."""
        if self.fit.rows.family.is_quadratic:
            return Maximum(self.one_step, self.deviance(self.one_step), True)
        best = self.maximise(self.space, self.point, self.total)
        if best.converged or not math.isfinite(deviance := self.deviance(self.one_step)):
            return best
        return Maximum(self.one_step, deviance, False)

    def maximise(self, space: Subspace, start: Floats, at_start: Sums | None = None) -> Maximum:
        rows, bounded = self.fit.rows.pooled.census.rows, self.fit.rows.family.is_bounded
        return maximise(self.sums, space, start, rows, at_start, self.total.expected, bounded)

    def deviance(self, point: Floats) -> float:
        return self.sums(point).deviance

    def squared_length(self, step: Floats) -> float:
        """In standard errors at unit dispersion."""
        return float(step @ self.total.expected @ step)

    def sampling_covariance(self, estimate: Floats) -> Floats:
        """The variance, over pilots, of the part of the score that the quadratic missed."""
        rows, chances = self.fit.rows, self.fit.rows.pooled.chances
        slots = rows.layout.to_slots(estimate - self.point)

        def missed(block: Block) -> Floats:
            before, now = block.terms(self.point), block.terms(estimate)
            return now.score - before.score + before.observed * block.matrix.times(slots)

        return rows.gram((1 - chances) * np.square(rows.each(missed)))
