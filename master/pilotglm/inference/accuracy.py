"""How far what is reported may be from what the exact MLE would give."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pilotglm.estimation.approximations.coverage import (
    may_cross_bound,
    poorly_sampled,
    unseen_information,
    unseen_score,
    unseen_variance,
)
from pilotglm.estimation.approximations.remainders import Remainders
from pilotglm.estimation.samples.leverages import leverages_under
from pilotglm.inference.covariance import Estimate
from pilotglm.inference.tolerances import EXACT_SHARE, MOST_DISTANCE, MOST_RELATIVE_ERROR
from pilotglm_common.kernel.newton import first_factor
from pilotglm_common.model.centring import Centring
from pilotglm_common.numerics.arrays import Floats, Indices, Mask
from pilotglm_common.numerics.linalg import normal_draws

_DRAWS, _DRAWS_FOR_BOUND = 200, 40
_EXAMINED = 8  # coefficients of each kind, where a bound on their standard errors' error is large


@dataclass(frozen=True, eq=False)
class Accuracy:
    # For each of the user's coefficients, likely values of estimate - MLE in standard errors.
    distances: Floats
    # One standard deviation, relative.
    std_errors: float = 0.0  # the worst
    dispersion: float = 0.0
    poorly_sampled: Indices = field(default_factory=lambda: np.zeros(0, np.int64))
    step: float = 0.0  # from the point of expansion, in standard errors
    theta: float = 0.0  # one standard deviation, in its standard errors
    buckets: float = (
        0.0  # the same as `std_errors`, from clusters that share sums; no round cures it
    )
    # What `std_errors` and `buckets` are the worst of: a column each, with a row for each
    # coefficient, which is zero unless it was examined. And theta's part in the first.
    each_std_error: Floats | None = None
    theta_std_error: float = 0.0

    def worst(self, among: Mask | slice = slice(None)) -> tuple[float, float]:
        """The median and the 95% point of the worst coefficient's distance."""
        worst = np.sort(np.abs(self.distances[among]).max(axis=0, initial=0))
        return float(worst[len(worst) // 2]), float(worst[len(worst) * 19 // 20])

    @property
    def is_exact(self) -> bool:
        """A poor sample vouches for nothing, so then the whole step must be negligible."""
        distance = np.maximum(self.worst()[1], self.step if len(self.poorly_sampled) else 0)
        distance = np.maximum(distance, 2 * self.theta)
        relative = 2 * np.maximum(self.std_errors, self.dispersion)
        return bool(
            np.maximum(distance / MOST_DISTANCE, relative / MOST_RELATIVE_ERROR) <= EXACT_SHARE
        )


def in_std_errors(moves: Floats, std_errors: Floats) -> Floats:
    """Columns of moves in the user's coefficients. One with no standard error has no distance."""
    measured = (std_errors > 0)[:, None] & (moves != 0)
    return np.divide(moves, std_errors[:, None], out=np.zeros(moves.shape), where=measured)


@np.errstate(all="ignore")  # an error that is not finite is reported as unknown
def assess(
    estimate: Estimate, remainders: Remainders, centring: Centring, groups: Sequence[Indices]
) -> Accuracy:
    """`remainders` are those on the way to the estimate. Each of the `groups` is examined apart."""
    surrogate = estimate.surrogate
    step = (estimate.point - surrogate.point) * remainders.moves.any()
    if not surrogate.maximum.converged:  # the search may have got nowhere
        step = max(step, surrogate.one_step - surrogate.point, key=surrogate.squared_length)
    errors = _errors_of_maximum(estimate, remainders)
    errors += (estimate.point - surrogate.maximum.point)[:, None]
    doubted = 1e-16 / estimate.factor.smallest_pivot  # the rounding of the information
    if not surrogate.maximum.converged or may_cross_bound(surrogate, remainders):
        doubted = 1.0
    errors += np.outer(doubted * step, np.resize([1, -1], _DRAWS))
    distances = in_std_errors(centring.coefficients(errors), estimate.std_errors)

    dispersion = _error_of_dispersion(estimate, remainders, errors)
    variances = _error_of_variances(estimate, remainders, errors, distances, centring, groups)
    unseen = unseen_variance(estimate, remainders)
    theta, clustered, buckets = surrogate.theta, estimate.clustered, np.zeros(centring.size)
    if not estimate.robust:
        dispersion = math.hypot(dispersion, unseen / 2)
    if clustered is None:
        variances = np.hypot(variances, unseen if estimate.robust else dispersion)
    else:  # the bread counts twice
        meat, buckets = clustered.errors(
            estimate.bread, centring, np.square(estimate.std_errors), groups
        )
        variances = np.hypot(2 * variances, meat)
    needs_sample = (
        estimate.robust or clustered is not None or not surrogate.rows.family.is_quadratic
    )
    length = in_std_errors(centring.coefficients(step)[:, None], estimate.std_errors)
    return Accuracy(
        distances,
        float(np.max(variances / 2, initial=theta.rough if theta else 0)),
        dispersion,
        poorly_sampled(surrogate) if needs_sample else np.zeros(0, np.int64),
        float(np.abs(length).max(initial=0)),
        theta.error if theta else 0.0,
        float(buckets.max()) / 2,
        np.column_stack([variances, buckets]) / 2,
        theta.rough if theta else 0.0,
    )


def _errors_of_maximum(estimate: Estimate, remainders: Remainders) -> Floats:
    """Draws of the surrogate's maximum less the MLE: the score's error over the curvature."""
    surrogate = estimate.surrogate
    best, rows = surrogate.maximum, surrogate.rows
    if estimate.point is not best.point:
        remainders = Remainders(surrogate, best.point)
    if not remainders.score.any():
        return np.zeros((len(best.point), _DRAWS))
    space, factor = surrogate.space.along(best.tight, best.point), estimate.factor
    if len(best.tight) or not rows.family.is_canonical:
        own = first_factor(space, estimate.sums.observed, estimate.sums.expected)
        space, factor = (estimate.space, factor) if own is None else (space, own)
    scores = normal_draws(space.matrix(rows.gram(np.square(remainders.score))), _DRAWS)
    unseen = space.vector(unseen_score(surrogate, best.point, remainders))
    return space.direction(factor.solve(scores + np.outer(unseen, np.resize([1, -1], _DRAWS))))


def _error_of_dispersion(estimate: Estimate, remainders: Remainders, errors: Floats) -> float:
    """From sampling, and from the estimate's own error."""
    rows, pearson = estimate.surrogate.rows, estimate.sums.pearson
    if not rows.family.has_dispersion or not pearson > 0:
        return 0.0
    carried = rows.project(remainders.slopes.pearson) @ errors
    return math.sqrt(np.sum(np.square(remainders.pearson)) + np.mean(np.square(carried))) / pearson


def _error_of_variances(
    estimate: Estimate,
    remainders: Remainders,
    errors: Floats,
    distances: Floats,
    centring: Centring,
    groups: Sequence[Indices],
) -> Floats:
    """The relative error in each variance that is likely to be among the worst; else zero.

    The dispersion's error is apart.

    With V the bread, a row's remainder in the information moves V_jj by itself times (x'V_j)^2. One
    of those squares is at most V_jj x'Vx, which bounds every coefficient's error for one X'WX.
    """
    surrogate, bread, robust = estimate.surrogate, estimate.bread, estimate.robust
    if estimate.sums is surrogate.start.sums:  # the information is not the estimate's
        return np.full(centring.size, math.inf)
    rows, expected = surrogate.rows, remainders.expected
    meat = remainders.meat if robust else np.zeros(len(expected))
    measured = estimate.std_errors > 0
    if not (measured.any() and (expected.any() or meat.any())):
        return np.zeros(centring.size)
    plain, leverages = (
        centring.variances(bread),
        leverages_under(rows, estimate.factor, estimate.space),
    )
    variances = np.square(estimate.std_errors) if robust else plain

    def bound(remainder: Floats) -> Floats:
        spread = estimate.space.matrix(rows.gram(remainder * (remainder * leverages)))
        draws = estimate.factor.solve(normal_draws(spread, _DRAWS_FOR_BOUND))
        users = centring.coefficients(estimate.space.direction(draws))
        return np.asarray(np.square(users).mean(axis=1) / plain)

    squares = bound(expected)
    if robust:  # the bread counts twice
        squares = 4 * squares + bound(meat) * np.square(plain / variances)
    squares, far = np.where(measured, squares, 0), np.square(distances).mean(axis=1)
    # The estimate's own error moves no variance by more than it moves some row's information.
    slopes, typical = remainders.slopes, rows.times(np.ascontiguousarray(errors[:, 0]))
    moved = 2 * float(
        np.nan_to_num(np.abs(slopes.expected * typical / remainders.after.expected)).max()
    )
    # Either limit, a warning's or exactness's, is on twice a standard error's half of this.
    limit = MOST_RELATIVE_ERROR * (
        1 if squares.max() > (EXACT_SHARE * MOST_RELATIVE_ERROR) ** 2 else EXACT_SHARE
    )
    if not robust and squares.max() + moved**2 <= limit**2:
        return np.asarray(np.sqrt(squares))

    # The likeliest few are worked out in full.
    found = np.zeros(centring.size)
    orders = (group[np.argsort(-each[group])] for each in (squares, far) for group in groups)
    for j in {j for order in orders for j in order[:_EXAMINED] if measured[j]}:
        coefficient = centring.row(j)
        by_bread = rows.times(direction := bread @ coefficient)
        on_expected = on_meat = np.square(by_bread)
        if robust:
            on_expected = -2 * by_bread * rows.times(estimate.covariance @ coefficient)
        sampling = expected * on_expected + meat * on_meat
        carried = (
            rows.project(slopes.expected * on_expected + robust * slopes.meat * on_meat) @ errors
        )
        sampled = float(sampling @ sampling)
        if not robust:
            sampled = max(
                sampled, unseen_information(surrogate, remainders, direction, by_bread) ** 2
            )
        found[j] = math.sqrt(sampled + np.mean(np.square(carried))) / variances[j]
    return found
