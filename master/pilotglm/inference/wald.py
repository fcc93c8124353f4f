"""Wald tests, which hold under robust or clustered errors where the likelihood ratio does not."""

import numpy as np

from pilotglm.formula.hypotheses import Hypothesis
from pilotglm_common.numerics.arrays import Floats, Mask
from pilotglm_common.numerics.directions import Directions
from pilotglm_common.numerics.linalg import cholesky
from pilotglm_common.numerics.low_rank import Covariance, LowRank, covariance_among

_LEAST_PIVOT = 1e-10


def wald_statistic(
    hypothesis: Hypothesis,
    df: int,
    estimates: Floats,
    covariance: Covariance,
    usable: Mask,
    rank: float,
    aliased: Directions,
) -> float | None:
    """None if a tested coefficient is not `usable`, or their covariance, of that `rank`, singular.

    Aliased coefficients, which are NaN, are passed over. One that is not tested is free under the
    null, so the gaps count only as far as its direction, in the user's coefficients, leaves them.
    """
    if hypothesis.ties:
        columns, matrix, values = hypothesis.system()
        if df > rank or not usable[columns].all():
            return None
        spread = matrix @ (covariance_among(covariance, columns) @ matrix.T)
        found_df, statistic = joint_statistic(matrix @ estimates[columns] - values, spread)
        return statistic if found_df == df else None
    tested = [j for j in hypothesis.fixed if not np.isnan(estimates[j])]
    if not df <= len(tested) <= rank or not usable[tested].all():
        return None
    gaps = (estimates[tested] - [hypothesis.fixed[j] for j in tested])[:, None]
    if spare := len(tested) - df:
        free = aliased.vectors[tested][:, ~np.isin(aliased.led, list(hypothesis.fixed))]
        if free.shape[1] < spare:
            return None
        errors = np.sqrt(covariance.diagonal()[tested, None])
        slides = np.linalg.svd(free / errors, full_matrices=False)[0][:, :spare]
        gaps = np.hstack([gaps, slides * errors])
    if isinstance(covariance, np.ndarray) and (np.diff(tested) == 1).all():  # no copy is needed
        own: Covariance = covariance[tested[0] : tested[-1] + 1, tested[0] : tested[-1] + 1]
    else:
        own = covariance_among(covariance, np.array(tested))
    found = _by_woodbury(own, gaps) if isinstance(own, LowRank) else _products(own, gaps)
    if found is None:
        return None
    return float(found[0, 0] - found[0, 1:] @ np.linalg.solve(found[1:, 1:], found[1:, 0]))


def joint_statistic(gaps: Floats, covariance: Floats) -> tuple[int, float]:
    """The rank of the covariance, and the Wald statistic. A gap that others imply adds nothing."""
    scales = np.sqrt(np.maximum(covariance.diagonal(), np.finfo(float).tiny))
    values, vectors = np.linalg.eigh(covariance / scales / scales[:, None])
    kept = values > _LEAST_PIVOT
    return int(kept.sum()), float(((vectors.T @ (gaps / scales))[kept] ** 2 / values[kept]).sum())


def _products(covariance: Floats, gaps: Floats) -> Floats | None:
    """Of the columns of `gaps`, under the inverse."""
    factor = cholesky(covariance, (0,))
    if factor is None or factor.smallest_pivot < _LEAST_PIVOT:
        return None
    return gaps.T @ factor.solve(gaps)


def _by_woodbury(covariance: LowRank, gaps: Floats) -> Floats | None:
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
    core, shared = np.asarray(np.linalg.solve(system, many.core)), scaled.T @ own_gaps
    left = gaps[~has_own] - few.basis @ (core @ shared)
    rest = _products(LowRank(few.own, few.basis, core).dense(), left)
    first = own_gaps.T @ (own_gaps / many.own[:, None]) - shared.T @ core @ shared
    return None if rest is None else np.asarray(first + rest)
