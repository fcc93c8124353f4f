"""The likely errors of a surrogate's maximum and of its standard errors, from its sample."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from pilotglm.estimation.approximations.coverage import (
    poorly_sampled,
    unseen_information,
    unseen_variance,
)
from pilotglm.estimation.approximations.remainders import DRAWS, EITHER_WAY
from pilotglm.estimation.samples.leverages import leverages_under
from pilotglm.estimation.solvers.surrogate_maximum import SurrogateMaximum
from pilotglm.estimation.solvers.theta import ThetaFit
from pilotglm.inference.accuracy import Accuracy, in_std_errors, largest_move
from pilotglm.inference.covariance import Estimate
from pilotglm.inference.sandwich.fixed_effects import column_groups
from pilotglm.inference.shaped.errors import along_curves, with_smoothness
from pilotglm.inference.tolerances import EXACT_SHARE, MOST_RELATIVE_ERROR
from pilotglm_common.kernel.newton import first_factor
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.by_row import ByRow, applied, diagonal, dot, form
from pilotglm_common.numerics.linalg import normal_draws
from pilotglm_common.numerics.parallel import in_order

_DRAWS_FOR_BOUND = 40
_EXAMINED = 8  # coefficients of each kind, where a bound on their standard errors' error is large


def sampled_accuracy(estimate: Estimate, theta: ThetaFit | None) -> Accuracy:
    setup, solution, at = estimate.setup, estimate.solution, estimate.at
    surrogate, best, centring, step = at.surrogate, solution.maximum, setup.centring, at.step
    if not best.converged:  # the search may have got nowhere
        step = max(step, solution.one_step - surrogate.point, key=surrogate.squared_length)
    tasks = (partial(each, estimate) for each in (_errors_of_maximum, _bounds_of_variances))
    errors, squares = in_order(tasks, setup.pool, 2)
    errors = with_smoothness(estimate, errors) + (estimate.point - best.point)[:, None]
    doubted = 1e-16 / estimate.factor.smallest_pivot  # the rounding of the information
    doubted = doubted if best.converged and not at.may_cross_bound else 1
    errors += np.outer(doubted * step, EITHER_WAY)
    distances = in_std_errors(centring.coefficients(errors), estimate.std_errors)
    distances = along_curves(estimate, errors, distances) if setup.shaping else distances
    if isinstance(solution, SurrogateMaximum) and solution.way_off:
        distances += np.sqrt(solution.way_off.gain) * EITHER_WAY

    robust, groups, buckets = setup.options.robust, column_groups(setup), np.zeros(centring.size)
    variances = _error_of_variances(estimate, squares, errors, distances, groups)
    unseen = unseen_variance(at, estimate.bread if robust else None)
    dispersion = math.hypot(_error_of_dispersion(estimate, errors), 0 if robust else unseen / 2)
    if (clustered := estimate.clustered) is None:
        variances = np.hypot(variances, unseen if robust else dispersion)
    else:  # the bread counts twice
        meat, buckets = clustered.errors(estimate.bread, centring, estimate.std_errors**2, groups)
        variances = np.hypot(2 * variances, meat)
    if at.unsolved:
        stale = at.unsolved.information + at.unsolved.meat * bool(setup.options.sandwich)
        variances = np.hypot(variances, stale)
    poor = poorly_sampled(surrogate, solution.space)
    length = largest_move(centring.coefficients(step), estimate.std_errors)
    return Accuracy(distances, dispersion, theta, variances / 2, buckets / 2, poor, length)


def _errors_of_maximum(estimate: Estimate) -> Floats:
    """Draws of the surrogate's maximum less the MLE: the score's error over the curvature."""
    solution, best, factor = estimate.solution, estimate.solution.maximum, estimate.factor
    if solution.remainders.is_exact:
        return np.zeros((len(best.point), DRAWS))
    space = solution.space.along(best.tight, best.point)
    if len(best.tight) or not solution.family.is_canonical:
        own = first_factor(space, estimate.sums.observed, estimate.sums.expected)
        space, factor = (estimate.space, factor) if own is None else (space, own)
    return space.direction(factor.solve(solution.remainders.score_errors(space)))


def _error_of_dispersion(estimate: Estimate, errors: Floats) -> float:
    """The dispersion's relative error, from sampling and from the estimate's own error."""
    at, pearson = estimate.at, estimate.sums.pearson
    if not (at.rows.family.has_dispersion and pearson > 0):
        return 0.0
    carried = at.rows.project(at.slopes.pearson) @ errors
    return math.sqrt(np.sum(np.square(at.pearson)) + np.mean(np.square(carried))) / pearson


def _bounds_of_variances(estimate: Estimate) -> Floats:
    """A bound on the square of each variance's relative error from sampling.

    With V the bread, a row's remainder in the information moves V_jj by itself times (x'V_j)^2. One
    of those squares is at most V_jj x'Vx, which bounds every coefficient's error for one X'WX.
    """
    at, bread, centring = estimate.at, estimate.bread, estimate.setup.centring
    if estimate.sums is at.surrogate.start.sums:  # the information is not the estimate's
        return np.full(centring.size, math.inf)
    rows, expected, robust = at.rows, at.expected, estimate.setup.options.robust
    meat, measured = at.meat if robust else 0 * rows.chances, estimate.std_errors > 0
    if not (measured.any() and (diagonal(expected).any() or diagonal(meat).any())):
        return np.zeros(centring.size)
    plain = centring.variances(bread)
    leverages = leverages_under(rows, estimate.factor, estimate.space)

    def bound(remainder: ByRow) -> Floats:
        own, count = diagonal(remainder), len(np.atleast_2d(leverages))  # of predictors
        spread = estimate.space.matrix(rows.gram(own * (own * leverages) * count))
        draws = estimate.factor.solve(normal_draws(spread, _DRAWS_FOR_BOUND))
        users = centring.coefficients(estimate.space.direction(draws))
        return np.asarray(np.square(users).mean(axis=1) / plain)

    squares = bound(expected)
    if robust:  # the bread counts twice
        squares = 4 * squares + bound(meat) * np.square(plain / np.square(estimate.std_errors))
    return np.where(measured, squares, 0)


def _error_of_variances(
    estimate: Estimate,
    squares: Floats,
    errors: Floats,
    distances: Floats,
    groups: Sequence[Indices],
) -> Floats:
    """The relative error in each variance that is likely to be among the worst; else zero.

    The `squares` are those bounds. The dispersion's error is apart.
    """
    if not squares.any() or np.isinf(squares).all():
        return squares
    at, bread, centring = estimate.at, estimate.bread, estimate.setup.centring
    rows, robust = at.rows, estimate.setup.options.robust

    # The estimate's own error moves no variance by more than it moves some row's information.
    moves = rows.times(np.ascontiguousarray(errors[:, 0]))
    # Either limit, a warning's or exactness's, is on twice a standard error's half of this.
    limit = EXACT_SHARE * MOST_RELATIVE_ERROR
    limit = MOST_RELATIVE_ERROR if squares.max() > limit**2 else limit
    if not robust and at.changes_within(moves, np.sqrt(limit**2 - squares.max()) / 2):
        return np.asarray(np.sqrt(squares))

    # The likeliest few of each of the groups of coefficients are worked out in full.
    expected, meat = at.expected, at.meat if robust else 0 * rows.chances
    variances = np.square(estimate.std_errors) if robust else centring.variances(bread)
    found, far = np.zeros(centring.size), np.square(distances).mean(axis=1)
    orders = (group[np.argsort(-each[group])] for each in (squares, far) for group in groups)
    for j in {j for order in orders for j in order[:_EXAMINED] if estimate.std_errors[j] > 0}:
        by_bread = rows.times(direction := bread @ centring.row(j))
        other = -2 * rows.times(estimate.covariance @ centring.row(j)) if robust else by_bread
        sampled = np.linalg.norm(form(expected, by_bread, other) + form(meat, by_bread, by_bread))
        unseen = 0 if robust else unseen_information(at, direction, by_bread)
        by_row = applied(at.bend(direction, by_bread), other)
        if robust:
            scores = dot(at.after.score, by_bread) * rows.one_of
            by_row -= 2 * scores * applied(at.after.observed, by_bread)
        slope = rows.project(by_row)
        carried = np.mean(np.square(slope @ errors))
        found[j] = math.sqrt(max(float(sampled), unseen) ** 2 + carried) / variances[j]
    return found
