"""Censored times, as `survival::survreg` fits them: (log) time = x'b + scale x error.

The predictors are that location and the log of the scale, which is 1 for the exponential.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, Self

import numpy as np

from pilotglm_common.errors import DataError, UsageError
from pilotglm_common.model.census import Census
from pilotglm_common.model.design import LinearPredictor, TermSet
from pilotglm_common.model.factors import Level
from pilotglm_common.model.frame import OFFSET, TIMES
from pilotglm_common.model.likelihoods.intervals import between, tails_of
from pilotglm_common.model.likelihoods.likelihood import (
    INTERCEPT,
    Asked,
    Compared,
    Likelihood,
    Rows,
)
from pilotglm_common.model.links import LINKS
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.by_row import RowMatrices

RIGHT, EXACT, LEFT, WITHIN = range(4)  # a row's status, as R codes that of type = 'interval'
# The errors' distribution, by the link that is its quantile function.
_ERRORS = {"loglogistic": "logit", "lognormal": "probit", "tobit": "probit"}
_FAR = 200.0  # no log scale goes further, so that its square is finite
_WIDEST = 10  # scales, within which a start has every row


class Survival(Likelihood):
    links, response_kind = ("log", "identity"), "times"
    is_concave, least_deviance = False, -math.inf
    censorings: ClassVar[tuple[str, ...]] = ("right", "left", "interval")
    runs_off = (
        "all of some rows' times are censored on one side, or the terms fit the times exactly"
    )

    @classmethod
    def chosen(cls, name: str, link: str | None, power: float | None, theta: float | None) -> Self:
        own = "identity" if name == "tobit" else "log"
        if link not in (None, own):
            raise UsageError(f"The {name} family has only the {own} link.")
        return replace(super().chosen(name, link, power, theta), link_name=own)

    @property
    def errors(self) -> str:
        return _ERRORS.get(self.name, "cloglog")

    def predictors(
        self, outcomes: Sequence[str], parts: Sequence[TermSet]
    ) -> list[LinearPredictor]:
        scale = LinearPredictor("Coefficients", INTERCEPT, intercept="Log(scale)")
        location = LinearPredictor("Coefficients", parts[0], offset=OFFSET)
        return [location, *[scale] * (self.name != "exponential")]

    def outcomes_of(self, label: str, levels: Sequence[Level]) -> tuple[Level, ...]:
        if self.censoring == "interval":
            return RIGHT, EXACT, LEFT, WITHIN
        if 0 in levels and 2 in levels:
            raise DataError(
                f"The event in {label} has both the codes 0 and 2, so it is neither 0 or 1, nor 1 "
                "or 2. Name the event with a condition, as in Surv(time, status == 2)."
            )
        return (1, 2) if 2 in levels else (0, 1)

    def prepared(self, y: Floats, times: Sequence[Floats]) -> Floats:
        """The status, and the times on the predictor's scale."""
        found = np.array([y, *map(self.link.eta, times)])
        if self.censoring == "left":
            found[0] = LEFT - y
        elif self.censoring == "interval" and (from_zero := found[1] == -math.inf).any():
            found[0, from_zero], found[1, from_zero] = LEFT, found[2, from_zero]
        return found

    def rows(self, eta: Floats, y: Floats) -> Rows:
        status, log_scale = y[0], _log_scale(eta)
        z = (y[1] - eta[0]) * (rate := math.exp(-log_scale))
        log_unit = log_scale + (y[1] if self.link_name == "log" else 0)
        ended = (status != RIGHT).astype(np.float64)
        if self.errors == "cloglog":  # here and under the logit, the right tail is at hand
            bend = np.exp(z)
            log_chance, slope = ended * (z - log_unit) - bend, ended - bend
        elif self.errors == "logit":
            log_mu, log_rest, rest, mu, _ = tails_of(self.errors, z)
            log_chance = log_rest + ended * (log_mu - log_unit)
            slope, bend = ended * rest - mu, (1 + ended) * mu * rest
        else:
            log_chance = -0.5 * (z * z + math.log(2 * math.pi)) - log_unit
            slope, bend = -z, np.ones(len(z))
        for side in (RIGHT, LEFT) if self.errors == "probit" else (LEFT,):
            if len(rows := np.flatnonzero(status == side)):
                tails = tails_of(self.errors, z[rows])
                own = (tails.log_mu, tails.rise) if side == LEFT else (tails.log_rest, -tails.fall)
                log_chance[rows], slope[rows], bend[rows] = *own, own[1] * (own[1] - tails.bend)
        # These times z, and times its square, give the derivatives in the log scale.
        slope_z, bend_z = slope * z, bend * z
        bend_zz = bend_z * z
        if self.censoring == "interval" and len(rows := np.flatnonzero(status == WITHIN)):
            a, b = z[rows], (y[2, rows] - eta[0, rows]) * rate
            log_chance[rows], by_a, by_b, of_a, of_both, of_b = between(self.errors, a, b)
            slope[rows], slope_z[rows] = by_a + by_b, by_a * a + by_b * b
            with_a, with_b = of_a * a + of_both * b, of_both * a + of_b * b
            bend[rows], bend_z[rows] = of_a + 2 * of_both + of_b, with_a + with_b
            bend_zz[rows] = with_a * a + with_b * b
        score, entries = [slope * -rate], {(0, 0): bend * rate**2}
        if len(eta) > 1:
            score.append(-slope_z - (status == EXACT))
            entries |= {(1, 0): (bend_z - slope) * rate, (1, 1): bend_zz - slope_z}
        return Rows(log_chance, np.array(score), RowMatrices(len(eta), entries))

    def start(self, y: Floats, weights: Floats, count: int) -> Floats:
        mean = np.average(y[1], weights=weights)
        spread = math.sqrt(np.average(np.square(y[1] - mean), weights=weights))
        scale = max(spread, np.abs(y[1] - mean).max() / _WIDEST) or 1.0
        # So many rows lie beyond their times that the middle is further out.
        shares = [np.average(y[0] == side, weights=weights) for side in (RIGHT, LEFT)]
        right, left = (-math.log1p(-min(each, 1 - 1e-4)) for each in shares)
        shift = (right - left) / (2 if self.errors == "probit" else 1)
        return np.array([mean + shift * (scale if count > 1 else 1), math.log(scale)][:count])

    def units(self, eta: Floats) -> Floats:
        return np.array([[math.exp(_log_scale(eta))], [1.0]][: len(eta)])

    def predictions(self, eta: Floats, outcomes: Sequence[str], asked: Asked) -> dict[str, Floats]:
        found, scale = {"prediction": self.link.mu(eta[0])}, math.exp(_log_scale(eta))
        for time in asked.times:
            z = (self.link.eta(np.array([time])) - eta[0]) / scale
            found[f"survival:{time:.15g}"] = np.exp(tails_of(self.errors, z).log_rest)
        for share in asked.quantiles:
            error = LINKS[self.errors].eta(np.array([share]))
            found[f"quantile:{share:.15g}"] = self.link.mu(eta[0] + scale * error)
        return found

    def compared(self, eta: Floats, y: Floats, weights: Floats) -> Compared:
        """Events against the cumulative hazard up to each, whose expected values are equal.

        For an event within an interval, that hazard is its mean there.
        """
        status, rate = y[0], math.exp(-_log_scale(eta))
        first, last = (-tails_of(self.errors, (x - eta[0]) * rate).log_rest for x in y[[1, -1]])
        first = np.where(status == LEFT, 0, first)
        gap = np.minimum(last - first, _FAR)
        hazard = first + np.where(gap > 0, 1 - gap / np.expm1(gap), 0)
        return Compared(1.0 * (status != RIGHT), hazard, hazard, -eta[0])

    def rough_start(self, census: Census, outcomes: Sequence[Level], count: int) -> Floats:
        mean, squares, *_ = census.moments[TIMES[self.censoring == "interval"]]
        spread = math.sqrt(squares / census.rows)
        if self.link_name == "log":  # as for a lognormal, but never so narrow that a row is lost
            spread = math.sqrt(math.log1p((spread / mean) ** 2))
            mean, spread = math.log(mean), 2 * spread
        return np.array([mean, math.log(spread or 1)][:count])

    def within_site(self, own: Sequence[Level], outcomes: Sequence[Level]) -> Floats | None:
        """A site whose every status is 1 cannot know that others code the event as 2."""
        return None if tuple(own) == tuple(outcomes) else np.zeros((0, 2))


def _log_scale(eta: Floats) -> float:
    return float(np.clip(eta[1, 0], -_FAR, _FAR)) if eta[1:].size else 0.0
