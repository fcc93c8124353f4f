"""From the chosen solution to an outcome, with the warnings that only a penalty gives."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.separation import Separation
from pilotglm.fitting.goals.penalised.errors import PathErrors
from pilotglm.inference.outcome import Outcome, shard_residuals, stopped_log_link
from pilotglm.inference.summaries import PathPoint, Penalised
from pilotglm.inference.tests import Comparison
from pilotglm.inference.warnings.local_maximum import rival_maxima
from pilotglm_common import limits
from pilotglm_common.message_text import listed
from pilotglm_common.messages import Notice
from pilotglm_common.model.links import LOG_RANGE
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.directions import Directions
from pilotglm_common.numerics.low_rank import LowRank


@dataclass(frozen=True, eq=False, kw_only=True)
class PenalisedOutcome(Outcome):
    coefficients: Floats  # the user's, with exact zeros
    penalised: Penalised


def penalised_outcome(setup: Setup, doubt: PathErrors, null: Surrogate) -> PenalisedOutcome:
    choice, surrogate, size = doubt.choice, doubt.surrogate, setup.design.size
    point, deviance, converged, _ = surrogate.maximum
    null_deviance, second = (
        null.maximum.deviance if null.valid else math.inf,
        surrogate.expansion.second,
    )
    return PenalisedOutcome(
        estimate=point,
        covariance=LowRank.unknown(size),
        dispersion=doubt.dispersion,
        deviance=deviance,
        comparisons=[Comparison(null_deviance, 0.0, 0)],
        aliased=Directions.none(size),
        separation=Separation(Directions.none(size)),
        accuracy=doubt.accuracy,
        shard_residuals=shard_residuals(surrogate, point),
        smallest_pivot=doubt.smallest_pivot,
        converged=converged,
        exact=doubt.is_exact,
        second_sample_rows=0 if second is None else int(second.of_shards(second.guided).sum()),
        far_out=bool(np.abs(surrogate.after.eta).max() > LOG_RANGE),
        notices=[*stopped_log_link(setup, surrogate), *_notices(setup, doubt)],
        rivals=rival_maxima(surrogate),
        coefficients=choice.problem.coordinates.users(choice.best.minimum.point),
        penalised=Penalised(
            choice.best.strength,
            float(setup.options.l1_ratio),
            choice.criterion.name if choice.criterion else None,
            choice.best.df,
            tuple(choice.problem.spreads.tolist()),
            tuple(_path(doubt)),
        ),
    )


def _path(doubt: PathErrors) -> Iterator[PathPoint]:
    choice, problem = doubt.choice, doubt.choice.problem
    for each, value in zip(choice.path, choice.values, strict=True) if choice.criterion else ():
        point, excess = each.minimum.point, float(value - choice.values[choice.index])
        is_listed = len(point) <= limits.COEFFICIENTS
        yield PathPoint(
            each.strength,
            int(np.count_nonzero(point[problem.spreads > 0])),
            each.df,
            max(each.minimum.local.deviance, 0.0),
            max(excess, 0.0) if math.isfinite(excess) else None,
            problem.coordinates.users(point).tolist() if is_listed else None,
        )


def _notices(setup: Setup, doubt: PathErrors) -> Iterator[Notice]:
    choice, names, family = doubt.choice, setup.design.names, setup.model.family
    best, criterion = choice.best, choice.criterion
    if tied := [names[j] for j in np.flatnonzero(doubt.tied)]:
        yield Notice(
            "not-unique",
            f"The lasso has other answers that fit just as well, since {listed(tied, 5)} could "
            "take the place of other columns. An --l1-ratio below 1 has one answer.",
        )
    if np.any(best.minimum.push):
        yield Notice(
            "boundary",
            f"The penalised maximum lies on the bound of the {family.link_name} link: some rows' "
            "means are at the edge of their range.",
        )
    if criterion is None:
        return
    name = criterion.name.upper()
    if doubt.rival is not None:
        yield Notice(
            "close-call",
            f"The choice of the penalty was too close to call: by the exact {name}, "
            f"{doubt.rival.strength:.4g} may beat {best.strength:.4g}. Allow --max-rounds 25 to "
            "settle it.",
        )
    gain = doubt.still_to_gain * criterion.slope(best.minimum.local.deviance, choice.dispersion)
    if best is choice.path[-1] and gain > criterion.per_df:
        yield Notice(
            "path-end",
            f"{name} is still falling at the path's last penalty, {best.strength:.4g}. A smaller "
            "--penalty, or none, may be better.",
        )
