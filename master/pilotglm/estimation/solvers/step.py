"""One step from a point at which all rows were summed, and how far it may fall short."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pilotglm.estimation.approximations.expansion import Expansion
from pilotglm.estimation.approximations.third_derivatives import ThirdDerivatives
from pilotglm.estimation.setup.submodel import Submodel
from pilotglm.estimation.solvers.separation import can_separate
from pilotglm_common.kernel.newton import first_factor
from pilotglm_common.kernel.sums import Sums
from pilotglm_common.model.census import Census
from pilotglm_common.model.families import Family
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.dependence import dependence
from pilotglm_common.numerics.directions import Directions
from pilotglm_common.numerics.linalg import Cholesky

_GONE = 1e-13  # of a column's information at the shards' own fits
FLAT = 1e-3  # in rows' worth of deviance
_LEAST_BINOMIAL_RATE = 0.5
_DIRECTIONS = 8


@dataclass(frozen=True, eq=False)
class Ground:
    """What every step under one submodel shares. Vectors are in its own columns."""

    submodel: Submodel
    family: Family
    census: Census
    aliased: Indices
    sizes: Floats  # the diagonal of the information at the shards' own fits
    weight: float  # and a constant's


class Earlier(NamedTuple):
    """Of the move that led to a point: from the last one, or from the shards' own fits."""

    times: Callable[[Floats], Floats]  # the information before it, times a vector
    travelled: Callable[[Floats], float]  # its squared length along a direction
    observed: Callable[[Floats], Floats]  # as `times`; it moves even where the expected cannot


class Change(NamedTuple):
    """Of the rows' information over the step, relative."""

    typical: float  # among the rows that the step moves
    worst: float  # of any level's, or any few rows'
    unseen: float  # as `typical`, to judge by how the step before changed it


@dataclass(frozen=True, eq=False)
class NewtonStep:
    ground: Ground
    expansion: Expansion
    earlier: Earlier
    carried: float = 0.0  # the relative change in it that a new theta makes

    @property
    def point(self) -> Floats:
        return self.expansion.point

    @property
    def sums(self) -> Sums:
        return self.expansion.total

    @cached_property
    def unit(self) -> float:
        """One row's worth of deviance."""
        census = self.ground.census
        return (abs(self.sums.deviance) + 1e-3 * min(census.weight, census.rows)) / census.rows

    @cached_property
    def separated(self) -> Directions:
        """Those in which no row has any information or score left."""
        ground, sums, size = self.ground, self.sums, len(self.point)
        if not (size and can_separate(ground.family)):
            return Directions.none(size)
        space = ground.submodel.space.holding(ground.aliased, self.point)
        gone = space.free[sums.expected.diagonal()[space.free] <= _GONE * ground.sizes[space.free]]
        is_lone, space = (
            np.isin(gone, ground.submodel.design.large),
            space.holding(gone, self.point),
        )
        axes = np.zeros((size, np.count_nonzero(~is_lone)))
        axes[gone[~is_lone], np.arange(axes.shape[1])] = 1
        found = dependence(space.matrix(sums.expected)).renumbered(space.free, space.direction)
        found = found.joined(
            Directions(np.append(gone[~is_lone], gone[is_lone]), axes, np.ones(is_lone.sum()))
        )
        moves = np.sqrt(ground.sizes @ np.square(found.vectors) / ground.weight)
        found = found._replace(vectors=found.vectors / np.where(moves > 0, moves, 1))
        return found.chosen(np.abs(found.slopes(sums.score)) < FLAT * self.unit)

    @cached_property
    def space(self) -> Subspace:
        held = np.append(self.ground.aliased, self.separated.columns)
        return self.ground.submodel.space.holding(held, self.point)

    @cached_property
    def factor(self) -> Cholesky | None:
        if not len(self.point):
            return None
        return first_factor(self.space, self.sums.observed, self.sums.expected)

    @property
    def is_stuck(self) -> bool:
        return bool(len(self.point)) and (self.factor is None or not math.isfinite(self.length))

    @cached_property
    def newton(self) -> Floats:
        return self._solved(self.sums.score)

    @cached_property
    def length(self) -> float:
        """Of Newton's step, in standard errors at unit dispersion."""
        return self._length(self.newton)

    @cached_property
    def moves(self) -> ThirdDerivatives:
        return ThirdDerivatives(self.ground.submodel.design, self.sums)

    @cached_property
    def correction(self) -> Floats:
        """For the bend that the sums show, as in Chebyshev's method; none after a long step."""
        found = -self._solved(self.moves.bend(self.newton)) if self.length else self.newton
        return found if self._length(found) < self.length / 2 else np.zeros(len(found))

    @cached_property
    def estimate(self) -> Floats:
        return self.point + np.nan_to_num(self.newton + self.correction, posinf=0, neginf=0)

    @cached_property
    def deviance(self) -> float:
        gain = float(self.sums.score @ (self.newton + 2 / 3 * self.correction))
        return max(self.sums.deviance - gain, 0.0) if math.isfinite(gain) else self.sums.deviance

    def _next_changes(self, last_change: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        """Splits the step among directions, by Lanczos' method on the last change in information.

        Returns the relative change that each may have now, and the step's length along it.
        """
        information, basis, vector = self.sums.expected, list[Floats](), self.newton
        gaps = []
        for _ in range(_DIRECTIONS):
            whole = self._length(vector)
            for each in basis * 2:
                vector = vector - each * (each @ information @ vector)
            if not (length := self._length(vector)) > 1e-6 * whole:
                break
            basis.append(vector := vector / length)
            gaps.append(last_change(vector))
            vector = self._solved(gaps[-1])
        changes, directions = np.linalg.eigh(np.nan_to_num(np.array(basis) @ np.array(gaps).T))
        changes, lengths = np.abs(changes), self.length * np.abs(directions[0])
        # Newton's method halves the square of a change. But where rows moved both ways, their
        # changes cancelled, and only the ratio of the two steps shows how far they went.
        travelled = np.array([self.earlier.travelled(x) for x in directions.T @ np.array(basis)])
        return np.fmax(changes**2 / 2, np.fmin(changes, 2 * lengths**2 / travelled)), lengths

    @cached_property
    @np.errstate(all="ignore")
    def change(self) -> Change:
        family, step, length = self.ground.family, self.newton, self.length
        if self.is_stuck:
            return Change(math.inf, math.inf, math.inf)
        if family.is_quadratic or not length:
            return Change(self.carried, self.carried, 0.0)
        bent = self.sums.slope @ step
        rate = math.sqrt(max(float(bent @ self._solved(bent)), 0)) / length
        # A binomial's rows on the two sides of a half have slopes that cancel.
        rate = max(rate, _LEAST_BINOMIAL_RATE * family.predicts_probabilities)
        typical = worst = rate * length / math.sqrt(self.moves.weight or self.ground.weight)
        for weights, moves, rates in self.moves.levels(step):
            changes = np.abs(moves) * np.maximum(np.abs(rates), rate)
            worst = max(worst, float(changes.max()))
            typical = max(typical, math.sqrt(weights @ np.square(moves * changes)) / length)
        sums, before = self.sums, self.earlier
        found = [self._next_changes(lambda x: sums.expected @ x - before.times(x))]
        if not family.is_canonical:
            found.append(self._next_changes(lambda x: sums.observed @ x - before.observed(x)))
        changes, lengths = max(found, key=lambda pair: float(np.linalg.norm(pair[0] * pair[1])))
        unseen = float(np.linalg.norm(changes * lengths)) / length
        unseen = min(unseen, length / math.sqrt(FLAT * self.unit))
        worst = max(worst, float(np.minimum(changes, lengths / math.sqrt(self.unit)).max()))
        return Change(typical + self.carried, worst + self.carried, unseen)

    def _solved(self, score: Floats) -> Floats:
        if self.factor is None:
            return np.zeros(len(score))
        with np.errstate(all="ignore"):
            return self.space.direction(self.factor.solve(self.space.vector(score)))

    def _length(self, step: Floats) -> float:
        with np.errstate(all="ignore"):
            return math.sqrt(abs(float(step @ self.sums.expected @ step))) if len(step) else 0.0
