"""A floor under what dropping a term adds to the deviance, which spares most terms a fit.

Wald's statistic is that rise if the information stays as it is. The floor allows for it to fall on
the way several times as fast as it begins to, in the rows that the term rests on.
"""

import math

import numpy as np

from pilotglm.estimation.approximations.remainders import Remainders
from pilotglm.inference.covariance import Estimate
from pilotglm_common.model.centring import Centring
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.linalg import cholesky
from pilotglm_common.numerics.low_rank import covariance_among, dense

_MOST_COLUMNS = 512
_SAFETY = 2.0  # a term's rate is measured once, and changes as others are dropped


class Screen:
    """Remembers how fast each term's loss changes the information."""

    def __init__(self, centring: Centring) -> None:
        self._centring = centring
        self._rates: dict[range, float] = {}

    def floors(self, estimate: Estimate, spans: list[range]) -> list[float]:
        """The least that dropping each span of columns adds to the deviance, or zero."""
        model, centring = estimate.solution, self._centring
        if len(model.aliased.columns) or len(model.maximum.tight):
            return [0.0] * len(spans)
        separated = model.separation.directions
        moved = np.abs(centring.coefficients(separated.vectors)).max(axis=1, initial=0) > 0
        moved[separated.columns] = True
        covariance = centring.covariance(estimate.bread)
        users = centring.coefficients(estimate.point)

        def floor(span: range) -> float:
            if len(span) > _MOST_COLUMNS or moved[span].any():
                return 0.0
            if (factor := cholesky(dense(covariance_among(covariance, np.array(span))))) is None:
                return 0.0
            pull = np.zeros(len(users))
            pull[span] = factor.solve(users[span])
            step = estimate.bread @ centring.gradient(pull)
            # The observed information may be the smaller.
            wald = min(float(pull @ users), float(step @ estimate.sums.observed @ step))
            if not wald > 0:
                return 0.0
            if span not in self._rates:
                self._rates[span] = _change(estimate.at, step) / wald**0.5
            return self.floor(span, wald)

        return list(map(floor, spans))

    def floor(self, span: range, wald: float) -> float:
        """From the term's Wald statistic. It is zero for a term whose rate is not yet known."""
        found = wald / (1 + _SAFETY * self._rates.get(span, math.inf) * abs(wald) ** 0.5) ** 2
        return found if 0 < found < math.inf else 0.0


def _change(at: Remainders, step: Floats) -> float:
    """The root mean square change that the step makes in the logarithm of a row's information.

    Each row counts by its part in the step's own information.
    """
    rows, after = at.rows, at.after
    if rows.family.is_quadratic:
        return 0.0
    if not rows.family.is_glm:  # the observed information may fall at any rate
        return math.inf
    rates = np.abs(np.nan_to_num(at.slopes.expected / after.expected))
    if not rows.family.is_canonical:  # the observed can move where the expected is constant
        rates += 1 / np.abs(after.eta) if rows.family.link.is_power else 1
    squares = np.square(rows.times(step))
    shares = after.expected * squares
    return float(np.sqrt(shares @ (squares * np.square(rates)) / shares.sum()))
