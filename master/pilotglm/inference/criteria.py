"""AIC and BIC, as R's `drop1` compares models by them."""

import math
from dataclasses import dataclass

from pilotglm.estimation.setup.setup import Setup
from pilotglm_common.model.census import Census
from pilotglm_common.model.distributions import Totals
from pilotglm_common.model.families import Family
from pilotglm_common.model.frame import RESPONSE


@dataclass(frozen=True)
class Criterion:
    """AIC or BIC, for one family and one table."""

    name: str
    family: Family
    census: Census

    @classmethod
    def of(cls, setup: Setup) -> "Criterion":
        return cls(str(setup.options.select or setup.options.penalty), setup.family, setup.census)

    @property
    def per_df(self) -> float:
        """Cross-validation charges about what AIC does, so that stands in for it on the pilot."""
        size = self.census.observations
        if self.family.has_risk_sets:  # as in R, only the events count, whose status sorts last
            statuses = self.census.cells[()]
            size = int(statuses.at([(max(statuses.levels[0]),)])[0])
        return math.log(size) if self.name == "bic" else 2.0

    def of_likelihood(self, deviance: float, df: float, constant: float | None = None) -> float:
        """The criterion as R reports it, or NaN where the family has no likelihood."""
        totals = Totals(
            self.census.observations, self.census.weight, constant or self.census.constant
        )
        log_likelihood = self.family.log_likelihood(deviance, totals)
        return self.per_df * (df + self.family.has_dispersion) - 2 * log_likelihood

    def comparing(self, deviance: float, df: float, dispersion: float) -> float:
        """The criterion up to a constant. A Gaussian's variance is refitted, and others held."""
        if not dispersion > 0:  # a perfect fit, beside which any other is out of the question
            return self.per_df * df if deviance <= self.rounding else math.inf
        if self.family.name == "gaussian":
            return (
                self.census.observations * math.log(max(deviance, self.rounding)) + self.per_df * df
            )
        return deviance / dispersion + self.per_df * df

    def change(self, deviance: float, rise: float, df: int, dispersion: float) -> float:
        """What the criterion gains if `df` coefficients go, and the deviance rises so."""
        smaller = self.comparing(deviance + rise, -df, dispersion)
        return smaller - self.comparing(deviance, 0, dispersion)

    def slope(self, deviance: float, dispersion: float) -> float:
        """The derivative of `comparing` in the deviance."""
        if not dispersion > 0:
            return 0.0
        if self.family.name == "gaussian":
            return self.census.observations / max(deviance, self.rounding)
        return 1 / dispersion

    @property
    def rounding(self) -> float:
        """A deviance below this is a perfect fit's."""
        response = self.census.moments.get(RESPONSE)
        spread = response.squares / self.census.rows if response else 1.0
        return 1e-14 * self.census.weight * (spread if self.family.name == "gaussian" else 1.0)
