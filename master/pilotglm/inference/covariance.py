"""What standard errors are made of: the information, and the dispersion."""

import math

from pilotglm.estimation.surrogate import Surrogate
from pilotglm_common.errors import DataError
from pilotglm_common.kernel.sums import Sums
from pilotglm_common.numerics.linalg import Cholesky, cholesky


def information_at(full: Surrogate, sums: Sums) -> tuple[Cholesky, Sums]:
    """The expected information at an estimate; or, if that is unusable, at the expansion point."""
    for candidate in (sums, full.total):
        factor = cholesky(full.space.matrix(candidate.expected))
        if factor is not None and math.isfinite(candidate.deviance):
            return factor, candidate
    raise DataError(
        "The information matrix is singular at the estimate, though no column is aliased. "
        "Take a larger pilot, or simplify the model."
    )


def dispersion_of(surrogate: Surrogate, sums: Sums) -> float:
    """Pearson's, where the family has one. NaN with no residual degrees of freedom."""
    rows = surrogate.fit.rows
    if not rows.family.distribution.estimates_dispersion:
        return 1.0
    freedom = rows.pooled.census.rows - surrogate.rank
    return max(sums.pearson, 0.0) / freedom if freedom else math.nan
