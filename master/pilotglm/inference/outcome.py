"""From the surrogates to an estimate, its covariance and the tests' deviances."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pilotglm.estimation.approximations.expansion import ThetaFit
from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.separation import Separation
from pilotglm.inference.accuracy import Accuracy
from pilotglm.inference.covariance import Errors, Estimate
from pilotglm.inference.judge import Judge
from pilotglm.inference.sandwich.effective_clusters import from_sample
from pilotglm.inference.sandwich.fixed_effects import column_groups
from pilotglm.inference.sandwich.jackknife import rough_jackknife
from pilotglm.inference.tests import Comparison
from pilotglm.inference.warnings.local_maximum import rival_maxima
from pilotglm_common.errors import DataError
from pilotglm_common.message_text import counted
from pilotglm_common.messages import Notice
from pilotglm_common.model.links import LOG_RANGE
from pilotglm_common.numerics.arrays import Floats, Mask
from pilotglm_common.numerics.directions import Directions
from pilotglm_common.numerics.low_rank import Covariance


@dataclass(frozen=True, eq=False)
class Outcome:
    """What any method delivers. Vectors and matrices are in centred coefficients."""

    estimate: Floats
    covariance: Covariance
    dispersion: float
    deviance: float
    comparisons: Sequence[Comparison]
    aliased: Directions
    separation: Separation
    accuracy: Accuracy
    shard_residuals: Floats
    smallest_pivot: float
    pilot: Floats | None = None
    one_step: Floats | None = None
    converged: bool = True
    exact: bool = False
    second_sample_rows: int = 0
    on_bound: Mask | None = None  # if the maximum is: the user's coefficients that the bound pins
    far_out: bool = False  # whether some linear predictor is beyond `LOG_RANGE`
    notices: Sequence[Notice] = ()
    rivals: Sequence[Notice] = ()  # of other maxima, which no further round would find
    theta: ThetaFit | None = None  # if it was estimated
    sandwich: Errors | None = None  # where the errors are robust or clustered


def conclude(judge: Judge, first: Surrogate, surrogates: Sequence[Surrogate]) -> Outcome:
    """`first` is round 2's surrogate of the model, and `surrogates` the latest of each submodel."""
    full, method = surrogates[0], judge.setup.options.method
    require_valid(judge.setup, full)
    estimate, accuracy, _, own, near = judge.verdict(surrogates)
    comparisons = near | {null.fit.submodel: each for null, each in own.items()}
    unsettled, two_rounds = judge.unsettled(surrogates), method != "global"
    possible = [np.isfinite(each.fit.deviance) for each in surrogates]
    second, notices = first.expansion.second, list(stopped_log_link(judge.setup, full))
    return Outcome(
        estimate=estimate.point,
        covariance=estimate.covariance,
        dispersion=estimate.dispersion,
        deviance=estimate.deviance,
        comparisons=[comparisons[x] for x in judge.setup.submodels if x in comparisons],
        aliased=full.aliased,
        separation=full.separation,
        accuracy=accuracy,
        shard_residuals=shard_residuals(full, estimate.point),
        smallest_pivot=estimate.factor.smallest_pivot,
        pilot=first.point if two_rounds else None,
        one_step=first.one_step if two_rounds and first.valid and first.apart is None else None,
        converged=full.maximum.converged and (two_rounds or not unsettled[0]),
        exact=not (np.logical_and(unsettled, possible).any() or notices or accuracy.buckets),
        theta=full.theta,
        sandwich=_sandwich(judge.setup, estimate) if judge.setup.options.sandwich else None,
        notices=[*notices, *rough_jackknife(full, estimate.clustered)],
        rivals=rival_maxima(full),
        second_sample_rows=0 if second is None else int(second.of_shards(second.guided).sum()),
        on_bound=estimate.pinned if len(full.maximum.tight) else None,
        far_out=bool(np.abs(full.after.eta).max() > LOG_RANGE),
    )


def _sandwich(setup: Setup, estimate: Estimate) -> Errors:
    effective = from_sample(
        estimate.surrogate, estimate.bread, setup.centring, column_groups(setup)
    )
    return estimate.errors._replace(effective=effective)


def stopped_log_link(setup: Setup, full: Surrogate) -> Iterator[Notice]:
    """A worker of the first release sums rows beyond `LOG_RANGE` as if they were at its end."""
    family = setup.model.family
    if not family.is_log_linear:
        return
    for shard, rows in zip(setup.pooled.shards, full.rows.sample.shards, strict=True):
        if not shard.types and np.abs(full.before.eta[rows]).max(initial=0) > LOG_RANGE:
            yield Notice(
                "old-worker",
                f"An older pilotglm serves {shard.name}. It stops the log link at {LOG_RANGE:g}, "
                "and some rows lie beyond, so the deviance and estimate may be wrong. Upgrade it.",
            )


def require_valid(setup: Setup, full: Surrogate) -> None:
    if full.valid:
        return
    family, rows = setup.model.family, counted(full.total.outside, "row")
    cause, remedy = "makes the sums overflow", "or take a larger pilot."
    if full.total.outside and family.is_bounded:
        cause = f"gives {rows} no valid mean under the {family.link_name} link"
        remedy = "take a larger pilot, or choose a link with no bounds, such as log or logit."
    elif full.total.outside:
        cause = f"gives {rows} an absurd mean"
    if full.apart is not None and (full.rows.chances[full.apart] < 1).any():
        cause += ", which is more rows than a worker may send"
    raise DataError(f"The estimate so far {cause}. Allow more rounds (--max-rounds 25), {remedy}")


def shard_residuals(full: Surrogate, estimate: Floats) -> Floats:
    """Each shard's sum of y - mu, carried from the expansion point by its own sampled rows."""
    rows, link = full.rows, full.rows.family.link
    after = full.after if estimate is full.maximum.point else rows.at(estimate)
    with np.errstate(all="ignore"):
        if rows.family.is_canonical and not link.is_power:  # the scores are the residuals
            change = full.before.score - after.score
        else:
            before = link.mu(full.before.eta)
            if full.apart is not None:  # they have no residual in the sums
                before = np.where(full.apart, rows.y, before)
            change = rows.weights * (link.mu(after.eta) - before)
        moved = [change[span].sum() for span in rows.sample.shards]
        return np.asarray(full.expansion.shard_residuals - moved)
