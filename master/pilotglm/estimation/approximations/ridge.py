"""A quadratic penalty, whose `ridge` has the weight of each squared coefficient in the deviance."""

from dataclasses import replace

from pilotglm_common.kernel.sums import Sums
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.bordered import Symmetric, plus_diagonal


def penalty_at(point: Floats, ridge: Floats | None) -> float:
    return 0.0 if ridge is None else float(ridge * point @ point)


def stiffened(information: Symmetric, ridge: Floats | None) -> Symmetric:
    return (
        information if ridge is None or not len(information) else plus_diagonal(information, ridge)
    )


def penalised(sums: Sums, point: Floats, ridge: Floats | None) -> Sums:
    """From the rows' sums at that point."""
    if ridge is None:
        return sums
    observed = stiffened(sums.observed, ridge)
    return replace(
        sums,
        deviance=sums.deviance + penalty_at(point, ridge),
        score=sums.score - ridge * point,
        observed=observed,
        expected=observed if sums.expected is sums.observed else stiffened(sums.expected, ridge),
    )
