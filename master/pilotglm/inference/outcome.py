"""What every fit delivers, whatever its goal, for the warnings and the record to be made from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.separation import Separation
from pilotglm.estimation.solvers.solution import Solution
from pilotglm.estimation.solvers.surrogate_maximum import SurrogateMaximum
from pilotglm.inference.accuracy import Accuracy
from pilotglm.inference.assessment import Assessment
from pilotglm.inference.covariance import Errors
from pilotglm.inference.cross_validation import cross_validated
from pilotglm.inference.row_checks import RowChecks, check_rows_at, is_mixture_faint
from pilotglm.inference.sandwich.effective_clusters import effective_clusters
from pilotglm.inference.shaped.findings import Shaped, shaped_findings
from pilotglm.inference.summaries import CrossValidation, Findings, Penalised, Selected
from pilotglm.inference.tests import Comparison
from pilotglm.inference.tolerances import EXACT_SHARE, MOST_DISTANCE, MOST_RELATIVE_ERROR
from pilotglm_common.messages import Notice
from pilotglm_common.model.baseline import Baseline
from pilotglm_common.model.links import LOG_RANGE
from pilotglm_common.numerics.arrays import Floats, Mask
from pilotglm_common.numerics.directions import Directions
from pilotglm_common.numerics.low_rank import Covariance


class LevelEffects(NamedTuple):
    """In the order of the set-up's `Elimination`."""

    effects: Floats  # beside the estimate, with its intercept
    means: Floats  # levels x coefficients: the effects fall by these times any move of those


@dataclass(frozen=True, eq=False)
class Outcome:
    """Vectors and matrices are in centred coefficients."""

    estimate: Floats
    covariance: Covariance
    dispersion: float
    deviance: float
    comparisons: Sequence[Comparison]  # for each null hypothesis
    aliased: Directions
    separation: Separation
    accuracy: Accuracy
    rows: RowChecks
    smallest_pivot: float
    converged: bool = True
    exact: bool = False
    notices: Sequence[Notice] = ()
    start: Floats | None = None  # round 2's point of expansion
    one_step: Floats | None = None
    on_bound: Mask | None = None  # if the maximum is: the user's coefficients that the bound pins
    sandwich: Errors | None = None  # where the errors are robust or clustered
    penalised: Penalised | None = None
    coefficients: Floats | None = None  # the user's under a penalty, with exact zeros
    selected: Selected | None = None
    cv: CrossValidation | None = None
    shaped: Shaped | None = None  # with smooth terms or constraints
    rounds: int = 2
    baseline: Baseline | None = None  # these two are a Cox model's
    findings: Findings | None = None
    levels: LevelEffects | None = None  # where they were eliminated


def conclude(assessment: Assessment, first: Solution) -> Outcome:
    """The outcome of a maximum. `first` is the model's solution after round 2."""
    estimate, accuracy, comparisons, settled, notices = assessment
    setup, full, start = estimate.setup, estimate.solution, first.surrogate
    is_global, errors = setup.options.method == "global", None
    if setup.options.sandwich:
        effective = effective_clusters(setup, estimate.at, estimate.bread)
        errors = estimate.errors._replace(effective=effective)
    rows = check_rows_at(setup, estimate.at, start)
    rows = rows._replace(is_faint=is_mixture_faint(estimate.at, estimate.bread))
    # With no rows to show it, separation is what takes a predictor far out.
    if not setup.pilot.rows and len(full.separation.columns):
        rows = rows._replace(far_out=bool(np.abs(full.surrogate.point).max() > LOG_RANGE / 2))
    cv = None
    if setup.options.folds and isinstance(full, SurrogateMaximum):
        cv, doubts = cross_validated(full, estimate.point, estimate.sums, estimate.dispersion)
        notices = (*notices, *doubts)
    shaped, covariance, is_exact = None, estimate.covariance, not np.any(accuracy.buckets)
    if setup.shaping is not None:
        shaped, overall = shaped_findings(estimate), comparisons[0]
        notices = (*notices, *shaped.notices(list(setup.shaping.smooths)))
        # The null may break a constraint, and so fit better.
        df = math.ceil(estimate.df + setup.uncounted - full.rank + overall.df - 1e-3)
        comparisons = [overall._replace(excess=max(overall.deviance - estimate.deviance, 0), df=df)]
        settled = [*settled, shaped.is_settled]
        if (mixed := shaped.mixed) is not None:
            covariance, notices = mixed.covariance, (*notices, *mixed.notices)
            shares = mixed.distance / MOST_DISTANCE, mixed.roughness / MOST_RELATIVE_ERROR
            is_exact &= accuracy.is_exact and max(shares) <= EXACT_SHARE
    return Outcome(
        shaped=shaped,
        cv=cv,
        estimate=estimate.point,
        covariance=covariance,
        dispersion=estimate.dispersion,
        deviance=estimate.deviance,
        comparisons=comparisons,
        aliased=full.aliased,
        separation=full.separation,
        accuracy=_without_groups(setup, accuracy),
        rows=rows,
        smallest_pivot=estimate.factor.smallest_pivot,
        converged=full.maximum.converged
        and (settled[0] or not is_global)
        and (not shaped or shaped.is_settled),
        exact=all(settled) and is_exact,
        notices=notices,
        start=None if is_global else start.point,
        one_step=first.one_step if first.valid and start.apart is None and not is_global else None,
        on_bound=estimate.pinned if len(full.maximum.tight) else None,
        sandwich=errors,
    )


def _without_groups(setup: Setup, accuracy: Accuracy) -> Accuracy:
    """A level's effect has no ordinary error. An absorbed one matters only as it moves the slopes,
    whose estimate of error holds unless the levels are far off."""
    design = setup.design
    if not (is_grouped := design.is_grouped.copy()).any():
        return accuracy
    is_grouped[0] |= bool(design.absorbed)
    shares = np.where(is_grouped & bool(design.absorbed), MOST_DISTANCE, 1)
    errors, buckets = (np.where(is_grouped, 0, x) for x in (accuracy.std_errors, accuracy.buckets))
    return replace(
        accuracy, distances=accuracy.distances * shares[:, None], std_errors=errors, buckets=buckets
    )


def without_aliased(setup: Setup, outcome: Outcome, centred: Floats) -> Floats:
    """Slide along the null space, which changes no fit, until each aliased coefficient is zero."""
    aliased, users = outcome.aliased, setup.centring.coefficients
    if len(aliased.led) and (excess := users(centred)[aliased.led]).any():
        reach = users(aliased.vectors)[aliased.led]
        way = np.linalg.lstsq(reach, np.nan_to_num(excess), rcond=None)[0]
        centred = centred - aliased.vectors @ way
    if len(aliased.lone):
        centred = centred.copy()
        centred[aliased.lone] -= users(centred)[aliased.lone]
    return centred
