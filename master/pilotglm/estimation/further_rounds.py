"""Rounds past the second: expand again at each estimate, until it no longer moves."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pilotglm.estimation.expansion import Expansion
from pilotglm.estimation.model_setup import ModelSetup
from pilotglm.estimation.surrogate import Surrogate
from pilotglm_common.kernel.newton import maximise, newton_step
from pilotglm_common.kernel.sums import Sums, Wanted
from pilotglm_common.numerics.arrays import Floats

_LEAST_DAMPING, _FIRST_RIDGE, _GROWTH = 1e-3, 0.03, 8


class _Track:
    """One submodel's best expansion so far. A step that raises the deviance is tried again
    shorter and damped, after Levenberg and Marquardt."""

    def __init__(self, first: Surrogate, newton: bool) -> None:
        self.best, self._gram, self._newton = first, first.total.gram, newton
        self._damping, self._reach, self._ridge = 0.0, math.inf, _FIRST_RIDGE
        self._retreated = False

    @property
    def _lost(self) -> bool:
        """From a point far worse than no model at all, Newton's method would crawl."""
        poor = self.best.total.deviance > 2 * self.best.fit.level_deviance
        return not self.best.valid or (poor and self._ridge < _GROWTH)

    def next_point(self) -> Floats:
        self._retreated = self._lost
        if self._retreated:
            return self._retreat()
        while (target := self._aim()) is None and self._damping < 1e6:
            self._damp()
        step = np.zeros_like(self.best.point) if target is None else target - self.best.point
        if self._reach < math.inf and (length := self._length(step)) > self._reach:
            step *= self._reach / length
        return self.best.point + step

    def update(self, expansion: Expansion) -> None:
        best, total = self.best, expansion.total
        if not best.valid or total.deviance <= best.total.deviance * (1 + 1e-12):
            self.best = Surrogate(best.fit, expansion, best.aliased)
            self._damping /= _GROWTH if self._damping > _LEAST_DAMPING else math.inf
            self._reach *= 4
        elif not self._retreated:
            self._reach = self._length(expansion.point - best.point) / 2
            if not total.outside:  # at the link's bound, the direction was not at fault
                self._damp()

    def _damp(self) -> None:
        self._damping = _GROWTH * max(self._damping, _LEAST_DAMPING)

    def _retreat(self) -> Floats:
        """The pilot's fit, pulled toward a constant mean: harder each time."""
        fit, ridge = self.best.fit, self._ridge
        self._ridge *= _GROWTH
        wanted = Wanted.information(fit.rows.family)

        def objective(point: Floats) -> Sums:
            return self._penalised(fit.rows.sums(point, wanted), point - fit.level, ridge)

        return maximise(objective, fit.space, fit.level, fit.rows.pooled.census.rows).point

    @cached_property
    def _metric(self) -> Floats:
        """The information at a constant mean, which unlike that at a bad point is nowhere flat."""
        fit = self.best.fit
        weights = fit.rows.each(lambda block: block.terms(fit.level).expected)
        if len(self._gram):  # it covers the columns that the pilot lacks
            return self._gram * float(weights.sum() / fit.rows.pooled.census.rows)
        return fit.rows.gram(weights)

    def _length(self, step: Floats) -> float:
        return math.sqrt(max(float(step @ self._metric @ step), 0))

    def _aim(self) -> Floats | None:
        best, space = self.best, self.best.space
        if not best.separation.proven:  # following it is the only way to find out
            space = best.fit.submodel.space.holding(best.aliased.columns, best.point)
        if self._newton:
            sums = self._penalised(best.total, np.zeros_like(best.point), self._damping)
            step = newton_step(space, sums.score, sums.observed, sums.expected)
            return None if step is None else best.point + step

        def objective(point: Floats) -> Sums:
            return self._penalised(best.sums(point), point - best.point, self._damping)

        if space is best.space and not self._damping:
            found = best.maximum
        else:
            found = maximise(objective, space, best.point, best.fit.rows.pooled.census.rows)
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
    setup: ModelSetup,
    first: Sequence[Surrogate],
    rounds: int,
    newton: bool,
    is_exact: Callable[[Surrogate, bool], bool],
) -> list[Surrogate]:
    """Use at most `rounds` more. With `newton`, take plain Newton steps that ignore the pilot."""
    tracks = pending = [_Track(surrogate, newton) for surrogate in first]
    for _ in range(rounds):
        pending = [
            track
            for track in pending
            if np.isfinite(track.best.fit.deviance) and not is_exact(track.best, newton)
        ]
        if not pending:
            break
        points = [(track.best.fit, track.next_point()) for track in pending]
        for track, expansion in zip(pending, setup.compute_derivatives(points, False), strict=True):
            track.update(expansion)
    return [track.best for track in tracks]
