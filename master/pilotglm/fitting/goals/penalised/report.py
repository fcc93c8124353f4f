"""From the chosen solution to an outcome, with the warnings that only a penalty gives."""

import math
from collections.abc import Iterator

import numpy as np

from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.separation import Separation
from pilotglm.estimation.solvers.surrogate_maximum import SurrogateMaximum
from pilotglm.fitting.goals.penalised.errors import PathErrors
from pilotglm.fitting.goals.penalised.path import Path
from pilotglm.inference.cross_validation import doubtful_folds
from pilotglm.inference.outcome import Outcome
from pilotglm.inference.row_checks import check_rows_at
from pilotglm.inference.summaries import PathPoint, Penalised
from pilotglm.inference.tests import Comparison
from pilotglm_common import limits
from pilotglm_common.message_text import listed
from pilotglm_common.messages import Notice
from pilotglm_common.numerics.directions import Directions
from pilotglm_common.numerics.low_rank import LowRank


def penalised_outcome(setup: Setup, errors: PathErrors, null: SurrogateMaximum) -> Outcome:
    path, best, problem = errors.path, errors.path.best, errors.path.problem
    size, factor = len(best.point), best.factor(best.active)
    name, spreads = path.criterion.name if path.criterion else None, tuple(problem.spreads.tolist())
    points = tuple(_points(path)) if name else ()
    cv, doubts = path.validator.closely(best) if setup.options.folds else (None, 0)
    return Outcome(
        cv=cv,
        estimate=best.centred,
        covariance=LowRank.unknown(size),
        dispersion=errors.dispersion,
        deviance=best.local.deviance,
        comparisons=[Comparison(null.maximum.deviance if null.valid else math.inf, 0.0, 0)],
        aliased=Directions.none(size),
        separation=Separation(Directions.none(size)),
        accuracy=errors.accuracy,
        rows=check_rows_at(setup, path.remainders, best.surrogate),
        smallest_pivot=factor.smallest_pivot if factor else 0.0,
        converged=best.converged,
        exact=errors.is_exact,
        notices=[*_notices(setup, errors), *doubtful_folds(doubts)],
        penalised=Penalised(best.strength, float(problem.l1_ratio), name, best.df, spreads, points),
        coefficients=problem.coordinates.users(best.point),
    )


def _points(path: Path) -> Iterator[PathPoint]:
    least = path.values.min() if path.validated else path.values[path.index]
    for each, excess in zip(path.fits, path.values - least, strict=True):
        problem, is_listed = path.problem, len(each.point) <= limits.COEFFICIENTS
        yield PathPoint(
            each.strength,
            int(np.count_nonzero(each.point[problem.spreads > 0])),
            each.df,
            max(each.local.deviance, path.family.least_deviance),
            max(float(excess), 0.0) if math.isfinite(excess) else None,
            problem.coordinates.users(each.point).tolist() if is_listed else None,
        )


def _notices(setup: Setup, errors: PathErrors) -> Iterator[Notice]:
    path, names, family = errors.path, setup.design.names, setup.family
    best, criterion = path.best, path.criterion
    if tied := [names[j] for j in np.flatnonzero(errors.tied)]:
        yield Notice(
            "not-unique",
            f"The lasso has other answers that fit just as well, since {listed(tied, 5)} could "
            "take the place of other columns. An --l1-ratio below 1 has one answer.",
        )
    if np.any(best.push):
        yield Notice(
            "boundary",
            f"The penalised maximum lies on the bound of the {family.link_name} link: some rows' "
            "means are at the edge of their range.",
        )
    if criterion is None:
        return
    name = criterion.name.upper()
    if errors.rival is not None:
        yield Notice(
            "close-call",
            f"The choice of the penalty was too close to call: by the exact {name}, "
            f"{errors.rival.strength:.4g} may beat {best.strength:.4g}. Allow --max-rounds 25 to "
            "settle it.",
        )
    gain = errors.still_to_gain * criterion.slope(best.local.deviance, path.dispersion)
    if best is path.fits[-1] and gain > criterion.per_df:
        yield Notice(
            "path-end",
            f"{name} is still falling at the path's last penalty, {best.strength:.4g}. A smaller "
            "--penalty, or none, may be better.",
        )
