"""Rounds past the second: expand again at each estimate, until it no longer moves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pilotglm.estimation.accuracy import is_exact
from pilotglm.estimation.study import Study
from pilotglm.estimation.surrogate import Expansion, Surrogate
from pilotglm_common.arrays import Floats
from pilotglm_common.kernel.sums import Sums, Wanted
from pilotglm_common.newton import maximise, newton_step


@dataclass
class _Track:
    """One submodel's best expansion so far, and where it means to go next."""

    best: Surrogate
    newton: bool
    target: Floats | None = None

    def next_point(self) -> Floats:
        if self.target is None:
            self.target = self._aim()
        return self.target

    def update(self, expansion: Expansion) -> None:
        best, deviance = self.best, expansion.total.deviance
        if not best.valid or deviance <= best.total.deviance * (1 + 1e-12):
            self.best, self.target = Surrogate(best.fit, expansion, best.aliased), None
        else:
            cut = 2 if deviance < 2 * best.total.deviance or expansion.total.outside else 8
            self.target = best.point + (expansion.point - best.point) / cut

    def _aim(self) -> Floats:
        best = self.best
        if not best.valid:  # retreat toward a constant mean
            return best.point + (best.fit.level - best.point) / 4
        space, total = best.space, best.total
        if not best.separation.proven:  # following it is the only way to find out
            space = best.fit.submodel.space.holding(best.aliased.columns, best.point)
        if self.newton:
            step = newton_step(space, total.score, total.observed, total.expected)
            return best.point if step is None else best.point + step
        if space is best.space and best.maximum.converged:
            return best.maximum.point
        rows = best.fit.rows.survey.census.rows
        return maximise(self._cautious, space, best.point, rows).point

    def _cautious(self, point: Floats) -> Sums:
        """A concave surrogate for when the usual one has no maximum: the pilot, tilted to the true
        gradient, with the whole information added to its curvature."""
        best = self.best
        now = best.fit.rows.sums(point, Wanted.information(best.fit.rows.family))
        step, tilt = point - best.point, best.total.score - best.pilot.score
        bent = best.total.expected @ step
        return replace(
            now,
            deviance=now.deviance + float(step @ (bent - 2 * tilt)),
            score=now.score + tilt - bent,
            observed=now.observed + best.total.expected,
            expected=now.expected + best.total.expected,
        )


def refine(study: Study, first: Sequence[Surrogate], rounds: int, newton: bool) -> list[Surrogate]:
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
        for track, expansion in zip(pending, study.compute_derivatives(points, False), strict=True):
            track.update(expansion)
    return [track.best for track in tracks]
