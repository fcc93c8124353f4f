"""Maxima on the bound of a link, as when a Poisson mean under the identity link is zero.

Newton's step gives way to the best one, under its own quadratic, that keeps each known row's mean
valid. So the search slides along the bound, where shortening the step would only jam it there.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pilotglm.estimation.samples.sample import SampleRows
from pilotglm_common.kernel.newton import first_factor, maximise
from pilotglm_common.kernel.rows import row_terms
from pilotglm_common.kernel.sums import Sums
from pilotglm_common.model.families import Family
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.bordered import Symmetric
from pilotglm_common.numerics.linalg import Cholesky, least_distance

# "On the bound" is this share of a typical slack inside it, so that rounding takes no row across.
_LEAST_SLACK = 1e-10
_SLACK_KEPT = 0.1  # by any step but the last, since the quadratic may be wrong so near the bound
_SLACK_REGAINED = 1e-3  # of a typical slack, at most, by a row that starts beyond the bound
_RIDGE = 1e-6  # a likelihood can be linear all the way to the bound
_ROWS_AT_ONCE, _PASSES = 64, 200
Objective = Callable[[Floats], Sums]
Excess = Callable[[Floats, Floats], Floats]  # how far rows of these slacks overshoot by these moves


@functools.cache
def steepness(family: Family) -> float:
    """The power of one over the slack by which a row's information grows toward the bound.

    If it grows at all, a predictor on the bound has no variance.
    """
    low, high = family.eta_range
    slacks = np.array([1e-8, 1e-12])
    eta = low + slacks if math.isfinite(low) else high - slacks
    near, nearer = row_terms(family, eta, np.ones(2), None).expected
    return round(math.log10(nearer / near) / 4, 2)


def _least_slack(family: Family) -> float:
    """Rows with a response of zero can crowd the bound, and must leave the others some digits."""
    return float(_LEAST_SLACK ** (1 / max(steepness(family) if family.edges else 1, 1)))


class Constraints(NamedTuple):
    """The rows that any step so far has run into, as linear inequalities on the coefficients.

    Later samples may lack those rows, so a search returns them for the next one.
    """

    inside: Floats  # coefficients that are well within the bound
    normals: Floats
    offsets: Floats

    @classmethod
    def around(cls, inside: Floats) -> "Constraints":
        return cls(inside, np.zeros((0, len(inside))), np.zeros(0))

    def slack(self, point: Floats) -> Floats:
        return self.normals @ point + self.offsets

    def with_rows(
        self, rows: SampleRows, point: Floats, step: Floats, excess: Excess
    ) -> "Constraints":
        """Adds the rows that the step takes furthest past the bound."""
        found, moves = self, rows.times(step)
        for sign, slack in rows.family.slacks(rows.eta(point)).items():
            crossing = np.flatnonzero((own := excess(slack, sign * moves)) > 0)
            if len(chosen := crossing[np.unique(-own[crossing], True)[1][:_ROWS_AT_ONCE]]):
                normals = sign * rows.matrix_rows(chosen)
                offsets = np.append(found.offsets, slack[chosen] - normals @ point)
                found = Constraints(self.inside, np.vstack([found.normals, normals]), offsets)
        return found


class Maximum(NamedTuple):
    """Where a search ended, and whether that is a maximum."""

    point: Floats
    deviance: float
    converged: bool
    tight: Floats = np.zeros((0, 0))  # rows of the model matrix that press against the link's bound
    constraints: Constraints | None = None  # if there is a bound: those known after the search


def maximise_within(
    f: Objective, rows: SampleRows, known: Constraints, space: Subspace, start: Floats, **how: Any
) -> Maximum:
    """Newton's `maximise` with those options, keeping every known row's mean valid."""
    search = partial(
        maximise, f, space, start, rows.census.rows, is_concave=rows.family.is_concave, **how
    )
    if not rows.family.is_bounded:
        return Maximum(*search())
    found = search(confine=(confine := Confinement(rows, known, space)))
    return Maximum(*found, confine.tight if found.converged else confine.tight[:0], confine.known)


class Confinement:
    """Keeps the steps of one search within the bound, and notes the rows that they run into."""

    def __init__(self, rows: SampleRows, known: Constraints, space: Subspace) -> None:
        self._rows, self.known, self._space = rows, known, space
        self.tight = known.normals[:0]  # the rows that held back the latest step

    def __call__(self, point: Floats, sums: Sums, step: Floats, last: bool) -> Floats:
        factor = functools.cache(lambda: self._factor(sums))

        def best_step(least_moves: Floats) -> Floats | None:
            own = factor()
            return None if own is None else self._best_step(own, sums.score, least_moves)

        return self.confined(point, step, last, best_step)

    def confined(
        self, point: Floats, step: Floats, last: bool, best_step: Callable[[Floats], Floats | None]
    ) -> Floats:
        """`best_step` takes the least that each constraint's row may move."""
        rows, is_first, self.tight = self._rows, True, self.tight[:0]
        least, back = _least_slack(rows.family) * self._typical, _SLACK_REGAINED * self._typical

        def goal(slack: Floats) -> Floats:
            kept = np.where(slack > 0, (not last) * _SLACK_KEPT * slack, np.minimum(-slack, back))
            return np.asarray(np.maximum(kept, least))

        def excess(slack: Floats, move: Floats) -> Floats:
            """Half the goal will do, so that a twin of a known row is not added too."""
            return np.asarray(np.minimum(goal(slack), np.abs(slack)) / 2 - slack - move)

        for _ in range(_PASSES):
            if excess(self.known.slack(point), self.known.normals @ step).max(initial=0) <= 0:
                if (more := self.known.with_rows(rows, point, step, excess)) is self.known:
                    break
                self.known = more
            elif not is_first:  # no step satisfies the constraints
                break
            slack = self.known.slack(point)
            if (found := best_step(goal(slack) - slack)) is None:
                break
            step, is_first = found, False
        return step

    def nearest_within(self, point: Floats, sums: Sums) -> Floats:
        """The valid point nearest to an invalid one, in the metric of the information."""
        still = np.zeros(len(point))
        return point + self(point, replace(sums, score=still, observed=sums.expected), still, False)

    @functools.cached_property
    def _typical(self) -> float:
        """The distance from the bound at a constant mean, rounded so that samples agree."""
        eta = np.median(self._rows.eta(self.known.inside), keepdims=True)
        slack = np.abs([*self._rows.family.slacks(eta).values()]).min()
        return math.ldexp(1, math.frexp(slack)[1])

    @functools.cached_property
    def ridge(self) -> Symmetric:
        return self._rows.gram(_RIDGE * self._rows.at(self.known.inside).expected)

    def _factor(self, sums: Sums) -> Cholesky | None:
        tried = (sums.observed, sums.expected, self.ridge / _RIDGE)
        return first_factor(self._space, *(each + self.ridge for each in tried))

    def _best_step(self, factor: Cholesky, score: Floats, least_moves: Floats) -> Floats:
        step, active = step_within(factor, self._space, score, self.known.normals, least_moves)
        self.tight = self.known.normals[active]
        return step


def step_within(
    factor: Cholesky, space: Subspace, score: Floats, normals: Floats, least_moves: Floats
) -> tuple[Floats, Indices]:
    """The best step under a quadratic that moves each of the `normals` by at least so much, and
    which of them hold it back. Whitened, it is a polyhedron's nearest point to Newton's step."""
    free = space.vector(normals.T)
    whitened, newton = factor.whiten(free), factor.whiten(space.vector(score))
    active, _ = least_distance(whitened, least_moves - newton @ whitened)
    step, lengths = factor.unwhiten(newton), np.linalg.norm(whitened[:, active], axis=0)
    # Most of Newton's step cancels, so it takes a second pass to land on the bound.
    for _ in range(2 if len(active) else 0):
        left = (least_moves[active] - step @ free[:, active]) / lengths
        step += factor.unwhiten(
            np.linalg.lstsq((whitened[:, active] / lengths).T, left, rcond=None)[0]
        )
    return space.direction(step), active
