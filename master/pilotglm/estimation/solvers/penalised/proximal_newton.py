"""Proximal Newton: minimise the loss's quadratic plus the penalty, search along that, repeat."""

import math
from collections.abc import Callable
from typing import NamedTuple

from pilotglm.estimation.solvers.penalised.losses import Local, Loss
from pilotglm.estimation.solvers.penalised.penalties import Penalty
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.bordered import Symmetric

_STEPS, _CUTS = 60, 40
_MOST_BLIND = 3  # steps by a spare curvature, since the loss is not convex there
_SLOW = 0.03  # a step's squared length beside the last one's, above which the curvature is stale

# Of a quadratic's curvature and score at a point, and the penalty: where their sum is least.
Subproblem = Callable[[Symmetric, Floats, Floats, Penalty], Floats | None]


class Effort(NamedTuple):
    """How closely to minimise."""

    # A step of this squared length, in units of deviance, is the last, and is taken on trust.
    negligible: float
    fresh: bool  # whether every step gets new curvatures, which cost several scores each


def minimise(
    loss: Loss,
    penalty: Penalty,
    subproblem: Subproblem,
    start: tuple[Floats, Local],
    effort: Effort,
) -> tuple[Floats, Local, bool]:
    """Minimises the deviance plus twice the penalty, and says too whether it converged."""
    point, local = start
    previous, blind = math.inf, 0
    for _ in range(_STEPS if math.isfinite(local.deviance) else 0):
        if (found := _proximal_step(subproblem, local, point, penalty)) is None:
            break
        target, curvature = found
        blind += not any(curvature is each for each in local.curvatures[:2])
        if blind > _MOST_BLIND:
            break
        bent = curvature @ (step := target - point)
        length = float(step @ (bent + penalty.ridges * step))
        if length <= effort.negligible:
            deviance = local.deviance + float(step @ (bent - 2 * local.score))
            return target, local._replace(deviance=deviance, score=local.score - bent), True
        curved = effort.fresh or length > _SLOW * previous
        for cut in range(_CUTS):
            trial = loss(target, curved or cut > 0)
            if _is_better(trial, local, target - point, penalty.change(point, target)):
                break
            target = point + (target - point) / (2 if cut < 4 else 8)
        else:  # with the gain lost in rounding, there is nothing more to find
            return point, local, length < 1e-10 * abs(local.deviance)
        point, previous = target, length
        local = trial._replace(curvatures=trial.curvatures or local.curvatures)
    return point, local, False


def _proximal_step(
    subproblem: Subproblem, local: Local, point: Floats, penalty: Penalty
) -> tuple[Floats, Symmetric] | None:
    for curvature in {id(each): each for each in local.curvatures}.values():
        if (target := subproblem(curvature, local.score, point, penalty)) is not None:
            return target, curvature
    return None


def _is_better(trial: Local, local: Local, step: Floats, penalty: float) -> bool:
    """The slopes at a step's two ends can show what rounding hides in the deviance."""
    rise = trial.deviance - local.deviance
    if abs(rise) <= 1e-11 * abs(local.deviance):
        rise = -float(step @ (local.score + trial.score))
    return rise + 2 * penalty < 0
