"""Cox's proportional hazards. Its partial likelihood is no sum over rows: see `risk_sets/`.

The design keeps an intercept, by which its columns are centred and its risk sets are totalled. The
likelihood does not depend on it, and no user sees it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from pilotglm_common.model.census import Census
from pilotglm_common.model.design import LinearPredictor, TermSet
from pilotglm_common.model.factors import Level
from pilotglm_common.model.frame import OFFSET
from pilotglm_common.model.likelihoods.likelihood import Asked, Compared, Rows
from pilotglm_common.model.likelihoods.survival import Survival
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.by_row import RowMatrices


class Cox(Survival):
    has_risk_sets = is_concave = True
    censorings = ("right", "counting")
    runs_off = "some rows have no events, or have all theirs before those of the other rows at risk"

    @classmethod
    def chosen(cls, name: str, link: str | None, power: float | None, theta: float | None) -> Self:
        return replace(super().chosen(name, link, power, theta), ties="efron")

    def predictors(
        self, outcomes: Sequence[str], parts: Sequence[TermSet]
    ) -> list[LinearPredictor]:
        return [LinearPredictor("Coefficients", parts[0], offset=OFFSET)]

    def prepared(self, y: Floats, times: Sequence[Floats]) -> Floats:
        return np.array([y, *times])

    def rows(self, eta: Floats, y: Floats) -> Rows:
        """Given a baseline, the rows are Poisson. y has the status, and the baseline's rise."""
        mu = np.exp(eta[0]) * y[1]
        return Rows(y[0] * eta[0] - mu, (y[0] - mu)[None], RowMatrices(1, {(0, 0): mu}))

    def start(self, y: Floats, weights: Floats, count: int) -> Floats:
        return np.zeros(1)

    def rough_start(self, census: Census, outcomes: Sequence[Level], count: int) -> Floats:
        return np.zeros(1)

    def size_of(self, deviance: float, weight: float) -> float:
        """The deviance is about twice the events, times the logarithm of the rows at risk."""
        return min(abs(deviance), weight)

    def predictions(self, eta: Floats, outcomes: Sequence[str], asked: Asked) -> dict[str, Floats]:
        """The hazard ratio against a row of zeros. The baseline gives the rest."""
        return {"prediction": np.exp(eta[0])}

    def compared(self, eta: Floats, y: Floats, weights: Floats) -> Compared:
        """y is as for `rows`."""
        return Compared(y[0], mu := np.exp(eta[0]) * y[1], mu, eta[0])
