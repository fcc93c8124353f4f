"""Likelihood ratio tests, from the surrogates of the model and of a null."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pilotglm.estimation.approximations.coverage import poorly_sampled
from pilotglm.estimation.approximations.remainders import Remainders
from pilotglm.estimation.setup.submodel import Submodel
from pilotglm.estimation.solvers.surrogate_maximum import SurrogateMaximum, nearest_in
from pilotglm.inference.covariance import Estimate
from pilotglm.inference.tolerances import most_test_error
from pilotglm_common.kernel.sums import Sums
from pilotglm_common.numerics.arrays import Floats

_ROUNDING = 1e-13  # of a deviance


class Comparison(NamedTuple):
    """A null hypothesis against the model."""

    deviance: float  # the null's; not finite if it could not be found
    excess: float  # the test statistic at unit dispersion
    df: int
    doubtful: bool = False  # no maximum was found
    error: float = 0.0  # of the excess: one standard deviation
    is_final: bool = False  # the null's deviance is exact, whatever the model's is

    def is_within(self, share: float, dispersion: float) -> bool:
        """Whether its error is within that share of the limit at which a fit warns."""
        if self.doubtful or not math.isfinite(self.deviance):
            return False
        if not self.error or not dispersion > 0:
            return True
        return 2 * self.error / dispersion <= share * most_test_error(self.excess / dispersion)


class LikelihoodRatios:
    """Compares null hypotheses with one estimate of the model."""

    def __init__(self, full: SurrogateMaximum, estimate: Estimate) -> None:
        self._full, self._estimate, self.error = full, estimate, estimate.at.deviance_error()

    def of(self, null: SurrogateMaximum, share: float) -> Comparison:
        """By the null's own surrogate; or by the model's, if that errs less and the first is not
        within that share of the limit."""
        df, dispersion = self._full.rank - null.rank, self._estimate.dispersion
        if not null.valid:
            return Comparison(math.inf, math.inf, df)
        if self._estimate.setup.options.method == "one-step":
            return self._between_steps(null)
        if (deviance := exact_deviance(null)) is not None:
            return self._with(deviance, df, self.error.alone)._replace(is_final=True)
        best = self._by_own(null)
        if not best.is_within(share, dispersion):
            best = self._by_model(null, best.error) or best
        null.release_rows()
        return best

    def of_near(self, null: Submodel) -> Comparison:
        """By the model's surrogate alone. So near, the estimate's information serves throughout."""
        full, point, sums = self._full, self._estimate.point, self._estimate.sums
        space = null.in_whole.holding(np.intersect1d(full.held, null.in_whole.free), point)
        df, start = full.rank - len(null.space.free), nearest_in(space, point, sums.expected)
        if start is None:
            return Comparison(math.inf, math.inf, df)

        def objective(point: Floats) -> Sums:
            deviance, score = full.surrogate.first_order(point)
            return replace(sums, deviance=deviance, score=score)

        near = full.maximise(objective, space, start)
        return self._with(near.deviance, df, self._error_at(near.point), near.converged)

    def _by_own(self, null: SurrogateMaximum) -> Comparison:
        at, best = null.remainders, null.maximum
        is_poor = bool(at.score.any() and len(poorly_sampled(null.surrogate, null.space)))
        own, gain = at.deviance_error(is_poor), null.way_off.gain if null.way_off else 0
        df, error = self._full.rank - null.rank, own.less(self.error) + gain
        is_final = best.converged and own.alone + gain < _ROUNDING * best.deviance
        return self._with(best.deviance, df, error, best.converged)._replace(is_final=is_final)

    def _by_model(self, null: SurrogateMaximum, to_beat: float) -> Comparison | None:
        """Near the estimate, the errors of the model's two deviances mostly cancel."""
        full, submodel, start = self._full, null.submodel, null.submodel.embed(null.maximum.point)
        # Under separation, the two searches may have stopped any distance apart.
        if len(null.separation.columns) or not self._error_at(start) < to_beat:
            return None
        space = submodel.in_whole.holding(submodel.columns[null.held], start)
        near = full.maximise(full.surrogate.sums, space, start)
        if not (near.converged and (error := self._error_at(near.point)) < to_beat):
            return None
        return self._with(near.deviance, full.rank - null.rank, error)

    def _between_steps(self, null: SurrogateMaximum) -> Comparison:
        """The paper's test, between the two one-step estimates."""
        full, point = self._full.surrogate, null.submodel.embed(null.one_step)
        # Nearer to the estimate than the point of expansion is, the model's surrogate errs less.
        to_null = full.squared_length(point - self._estimate.point)
        to_start = full.squared_length(full.point - self._estimate.point)
        own = full.deviance(point) if to_null < to_start else null.surrogate.deviance(null.one_step)
        found = self._with(own, self._full.rank - null.rank, 0.0)
        return found._replace(doubtful=not null.maximum.converged)

    def _error_at(self, point: Floats) -> float:
        return Remainders(self._full.surrogate, point).deviance_error().less(self.error)

    def _with(self, deviance: float, df: int, error: float, converged: bool = True) -> Comparison:
        excess = deviance - self._estimate.deviance
        return Comparison(deviance, excess, df, not converged, error if converged else math.inf)


def exact_deviance(null: SurrogateMaximum) -> float | None:
    """At the null's maximum, if the sums give that with no help from a sample."""
    total, fit = null.surrogate.total, null.fit
    if total.outside or null.surrogate.expansion.thetas or len(fit.space.free) < len(total.score):
        return None
    # A constant mean's point is its maximum, when it came from the census.
    if fit.is_bare and np.all(total.score**2 <= 1e-17 * total.deviance * total.observed.diagonal()):
        return total.deviance
    if not fit.is_one_rate or null.surrogate.expansion.summed_deviance is not None:
        return None  # sums from which effects were taken out are only estimates
    return _at_best_rate(total, fit.family.variance_power)


def _at_best_rate(total: Sums, power: float) -> float | None:
    """If the intercept rises by t, the score is A exp((1 - power) t) - B exp((2 - power) t)."""
    b = total.expected.diagonal()[0]
    if not 0.5 * b < (a := b + total.score[0]) < 2 * b:  # from further off, digits would be lost
        return None
    move = math.log1p(total.score[0] / b)
    up, down = (math.expm1(k * move) / k if k else move for k in (1 - power, 2 - power))
    return float(total.deviance - 2 * (a * up - b * down))
