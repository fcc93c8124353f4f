"""The maximum of a surrogate over one submodel, by Newton's method: the corrected estimator."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pilotglm.estimation.approximations.expansion import Expansion
from pilotglm.estimation.approximations.surrogate import Start, Surrogate
from pilotglm.estimation.setup.submodel import Submodel
from pilotglm.estimation.solvers.bounds import (
    Confinement,
    Constraints,
    Maximum,
    Objective,
    maximise_within,
)
from pilotglm.estimation.solvers.flat_directions import WayOff, flat_directions, way_off
from pilotglm.estimation.solvers.pilot import PilotFit
from pilotglm.estimation.solvers.separation import Separation, find_separation, proposed_directions
from pilotglm.estimation.solvers.smoothness import Quadratic
from pilotglm.estimation.solvers.solution import Solution
from pilotglm_common.kernel.newton import newton_step
from pilotglm_common.kernel.rows import beyond_bounds
from pilotglm_common.kernel.sums import Sums
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.bordered import Symmetric
from pilotglm_common.numerics.directions import Directions

_WAY_TO_LEVEL = (0, *4.0 ** np.arange(-10, 0), 0.5, 0.75, 1)


@dataclass(frozen=True, eq=False)
class SurrogateMaximum(Solution):
    """The maximum of a surrogate that has sampled rows, over one submodel."""

    fit: PilotFit  # it proposes directions of separation, and has the constraints known so far
    begins_at: Floats | None = None  # where the submodel does not hold the point of expansion

    @classmethod
    def of(
        cls, fit: PilotFit, expansion: Expansion, aliased: Directions | None = None
    ) -> "SurrogateMaximum":
        """Aliasing is decided once, from X'X, which is asked for if the pilot is short of rank."""
        space, surrogate = (
            fit.submodel.space,
            Surrogate.of(fit.rows, expansion).under(fit.submodel.shape.ridge),
        )
        if aliased is None:
            none = Directions.none(len(space.origin))
            gram = expansion.total.gram
            aliased = space.dependent(fit.submodel.identifying(gram)) if len(gram) else none
        if surrogate.apart is not None and surrogate.is_complete:
            space = space.holding(aliased.columns, surrogate.point)
            surrogate = replace(surrogate, inside=_nearest_inside(surrogate, fit, space))
        return cls(surrogate, fit.submodel, aliased, fit)

    @cached_property
    def start(self) -> Start:
        point = self.begins_at
        if len(self.submodel.shape.binding) and self.surrogate.valid:
            own, sums = self.surrogate.start
            point = nearest_in(self.submodel.holding(self.aliased.columns, own), own, sums.expected)
        return self.surrogate.start if point is None else Start(point, self.surrogate.sums(point))

    def under(self, submodel: Submodel) -> "SurrogateMaximum":
        return replace(super().under(submodel), fit=replace(self.fit, submodel=submodel))

    def quadratic(self) -> Quadratic:
        """At the point of expansion, if the sample has carried the information too far to trust."""
        point, bare = self.maximum.point, self.surrogate.under(None)
        sums, before = bare.sums(point), bare.start
        is_kept = sums.expected.diagonal() > -1e-9 * before.sums.expected.diagonal() - 1e-300
        if not (self.maximum.converged and is_kept.all()):
            point, sums = before
        return Quadratic(
            point, sums, self.submodel.space.holding(self.aliased.columns, point), bare
        )

    @property
    def valid(self) -> bool:
        return self.surrogate.is_complete and math.isfinite(self.start.sums.deviance)

    @cached_property
    def one_step(self) -> Floats:
        point, sums = self.start
        step = newton_step(self._searched, sums.score, sums.expected)
        return point if step is None else point + step

    @cached_property
    def maximum(self) -> Maximum:
        """If the search fails, this is the better of the start and one step from it."""
        surrogate, (start, at_start) = self.surrogate, self.start
        if self.family.is_quadratic:
            return Maximum(self.one_step, surrogate.deviance(self.one_step), True)
        best = self.maximise(surrogate.sums, self._searched, start, at_start=at_start)
        if best.converged or surrogate.rows.is_whole:
            return best
        if (deviance := surrogate.deviance(self.one_step)) <= at_start.deviance:
            return best._replace(point=self.one_step, deviance=deviance)
        return best._replace(point=start, deviance=at_start.deviance)

    @property
    def constraints(self) -> Constraints:
        """The constraints that are known once the maximum has been sought."""
        return (self.valid and self.maximum.constraints) or self.fit.constraints

    @cached_property
    def separation(self) -> Separation:
        """The directions that the pilot foresaw, and any that the search ran off along."""
        surrogate, may_be = self.surrogate, self.family.limits_at_infinity
        if not self.family.is_glm:
            point = self.maximum.point
            flat = flat_directions(surrogate.rows, self._searched, point, self.sums_at(point))
            return self._foreseen.joined(flat) if len(flat.columns) else self._foreseen
        if surrogate.expansion.second is None or not may_be or self.fit.is_constant:
            return self._foreseen
        late = proposed_directions(surrogate.rows, self._searched, self.remainders.after)
        if not len(late.one_way):
            return self._foreseen
        return self._foreseen.joined(late.accepting(late.flat(surrogate.sums(self.maximum.point))))

    @cached_property
    def space(self) -> Subspace:
        if self.separation is self._foreseen:
            return self._searched
        return self.submodel.holding(self.held, self.maximum.point)

    @cached_property
    def way_off(self) -> WayOff | None:
        """With several predictors, if the estimate is on a flat stretch that is no maximum."""
        if self.family.is_glm or self.separation.proven:
            return None
        point = self.maximum.point
        space = self.submodel.holding(self.aliased.columns, point)
        return way_off(
            self.remainders, space, self.separation.directions, self.sums_at(point).score
        )

    def sums_at(self, estimate: Floats) -> Sums:
        is_known = estimate is self.maximum.point
        return self._at_maximum if is_known else self.surrogate.sums(estimate, with_meat=True)

    def release_rows(self) -> None:
        vars(self).pop("_at_maximum", None)
        super().release_rows()

    @cached_property
    def _at_maximum(self) -> Sums:
        return self.surrogate.sums(self.maximum.point, with_meat=True)

    def maximise(self, objective: Objective, space: Subspace, start: Floats, **how: Any) -> Maximum:
        """Maximises the surrogate, or a function like it, within the known constraints."""
        search = objective, self.surrogate.rows, self.fit.constraints, space, start
        return maximise_within(*search, fallback=self.start.sums.expected, **how)

    @cached_property
    def _foreseen(self) -> Separation:
        if not self.family.is_glm:
            space = self.submodel.holding(self.aliased.columns, self.start.point)
            return flat_directions(self.surrogate.rows, space, *self.start)
        return find_separation(self.fit, *self.start, self.surrogate.expansion.second is not None)

    @cached_property
    def _searched(self) -> Subspace:
        held = np.append(self.aliased.columns, self._foreseen.columns)
        return self.submodel.holding(held, self.start.point)


def _nearest_inside(surrogate: Surrogate, fit: PilotFit, space: Subspace) -> Floats:
    """A point near that of expansion, toward a constant mean, at which no row is set apart."""
    rows, point, level = surrogate.rows, surrogate.point, fit.level
    if beyond_bounds(rows.family, surrogate.before.eta) is not None:
        confinement = Confinement(rows, fit.constraints, space)
        point = confinement.nearest_within(point, surrogate.total)
    way = (point + share * (level - point) for share in _WAY_TO_LEVEL)
    return next((each for each in way if not surrogate.apart_at(each).any()), level)


def nearest_in(
    space: Subspace, point: Floats, information: Symmetric, score: Floats | float = 0.0
) -> Floats | None:
    """The maximum in that space of the quadratic about a point: with no score, the nearest."""
    start = space.point(point[space.free])
    step = newton_step(space, score + information @ (point - start), information)
    return None if step is None else start + step
