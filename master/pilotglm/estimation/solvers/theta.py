"""Estimates the negative binomial's theta: on the pilot, and then from each round's surrogate.

As `glm.nb` does, it maximises in turn over theta and over the coefficients, which hardly interact.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pilotglm.estimation.approximations.expansion import ThetaFit
from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.approximations.theta_surface import (
    POISSON,
    AtTheta,
    Counts,
    Surface,
    family_at,
)
from pilotglm.estimation.samples.sample import SampleRows
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.pilot import fit_pilot
from pilotglm_common.numerics.arrays import Floats

# All in standard errors of alpha = 1 / theta.
_DIFFERENCE, _BIAS = 0.01, 1e-5  # the shortest finite difference, and twice the error it may cause
_SETTLED, _SETTLED_ON_PILOT = 1e-6, 0.1
_TURNS, _STEPS, _CUTS = 25, 100, 30
_LARGEST_ALPHA = 1e12


class _Peak(NamedTuple):
    alpha: float
    std_error: float
    found: bool


class ThetaSearch:
    """Where theta is given, or the family has none, it asks for nothing and changes nothing."""

    def __init__(self, setup: Setup) -> None:
        self.family = setup.model.family  # for the pilot's fits
        self.nodes: tuple[float, ...] = ()  # the thetas for the next round
        if setup.options.estimates_theta:
            self._on_pilot(setup)

    def carry(self, surrogates: Sequence[Surrogate]) -> list[Surrogate]:
        """The model's and the nulls', at the theta that the model's gives."""
        full, *nulls = surrogates
        if not (self.nodes and full.valid):
            return list(surrogates)
        if not isinstance(full, AtTheta):
            full = self._settled(Surface(full))
        return [full, *(_at(each, full.alpha) for each in nulls)]

    def _on_pilot(self, setup: Setup) -> None:
        model, alpha = setup.submodels[0], 1.0
        rows = setup.pilot_rows(model, self.family)
        counts = Counts(rows)
        for _ in range(_TURNS):
            fit = fit_pilot(model, rows.under(family_at(self.family, alpha)))
            if not math.isfinite(fit.deviance):
                self.nodes = _thetas(_around(alpha, alpha / 2))
                return
            eta, previous = rows.eta(fit.estimate), alpha
            alpha, unit, _ = _peak(functools.partial(counts.total, eta), alpha, rows, eta)
            near = _around(alpha, _difference(alpha, unit))
            slopes, _ = _derivatives(near, np.array([counts.by_row(eta, x) for x in near]))
            likely = float(np.linalg.norm(slopes * np.sqrt(1 - rows.chances))) * unit
            if abs(alpha - previous) <= _SETTLED_ON_PILOT * max(likely, _DIFFERENCE) * unit:
                break
        self.family = family_at(self.family, alpha)
        self.nodes = _thetas(_around(alpha, max(likely * unit, _difference(alpha, unit))))

    def _settled(self, surface: Surface) -> AtTheta:
        start = surface.nodes[0]
        best = AtTheta(surface, start)
        for _ in range(_TURNS):
            point, eta = best.maximum.point, best.after.eta

            def objective(alpha: float, point: Floats = point, eta: Floats = eta) -> float:
                return surface.counts.total(eta, alpha) + surface.gap(point, alpha)

            alpha, unit, found = _peak(objective, best.alpha, best.rows, eta)
            if (moved := abs(alpha - best.alpha) / unit) <= _SETTLED:
                break
            if not (trial := AtTheta(surface, alpha)).valid:
                break
            best = trial
        alpha, near = best.alpha, _around(best.alpha, _difference(best.alpha, unit))
        slopes, bends = _derivatives(near, surface.remainders(eta, near))
        _, missed = _derivatives(near, np.array([surface.gap(point, x) for x in near]))
        slope, _ = _derivatives(near, np.array([objective(x) for x in near]))
        # The share of the curvature that the sample misjudges may change, unseen, as alpha does.
        unseen = float(abs(missed)) * unit**2 * abs(alpha - start) / max(alpha, start, unit)
        error = math.hypot(np.linalg.norm(slopes) * unit, unseen * abs(alpha - start) / unit)
        rough = math.hypot(np.linalg.norm(bends) * unit**2, unseen) / 2
        if alpha <= POISSON:  # it has no standard error, and may be far inside the bound's reach
            error, rough = max(error + float(slope) * unit / 4, 0), 0.0
        error = math.hypot(error, moved) if found else math.inf
        best.theta = ThetaFit(
            alpha * (alpha > POISSON), unit, error, rough, surface.constant(alpha)
        )
        self.nodes = _thetas(
            _around(alpha, max(min(2 * error, 100) * unit, _difference(alpha, unit)))
        )
        return best


def _at(null: Surrogate, alpha: float) -> Surrogate:
    if isinstance(null, AtTheta):
        return null if null.alpha == alpha else AtTheta(null.surface, alpha)
    return AtTheta(Surface(null), alpha) if null.valid else null


def _difference(alpha: float, unit: float) -> float:
    """As long as its bias allows, which is about its square over 2 alpha; for rounding's sake."""
    return max(_DIFFERENCE * unit, math.sqrt(_BIAS * alpha * unit))


def _around(alpha: float, step: float) -> Floats:
    """It, and two more that are no lower than half of it."""
    alpha = max(alpha, POISSON)
    other = max(alpha - step, alpha / 2) if alpha > step / 4 else alpha + 2 * step
    return np.array([alpha, alpha + step, other])


def _thetas(alphas: Floats) -> tuple[float, ...]:
    return tuple((1 / alphas).tolist())


def _derivatives(alphas: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The first and second at the first of three points."""
    a, b = alphas[1:] - alphas[0]
    first, second = (values[1] - values[0]) / a, (values[2] - values[0]) / b
    bend = 2 * (first - second) / (a - b)
    return first - bend * a / 2, bend


@np.errstate(all="ignore")
def _peak(
    objective: Callable[[float], float], alpha: float, rows: SampleRows, eta: Floats
) -> _Peak:
    """By Newton's method, from `alpha`; with the standard error that the curvature there gives."""
    mu = np.clip(rows.family.link.mu(eta), 1e-100, 1e100)
    unit = float(rows.weights @ np.square(mu / (1 + alpha * mu)) / 2) ** -0.5
    for _ in range(_STEPS):
        near = _around(alpha, _difference(alpha, unit))
        values = np.array([objective(x) for x in near])
        slope, bend = map(float, _derivatives(near, values))
        if not (math.isfinite(slope + bend) and alpha < _LARGEST_ALPHA):
            break
        previous, unit = unit, (-bend) ** -0.5 if bend < 0 else unit
        step = -slope / bend if bend < 0 else math.copysign(math.inf, slope)
        step = min(max(step, -alpha if alpha < unit else -0.75 * alpha), 3 * alpha + unit)
        if abs(step) <= _DIFFERENCE * unit and previous / 2 < unit < 2 * previous:
            return _Peak(max(alpha + step, POISSON), unit, True)
        for _ in range(_CUTS):
            if objective(alpha + step) >= values[0]:
                alpha = max(alpha + step, POISSON)
                break
            step /= 2
    return _Peak(alpha, unit, False)
