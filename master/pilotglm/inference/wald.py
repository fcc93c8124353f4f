"""Wald tests, which hold under robust or clustered errors where the likelihood ratio does not."""

import numpy as np

from pilotglm.formula.hypotheses import Hypothesis
from pilotglm_common.numerics.arrays import Floats, Mask
from pilotglm_common.numerics.linalg import cholesky

_LEAST_PIVOT = 1e-10


def wald_statistic(
    hypothesis: Hypothesis,
    df: int,
    estimates: Floats,
    covariance: Floats,
    usable: Mask,
    rank: float,
) -> float | None:
    """None if a tested coefficient is not `usable`, or their covariance, of that `rank`, singular.

    Aliased coefficients, which are NaN, are passed over if the rest make up `df`.
    """
    tested = [j for j in hypothesis.fixed if not np.isnan(estimates[j])]
    if len(tested) != df or df > rank or not usable[tested].all():
        return None
    factor = cholesky(covariance[np.ix_(tested, tested)], (0,))
    if factor is None or factor.smallest_pivot < _LEAST_PIVOT:
        return None
    gaps = estimates[tested] - [hypothesis.fixed[j] for j in tested]
    return float(gaps @ factor.solve(gaps))
