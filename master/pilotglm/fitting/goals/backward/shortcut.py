"""Many steps on one information matrix, for as long as the weakest term is plainly idle.

Dropping an idle term barely changes the information. So each smaller model is found by Newton's
method with the matrix already at hand, which costs a pass over the sample and no new X'WX.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pilotglm.fitting.goals.backward.screening import Screen
from pilotglm.inference.covariance import Estimate
from pilotglm.inference.criteria import Criterion
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.linalg import cholesky

# In the criterion's units, a move of one standard error costs 1.
_PLAIN = 0.25  # the least share of its penalty that dropping a term must save
TIED = 0.2  # two terms that differ by less may be in the other order on all rows
_SETTLED = 0.01  # the most that another Newton step may still gain
_NEWTON_STEPS = 5
_FARTHEST = 40.0  # from the model whose information is used


class Dropped(NamedTuple):
    term: int
    change: float  # in the criterion
    deviance: float
    dispersion: float
    coefficients: Floats  # the user's
    covariance: Floats  # at unit dispersion, and zero for the terms that are gone


class Shortcut:
    """The steps from one estimate, which must be free of aliasing, separation and bounds."""

    def __init__(self, start: Estimate, covariance: Floats, screen: Screen, by: Criterion) -> None:
        centring = start.setup.centring
        self._start, self._screen, self._criterion = start, screen, by
        self._centring, self._rank = centring.inverse(), start.solution.rank
        users = centring.coefficients(start.point)
        self._now = Dropped(-1, 0.0, start.deviance, start.dispersion, users, covariance)
        self._unit = 1 / by.slope(start.deviance, start.dispersion)  # of the deviance

    @classmethod
    def of(cls, start: Estimate, screen: Screen, criterion: Criterion) -> "Shortcut | None":
        """None where the information may change quickly, or is too large to invert."""
        model, observed = start.solution, start.sums.observed
        is_regular = not (len(model.held) or model.family.is_bounded) and start.dispersion > 0
        if not (is_regular and model.maximum.converged and isinstance(observed, np.ndarray)):
            return None
        if (factor := cholesky(start.space.matrix(observed), (0,))) is None:
            return None
        covariance = start.setup.centring.covariance(start.space.spread(factor.inverse()))
        return cls(start, np.asarray(covariance), screen, criterion)

    def step(self, spans: Mapping[int, range]) -> Dropped | None:
        """Drops the weakest of these terms; or none, if the step needs more care."""
        if not spans or self._now.deviance - self._start.deviance > _FARTHEST * self._unit:
            return None
        walds = _walds(self._now, spans)
        floors = {
            t: self._change(self._screen.floor(x, walds[t]), len(x)) for t, x in spans.items()
        }
        best: Dropped | None = None
        for t in sorted(floors, key=floors.__getitem__):
            if best is not None and floors[t] > best.change:
                break
            if (own := self._dropping(t, spans[t])) is None:
                return None
            best = own if best is None or own.change < best.change else best
        if best is None or not self._is_plain(best.change, len(spans[best.term])):
            return None
        # The order of two tied terms matters if the loss of one makes the other worth keeping.
        tied = {t: x for t, x in spans.items() if t != best.term and floors[t] < best.change + TIED}
        for t, wald in _walds(best, tied).items():
            if not abs(wald - walds[t]) < TIED * self._unit:
                return None
        self._now, self._rank = best, self._rank - len(spans[best.term])
        return best

    def _dropping(self, term: int, span: range) -> Dropped | None:
        now, surrogate, own = self._now, self._start.at.surrogate, slice(span.start, span.stop)
        if (factor := cholesky(now.covariance[own, own], (0,))) is None:
            return None
        slopes = factor.solve(now.covariance[own]).T
        users = now.coefficients - slopes @ now.coefficients[own]
        covariance = now.covariance - slopes @ now.covariance[own]
        users[own] = covariance[own] = covariance[:, own] = 0
        # Unlike the deviance, Pearson's statistic is not flat at the estimate.
        enough = _SETTLED * self._unit * (1e-5 if surrogate.rows.family.has_dispersion else 1)
        for _ in range(_NEWTON_STEPS):
            sums = surrogate.without_matrices(self._centring.coefficients(users))
            move = covariance @ (score := self._centring.gradient(sums.score))
            users, deviance = users + move, sums.deviance - float(score @ move)
            if np.isfinite(deviance) and score @ move <= enough:
                break
        else:
            return None
        freedom = self._start.setup.census.observations - self._rank + len(span)
        dispersion = surrogate.rows.family.dispersion(sums.pearson, freedom)
        change = self._change(deviance - now.deviance, len(span))
        return Dropped(term, change, deviance, dispersion, users, covariance)

    def _change(self, rise: float, df: int) -> float:
        return self._criterion.change(self._now.deviance, rise, df, self._now.dispersion)

    def _is_plain(self, change: float, df: int) -> bool:
        return change < -_PLAIN * self._criterion.per_df * df


def _walds(model: Dropped, spans: Mapping[int, range]) -> dict[int, float]:
    """Zero where a term's covariance is singular."""
    users, covariance = model.coefficients, model.covariance
    singles = np.nan_to_num(np.square(users) / covariance.diagonal(), posinf=0).tolist()

    def of_many(own: slice) -> float:
        factor = cholesky(covariance[own, own], (0,))
        return 0.0 if factor is None else float(users[own] @ factor.solve(users[own]))

    return {
        t: singles[x.start] if len(x) == 1 else of_many(slice(x.start, x.stop))
        for t, x in spans.items()
    }
