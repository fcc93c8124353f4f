"""Newton's method with a line search, on any objective that yields `Sums`."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pilotglm_common.kernel.sums import Sums
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.bordered import Symmetric
from pilotglm_common.numerics.linalg import Cholesky, cholesky, made_positive

_EVALUATIONS = 150  # complete separation takes about 40
_CUTS = 40
_SHORT, _SETTLED = 1e-2, 1e-4  # a step, by the relative change that it makes in the information
_POLISHES = 30
_ROUGH_EVALUATIONS, _ROUGH_GAIN = 10, 0.02  # the gain is a share of the first step's
# A step that gains this share of one row's deviance is 0.001 standard errors long, and Newton's
# error after it is about the square of that.
_NEGLIGIBLE = 1e-6


class Peak(NamedTuple):
    point: Floats
    deviance: float
    converged: bool


# Of a point, the sums there, Newton's step, and whether it is the last: a step within the bounds.
Confine = Callable[[Floats, Sums, Floats, bool], Floats]


def first_factor(space: Subspace, *informations: Symmetric) -> Cholesky | None:
    """Of the first information matrix that is positive definite on `space`."""
    distinct = {id(each): each for each in informations}.values()
    return next(filter(None, (cholesky(space.matrix(each)) for each in distinct)), None)


def newton_step(space: Subspace, score: Floats, *informations: Symmetric) -> Floats | None:
    factor = first_factor(space, *informations)
    return None if factor is None else space.direction(factor.solve(space.vector(score)))


def _spread(sums: Sums, rows: int) -> float:
    """The deviance as a unit for tolerances: never above the dispersion times the rows.

    Tiny responses can add vastly more to it than that, whatever the coefficients.
    """
    return min(abs(sums.deviance), sums.pearson if sums.pearson > 0 else rows)


def _is_better(trial: Sums, sums: Sums, step: Floats) -> bool:
    """The slopes at a step's two ends can show what rounding hides in the deviance."""
    rise, size = trial.deviance - sums.deviance, abs(sums.deviance)
    before, after = step @ sums.score, step @ trial.score
    if abs(rise) <= 1e-13 * size:
        return bool(before + after > 0)
    return bool(rise < 0 or (rise <= 1e-6 * size and abs(after) < 0.1 * before))


def _change(before: Sums, after: Sums) -> float:
    old, new = (
        np.append(each.observed.diagonal(), each.expected.diagonal()) for each in (before, after)
    )
    return float(np.nan_to_num(np.abs(new / old - 1)).max(initial=0))


@np.errstate(all="ignore")  # a trial step may overflow; it is then cut back
def maximise(
    objective: Callable[[Floats], Sums],
    space: Subspace,
    start: Floats,
    rows: int,
    at_start: Sums | None = None,
    fallback: Symmetric | None = None,
    confine: Confine | None = None,
    roughly: bool = False,
    most: int = _EVALUATIONS,
    is_concave: bool = True,
    may_end: Callable[[Floats, Sums], bool] = lambda step, sums: False,
) -> Peak:
    """Maximise over `space`, from a point in it. The deviance is infinite outside the domain.

    Uses the observed information where it is positive definite, else the expected, else
    `fallback`. Under separation it stops where the separated rows have nothing left to gain.
    The last step is a tiny one, or any with which the search `may_end`. It is taken on trust,
    unless there are bounds to `confine` it within. To maximise `roughly` is to stop a few steps on,
    once most of the way is covered. No step is begun after the `most` evaluations. If the objective
    may not be concave, a step climbs along every direction in which it curves upward.
    """
    point, sums = start, at_start or objective(start)
    if not math.isfinite(sums.deviance):
        return Peak(point, math.inf, False)
    first = _spread(sums, rows)
    evaluations, polished, enough, short = 0, 0, 0.0, False
    factor: Cholesky | None = None
    while evaluations < (_ROUGH_EVALUATIONS if roughly else most):
        # The floor, from the start, ends a fit whose deviance tends to zero.
        spread = _spread(sums, rows)
        negligible = max(enough, _NEGLIGIBLE * (spread + 1e-3 * min(first, rows)) / rows)
        score = space.vector(sums.score)
        # Where the last step was a short one, its factor serves for a final one.
        if factor is None or not short or score @ factor.solve(score) > negligible / 2:
            spare = () if fallback is None or not is_concave else (fallback,)
            factor = first_factor(space, sums.observed, sums.expected, *spare)
        if is_saddle := factor is None and not is_concave:
            factor = cholesky(made_positive(space.matrix(sums.observed)))
        if factor is None or not np.isfinite(free := space.direction(factor.solve(score))).all():
            break
        step = free if confine is None else confine(point, sums, free, False)
        gain = float(step @ sums.score)
        # As in a perfect fit, where the step is only the rounding of the linear predictors.
        stalled = gain <= 1e-28 * (np.abs(sums.observed.diagonal()) @ np.square(point))
        if gain < -max(negligible, 1e-8 * spread):  # no way was found within the bounds
            break
        if (gain <= negligible and not is_saddle) or stalled or may_end(step, sums):
            if confine is None:
                return Peak(point + step, sums.deviance - gain, True)
            # Near a bound, a step that gains nothing can still change the information greatly.
            last = point + confine(point, sums, free, True)
            if not math.isfinite((trial := objective(last)).deviance):
                return Peak(point, sums.deviance, False)
            if (
                roughly
                or _change(sums, trial) <= _SETTLED
                or (polished := polished + 1) > _POLISHES
            ):
                return Peak(last, trial.deviance, True)
            point, sums, short = last, trial, False
            continue
        enough = enough or roughly * _ROUGH_GAIN * gain
        for cut in range(_CUTS):
            trial, evaluations = objective(point + step), evaluations + 1
            if _is_better(trial, sums, step):
                break
            step = step / (2 if cut < 4 else 8)
        else:
            # With the gain lost in rounding, there is nothing more to find.
            return Peak(point, sums.deviance, gain < 1e-10 * first)
        short = not is_saddle and (roughly or _change(sums, trial) <= _SHORT)
        point, sums = point + step, trial
    return Peak(point, sums.deviance, False)
