"""Estimates the negative binomial's theta, for any fit that can be made again at another.

As `glm.nb` does, it maximises in turn over theta and over the coefficients. With no penalty those
hardly interact, so a few turns suffice.
"""

import math
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np

from pilotglm.estimation.approximations.remainders import Remainders
from pilotglm.estimation.approximations.theta_surface import (
    POISSON,
    Curve,
    ThetaSurface,
    alpha_of,
    family_at,
    mean_count,
    surface_of,
)
from pilotglm.estimation.setup.setup import Setup
from pilotglm_common.model.census import Census
from pilotglm_common.model.families import Family
from pilotglm_common.numerics.arrays import Floats

# All in standard errors of alpha = 1 / theta.
_DIFFERENCE, _BIAS = 0.01, 1e-5  # the shortest finite difference, and twice the error it may cause
_SETTLED = 1e-6
_TURNS, _STEPS, _CUTS = 25, 100, 30
_LARGEST_ALPHA = 1e12


class ThetaFit(NamedTuple):
    """The estimate of theta, as alpha = 1 / theta, which is zero for Poisson counts."""

    alpha: float
    std_error: float  # of alpha; the unit in which its distances are measured
    error: float  # one standard deviation of its distance from the MLE's, in standard errors
    rough: float  # the same for the standard error, relative
    constant: float  # the part of the log-likelihood that is not in the deviance


class Refittable(Protocol):
    """A pilot's fit, a submodel's solution, or a penalised fit."""

    @property
    def family(self) -> Family: ...

    @property
    def valid(self) -> bool: ...

    @property
    def remainders(self) -> Remainders: ...

    def at_theta(self, family: Family) -> Self: ...


_Fit = TypeVar("_Fit", bound=Refittable)


def profiled(fit: _Fit, setup: Setup, settled: float = _SETTLED) -> tuple[_Fit, ThetaFit | None]:
    """Returns the fit at its best theta. Where theta is not to be estimated, it changes nothing."""
    if not (setup.options.estimates_theta and fit.valid):
        return fit, None
    fit = fit.at_theta(fit.family)
    for _ in range(_TURNS):
        at, alpha = fit.remainders, alpha_of(fit.family)
        curve = (surface := surface_of(at.surrogate)).curve(at.point, at.after.eta)
        best, unit, found = peak(curve, alpha, setup.census, *surface.trusted)
        if (moved := abs(best - alpha) / unit) <= _SETTLED:
            break
        if not (trial := fit.at_theta(family_at(fit.family, best))).valid:
            break
        fit = trial
        if moved <= settled:
            break
    error, rough = _sampling_errors(surface, at, alpha, unit) if setup.pilot.rows else (0.0, 0.0)
    error, alpha = math.hypot(error, moved) if found else math.inf, alpha_of(fit.family)
    return fit, ThetaFit(alpha * (alpha > 2 * POISSON), unit, error, rough, surface.constant(alpha))


def _sampling_errors(
    surface: ThetaSurface, at: Remainders, alpha: float, unit: float
) -> tuple[float, float]:
    """The `error` and `rough` of an estimate, from what interpolation misses of sampled rows."""
    near, eta, start = around(alpha, unit), at.after.eta, alpha_of(surface.base.rows.family)
    slopes, bends = _derivatives(near, surface.misses(eta, near))
    _, missed = _derivatives(near, [*map(surface.gap_curve(at.point), near)])
    # The share of the curvature that the sample misjudges may change, unseen, as alpha does.
    unseen = float(abs(missed)) * unit**2 * abs(alpha - start) / max(alpha, start, unit)
    error = math.hypot(np.linalg.norm(slopes) * unit, unseen * abs(alpha - start) / unit)
    if alpha > 2 * POISSON:
        return error, math.hypot(np.linalg.norm(bends) * unit**2, unseen) / 2
    # At zero it has no standard error, and a steep slope shows that it would stay there.
    slope, _ = _derivatives(near, [*map(surface.curve(at.point, eta), near)])
    return max(error + float(slope) * unit / 4, 0), 0.0


def around(alpha: float, unit: float, spread: float = 0) -> Floats:
    """Returns alpha and two nearby values for finite differences, none below alpha / 2.

    They are `spread` standard errors away, or else as far as the differences' bias allows.
    """
    step = max(max(spread, _DIFFERENCE) * unit, math.sqrt(_BIAS * alpha * unit))
    alpha = max(alpha, POISSON)
    other = max(alpha - step, alpha / 2) if alpha > step / 4 else alpha + 2 * step
    return np.array([alpha, alpha + step, other])


def _derivatives(alphas: Floats, values: Floats | list[float]) -> tuple[Floats, Floats]:
    """The first and second derivatives at the first of three points."""
    a, b = alphas[1:] - alphas[0]
    first, second = (values[1] - values[0]) / a, (values[2] - values[0]) / b
    bend = 2 * (first - second) / (a - b)
    return first - bend * a / 2, bend


def peak(
    curve: Curve, alpha: float, census: Census, low: float, high: float
) -> tuple[float, float, bool]:
    """Returns the peak within those limits, its standard error, and whether it is a true one."""
    unit = (alpha + 1 / mean_count(census)) * math.sqrt(2 / census.weight)  # a first guess
    for _ in range(_STEPS):
        values = [*map(curve, near := around(alpha, unit))]
        slope, bend = map(float, _derivatives(near, values))
        if not (math.isfinite(slope + bend) and alpha < _LARGEST_ALPHA):
            break
        previous, unit = unit, (-bend) ** -0.5 if bend < 0 else unit
        step = -slope / bend if bend < 0 else math.copysign(math.inf, slope)
        step = min(max(step, -alpha if alpha < unit else -0.75 * alpha), 3 * alpha + unit)
        target = min(max(alpha + step, low), high)
        if abs(target - alpha) <= _DIFFERENCE * unit and previous / 2 < unit < 2 * previous:
            return target, unit, target < high and (low < target or low < 2 * POISSON)
        way = (alpha + (target - alpha) / 2**k if k else target for k in range(_CUTS))
        alpha = next((each for each in way if curve(each) >= values[0]), alpha)
    return alpha, unit, False
