"""Finds the smoothing parameters and the binding constraints of any fit that can be made again.

Each turn chooses both on the quadratic about the fit so far, and then solves the fit under them.
The information changes little from one turn to the next, so a few suffice.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np

from pilotglm.estimation.approximations.ridge import penalised
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.setup.submodel import Shape, Submodel
from pilotglm.estimation.solvers.bounds import step_within
from pilotglm.estimation.solvers.smoothness import RIDGES, Quadratic, smoothness
from pilotglm_common.kernel.sums import Sums
from pilotglm_common.model.frame import RESPONSE
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.from_scipy import special
from pilotglm_common.numerics.linalg import cholesky, made_positive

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
        if (found := reshaped(setup, fit.submodel, fit.quadratic(), inflation)).move <= settled:
            return fit
        fit = fit.under(found.submodel)
    return fit.under(replace(fit.submodel, shape=fit.submodel.shape._replace(is_settled=False)))


def reshaped(
    setup: Setup, model: Submodel, quadratic: Quadratic, inflation: float = 1.0
) -> Reshaped:
    """As is usual, the smoothness is that of the fit with no constraints."""
    shaping, (point, sums, space), old, scale = setup.shaping, quadratic, model.shape, 1.0
    assert shaping is not None
    new, failed = Shape(), Reshaped(model, point, math.inf)
    if shaping.smooths:
        scale_of = partial(_scale, setup, sums)
        found = smoothness(quadratic, shaping.roughness, lambda *x: inflation * scale_of(*x))
        if found is None:
            return failed
        strengths, rates, scale = found
        new = Shape(strengths @ shaping.roughness, strengths=strengths, rates=rates)
    sums = penalised(sums, point, new.ridge)
    matrices = [space.matrix(x) for x in (sums.observed, sums.expected)]
    factor = next(filter(None, (cholesky(x, RIDGES) for x in matrices)), None)
    if not (
        math.isfinite(sums.deviance) and (factor := factor or cholesky(made_positive(matrices[0])))
    ):
        return failed
    step = space.direction(factor.solve(space.vector(sums.score)))
    if shaping.inequalities:
        units = np.abs(shaping.normals).max(axis=1)
        normals, least = shaping.normals / units[:, None], shaping.least / units
        step, binding = step_within(factor, space, sums.score, normals, least - normals @ point)
        new = new._replace(binding=binding, normals=normals[binding], values=least[binding])
    move = 0.0 if np.array_equal(old.binding, new.binding) else math.inf
    if new.ridge is not None and (old.ridge is None or not len(old.strengths)):
        move = math.inf
    elif new.ridge is not None and old.ridge is not None:
        pull = factor.whiten(space.vector((new.ridge - old.ridge) * (point + step)))
        # That is blind to a penalty that has become overwhelming, which its share shows.
        sizes = np.abs(quadratic.sums.expected.diagonal())
        before, after = (x / np.where(x > 0, x + sizes, 1) for x in (old.ridge, new.ridge))
        move = max(
            move,
            float(np.linalg.norm(pull)) / math.sqrt(scale),
            float(np.abs(after - before).max()),
        )
    return Reshaped(replace(model, shape=new), point + step, move)


def _scale(setup: Setup, sums: Sums, deviance: float, unpenalised: int) -> float:
    """The scale that maximises the criterion, given the penalised deviance."""
    family, census = setup.family, setup.census
    if not family.has_dispersion:
        return 1.0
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
