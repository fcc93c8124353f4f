"""Finds the smoothness, variances and binding constraints of any fit that can be made again.

Each turn chooses them on the quadratic about the fit so far, and then solves the fit under them.
The information changes little from one turn to the next, so a few suffice.
"""

import math
from dataclasses import replace
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np

from pilotglm.estimation.setup.ridge import Ridge, penalised, penalty_at
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.setup.submodel import Shape, Submodel
from pilotglm.estimation.solvers.bounds import step_within
from pilotglm.estimation.solvers.smoothness import Quadratic, firm_factor, smoothness
from pilotglm.estimation.solvers.variances import PERFECT, Criterion, minimum, ridge_of
from pilotglm_common.errors import DataError
from pilotglm_common.kernel.sums import Sums
from pilotglm_common.model.frame import RESPONSE
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.from_scipy import special

_TURNS = 30


class Shapeable(Protocol):
    """A pilot's fit, or the model's solution."""

    @property
    def submodel(self) -> Submodel: ...
    @property
    def valid(self) -> bool: ...
    def quadratic(self) -> Quadratic: ...
    def under(self, submodel: Submodel) -> Self: ...


_Fit = TypeVar("_Fit", bound=Shapeable)


class Reshaped(NamedTuple):
    submodel: Submodel
    point: Floats  # the quadratic's maximum under that shape
    move: float  # about what the new shape changes: in standard errors, or as a share of one


def shaped(fit: _Fit, setup: Setup, settled: float, inflation: float = 1.0) -> _Fit:
    """It stops at a `settled` move. A pilot's rows are as noisy as if the scale had `inflation`."""
    if setup.shaping is None:
        return fit
    for _ in range(_TURNS):
        if not fit.valid:
            return fit
        if (
            found := reshaped(setup, fit.submodel, fit.quadratic(), settled, inflation)
        ).move <= settled:
            return fit
        fit = fit.under(found.submodel)
    return fit.under(replace(fit.submodel, shape=fit.submodel.shape._replace(is_settled=False)))


def reshaped(
    setup: Setup, model: Submodel, quadratic: Quadratic, settled: float, inflation: float = 1.0
) -> Reshaped:
    """As is usual, the smoothness is that of the fit with no constraints."""
    shaping, (point, sums, space, _), old, scale = setup.shaping, quadratic, model.shape, 1.0
    assert shaping is not None
    new, failed = Shape(is_chosen=True), Reshaped(model, point, math.inf)
    if shaping.smooths:
        random = (
            _of_random(setup, old.covariances)
            if old.covariances
            else old.ridge and Ridge(old.ridge.diagonal * shaping.is_random)
        )
        own = quadratic._replace(sums=penalised(sums, point, random))
        effects = int(shaping.is_random.sum())
        found = smoothness(
            own,
            shaping.roughness,
            lambda x, free: inflation * scale_of(setup, sums, x, free - effects),
        )
        if found is None:
            return failed
        strengths, rates, scale = found
        new = new._replace(
            ridge=Ridge(strengths @ shaping.roughness), strengths=strengths, rates=rates
        )
    has_new_variances = False
    if shaping.random:
        new, scale, has_new_variances = _with_variances(setup, quadratic, old, new, settled)
    sums = penalised(sums, point, new.ridge)
    is_finite = math.isfinite(sums.deviance)
    if not (is_finite and (factor := firm_factor(space, sums.observed, sums.expected))):
        return failed
    step = space.direction(factor.solve(space.vector(sums.score)))
    if shaping.inequalities:
        units = np.abs(shaping.normals).max(axis=1)
        normals, least = shaping.normals / units[:, None], shaping.least / units
        step, binding = step_within(factor, space, sums.score, normals, least - normals @ point)
        new = new._replace(binding=binding, normals=normals[binding], values=least[binding])
    is_alike = old.is_chosen and np.array_equal(old.binding, new.binding) and not has_new_variances
    move = 0.0 if is_alike else math.inf
    if new.ridge is not None and old.ridge is not None:
        change = new.ridge.pull(point + step) - old.ridge.pull(point + step)
        pull = np.linalg.norm(factor.whiten(space.vector(change))) / math.sqrt(scale)
        # That is blind to a penalty that has become overwhelming, which its share shows.
        sizes = np.abs(quadratic.sums.expected.diagonal())
        ridges = old.ridge.diagonal, new.ridge.diagonal
        before, after = (x / np.where(x > 0, x + sizes, 1) for x in ridges)
        move = max(move, float(pull), float(np.abs(after - before).max()))
    return Reshaped(replace(model, shape=new), point + step, move)


def criterion_at(setup: Setup, quadratic: Quadratic, shape: Shape) -> Criterion:
    """For the random effects, under that shape's smoothness."""
    shaping, family, (point, sums, space, _) = setup.shaping, setup.family, quadratic
    assert shaping is not None
    smooth = Ridge(shape.strengths @ shaping.roughness)
    own, freedom = penalised(sums, point, smooth), None
    if family.has_dispersion:
        fixed = len(space.free) - np.count_nonzero(smooth.diagonal + shaping.is_random)
        deviance = own.deviance + penalty_at(point, _of_random(setup, shape.covariances))
        freedom = setup.census.observations - float(fixed)
        if not family.is_quadratic:
            freedom = deviance / scale_of(setup, sums, deviance, 0)
    return Criterion(quadratic._replace(sums=own), shaping.random, family.is_quadratic, freedom)


def _with_variances(
    setup: Setup, quadratic: Quadratic, old: Shape, new: Shape, settled: float
) -> tuple[Shape, float, bool]:
    """Also returns the scale, and whether the covariances have changed."""
    criterion = criterion_at(setup, quadratic, new._replace(covariances=old.covariances))
    covariances = old.covariances or criterion.first_covariances()
    criterion.with_slope(covariances)
    start = criterion.parameters(covariances)
    if (best := minimum(criterion.value, start, settled)) is not start:
        covariances = criterion.covariances(best)
    trial, ridge = criterion.tried(covariances), _of_random(setup, covariances)
    assert ridge is not None
    tilt, scale = np.zeros(len(quadratic.point)), criterion.scale(trial.excess)
    if (
        setup.family.is_quadratic
        and not scale > 1e-13 * setup.census.moments[RESPONSE].squares / setup.census.rows
    ):
        raise DataError(PERFECT)
    tilt[criterion.fixed] = scale * trial.tilt
    diagonal = ridge.diagonal + (0 if new.ridge is None else new.ridge.diagonal)
    ridge = ridge._replace(
        diagonal=diagonal, tilt=tilt, constant=-2 * float(tilt @ quadratic.point)
    )
    return new._replace(ridge=ridge, covariances=covariances), scale, best is not start


def _of_random(setup: Setup, covariances: tuple[Floats, ...]) -> Ridge | None:
    assert setup.shaping is not None
    size = setup.design.size
    return (
        ridge_of(setup.shaping.random, covariances, np.arange(size), size) if covariances else None
    )


def scale_of(setup: Setup, sums: Sums, deviance: float, unpenalised: int) -> float:
    """The scale that maximises the criterion, given the penalised deviance."""
    family, census = setup.family, setup.census
    if not family.has_dispersion:
        return 1.0
    unpenalised -= setup.uncounted
    rows, freedom = census.observations, max(census.observations - unpenalised, 1)
    if family.name == "tweedie":  # its likelihood is no function of the sums
        deviance = sums.pearson
    # In a perfect fit, rounding must not pass for a signal.
    spread = census.moments[RESPONSE].squares / census.rows if family.name == "gaussian" else 1
    scale = max(deviance, 1e-14 * census.weight * spread, 1e-300) / freedom
    for _ in range(50 if family.name == "gamma" and deviance > 1e-8 * census.weight else 0):
        shape = census.weight / rows / scale  # of a row of average weight
        bias = 2 * shape * (math.log(shape) - float(special("psi")(shape)))
        scale = deviance / max(rows * bias - unpenalised, 1)
    return scale
