"""The requests of any goal that works with sampled rows: points, thetas, and a second sample."""

import math
from collections.abc import Sequence
from typing import TypeVar

from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.theta import Refittable, ThetaFit, around, profiled
from pilotglm.estimation.starts.second_sample import Target, plan_second_sample
from pilotglm.fitting.workers import Request, point_for
from pilotglm_common.kernel.sums import Wanted

_Fit = TypeVar("_Fit", bound=Refittable)
_SETTLED_ON_PILOT = 0.1  # of the pilot's likely error in theta


def has_second_sample(setup: Setup, is_round_two: bool = False) -> bool:
    """Whether a round draws one. A pilot's rows lack their clusters and folds, so those must."""
    options, is_whole = setup.options, setup.pilot.is_all_of(setup.census)
    wanted = options.guided if is_round_two else options.method != "global"
    return bool(options.cluster or options.folds or (wanted and not is_whole))


def with_pilot_theta(fit: _Fit, setup: Setup) -> tuple[_Fit, tuple[float, ...]]:
    """A fit to the pilot at its best theta, and the thetas at which round 2 should sum."""
    likely = math.sqrt(max(setup.census.rows / setup.pilot.rows - 1, 1e-4))  # in standard errors
    fit, theta = profiled(fit, setup, _SETTLED_ON_PILOT * likely)
    return fit, _thetas(theta, min(theta.error, 100 * likely)) if theta else ()


def next_thetas(theta: ThetaFit | None, last: Surrogate) -> tuple[float, ...]:
    """Without a new estimate of theta, they are those of the `last` round."""
    return _thetas(theta, min(2 * theta.error, 100)) if theta else last.expansion.thetas


def sampled_request(
    setup: Setup, targets: Sequence[Target], thetas: tuple[float, ...], is_drawn: bool
) -> Request:
    """Asks for the sums at these targets, and for a second sample if one `is_drawn`."""
    points, most = [], list[int]()
    for fit, coefficients, rows in targets:
        # Where the pilot is short of rank, X'X will decide what is aliased. Where a plane splits
        # the pilot, the meat will tell whether it splits all rows.
        wanted = Wanted.information(fit.family) | Wanted.MEAT * fit.is_perfect
        wanted |= Wanted.GRAM * bool(rows is None and len(fit.unseen))
        if fit.submodel.shape.covariances and not fit.family.is_quadratic:
            wanted |= Wanted.SLOPE  # for Laplace's approximation
        wanted |= Wanted.ROUGH * (fit.is_rough and wanted == Wanted.information(fit.family))
        points.append(point_for(setup, fit.submodel, coefficients, wanted))
    if is_drawn:
        points, most = plan_second_sample(setup, points, targets)
    return Request(setup.design, points, thetas, most)


def _thetas(theta: ThetaFit, spread: float) -> tuple[float, ...]:
    return tuple((1 / around(theta.alpha, theta.std_error, spread)).tolist())
