"""Wald tests, which hold under robust or clustered errors where the likelihood ratio does not."""

import numpy as np

from pilotglm.formula.hypotheses import Hypothesis
from pilotglm_common.numerics.arrays import Floats, Mask
from pilotglm_common.numerics.linalg import cholesky
from pilotglm_common.numerics.low_rank import Covariance, LowRank

_LEAST_PIVOT = 1e-10


def wald_statistic(
    hypothesis: Hypothesis,
    df: int,
    estimates: Floats,
    covariance: Covariance,
    usable: Mask,
    rank: float,
) -> float | None:
    """None if a tested coefficient is not `usable`, or their covariance, of that `rank`, singular.

    Aliased coefficients, which are NaN, are passed over if the rest make up `df`.
    """
    tested = [j for j in hypothesis.fixed if not np.isnan(estimates[j])]
    if len(tested) != df or df > rank or not usable[tested].all():
        return None
    gaps = estimates[tested] - [hypothesis.fixed[j] for j in tested]
    if isinstance(covariance, LowRank):
        return _by_woodbury(covariance.among(np.array(tested)), gaps)
    return _squared_length(covariance[np.ix_(tested, tested)], gaps)


def _squared_length(covariance: Floats, gaps: Floats) -> float | None:
    factor = cholesky(covariance, (0,))
    if factor is None or factor.smallest_pivot < _LEAST_PIVOT:
        return None
    return float(gaps @ factor.solve(gaps))


def _by_woodbury(covariance: LowRank, gaps: Floats) -> float | None:
    """For the coefficients with a variance of their own; then for the few others, given those."""
    has_own = covariance.own > _LEAST_PIVOT * np.abs(covariance.diagonal())
    many, few = (covariance.among(np.flatnonzero(each)) for each in (has_own, ~has_own))
    if len(few) > len(few.core):
        return None
    scaled, own_gaps = many.basis / many.own[:, None], gaps[has_own]
    system = np.eye(len(many.core)) + many.core @ (many.basis.T @ scaled)
    if (
        not np.isfinite(system).all()
        or np.linalg.eigvals(system).real.min(initial=1) < _LEAST_PIVOT
    ):
        return None
    core, shared = np.asarray(np.linalg.solve(system, many.core)), own_gaps @ scaled
    left = gaps[~has_own] - few.basis @ (core @ shared)
    rest = _squared_length(LowRank(few.own, few.basis, core).dense(), left)
    first = float(own_gaps @ (own_gaps / many.own) - shared @ core @ shared)
    return None if rest is None else first + rest
