"""Rounds past the second: expand again at each estimate, until it no longer moves."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pilotglm.estimation.approximations.expansion import Expansion
from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.samples.leverages import Leverages
from pilotglm.estimation.samples.second_sample import Target, claiming_points
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.theta import ThetaSearch
from pilotglm_common.kernel.newton import maximise, newton_step
from pilotglm_common.kernel.sums import Sums, Wanted
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.bordered import Symmetric

_LEAST_DAMPING, _FIRST_RIDGE, _GROWTH = 1e-3, 0.03, 8


class _Track:
    """One submodel's best expansion so far. A step that raises the deviance is tried again
    shorter and damped, after Levenberg and Marquardt."""

    def __init__(self, first: Surrogate, newton: bool) -> None:
        self._gram, self._newton = first.total.gram, newton
        self.accept(first)
        self._damping, self._reach, self._ridge = 0.0, math.inf, _FIRST_RIDGE
        self._retreated = False

    @property
    def _lost(self) -> bool:
        """From a point far worse than no model at all, Newton's method would crawl unaided."""
        best = self.best
        if not best.valid:
            return True
        poor = best.total.deviance > 2 * best.fit.level_deviance and self._ridge < _GROWTH
        return poor and (best.expansion.second is None or not best.maximum.converged)

    def next_point(self) -> Floats:
        self._retreated = self._lost
        if self._retreated:
            return self._retreat()
        while (target := self._aim()) is None and self._damping < 1e6:
            self._damp()
        start = self.best.start.point
        step = np.zeros_like(start) if target is None else target - start
        if self._reach < math.inf and (length := self._length(step)) > self._reach:
            step *= self._reach / length
        return start + step

    def target(self, point: Floats, claiming: bool) -> Target:
        fit = self.best.fit
        rows = fit.rows if self._retreated else self.best.rows
        return Target(
            rows,
            point,
            Leverages.at(rows, fit.submodel.space, point) if claiming and len(point) else None,
        )

    def update(self, expansion: Expansion) -> None:
        best, new = self.best, Surrogate(self.best.fit, expansion, self.best.aliased)
        if expansion.total.outside:
            best.fit.fence.admit_beyond(new.rows, new.point)
        if not best.valid or (new.valid and new.total.deviance <= self._tolerable):
            self.accept(new)
            self._damping /= _GROWTH if self._damping > _LEAST_DAMPING else math.inf
            self._reach *= 4
        elif not self._retreated:
            self._reach = self._length(expansion.point - best.start.point) / 2
            if new.valid or not new.total.outside:  # at the link's bound, the direction was sound
                self._damp()

    def accept(self, surrogate: Surrogate) -> None:
        self.best, total = surrogate, surrogate.total
        # A rise by a small part of one row's deviance may be rounding, and does no harm. With rows
        # set apart, the deviance to beat is not known.
        rise = 1e-10 + 1e-2 / surrogate.rows.census.rows
        self._tolerable = math.inf if total.outside else total.deviance + rise * abs(total.deviance)
        if surrogate.carried is not None:  # nor exactly, if it was carried from another theta
            errors = surrogate.carried.deviance * np.sqrt(1 - surrogate.rows.chances)
            self._tolerable += 1 + 10 * float(np.linalg.norm(errors))

    def _damp(self) -> None:
        self._damping = _GROWTH * max(self._damping, _LEAST_DAMPING)

    def _retreat(self) -> Floats:
        """The pilot's fit, pulled toward a constant mean: harder each time."""
        fit, ridge = self.best.fit, self._ridge
        self._ridge *= _GROWTH
        wanted = Wanted.information(fit.rows.family)

        def objective(point: Floats) -> Sums:
            return self._penalised(fit.rows.sums(point, wanted), point - fit.level, ridge)

        return maximise(objective, fit.space, fit.level, fit.rows.census.rows).point

    @cached_property
    def _metric(self) -> Symmetric:
        """The information at a constant mean, which unlike that at a bad point is nowhere flat."""
        fit = self.best.fit
        weights = fit.rows.at(fit.level).expected
        if len(self._gram):  # it covers the columns that the pilot lacks
            return self._gram * float(weights.sum() / fit.rows.census.rows)
        return fit.rows.gram(weights)

    def _length(self, step: Floats) -> float:
        return math.sqrt(max(float(step @ self._metric @ step), 0))

    def _aim(self) -> Floats | None:
        best, space = self.best, self.best.space
        start, at_start = best.start
        if not best.separation.proven:  # following it is the only way to find out
            if best.separation.lead is not None and not self._damping:
                return best.separation.lead
            space = best.fit.submodel.space.holding(best.aliased.columns, start)
        if self._newton:
            sums = self._penalised(at_start, np.zeros_like(start), self._damping)
            step = newton_step(space, sums.score, sums.observed, sums.expected)
            return None if step is None else start + step

        def objective(point: Floats) -> Sums:
            return self._penalised(best.sums(point), point - start, self._damping)

        # A fence may have grown since the maximum was found.
        if space is best.space and not self._damping and not len(best.fit.fence.offsets):
            found = best.maximum
        else:
            found = best.maximise(space, start, objective=objective)
        return found.point if found.converged else None

    def _penalised(self, sums: Sums, step: Floats, strength: float) -> Sums:
        if not strength:
            return sums
        penalty = strength * self._metric
        return replace(
            sums,
            deviance=sums.deviance + float(step @ penalty @ step),
            score=sums.score - penalty @ step,
            observed=sums.observed + penalty,
            expected=sums.expected + penalty,
        )


def refine(
    setup: Setup,
    first: Sequence[Surrogate],
    rounds: int,
    theta: ThetaSearch,
    unsettled: Callable[[Sequence[Surrogate]], Sequence[bool]],
) -> list[Surrogate]:
    """Use at most `rounds` in all. The global method takes plain Newton steps, with no sample."""
    newton = setup.options.method == "global"
    tracks = [_Track(surrogate, newton) for surrogate in first]
    while setup.next_round <= rounds:
        wanting = unsettled([track.best for track in tracks])
        pending = [
            track
            for track, wants in zip(tracks, wanting, strict=True)
            if wants and np.isfinite(track.best.fit.deviance)
        ]
        if not pending:
            break
        points = [(track.best.fit, track.next_point()) for track in pending]
        plan = None
        if setup.draws:
            claiming = claiming_points(setup.model.family, setup.design.size)
            plan = setup.plan([x.target(points[k][1], k < claiming) for k, x in enumerate(pending)])
        expansions = setup.compute_derivatives(points, plan, theta.nodes)
        for track, expansion in zip(pending, expansions, strict=True):
            track.update(expansion)
        for track, carried in zip(tracks, theta.carry([x.best for x in tracks]), strict=True):
            if carried is not track.best:
                track.accept(carried)
    return [track.best for track in tracks]
