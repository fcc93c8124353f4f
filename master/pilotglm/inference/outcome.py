"""From the surrogates to an estimate, its covariance and the tests' deviances."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pilotglm.estimation.model_setup import ModelSetup
from pilotglm.estimation.separation import Separation
from pilotglm.estimation.surrogate import Surrogate
from pilotglm.inference.accuracy import (
    is_exact,
    poorly_sampled,
    sampling_errors,
    variance_error,
)
from pilotglm.inference.covariance import dispersion_of, information_at
from pilotglm.inference.tests import Comparison, compare
from pilotglm_common.errors import DataError
from pilotglm_common.message_text import counted
from pilotglm_common.messages import Notice
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.linalg import Dependence


@dataclass(frozen=True, eq=False)
class Outcome:
    """What any method delivers. Vectors and matrices are in centred coefficients."""

    estimate: Floats
    covariance: Floats
    dispersion: float
    deviance: float
    comparisons: Sequence[Comparison]
    aliased: Dependence
    separation: Separation
    errors: Floats  # for each of the user's coefficients, its likely distance from the MLE
    scale: Floats  # the MLE's standard errors, in which that distance is measured
    shard_residuals: Floats
    smallest_pivot: float
    pilot: Floats | None = None
    one_step: Floats | None = None
    converged: bool = True
    variance_error: float = 0.0
    poorly_sampled: Indices = field(default_factory=lambda: np.zeros(0, np.int64))
    notices: Sequence[Notice] = ()


def conclude(setup: ModelSetup, first: Surrogate, surrogates: Sequence[Surrogate]) -> Outcome:
    """`first` is round 2's surrogate of the model, and `surrogates` the latest of each submodel."""
    full, method = surrogates[0], setup.options.method
    require_valid(setup, full)
    estimate = full.one_step if method == "one-step" else full.maximum.point
    sums = full.sums(estimate, final=True)
    factor, sums = information_at(full, sums)
    bread = full.space.spread(factor.inverse())
    dispersion = dispersion_of(full, sums)
    covariance = bread @ sums.meat @ bread if setup.options.robust else bread * dispersion

    exact = is_exact(full, method == "global") or setup.model.family.is_quadratic
    errors = np.abs(setup.centring.coefficients(estimate - full.maximum.point))
    if not setup.model.family.is_quadratic:
        errors = np.hypot(errors, sampling_errors(full, full.maximum.point, bread, setup.centring))
    if not full.maximum.converged:  # nothing vouches for the step, so all of it is in doubt
        errors = np.hypot(errors, setup.centring.coefficients(estimate - full.point))
    deviance = full.deviance(estimate) if sums is full.total else sums.deviance
    two_rounds = method != "global"
    return Outcome(
        estimate=estimate,
        covariance=covariance,
        dispersion=dispersion,
        deviance=deviance,
        comparisons=[compare(full, null, estimate, deviance, method) for null in surrogates[1:]],
        aliased=full.aliased,
        separation=full.separation,
        errors=errors,
        scale=np.sqrt(np.maximum(setup.centring.variances(covariance), 0)),
        shard_residuals=shard_residuals(full, estimate),
        smallest_pivot=factor.smallest_pivot,
        pilot=full.fit.estimate if two_rounds else None,
        one_step=first.one_step if two_rounds and first.valid else None,
        variance_error=variance_error(full, estimate, bread),
        converged=full.maximum.converged and (two_rounds or exact),
        poorly_sampled=np.zeros(0, np.int64) if exact else poorly_sampled(full),
    )


def require_valid(setup: ModelSetup, full: Surrogate) -> None:
    if full.valid:
        return
    link = setup.model.family.link_name
    cause = "makes the sums overflow"
    if full.total.outside:
        cause = f"gives {counted(full.total.outside, 'row')} no valid mean under the {link} link"
    raise DataError(
        f"The estimate so far {cause}. Allow more rounds (--max-rounds 25), take a larger pilot, "
        "or choose a link with no bounds, such as log or logit."
    )


def shard_residuals(full: Surrogate, estimate: Floats) -> Floats:
    """Each shard's sum of y - mu, carried from the expansion point by its own pilot rows."""
    rows = full.fit.rows
    link = rows.family.link
    with np.errstate(all="ignore"):
        change = rows.weights * rows.each(
            lambda b: link.mu(b.eta(estimate)) - link.mu(b.eta(full.point))
        )
        moved = [change[shard.pilot_rows].sum() for shard in rows.pooled.shards]
        return np.asarray(full.expansion.shard_residuals - moved)
