"""Maxima on the bound of a link, as when a Poisson mean under the identity link is zero.

Newton's step gives way to the best one, under its own quadratic, that keeps each known row's mean
valid. So the search slides along the bound, where shortening the step would only jam it there.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from pilotglm.estimation.samples.sample import SampleRows
from pilotglm_common.kernel.newton import Maximum, first_factor, maximise
from pilotglm_common.kernel.rows import row_terms
from pilotglm_common.kernel.sums import Sums
from pilotglm_common.model.families import Family
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.bordered import Symmetric
from pilotglm_common.numerics.linalg import Cholesky

# "On the bound" is this share of a typical slack inside it, so that rounding takes no row across.
_LEAST_SLACK = 1e-10
_SLACK_KEPT = 0.1  # by any step but the last, since the quadratic may be wrong so near the bound
_SLACK_REGAINED = 1e-3  # of a typical slack, at most, by a row that starts beyond the bound
_RIDGE = 1e-6  # a likelihood can be linear all the way to the bound
_ROWS_AT_ONCE, _PASSES = 64, 200
_PATIENCE = 2  # the first steps to cross the bound are only cut short, which is mostly enough


def sides(family: Family) -> Iterator[tuple[float, float]]:
    """Each sign and bound. A row's slack is sign x (eta - bound)."""
    return ((s, x) for s, x in zip((1.0, -1.0), family.eta_range, strict=True) if math.isfinite(x))


@functools.cache
def steepness(family: Family) -> float:
    """The power of one over the slack by which a row's information grows toward the bound.

    If it grows at all, a predictor on the bound has no variance.
    """
    sign, bound = next(sides(family))
    eta = bound + sign * np.array([1e-8, 1e-12])
    near, nearer = row_terms(family, eta, np.ones(2), None).expected
    return round(math.log10(nearer / near) / 4, 2)


def _least_slack(family: Family) -> float:
    """Rows with a response of zero can crowd the bound, and must leave the others some digits."""
    crowding = steepness(family) if family.edges else 1
    return float(_LEAST_SLACK ** (1 / max(crowding, 1)))


class Constraints:
    """The rows of any sample so far that a step has run into. Later samples may lack them."""

    def __init__(self, size: int) -> None:
        self.normals, self.offsets = np.zeros((0, size)), np.zeros(0)

    def slack(self, point: Floats) -> Floats:
        return self.normals @ point + self.offsets

    def admit(
        self, rows: SampleRows, point: Floats, sign: float, slack: Floats, excess: Floats
    ) -> int:
        """Takes the rows of most `excess`, one of each value, and returns their number."""
        crossing = np.flatnonzero(excess > 0)
        chosen: Indices = crossing[np.unique(-excess[crossing], True)[1][:_ROWS_AT_ONCE]]
        if len(chosen):
            normals = sign * rows.matrix_rows(chosen)
            self.normals = np.vstack([self.normals, normals])
            self.offsets = np.append(self.offsets, slack[chosen] - normals @ point)
        return len(chosen)

    def admit_beyond(self, rows: SampleRows, point: Floats) -> None:
        for sign, bound in sides(rows.family):
            slack = sign * (rows.eta(point) - bound)
            self.admit(rows, point, sign, slack, -slack)


def maximise_within(
    objective: Callable[[Floats], Sums],
    rows: SampleRows,
    fence: Constraints,
    level: Floats,
    space: Subspace,
    start: Floats,
    at_start: Sums | None = None,
    fallback: Symmetric | None = None,
    roughly: bool = False,
) -> Maximum:
    """`maximise`, keeping the sample's rows and the fence's valid. `level` is well inside."""
    confinement = Confinement(rows, fence, level, space) if rows.family.is_bounded else None
    found = maximise(
        objective, space, start, rows.census.rows, at_start, fallback, confinement, roughly
    )
    return found._replace(tight=confinement.tight) if confinement and found.converged else found


class Confinement:
    def __init__(
        self,
        rows: SampleRows,
        fence: Constraints,
        level: Floats,
        space: Subspace,
        patience: int = _PATIENCE,
    ) -> None:
        self._rows, self._fence, self._level, self._space = rows, fence, level, space
        self._patience = 0 if len(fence.offsets) else patience
        self.tight = np.zeros((0, len(level)))  # the rows that held back the latest step

    def __call__(self, point: Floats, sums: Sums, step: Floats, last: bool) -> Floats:
        factor = functools.cache(lambda: self._factor(sums))

        def best_step(least_moves: Floats) -> Floats | None:
            own = factor()
            return None if own is None else self._best_step(own, sums.score, least_moves)

        return self.confined(point, step, last, best_step)

    def confined(
        self, point: Floats, step: Floats, last: bool, best_step: Callable[[Floats], Floats | None]
    ) -> Floats:
        """`best_step` takes the least that each of the fence's rows may move."""
        rows, fence, is_first = self._rows, self._fence, True
        eta, self.tight = rows.eta(point), self.tight[:0]
        slacks = {sign: sign * (eta - bound) for sign, bound in sides(rows.family)}
        least, back = _least_slack(rows.family) * self._typical, _SLACK_REGAINED * self._typical

        def goal(slack: Floats) -> Floats:
            kept = np.where(slack > 0, (not last) * _SLACK_KEPT * slack, np.minimum(-slack, back))
            return np.asarray(np.maximum(kept, least))

        def excess(slack: Floats, move: Floats) -> Floats:
            """Half the goal will do, so that a twin of a row in the fence is not added too."""
            return np.asarray(np.minimum(goal(slack), np.abs(slack)) / 2 - slack - move)

        if self._patience and not last:
            move = rows.times(step)
            self._patience -= any((excess(x, sign * move) > 0).any() for sign, x in slacks.items())
            return step
        for _ in range(_PASSES):
            fenced = excess(fence.slack(point), fence.normals @ step).max(initial=0) <= 0
            move = rows.times(step)
            if fenced and not sum(
                fence.admit(rows, point, sign, slack, excess(slack, sign * move))
                for sign, slack in slacks.items()
            ):
                break
            if not (fenced or is_first):  # no step satisfies the fence
                break
            slack = fence.slack(point)
            if (found := best_step(goal(slack) - slack)) is None:
                break
            step, is_first = found, False
        return step

    def nearest_within(self, point: Floats, sums: Sums) -> Floats:
        """To a point that gives some rows no valid mean, in the metric of the information."""
        self._patience, still = 0, np.zeros(len(point))
        return point + self(point, replace(sums, score=still, observed=sums.expected), still, False)

    @functools.cached_property
    def _typical(self) -> float:
        """The slack at a constant mean, rounded so that every sample and round mostly agrees."""
        eta = float(np.median(self._rows.eta(self._level)))
        slack = min(abs(eta - bound) for _, bound in sides(self._rows.family))
        return math.ldexp(1, math.frexp(slack)[1])

    @functools.cached_property
    def ridge(self) -> Symmetric:
        return self._rows.gram(_RIDGE * self._rows.at(self._level).expected)

    def _factor(self, sums: Sums) -> Cholesky | None:
        tried = (sums.observed, sums.expected, self.ridge / _RIDGE)
        return first_factor(self._space, *(each + self.ridge for each in tried))

    def _best_step(self, factor: Cholesky, score: Floats, least_moves: Floats) -> Floats:
        """Whitened, this is the point of a polyhedron nearest to Newton's step.

        Lawson and Hanson's least distance programming finds it by non-negative least squares.
        """
        from scipy.optimize import nnls

        space = self._space
        free = space.vector(self._fence.normals.T)
        normals, newton = factor.whiten(free), factor.whiten(space.vector(score))
        lengths = np.linalg.norm(normals, axis=0)
        lengths[lengths == 0] = math.inf  # no free coefficient moves such a row
        normals /= lengths
        short = least_moves / lengths - newton @ normals
        active = np.zeros(0, np.int64)
        if (most := short.max()) > 0:
            system = np.vstack([normals, np.maximum(short / most, -1e8)])
            target = np.eye(1, len(system), len(system) - 1)[0]
            with contextlib.suppress(RuntimeError, ValueError):  # the step is then only cut short
                active = np.flatnonzero(nnls(system, target, maxiter=30 * len(short))[0])
        self.tight, step = self._fence.normals[active], factor.unwhiten(newton)
        # Most of Newton's step cancels, so it takes a second pass to land on the bound.
        for _ in range(2 if len(active) else 0):
            left = (least_moves[active] - step @ free[:, active]) / lengths[active]
            step = step + factor.unwhiten(
                np.linalg.lstsq(normals[:, active].T, left, rcond=None)[0]
            )
        return space.direction(step)
