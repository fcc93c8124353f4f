"""Likelihood ratio tests from the surrogates of the model and of a null."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pilotglm.estimation.approximations.coverage import (
    may_cross_bound,
    poorly_sampled,
    unseen_score,
)
from pilotglm.estimation.approximations.remainders import Remainders
from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.setup.submodel import Submodel
from pilotglm.fitting.schemes.near_nulls import nearest_in
from pilotglm.inference.covariance import Estimate
from pilotglm_common.kernel.sums import Sums
from pilotglm_common.numerics.arrays import Floats


class Comparison(NamedTuple):
    """A null hypothesis against the model."""

    deviance: float  # the null's; not finite if it could not be found
    excess: float  # the test statistic at unit dispersion
    df: int
    doubtful: bool = False  # no maximum was found
    error: float = 0.0  # of the excess: one standard deviation


class DevianceError(NamedTuple):
    """Of a surrogate's deviance at some point."""

    surrogate: Surrogate
    by_row: Floats  # its variance is the sum of their squares
    unseen: float

    @classmethod
    def at(cls, surrogate: Surrogate, point: Floats, remainders: Remainders) -> "DevianceError":
        step = (point - surrogate.point) * remainders.moves.any()
        unseen = 2 / 3 * float(step @ unseen_score(surrogate, point, remainders))
        if may_cross_bound(surrogate, remainders):
            unseen = _whole_gain(surrogate, step)
        return cls(surrogate, remainders.deviance, unseen)

    @property
    def alone(self) -> float:
        found = math.hypot(np.linalg.norm(self.by_row), self.unseen)
        return math.inf if math.isnan(found) else found

    def less(self, other: "DevianceError") -> float:
        """The error of the difference. Where both rest on one sample, much of it may cancel."""
        if self.surrogate.rows.sample is other.surrogate.rows.sample:
            sampling = float(np.linalg.norm(self.by_row - other.by_row))
        else:
            sampling = math.hypot(np.linalg.norm(self.by_row), np.linalg.norm(other.by_row))
        unseen = math.hypot(self.unseen, other.unseen)
        if self.surrogate is other.surrogate:
            unseen = self.unseen - other.unseen
        return float(np.nan_to_num(math.hypot(sampling, unseen), nan=math.inf, posinf=math.inf))


@np.errstate(all="ignore")
def compare(
    estimate: Estimate,
    error: DevianceError,
    null: Surrogate,
    is_enough: Callable[[Comparison], bool],
) -> Comparison:
    """The null's maximum is from the surrogate that errs least, or the first that `is_enough`."""
    if not null.valid:
        return Comparison(math.inf, math.inf, estimate.surrogate.rank - null.rank)
    if _is_at_its_maximum(null):
        df, deviance = estimate.surrogate.rank - null.rank, null.total.deviance
        return Comparison(deviance, deviance - estimate.deviance, df, error=error.alone)
    best = _by_own(estimate, error, null)
    if not is_enough(best) and (near := _by_model(estimate, error, null, best.error)) is not None:
        best = near
    if not is_enough(best) and (other := null.on_pilot()) is not None:
        best = min(best, _by_own(estimate, error, other), key=lambda x: (x.doubtful, x.error))
    return best


def _is_at_its_maximum(null: Surrogate) -> bool:
    """As a constant mean's point is, when it came from the census. It then needs no sample."""
    total = null.total
    if not null.fit.is_constant or total.outside or null.carried is not None:
        return False
    return bool(total.score[0] ** 2 <= 1e-17 * total.deviance * total.observed.diagonal()[0])


def _by_own(estimate: Estimate, error: DevianceError, null: Surrogate) -> Comparison:
    point, deviance, converged, _ = null.maximum
    remainders = Remainders(null, point)
    own = DevianceError.at(null, point, remainders)
    if remainders.score.any() and len(poorly_sampled(null)):
        own = own._replace(unseen=_whole_gain(null, point - null.point))
    df, found = estimate.surrogate.rank - null.rank, own.less(error) if converged else math.inf
    return Comparison(deviance, deviance - estimate.deviance, df, not converged, found)


def _by_model(
    estimate: Estimate, error: DevianceError, null: Surrogate, to_beat: float
) -> Comparison | None:
    """Near the estimate, the errors of the model's two deviances cancel. That keeps the size."""
    full, submodel = estimate.surrogate, null.fit.submodel
    if len(null.separation.columns):  # the two searches may have stopped any distance apart
        return None

    def error_at(point: Floats) -> float:
        return DevianceError.at(full, point, Remainders(full, point)).less(error)

    start = submodel.embed(null.maximum.point)
    if not error_at(start) < to_beat:
        return None
    near = full.maximise(submodel.in_whole.holding(submodel.columns[null.held], start), start)
    if not (near.converged and (found := error_at(near.point)) < to_beat):
        return None
    df = full.rank - null.rank
    return Comparison(near.deviance, near.deviance - estimate.deviance, df, error=found)


@np.errstate(all="ignore")
def compare_near(estimate: Estimate, error: DevianceError, null: Submodel) -> Comparison:
    """By the model's surrogate alone. So near, the estimate's information serves for every step."""
    full, sums = estimate.surrogate, estimate.sums
    space = null.in_whole.holding(np.intersect1d(full.held, null.in_whole.free), estimate.point)
    df, start = full.rank - len(null.space.free), nearest_in(space, estimate.point, sums.expected)
    if start is None:
        return Comparison(math.inf, math.inf, df)

    def objective(point: Floats) -> Sums:
        deviance, score = full.first_order(point)
        return replace(sums, deviance=deviance, score=score)

    near = full.maximise(space, start, objective=objective)
    near = near if near.converged else full.maximise(space, start)
    own = DevianceError.at(full, near.point, Remainders(full, near.point))
    found = own.less(error) if near.converged else math.inf
    return Comparison(
        near.deviance, near.deviance - estimate.deviance, df, not near.converged, found
    )


def _whole_gain(surrogate: Surrogate, step: Floats) -> float:
    sums = surrogate.start.sums
    return abs(float(step @ sums.score)) + abs(float(step @ sums.observed @ step))


def compare_one_step(estimate: Estimate, null: Surrogate) -> Comparison:
    """The paper's test, between the two one-step estimates."""
    full = estimate.surrogate
    if not null.valid:
        return Comparison(math.inf, math.inf, full.rank - null.rank)
    point = null.fit.submodel.embed(null.one_step)
    # Nearer to the estimate than the point of expansion is, the model's surrogate errs less.
    near = full.squared_length(point - estimate.point) < full.squared_length(
        full.point - estimate.point
    )
    own = full.deviance(point) if near else null.deviance(null.one_step)
    doubtful = not null.maximum.converged
    return Comparison(own, own - estimate.deviance, full.rank - null.rank, doubtful)
