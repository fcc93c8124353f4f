"""The master's stand-in for the log-likelihood of all rows, built from one round's sums.

With d = b - point, and each gap being (all rows) - (sample) at that point:

    l~(b) = l_sample(b) + gap_l + gap_g'd - d' gap_H d / 2

It matches the true log-likelihood to second order, and the sample supplies the higher orders. That
is the round's second sample, or else the pilot. Rows set apart are in neither side of a gap.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pilotglm.estimation.approximations.expansion import Carried, Expansion, ThetaFit
from pilotglm.estimation.samples.sample import RowValues
from pilotglm.estimation.solvers.bounds import Confinement, maximise_within
from pilotglm.estimation.solvers.pilot import PilotFit, fit_pilot
from pilotglm.estimation.solvers.separation import (
    Separation,
    can_separate,
    find_separation,
    proposed_directions,
)
from pilotglm_common.kernel.claims import set_apart
from pilotglm_common.kernel.newton import Maximum, newton_step
from pilotglm_common.kernel.rows import beyond_bounds
from pilotglm_common.kernel.sums import Sums, Wanted
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.arrays import Floats, Indices, Mask
from pilotglm_common.numerics.bordered import Symmetric
from pilotglm_common.numerics.dependence import dependence
from pilotglm_common.numerics.directions import Directions

_WAY_TO_LEVEL = (0, *4.0 ** np.arange(-10, 0), 0.5, 0.75, 1)
_OF_A_SEARCH = (
    *("valid", "start", "_foreseen", "_searched", "separation", "held", "space"),
    *("one_step", "maximum", "after"),
)


class Start(NamedTuple):
    point: Floats
    sums: Sums


def aliasing(fit: PilotFit, total: Sums) -> Directions:
    """Decided from all rows. They were asked for X'X only if the pilot is short of rank."""
    space = fit.submodel.space
    if not len(fit.unseen):
        return Directions.none(len(space.origin))
    return dependence(space.matrix(total.gram)).renumbered(space.free, space.direction)


class Surrogate:
    theta: ThetaFit | None = None  # where it is estimated, on the model's surrogate
    begins_at: Floats | None = None  # where the submodel does not hold the point of expansion

    def __init__(
        self, fit: PilotFit, expansion: Expansion, aliased: Directions | None = None
    ) -> None:
        self.fit, self.expansion = fit, expansion
        self.point, self.total = expansion.point, expansion.total
        self.rows = fit.rows if expansion.second is None else fit.rows.on(expansion.second)
        self.aliased = aliasing(fit, self.total) if aliased is None else aliased
        self.rank = len(fit.submodel.space.free) - len(self.aliased.columns)
        self._information = Wanted.information(fit.rows.family)
        self.wanted = self._information | (Wanted.MEAT if len(self.total.meat) else Wanted.NONE)

    def within(self, fit: PilotFit, aliased: Directions) -> "Surrogate":
        """The same function over a part of its space, searched from that fit's estimate."""
        shared = {"sampled": self.sampled, "before": self.before, "_gap": self._gap}
        other = copy.copy(self)
        other.__dict__ = {k: x for k, x in (vars(self) | shared).items() if k not in _OF_A_SEARCH}
        other.fit, other.begins_at, other.aliased = fit, fit.estimate, aliased
        other.rank = len(fit.submodel.space.free) - len(aliased.columns)
        return other

    def ending_at(self, maximum: Maximum) -> "Surrogate":
        """With a maximum that another search found, and in which every coefficient is finite."""
        other = self.within(self.fit, self.aliased)
        other.start, other.one_step = self.start, maximum.point
        other.maximum, other.space = maximum, self.fit.submodel.space
        return other

    @cached_property
    def carried(self) -> Carried | None:
        return None

    @cached_property
    def valid(self) -> bool:
        """Whether it holds every row that the sums lack, and some point gives them valid means."""
        held = 0 if self.apart is None else np.count_nonzero(self.rows.chances[self.apart] == 1)
        if not math.isfinite(self.total.deviance) or held != self.total.outside:
            return False
        return math.isfinite(self.start.sums.deviance)

    @cached_property
    def apart(self) -> Mask | None:
        """The sampled rows that the workers left out of their sums."""
        second = self.expansion.second
        if second is None or self.expansion.influence is None or not self.total.outside:
            return None
        return self._apart_at(self.point) & second.of_shards(second.guided)

    def _apart_at(self, point: Floats) -> Mask:
        values, influence = self.rows.at(point), self.expansion.influence
        assert influence is not None
        return set_apart(influence, self.rows.family, values.eta, *self.rows.unweighted(values))

    @cached_property
    def sampled(self) -> Sums:
        """The sample's estimate of `total`."""
        return self.rows.sums(self.point, self.wanted, self.apart)

    @cached_property
    def before(self) -> RowValues:
        """Its terms."""
        return self.rows.at(self.point, self.apart)

    @cached_property
    def start(self) -> Start:
        """The point; or if rows were set apart there, one nearby at which none would be."""
        if self.begins_at is not None:
            return Start(self.begins_at, self.sums(self.begins_at))
        if self.apart is None:
            return Start(self.point, self.total)
        fit, point, level = self.fit, self.point, self.fit.level
        if not math.isfinite(self.rows.sums(level, Wanted.NONE).deviance):
            level = fit_pilot(fit.submodel, self.rows, iterate=False).level
        if beyond_bounds(self.rows.family, self.before.eta) is not None:
            space = fit.submodel.space.holding(self.aliased.columns, point)
            point = Confinement(self.rows, fit.fence, level, space).nearest_within(
                point, self.total
            )
        way = (point + share * (level - point) for share in _WAY_TO_LEVEL)
        point = next((each for each in way if not self._apart_at(each).any()), level)
        return Start(point, self.sums(point))

    @cached_property
    def _foreseen(self) -> Separation:
        second = None if self.expansion.second is None else self.rows
        return find_separation(self.fit, *self.start, second)

    @cached_property
    def _searched(self) -> Subspace:
        held = np.append(self.aliased.columns, self._foreseen.columns)
        return self.fit.submodel.space.holding(held, self.start.point)

    @cached_property
    def separation(self) -> Separation:
        """With any direction that the pilot was blind to, and the search ran off along."""
        may_be = can_separate(self.rows.family) and not self.fit.is_constant
        if self.expansion.second is None or not may_be:
            return self._foreseen
        late = proposed_directions(self.rows, self._searched, self.after)
        if not len(late.one_way):
            return self._foreseen
        return self._foreseen.joined(late.accepting(late.flat(self.sums(self.maximum.point))))

    @cached_property
    def held(self) -> Indices:
        """Columns with no estimate to move toward."""
        return np.append(self.aliased.columns, self.separation.columns)

    @cached_property
    def space(self) -> Subspace:
        if self.separation is self._foreseen:
            return self._searched
        return self.fit.submodel.space.holding(self.held, self.maximum.point)

    @cached_property
    def _gap(self) -> Symmetric:
        return self.total.observed - self.sampled.observed

    @np.errstate(all="ignore")
    def sums(self, point: Floats, final: bool = False) -> Sums:
        """Estimates of the sums over all rows at `point`; with `final`, the sandwich's too."""
        total, before = self.total, self.sampled
        now = self.rows.sums(point, self.wanted if final else self._information)
        deviance, score, quadratic = self._corrected(point, now)
        observed = now.observed + self._gap
        expected = observed
        if total.expected is not total.observed:
            expected = total.expected + now.expected - before.expected
        free = self.rows.family.has_dispersion
        return replace(
            now,
            deviance=deviance,
            # Pearson's excess over the deviance varies less than it does, and is 0 for a Gaussian.
            pearson=total.pearson + (now.pearson - before.pearson + quadratic) * free,
            score=score,
            observed=observed,
            expected=expected,
            meat=total.meat + now.meat - before.meat if final else now.meat,
        )

    @np.errstate(all="ignore")
    def first_order(self, point: Floats) -> tuple[float, Floats]:
        """The deviance and the score alone."""
        return self._corrected(point, self.rows.sums(point, Wanted.NONE))[:2]

    def _corrected(self, point: Floats, now: Sums) -> tuple[float, Floats, float]:
        """The deviance, the score, and what the gaps in the derivatives add to the first."""
        total, before = self.total, self.sampled
        step, gap_score = point - self.point, total.score - before.score
        bent = self._gap @ step
        quadratic = float(step @ (bent - 2 * gap_score))
        deviance = total.deviance + (now.deviance - before.deviance + quadratic)
        # No deviance is negative, so there the expansion has left the range where it holds.
        rounding = 1e-9 * abs(total.deviance) + 1e-12 * self.rows.census.weight
        return (
            deviance if deviance >= -rounding else math.inf,
            now.score + gap_score - bent,
            quadratic,
        )

    @cached_property
    def one_step(self) -> Floats:
        """The paper's estimator: one Fisher scoring step on all rows."""
        point, sums = self.start
        step = newton_step(self._searched, sums.score, sums.expected)
        return point if step is None else point + step

    @cached_property
    def maximum(self) -> Maximum:
        """The corrected estimator. If the search fails, the better of the start and one step."""
        if self.rows.family.is_quadratic:
            return Maximum(self.one_step, self.deviance(self.one_step), True)
        best = self.maximise(self._searched, *self.start)
        if best.converged or self.rows.is_whole:
            return best
        if (deviance := self.deviance(self.one_step)) <= self.start.sums.deviance:
            return Maximum(self.one_step, deviance, False)
        return Maximum(self.start.point, self.start.sums.deviance, False)

    @cached_property
    def after(self) -> RowValues:
        """The sample's terms at the maximum."""
        return self.rows.at(self.maximum.point)

    def maximise(
        self,
        space: Subspace,
        start: Floats,
        at_start: Sums | None = None,
        objective: Callable[[Floats], Sums] | None = None,
    ) -> Maximum:
        search = self.rows, self.fit.fence, self.fit.level, space, start, at_start
        return maximise_within(objective or self.sums, *search, self.start.sums.expected)

    def deviance(self, point: Floats) -> float:
        return self.first_order(point)[0]

    def squared_length(self, step: Floats) -> float:
        """In standard errors at unit dispersion."""
        return float(step @ self.start.sums.expected @ step)

    def release_rows(self) -> None:
        """Frees the arrays of the sample's length, which a thousand nulls should not all hold."""
        for name in ("before", "after"):
            self.__dict__.pop(name, None)

    def on_pilot(self) -> "Surrogate | None":
        """With the pilot in the second sample's place, if it has one and holds no row apart."""
        if self.expansion.second is None or self.total.outside:
            return None
        other = Surrogate(self.fit, replace(self.expansion, second=None), self.aliased)
        other.begins_at = self.begins_at
        return other
