"""The requests of any goal that works with sampled rows: points, thetas, and a second sample."""

import math
from collections.abc import Sequence
from functools import partial
from typing import TypeVar

from pilotglm.estimation.approximations.second_sample import Target, plan_second_sample
from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.samples.leverages import Leverages
from pilotglm.estimation.samples.sample import SampleRows
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.pilot import PilotFit
from pilotglm.estimation.solvers.theta import Refittable, ThetaFit, around, profiled
from pilotglm.fitting.workers import Request, point_for
from pilotglm_common.kernel.sums import Wanted
from pilotglm_common.messages import Point
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.arrays import Floats

_Fit = TypeVar("_Fit", bound=Refittable)
_SETTLED_ON_PILOT = 0.1  # of the pilot's likely error in theta


def draws(setup: Setup, is_round_two: bool) -> bool:
    """Whether a round has a second sample. Only such a sample knows its rows' clusters."""
    options, pilot = setup.options, setup.pilot
    is_whole = pilot.rows == setup.census.rows and (pilot.chances == 1).all()
    wanted = options.guided if is_round_two else options.method != "global"
    return bool(options.cluster or (wanted and not is_whole))


def on_pilot(fit: _Fit, setup: Setup) -> tuple[_Fit, tuple[float, ...]]:
    """A fit to the pilot at its best theta, and the thetas at which round 2 should sum."""
    likely = math.sqrt(max(setup.census.rows / setup.pilot.rows - 1, 1e-4))  # in standard errors
    fit, theta = profiled(fit, setup, _SETTLED_ON_PILOT * likely)
    return fit, _thetas(theta, min(theta.error, 100 * likely)) if theta else ()


def first_request(
    setup: Setup, starts: Sequence[tuple[PilotFit, Floats]], thetas: tuple[float, ...], draws: bool
) -> Request:
    """The first in a design. Where the pilot is short of rank, X'X will decide what is aliased."""
    points = [
        _point(setup, fit, start, Wanted.GRAM * bool(len(fit.unseen))) for fit, start in starts
    ]
    targets = [Target(fit.rows, b, partial(getattr, fit, "leverages")) for fit, b in starts]
    points, most = plan_second_sample(setup, points, targets) if draws else (points, [])
    return Request(setup.design, points, thetas, most)


def later_request(
    setup: Setup,
    targets: Sequence[tuple[PilotFit, Target]],
    last: Surrogate,
    theta: ThetaFit | None,
) -> Request:
    """Without a new estimate of theta, it asks for the same values as the `last` round did."""
    points, most = [_point(setup, fit, x.point, Wanted.NONE) for fit, x in targets], list[int]()
    if draws(setup, is_round_two=False):
        points, most = plan_second_sample(setup, points, [target for _, target in targets])
    thetas = _thetas(theta, min(2 * theta.error, 100)) if theta else last.expansion.thetas
    return Request(setup.design, points, thetas, most)


def target_at(rows: SampleRows, space: Subspace, point: Floats) -> Target:
    return Target(rows, point, partial(Leverages.at, rows, space, point))


def _point(setup: Setup, fit: PilotFit, coefficients: Floats, also: int) -> Point:
    """The meat tells whether a plane that splits the pilot splits all rows."""
    wanted = Wanted.information(fit.family) | also | Wanted.MEAT * fit.is_perfect
    return point_for(setup, fit.submodel, coefficients, wanted)


def _thetas(theta: ThetaFit, spread: float) -> tuple[float, ...]:
    return tuple((1 / around(theta.alpha, theta.std_error, spread)).tolist())
