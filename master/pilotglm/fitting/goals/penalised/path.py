"""The penalised fit at each strength, and the one that a criterion chooses."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pilotglm.estimation.approximations.remainders import Remainders
from pilotglm.estimation.approximations.theta_surface import carried_to
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.penalised.fit import PenalisedFit
from pilotglm.estimation.solvers.penalised.problem import CLOSELY, LEAST_L1_RATIO, ON_PATH
from pilotglm.fitting.goals.penalised.expansion_points import ExpansionPoints
from pilotglm.fitting.goals.penalised.validation import Validator
from pilotglm.inference.criteria import Criterion
from pilotglm.inference.summaries import CrossValidation
from pilotglm_common.errors import DataError
from pilotglm_common.model.families import Family
from pilotglm_common.numerics.arrays import Floats


class Path:
    """With no criterion, there is one strength. An estimated theta is the same all along it."""

    valid = True

    def __init__(self, setup: Setup, points: ExpansionPoints, choices: Sequence[int] = ()) -> None:
        """The `choices` are the places on the path that earlier values of theta led to, in turn."""
        self._choices = choices
        self.setup, self.points, self.problem = setup, points, points.problem
        strength, self.index = setup.options.strength, 0
        self.criterion = Criterion.of(setup) if strength is None else None
        self.starts_at_null = bool(self.criterion) and self.problem.l1_ratio >= LEAST_L1_RATIO
        if strength is not None:
            self.fits = [points.solve(strength, CLOSELY)]
            return
        null = points.solve(math.inf, CLOSELY)
        if not (strengths := self.problem.path(null).tolist())[0] > 0:
            raise DataError(
                "There is no penalty to choose: no column of the model varies with the response."
            )
        # The null is so by definition. Solving would leave it to rounding whether a column enters.
        self.fits = [replace(null, strength=strengths[0])] * self.starts_at_null
        # In two rounds, fits that are not chosen are solved only to about 0.001 standard errors.
        is_thorough = setup.options.most_rounds > 2 or null.surrogate.rows.is_whole
        for strength in strengths[len(self.fits) :]:
            setup.show_progress("Fitting each penalty", len(self.fits), len(strengths))
            near = self.fits[-1] if self.fits else None
            self.fits.append(points.solve(strength, CLOSELY if is_thorough else ON_PATH, near))
        self.index = self._lowest()
        if not _has_returned(choices) and self.index not in choices[-1:]:
            self._choices = [*choices, self.index]
        # Two fits can each be the best at the other's theta. The sparser is then kept.
        self.index = min(self._choices[-2:]) if _has_returned(self._choices) else self.index
        if self.index or not self.starts_at_null:
            self.fits[self.index] = points.solve(self.best.strength, CLOSELY, self.best)
            del self.values

    def _lowest(self) -> int:
        """Under cross-validation, the largest penalty within one standard error of the lowest."""
        best = int(np.argmin(self.values))
        if not self.validated:
            return best
        return int(
            np.argmax(self.values <= self.values[best] + (self.validated[best].std_error or 0))
        )

    @cached_property
    def validator(self) -> Validator:
        return Validator(self.problem)

    @cached_property
    def validated(self) -> list[CrossValidation]:
        """For each fit, if cross-validation is to choose among them."""
        found: list[CrossValidation] = []
        for fit in self.fits if self.setup.options.penalty == "cv" else ():
            self.setup.show_progress("Cross-validating each penalty", len(found), len(self.fits))
            found.append(self.validator.in_one_step(fit))
        return found

    @property
    def best(self) -> PenalisedFit:
        return self.fits[self.index]

    @property
    def family(self) -> Family:
        return self.best.surrogate.rows.family

    @cached_property
    def remainders(self) -> Remainders:
        return Remainders(self.best.surrogate, self.best.centred)

    def at_theta(self, family: Family) -> "Path":
        """The path at another theta."""
        if family == self.family:
            return self
        surrogates = [carried_to(each, family) for each in self.points.starts]
        return Path(self.setup, ExpansionPoints(self.problem, surrogates), self._choices)

    def dispersion_at(self, fit: PenalisedFit) -> float:
        pearson = fit.surrogate.sums(fit.centred).pearson if self.family.has_dispersion else 0
        return self.family.dispersion(pearson, self.setup.census.observations - fit.df)

    @cached_property
    def dispersion(self) -> float:
        """The dispersion in the criterion: the last fit's, as `drop1` takes the whole model's.

        With as many columns as half the rows, that fit has picked out noise. It is then the
        dispersion of the fit which BIC chooses by that very dispersion, sought from the null's.
        """
        rows = self.setup.census.observations
        if 2 * self.setup.design.size <= rows:
            return self.dispersion_at(self.fits[-1])
        modest = [each for each in self.fits if 2 * each.df <= rows] or self.fits[:1]
        deviances, dfs = np.array([(x.local.deviance, x.df) for x in modest]).T
        chosen = 0
        while (found := self.dispersion_at(modest[chosen])) > 0:
            if (best := int(np.argmin(deviances / found + math.log(rows) * dfs))) <= chosen:
                break
            chosen = best
        return found

    @cached_property
    def values(self) -> Floats:
        """Each fit's cross-validated deviance; or its AIC or BIC, up to a constant."""
        if self.validated:
            return np.array(
                [math.inf if x.deviance is None else x.deviance for x in self.validated]
            )
        assert self.criterion is not None
        by = self.criterion.comparing
        return np.array([by(x.local.deviance, x.df, self.dispersion) for x in self.fits])


def _has_returned(choices: Sequence[int]) -> bool:
    return len(set(choices)) < len(choices)
