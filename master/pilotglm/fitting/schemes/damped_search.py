"""Where a submodel expands in rounds past the second, when there are sampled rows.

That is at the maximum of its best surrogate so far. A step that raised the true deviance is tried
again shorter and damped, after Levenberg and Marquardt.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pilotglm.estimation.approximations.expansion import Expansion
from pilotglm.estimation.setup.ridge import penalised, penalty_at
from pilotglm.estimation.solvers.bounds import Objective
from pilotglm.estimation.solvers.surrogate_maximum import SurrogateMaximum
from pilotglm.estimation.starts.second_sample import Target
from pilotglm_common.kernel.newton import maximise, newton_step
from pilotglm_common.kernel.sums import Sums, Wanted
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.bordered import Symmetric
from pilotglm_common.numerics.by_row import diagonal

_LEAST_DAMPING, _FIRST_RIDGE, _GROWTH = 1e-3, 0.03, 8


@dataclass(frozen=True, eq=False)
class DampedSearch:
    """One submodel's best solution so far, and how cautiously to step from it."""

    best: SurrogateMaximum
    gram: Symmetric  # X'X over all rows, if the pilot was short of rank
    is_plain: bool  # whether to take plain Newton steps, as the paper's global method does
    damping: float = 0.0
    reach: float = math.inf  # the longest step allowed
    ridge: float = _FIRST_RIDGE  # for the next retreat

    @cached_property
    def trials(self) -> list[Target]:
        """The one point to ask for next."""
        best, fit = self.best, self.best.fit
        if self._is_lost:
            return [Target(fit, self._retreat(), fit.rows)]
        step = self._step[0]
        if self.reach < math.inf and (length := self._length(step)) > self.reach:
            step = step * (self.reach / length)
        return [Target(fit, best.start.point + step, best.surrogate.rows)]

    def updated(self, expansions: Sequence[Expansion]) -> "DampedSearch":
        """Moves to the new point if that is better, and else tries less far."""
        (expansion,), best, is_lost = expansions, self.best, self._is_lost
        fit = replace(best.fit, constraints=best.constraints)
        new = SurrogateMaximum.of(fit, expansion, best.aliased)
        point, total = new.surrogate.point, expansion.total
        damping = self.damping if is_lost else self._step[1]
        search = replace(self, ridge=self.ridge * _GROWTH**is_lost)
        deviance = total.deviance + penalty_at(point, new.surrogate.ridge)
        if not best.valid or (new.valid and deviance <= self._tolerable()):
            damping = damping / _GROWTH if damping > _LEAST_DAMPING else 0.0
            return replace(search, best=new, damping=damping, reach=4 * self.reach)
        if is_lost:
            return search
        # If the step only crossed the link's bound, its direction was sound.
        damping = _raised(damping) if new.valid or not total.outside else damping
        return replace(search, damping=damping, reach=self._length(point - best.start.point) / 2)

    @property
    def _is_lost(self) -> bool:
        """From a point far worse than no model at all, Newton's method would crawl unaided."""
        best, surrogate = self.best, self.best.surrogate
        if not best.valid:
            return True
        level, weight = best.fit.level_deviance, surrogate.rows.census.weight
        is_poor = surrogate.total.deviance > level + best.family.size_of(level, weight)
        is_poor &= self.ridge < _GROWTH
        return is_poor and (surrogate.expansion.second is None or not best.maximum.converged)

    def _tolerable(self) -> float:
        """The deviance to beat. With rows set apart, or at a new theta, it is not known."""
        surrogate, total = self.best.surrogate, self.best.surrogate.total
        if surrogate.squared_length(self.best.start.point - surrogate.point) > 1e-12:
            return math.inf  # as when a constraint has come to bind
        # A rise by a small part of one row's deviance may be rounding, and does no harm.
        rise = (1e-10 + 1e-2 / surrogate.rows.census.rows) * abs(total.deviance)
        rise += penalty_at(surrogate.point, surrogate.ridge)
        if (summed := surrogate.expansion.summed_deviance) is not None:
            return summed + rise
        return math.inf if total.outside or surrogate.expansion.thetas else total.deviance + rise

    def _retreat(self) -> Floats:
        """The pilot's fit, pulled toward a constant mean: harder each time."""
        fit, wanted = self.best.fit, Wanted.information(self.best.family)

        def of_pilot(point: Floats) -> Sums:
            return penalised(fit.rows.sums(point, wanted), point, fit.submodel.shape.ridge)

        objective = self._damped(of_pilot, fit.level, self.ridge)
        search = objective, fit.space, fit.level, fit.rows.census.rows
        return maximise(*search, is_concave=fit.family.is_concave).point

    @cached_property
    def _step(self) -> tuple[Floats, float]:
        """The next step, and the damping with which one was found."""
        start, damping = self.best.start.point, self.damping
        while (aim := self._aim(damping)) is None and damping < 1e6:
            damping = _raised(damping)
        return np.zeros_like(start) if aim is None else aim - start, damping

    def _aim(self, damping: float) -> Floats | None:
        best, space, (start, at_start) = self.best, self.best.space, self.best.start
        if best.way_off is not None:
            return best.maximum.point + best.way_off.step
        if not best.separation.proven:  # following it is the only way to find out
            space = best.submodel.holding(best.aliased.columns, start)
        if self.is_plain:
            sums = self._damped(lambda _: at_start, start, damping)(start)
            step = newton_step(space, sums.score, sums.observed, sums.expected)
            return None if step is None else start + step
        found = best.maximum
        if space is not best.space or damping:
            found = best.maximise(self._damped(best.surrogate.sums, start, damping), space, start)
        return found.point if found.converged else None

    def _damped(self, objective: Objective, centre: Floats, strength: float) -> Objective:
        """The objective, with a quadratic penalty on the distance from the centre."""

        def damped(point: Floats) -> Sums:
            sums, pull = objective(point), (penalty := strength * self._metric) @ (point - centre)
            deviance = sums.deviance + float(pull @ (point - centre))
            sums = replace(sums, observed=sums.observed + penalty, expected=sums.expected + penalty)
            return replace(sums, deviance=deviance, score=sums.score - pull)

        return damped if strength else objective

    @cached_property
    def _metric(self) -> Symmetric:
        """The information at a constant mean, which unlike that at a bad point is nowhere flat."""
        rows = self.best.fit.rows
        weights = np.abs(diagonal(rows.at(self.best.fit.level).expected))
        if len(self.gram) and rows.family.is_glm:  # it covers the columns that the pilot lacks
            return self.gram * float(weights.sum() / rows.census.rows)
        return rows.gram(weights)

    def _length(self, step: Floats) -> float:
        return math.sqrt(max(float(step @ self._metric @ step), 0))


def _raised(damping: float) -> float:
    return _GROWTH * max(damping, _LEAST_DAMPING)
