"""The solution at each strength, and the one that is chosen."""

import math
from functools import cached_property

import numpy as np

from pilotglm.estimation.solvers.penalised.problem import CLOSELY, LEAST_L1_RATIO, ON_PATH
from pilotglm.fitting.goals.penalised.expansion_points import ExpansionPoints, Solution
from pilotglm.inference.criteria import Criterion
from pilotglm_common.numerics.arrays import Floats


class Path:
    """With no criterion, there is one strength."""

    def __init__(
        self,
        anchors: ExpansionPoints,
        strengths: Floats,
        criterion: Criterion | None,
        is_thorough: bool,
    ) -> None:
        """Unless it `is_thorough`, the others are solved only to about 0.001 standard errors."""
        self._share = CLOSELY if is_thorough else ON_PATH
        self.problem, self.criterion, self.path = anchors.problem, criterion, list[Solution]()
        for strength in strengths.tolist() if criterion else ():
            self.path.append(self._next(anchors, strength))
        self.index = int(np.argmin(self.values)) if criterion else 0
        strength = float(strengths[self.index])
        if not criterion:
            self.path = [anchors.solve(strength, CLOSELY)]
        elif self.index or not self.starts_at_null:
            self.path[self.index] = anchors.solve(strength, CLOSELY, self.path[self.index])
            del self.values

    @property
    def best(self) -> Solution:
        return self.path[self.index]

    @property
    def starts_at_null(self) -> bool:
        return self.criterion is not None and self.problem.l1_ratio >= LEAST_L1_RATIO

    def dispersion_at(self, solution: Solution) -> float:
        """Pearson's, where the family has one. NaN with no residual degrees of freedom."""
        surrogate, freedom = solution.surrogate, self.problem.census.rows - solution.df
        if not surrogate.rows.family.has_dispersion:
            return 1.0
        pearson = surrogate.sums(self.problem.coordinates.centred(solution.minimum.point)).pearson
        return max(pearson, 0.0) / freedom if freedom > 0 else math.nan

    @cached_property
    def dispersion(self) -> float:
        """By which the criterion measures: the last fit's, as `drop1` takes the whole model's.

        With as many columns as half the rows, that fit has picked out noise. So it is then that of
        the fit which BIC chooses by that very dispersion, sought from the null's.
        """
        rows = self.problem.census.rows
        if 2 * len(self.problem.spreads) <= rows:
            return self.dispersion_at(self.path[-1])
        modest = [each for each in self.path if 2 * each.df <= rows] or self.path[:1]
        deviances, dfs = np.array([(x.minimum.local.deviance, x.df) for x in modest]).T
        chosen = 0
        while (found := self.dispersion_at(modest[chosen])) > 0:
            if (best := int(np.argmin(deviances / found + math.log(rows) * dfs))) <= chosen:
                break
            chosen = best
        return found

    @cached_property
    def values(self) -> Floats:
        """Of the criterion, up to a constant."""
        assert self.criterion is not None
        by = self.criterion.comparing
        return np.array([by(x.minimum.local.deviance, x.df, self.dispersion) for x in self.path])

    def _next(self, anchors: ExpansionPoints, strength: float) -> Solution:
        if self.path or not self.starts_at_null:
            return anchors.solve(strength, self._share, self.path[-1] if self.path else None)
        # By its definition; solving would leave it to rounding whether one coefficient enters.
        return anchors.solve(math.inf, CLOSELY)._replace(strength=strength)
