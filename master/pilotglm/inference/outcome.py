"""From the surrogates to an estimate, its covariance and the tests' deviances."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pilotglm.estimation.model_setup import Study
from pilotglm.estimation.separation import Separation
from pilotglm.estimation.surrogate import Surrogate
from pilotglm.inference.accuracy import (
    dispersion_of,
    is_exact,
    poorly_sampled,
    sampling_errors,
    variance_error,
)
from pilotglm_common.errors import DataError
from pilotglm_common.kernel.sums import Sums
from pilotglm_common.message_text import counted
from pilotglm_common.messages import Notice
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.linalg import Cholesky, Dependence, cholesky


class Comparison(NamedTuple):
    """A null hypothesis against the model."""

    deviance: float  # the null's; not finite if it could not be found
    excess: float  # the test statistic at unit dispersion
    df: int
    doubtful: bool = False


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


def conclude(study: Study, first: Surrogate, surrogates: Sequence[Surrogate]) -> Outcome:
    """`first` is round 2's surrogate of the model, and `surrogates` the latest of each submodel."""
    full, method = surrogates[0], study.question.method
    require_valid(study, full)
    estimate = full.one_step if method == "one-step" else full.maximum.point
    sums = full.sums(estimate, final=True)
    factor, sums = information_at(full, sums)
    bread = full.space.spread(factor.inverse())
    dispersion = dispersion_of(full, sums)
    covariance = bread @ sums.meat @ bread if study.question.robust else bread * dispersion

    exact = is_exact(full, method == "global") or study.model.family.is_quadratic
    errors = np.abs(study.centring.coefficients(estimate - full.maximum.point))
    if not study.model.family.is_quadratic:
        errors = np.hypot(errors, sampling_errors(full, full.maximum.point, bread, study.centring))
    if not full.maximum.converged:  # nothing vouches for the step, so all of it is in doubt
        errors = np.hypot(errors, study.centring.coefficients(estimate - full.point))
    deviance = full.deviance(estimate) if sums is full.total else sums.deviance
    two_rounds = method != "global"
    return Outcome(
        estimate=estimate,
        covariance=covariance,
        dispersion=dispersion,
        deviance=deviance,
        comparisons=[_compare(full, null, estimate, deviance, method) for null in surrogates[1:]],
        aliased=full.aliased,
        separation=full.separation,
        errors=errors,
        scale=np.sqrt(np.maximum(study.centring.variances(covariance), 0)),
        shard_residuals=shard_residuals(full, estimate),
        smallest_pivot=factor.smallest_pivot,
        pilot=full.fit.estimate if two_rounds else None,
        one_step=first.one_step if two_rounds and first.valid else None,
        variance_error=variance_error(full, estimate, bread),
        converged=full.maximum.converged and (two_rounds or exact),
        poorly_sampled=np.zeros(0, np.int64) if exact else poorly_sampled(full),
    )


def require_valid(study: Study, full: Surrogate) -> None:
    if full.valid:
        return
    link = study.model.family.link_name
    cause = "makes the sums overflow"
    if full.total.outside:
        cause = f"gives {counted(full.total.outside, 'row')} no valid mean under the {link} link"
    raise DataError(
        f"The estimate so far {cause}. Allow more rounds (--max-rounds 25), take a larger pilot, "
        "or choose a link with no bounds, such as log or logit."
    )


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


def shard_residuals(full: Surrogate, estimate: Floats) -> Floats:
    """Each shard's sum of y - mu, carried from the expansion point by its own pilot rows."""
    rows = full.fit.rows
    link = rows.family.link
    with np.errstate(all="ignore"):
        change = rows.weights * rows.each(
            lambda b: link.mu(b.eta(estimate)) - link.mu(b.eta(full.point))
        )
        moved = [change[shard.pilot_rows].sum() for shard in rows.survey.shards]
        return np.asarray(full.expansion.shard_residuals - moved)


def _compare(
    full: Surrogate, null: Surrogate, estimate: Floats, deviance: float, method: str
) -> Comparison:
    df = full.rank - null.rank
    if not null.valid:
        return Comparison(math.inf, math.inf, df)
    submodel, one_step = null.fit.submodel, method == "one-step"
    best = null.maximum
    own = null.deviance(null.one_step) if one_step else best.deviance
    point = submodel.embed(null.one_step if one_step else best.point)
    # Where the null's maximum is nearer to the estimate than the expansion point is, take both
    # deviances from the model's surrogate. Their errors then cancel, which keeps the test's size.
    if full.squared_length(point - estimate) < full.squared_length(full.point - estimate):
        if one_step:
            own = full.deviance(point)
        else:
            near = full.maximise(
                submodel.in_whole.holding(submodel.columns[null.held], point), point
            )
            if near.converged:
                return Comparison(near.deviance, near.deviance - deviance, df)
    return Comparison(own, own - deviance, df, doubtful=not best.converged)
