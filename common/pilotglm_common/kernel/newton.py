"""Newton's method with a line search, on any objective that yields `Sums`."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pilotglm_common.kernel.sums import Sums
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.linalg import cholesky

_EVALUATIONS = 150  # complete separation takes about 40
_CUTS = 40
# A step that gains this share of one row's deviance is 0.001 standard errors long, and Newton's
# error after it is about the square of that.
_NEGLIGIBLE = 1e-6


class Maximum(NamedTuple):
    point: Floats
    deviance: float
    converged: bool


def newton_step(space: Subspace, score: Floats, *informations: Floats) -> Floats | None:
    """The step under the first information matrix that is positive definite on `space`."""
    for information in informations:
        if (factor := cholesky(space.matrix(information))) is not None:
            return space.direction(factor.solve(space.vector(score)))
    return None


def _row_deviance(deviance: float, first: float, rows: int) -> float:
    """One row's worth of deviance: the unit of every tolerance.

    The floor, from the deviance at the start, ends a fit whose deviance tends to zero.
    """
    return (abs(deviance) + 1e-3 * min(abs(first), rows)) / rows


@np.errstate(all="ignore")  # a trial step may overflow; it is then cut back
def maximise(
    objective: Callable[[Floats], Sums],
    space: Subspace,
    start: Floats,
    rows: int,
    at_start: Sums | None = None,
    fallback: Floats | None = None,
    bounded: bool = False,
) -> Maximum:
    """Maximise over `space`, from a point in it. The deviance is infinite outside the domain.

    Uses the observed information where it is positive definite, else the expected, else
    `fallback`. Under separation it stops where the separated rows have nothing left to gain.
    The last, tiny step is taken on trust, unless the domain is `bounded`.
    """
    point, sums = start, at_start or objective(start)
    first = sums.deviance
    if not math.isfinite(first):
        return Maximum(point, math.inf, False)
    evaluations = 0
    while evaluations < _EVALUATIONS:
        spare = () if fallback is None else (fallback,)
        step = newton_step(space, sums.score, sums.observed, sums.expected, *spare)
        if step is None or not np.isfinite(step).all():
            break
        gain = float(step @ sums.score)
        stalled = (np.abs(step) <= 1e-13 * np.abs(point)).all()  # as in a perfect fit
        if gain <= _NEGLIGIBLE * _row_deviance(sums.deviance, first, rows) or stalled:
            if bounded and not math.isfinite(objective(point + step).deviance):
                return Maximum(point, sums.deviance, False)
            return Maximum(point + step, sums.deviance - gain, True)
        rounding = 1e-13 * abs(sums.deviance)
        for cut in range(_CUTS):
            trial, evaluations = objective(point + step), evaluations + 1
            if trial.deviance <= sums.deviance + rounding:
                break
            step = step / (2 if cut < 4 else 8)
        else:
            # With the gain lost in rounding, there is nothing more to find.
            return Maximum(point, sums.deviance, gain < 1e-10 * abs(first))
        point, sums = point + step, trial
    return Maximum(point, sums.deviance, False)
