"""How far an estimate may be from the maximum likelihood estimate on all rows."""

import math
from dataclasses import replace

import numpy as np

from pilotglm.estimation.surrogate import Surrogate
from pilotglm.inference.covariance import dispersion_of
from pilotglm_common.kernel.newton import newton_step
from pilotglm_common.model.centring import Centring
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.linalg import cholesky

# The pilot's information may be this many times too small or too large in some direction.
_MISMATCH = 4.0
# In standard errors: a last step this short leaves an error of about its square.
_SETTLED = 1e-3


def is_exact(surrogate: Surrogate, newton: bool = False) -> bool:
    """Whether another round would change nothing that is reported."""
    if not surrogate.valid:
        return False
    rows, total = surrogate.fit.rows, surrogate.total
    if (rows.family.is_quadratic and not len(total.meat)) or (
        not newton
        and rows.pooled.pilot.rows == rows.pooled.census.rows
        and surrogate.maximum.converged
    ):
        return True
    step = newton_step(surrogate.space, total.score, total.observed, total.expected)
    if step is None or not surrogate.separation.proven:
        return False
    # A few rows can inflate Pearson's dispersion without limit, and with it the unit of length.
    dispersion = dispersion_of(
        surrogate, replace(total, pearson=min(total.pearson, total.deviance))
    )
    length = math.sqrt(max(float(step @ total.score), 0) / dispersion) if dispersion > 0 else 0.0
    # The pilot carries the information and the dispersion along the last step, with a relative
    # error of about its length over sqrt(rows x pilot rows). Keep that under 1e-6.
    carried = 3e-7 * math.sqrt(rows.pooled.census.rows * rows.pooled.pilot.rows)
    if length > min(max(carried, _SETTLED / 10), 0.1):
        return False
    if length > _SETTLED**2 and variance_error(surrogate, surrogate.point + step) > _SETTLED / 100:
        return False
    if newton or length < _SETTLED:
        return length < _SETTLED
    # A somewhat longer step is as good, if the pilot saw what the quadratic missed.
    best, factor = surrogate.maximum, cholesky(surrogate.space.matrix(total.expected))
    if not best.converged or factor is None or len(poorly_sampled(surrogate)):
        return False
    missed = surrogate.space.matrix(surrogate.sampling_covariance(best.point))
    return float(np.vdot(factor.inverse(), missed)) / dispersion < _SETTLED**4


def sampling_errors(
    surrogate: Surrogate, estimate: Floats, bread: Floats, centring: Centring
) -> Floats:
    """For each of the user's coefficients, the standard deviation of estimate - MLE over pilots."""
    missed = surrogate.sampling_covariance(estimate)
    carried = centring.coefficients(bread)
    variances: Floats = np.einsum("ij,ij->i", carried @ missed, carried)
    return np.sqrt(np.maximum(variances, 0))


def variance_error(surrogate: Surrogate, estimate: Floats, bread: Floats | None = None) -> float:
    """The likely relative error in the dispersion, or in the sandwich's variances.

    Both are sums of squared residuals, which a few rows can dominate. The share that the pilot
    misjudges at the expansion point is taken to change, unseen, as much as typical means do.
    """
    rows, total, pilot = surrogate.fit.rows, surrogate.total, surrogate.pilot
    family, robust = rows.family, bool(len(total.meat))
    if not robust and (family.is_quadratic or not family.distribution.estimates_dispersion):
        return 0.0
    with np.errstate(all="ignore"):
        if not robust:
            whole, seen = np.array([total.pearson]), np.array([pilot.pearson])
        elif bread is None:
            whole, seen = total.meat.diagonal(), pilot.meat.diagonal()
        else:
            whole, seen = (np.einsum("ij,ij->i", bread @ x.meat, bread) for x in (total, pilot))
        moves = np.abs(rows.times(estimate - surrogate.point))
        if family.is_quadratic:
            moves /= math.sqrt(max(total.deviance, 0) / rows.pooled.census.weight)
        elif family.link.is_power:
            moves /= np.abs(rows.each(lambda block: block.eta(estimate)))
        share = np.nan_to_num(np.abs(seen / whole - 1)[whole > 0]).max(initial=0)
        return float(np.nan_to_num(share * np.quantile(moves, 0.95)))


def poorly_sampled(surrogate: Surrogate) -> Indices:
    """Columns, worst first, if in some direction the pilot's information is far from the truth.

    `sampling_errors` cannot see rows that the pilot missed altogether. This can.
    """
    space = surrogate.space
    whole, pilot = space.matrix(surrogate.total.expected), space.matrix(surrogate.pilot.expected)
    pairs = ((pilot, whole), (whole, pilot))
    if all(cholesky(_MISMATCH * a - b) is not None for a, b in pairs):
        return np.zeros(0, np.int64)
    with np.errstate(all="ignore"):
        gaps = np.nan_to_num(np.abs(np.log(pilot.diagonal() / whole.diagonal())))
    order = np.argsort(-gaps, kind="stable")
    return space.free[order[: max(1, np.count_nonzero(gaps > math.log(_MISMATCH)))]]
