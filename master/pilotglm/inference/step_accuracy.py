"""The likely errors where no rows were sent, each judged by the size of the last step."""

import math

import numpy as np

from pilotglm.estimation.approximations.theta_surface import alpha_of, mean_count, surface_of
from pilotglm.estimation.solvers.step import NewtonStep
from pilotglm.estimation.solvers.theta import ThetaFit, peak
from pilotglm.inference.accuracy import Accuracy, in_std_errors, largest_move
from pilotglm.inference.covariance import Estimate
from pilotglm.inference.shaped.errors import by_smoothness
from pilotglm.inference.tests import Comparison

# These were set against exact fits, by `python -m benchmarks.honesty --without-rows`.
_SPREAD = np.geomspace(1 / 4, 4, 21)  # of the true distance about the likely one
_TYPICAL, _UNSEEN, _CORRECTED = 0.5, 0.5, 0.3


def step_accuracy(estimate: Estimate, step: NewtonStep, theta: ThetaFit | None) -> Accuracy:
    """A step errs by about its length, times the change that it makes in the information."""
    setup, centring, change = estimate.setup, estimate.setup.centring, step.change
    units = np.sqrt(np.abs(centring.variances(estimate.bread)))
    corrected = _CORRECTED * centring.coefficients(step.correction)
    likely = np.hypot(_missed(step) * step.length * units, corrected)
    if (moves := by_smoothness(estimate)).size:  # which was chosen on the start's information
        likely += (
            np.abs(centring.coefficients(moves)).sum(axis=1) * max(change)
            + _missed(step) * step.length * units
        )
    if step.is_blocked:
        likely = math.sqrt(abs(step.sums.score @ step.newton)) * units
    likely = np.outer(np.where(np.isnan(likely), np.inf, likely), _SPREAD)

    is_free = step.family.has_dispersion and not step.family.is_quadratic
    dispersion = (abs(step.pearson_drift) / 2 + max(change.typical, change.unseen) / 4) * is_free
    variances = math.hypot(max(change), dispersion)
    if setup.options.sandwich:  # the scores move too, by the step's share of their own size
        noise = largest_move(centring.coefficients(step.newton), estimate.std_errors)
        units_counted = min(setup.cluster_counts, default=setup.census.observations)
        variances = 2 * max(change) + 2 * noise / math.sqrt(units_counted)
    if setup.options.cluster and estimate.clustered is None:
        variances = math.inf  # the clusters were summed at another of the round's points
    shared = sum(2 / by.most for by, _ in step.surrogate.expansion.clusters if by.shared)
    distances = in_std_errors(likely, estimate.std_errors)
    return Accuracy(distances, dispersion, theta, variances / 2, math.sqrt(shared) / 2)


def with_step_errors(theta: ThetaFit, step: NewtonStep) -> ThetaFit:
    """Leaving out the farthest node shows what interpolation between them may be off by."""
    surface, census = surface_of(step.surrogate), step.surrogate.rows.census
    nodes, alpha, unit = surface.nodes, alpha_of(step.family), theta.std_error
    curve = surface.gap_curve(step.one_step, among=np.argsort(np.abs(nodes - alpha))[:-1])
    other, other_unit, _ = peak(curve, alpha, census, *surface.trusted)
    relative = unit / (alpha + 1 / mean_count(census))  # the standard error of log(1 + alpha m)
    error = math.hypot(theta.error, (other - alpha) / unit, step.length**2 * relative / 2)
    rough = abs(other_unit / unit - 1) * min(float(np.ptp(nodes)) / max(alpha, unit), 1) / 4
    rough += min(step.change.typical, step.length * relative)
    return theta._replace(error=error, rough=rough * bool(theta.alpha))


def compare_steps(full: NewtonStep, null: NewtonStep) -> Comparison:
    if not null.valid:
        return Comparison(math.inf, math.inf, full.rank - null.rank)
    deviance, error = null.whole.deviance, math.hypot(deviance_error(full), deviance_error(null))
    excess = deviance - full.whole.deviance
    return Comparison(deviance, excess, full.rank - null.rank, null.is_stuck, error)


def deviance_error(step: NewtonStep) -> float:
    """One standard deviation of the error in the deviance at the end of the step."""
    return _missed(step) * step.length**2 if step.length else 0.0


def _missed(step: NewtonStep) -> float:
    """The share of its length by which the step is likely to miss the maximum."""
    return math.hypot(_TYPICAL * step.change.typical, _UNSEEN * step.change.unseen)
