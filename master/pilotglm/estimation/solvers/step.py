"""The estimate where no rows may be sent: one step on the sums, and how far it may fall short."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pilotglm.estimation.approximations.remainders import Remainders
from pilotglm.estimation.approximations.theta_surface import alpha_of, mean_count
from pilotglm.estimation.approximations.third_derivatives import ThirdDerivatives
from pilotglm.estimation.setup.ridge import penalty_at
from pilotglm.estimation.solvers.bounds import Maximum
from pilotglm.estimation.solvers.separation import FLAT, Separation, one_rows_worth
from pilotglm.estimation.solvers.smoothness import Quadratic
from pilotglm.estimation.solvers.solution import Solution
from pilotglm_common.kernel.newton import first_factor
from pilotglm_common.kernel.sums import Sums
from pilotglm_common.model.likelihoods.constants import units_of
from pilotglm_common.model.likelihoods.likelihood import Likelihood
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.directions import Directions
from pilotglm_common.numerics.linalg import Cholesky, cholesky, made_positive

_GONE = 1e-13  # of a column's information at the sites' own fits
_NEARLY_GONE = 1e-8  # the same, where no count can start a separated column far out
_LEAST_BINOMIAL_RATE = 0.5
_RATE = 1.5  # of change in the information, for each unit that one of several predictors moves
_DIRECTIONS = 8


class SiteInformation(NamedTuple):
    """The information summed over the sites' own fits, by which a step knows what is small."""

    diagonal: Floats
    intercept: float


class LastMove(NamedTuple):
    """The move that led to a point: from the point before, or from the sites' own fits."""

    expected: Callable[[Floats], Floats]  # the expected information before it, times a vector
    observed: Callable[[Floats], Floats]  # likewise; it moves even where the expected cannot
    travelled: Callable[[Floats], float]  # its squared length along a direction


class Change(NamedTuple):
    """The relative change in the rows' information over a step."""

    typical: float  # among the rows that the step moves
    worst: float  # of any level's, or any few rows'
    unseen: float  # as `typical`, to judge by how the last move changed it


@dataclass(frozen=True, eq=False)
class NewtonStep(Solution):
    """Newton's step, corrected for the third derivatives that the sums show."""

    sites: SiteInformation
    last_move: LastMove
    is_blocked: bool = False  # an earlier step crossed the link's bound, so this one is not taken

    @property
    def point(self) -> Floats:
        return self.surrogate.point

    @property
    def sums(self) -> Sums:
        """With any penalty."""
        return self.surrogate.start.sums

    def quadratic(self) -> Quadratic:
        space = self.submodel.space.holding(self.aliased.columns, self.point)
        return Quadratic(self.point, self.surrogate.total, space, self.surrogate.under(None))

    @cached_property
    def jump(self) -> Floats:
        """The least step after which the binding constraints hold."""
        if not len(self.submodel.shape.binding):
            return np.zeros(len(self.point))
        found = self.space.point(self.point[self.space.free]) - self.point
        return found - self._solved(self.sums.observed @ found)

    @cached_property
    def newton(self) -> Floats:
        return self.jump + self._solved(self.sums.score)

    @property
    def one_step(self) -> Floats:
        return self.point + self.newton

    @cached_property
    def length(self) -> float:
        """The length of Newton's step, in standard errors at unit dispersion."""
        return self._length(self.newton)

    @cached_property
    def correction(self) -> Floats:
        """Chebyshev's correction for the third derivatives. A long step gets none."""
        found = -self._solved(self._third.bend(self.newton)) if self.length else self.newton
        return found if self._length(found) < self.length / 2 else np.zeros(len(found))

    @cached_property
    def whole(self) -> Maximum:
        """Where the step leads, whether or not it is taken."""
        sums, step = self.sums, np.nan_to_num(self.newton + self.correction, posinf=0, neginf=0)
        gain = float(sums.score @ (self.newton + 2 / 3 * self.correction))
        if self.jump.any():
            gain += float(self.jump @ (sums.score - sums.observed @ self.jump))
        least = self.family.least_deviance
        deviance = max(sums.deviance - gain, least) if math.isfinite(gain) else sums.deviance
        return Maximum(self.point + step, deviance, True)

    @property
    def maximum(self) -> Maximum:
        return Maximum(self.point, self.sums.deviance, True) if self.is_blocked else self.whole

    @cached_property
    def remainders(self) -> Remainders:
        """With no rows these are empty. Theta is profiled at their point, which is Newton's."""
        return Remainders(self.surrogate, self.one_step)

    @property
    def is_stuck(self) -> bool:
        return bool(len(self.point)) and (self._factor is None or not math.isfinite(self.length))

    @cached_property
    def pearson_drift(self) -> float:
        """The relative change in Pearson's statistic over the step, to first order."""
        if not (len(slope := self.sums.pearson_slope) and self.sums.pearson > 0):
            return 0.0
        change = slope @ (self.whole.point - self.point) + self.length**2
        return float(np.nan_to_num(change / self.sums.pearson, nan=math.inf))

    def sums_at(self, estimate: Floats) -> Sums:
        """Only the deviance and Pearson's statistic are carried from the point of expansion."""
        sums = self.sums
        after = self.whole.deviance - penalty_at(self.whole.point, self.surrogate.ridge)
        pearson = sums.pearson - (self.surrogate.total.deviance - after)
        if len(sums.pearson_slope):
            pearson = sums.pearson * math.exp(np.clip(self.pearson_drift, -1, 1))
        return replace(sums, deviance=self.maximum.deviance, pearson=pearson)

    @cached_property
    def separation(self) -> Separation:
        """The directions in which no row has any information or score left."""
        sizes, sums, size = self.sites.diagonal, self.sums, len(self.point)
        if not (size and self.family.may_separate):
            return Separation(Directions.none(size))
        space = self.submodel.space.holding(self.aliased.columns, self.point)
        least = sizes[space.free] * (_GONE if self.family.is_glm else _NEARLY_GONE)
        gone = space.free[sums.expected.diagonal()[space.free] <= least]
        is_lone = np.isin(gone, self.submodel.design.large)
        axes = np.zeros((size, np.count_nonzero(~is_lone)))
        axes[gone[~is_lone], np.arange(axes.shape[1])] = 1
        own = Directions(np.append(gone[~is_lone], gone[is_lone]), axes, np.ones(is_lone.sum()))
        found = space.holding(gone, self.point).dependent(sums.expected).joined(own)
        moves = np.sqrt(sizes @ np.square(found.vectors) / self.sites.intercept)
        found = found._replace(vectors=found.vectors / np.where(moves > 0, moves, 1))
        return Separation(found.chosen(np.abs(found.slopes(sums.score)) < FLAT * self._unit))

    @cached_property
    def space(self) -> Subspace:
        return self.submodel.holding(self.held, self.point)

    @cached_property
    def change(self) -> Change:
        """How much the step is likely to change the information, on which its error depends."""
        family, length, sums = self.family, self.length, self.surrogate.total
        if self.is_stuck:
            return Change(math.inf, math.inf, math.inf)
        if family.is_quadratic or not length:
            return Change(self._by_theta, self._by_theta, 0.0)
        typical, worst = self._by_slope() if family.is_glm else self._by_moves()

        found = [self._next_changes(lambda x: sums.expected @ x - self.last_move.expected(x))]
        if not family.is_canonical:
            found += [self._next_changes(lambda x: sums.observed @ x - self.last_move.observed(x))]
        changes, lengths = max(found, key=lambda pair: float(np.linalg.norm(pair[0] * pair[1])))
        unseen = float(np.linalg.norm(changes * lengths)) / length
        unseen = min(unseen, length / math.sqrt(FLAT * self._unit))
        worst = max(worst, float(np.minimum(changes, lengths / math.sqrt(self._unit)).max()))
        return Change(typical + self._by_theta, worst + self._by_theta, unseen)

    def _by_slope(self) -> tuple[float, float]:
        """The typical and the worst change, by how fast a GLM's information is known to change."""
        step, length = self.newton, self.length
        bent = self.sums.slope @ step
        rate = math.sqrt(max(float(bent @ self._solved(bent)), 0)) / length
        # A binomial's rows on the two sides of a half have slopes that cancel.
        rate = max(rate, _LEAST_BINOMIAL_RATE * self.family.predicts_probabilities)
        typical = worst = rate * length / math.sqrt(self._third.weight or self.sites.intercept)
        for weights, moves, rates in self._third.levels(step):
            changes = np.abs(moves) * np.maximum(np.abs(rates), rate)
            worst = max(worst, float(changes.max()))
            typical = max(typical, math.sqrt(weights @ np.square(moves * changes)) / length)
        return typical, worst

    def _by_moves(self) -> tuple[float, float]:
        """The same for several predictors, by how far each moves in its own units."""
        family, design, information = (
            self.family,
            self.submodel.design,
            np.asarray(self.sums.expected),
        )
        assert isinstance(family, Likelihood)
        step, typical = self.newton, 0.0
        moves, sizes = (
            np.abs(step) / units_of(family, design, self.point),
            np.abs(information.diagonal()),
        )
        for k in range(len(design.predictors)):
            own, columns = design.of_predictor(k)
            squares = abs(step[columns] @ information[np.ix_(columns, columns)] @ step[columns])
            weight = sizes[columns[0]] if own.intercepts else self.sites.intercept
            if squares and weight:
                unit = units_of(family, design, self.point)[columns[0]] if own.intercepts else 1
                typical = max(typical, math.sqrt(squares / weight) / unit)
        spans = zip(design.terms, design.spans, strict=True)
        levels = [j for term, span in spans if not design.numerics(term) for j in span]
        of_levels = math.sqrt(sizes[levels] @ np.square(moves * step)[levels]) / self.length
        return _RATE * max(typical, of_levels), _RATE * float(moves[levels].max(initial=typical))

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
        travelled = np.array([self.last_move.travelled(x) for x in directions.T @ np.array(basis)])
        return np.fmax(changes**2 / 2, np.fmin(changes, 2 * lengths**2 / travelled)), lengths

    @property
    def _by_theta(self) -> float:
        """The relative change in the information that a new theta makes."""
        now, then = (alpha_of(x.family) for x in (self, self.surrogate.expansion))
        mean = mean_count(self.surrogate.rows.census) if now != then else 0
        return abs(math.log1p(now * mean) - math.log1p(then * mean))

    @property
    def _unit(self) -> float:
        return one_rows_worth(self.sums.deviance, self.surrogate.rows.census)

    @cached_property
    def _third(self) -> ThirdDerivatives:
        return ThirdDerivatives(self.submodel.design, self.surrogate.total)

    @cached_property
    def _factor(self) -> Cholesky | None:
        sums = self.sums
        found = first_factor(self.space, sums.observed, sums.expected) if len(self.point) else None
        if found is None and len(self.point) and not self.family.is_concave:
            return cholesky(made_positive(self.space.matrix(sums.observed)))
        return found

    def _solved(self, score: Floats) -> Floats:
        if self._factor is None:
            return np.zeros(len(score))
        return self.space.direction(self._factor.solve(self.space.vector(score)))

    def _length(self, step: Floats) -> float:
        return math.sqrt(abs(float(step @ self.sums.expected @ step))) if len(step) else 0.0
