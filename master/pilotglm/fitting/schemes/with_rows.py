"""The default: start at the calibrated pilot's fit, and approximate with a second sample."""

import math
from dataclasses import replace

from pilotglm.estimation.approximations.expansion import Expansion
from pilotglm.estimation.setup.ridge import Ridge
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.setup.submodel import Shape, Submodel
from pilotglm.estimation.solvers.pilot import PilotFit, fit_pilot
from pilotglm.estimation.solvers.shapes import reshaped, shaped
from pilotglm.estimation.solvers.surrogate_maximum import SurrogateMaximum
from pilotglm.estimation.solvers.theta import ThetaFit
from pilotglm.estimation.starts.calibration import Calibration
from pilotglm.estimation.starts.second_sample import Target
from pilotglm.fitting.schemes.damped_search import DampedSearch
from pilotglm.fitting.schemes.near_nulls import near_nulls
from pilotglm.fitting.schemes.sampled_requests import (
    has_second_sample,
    next_thetas,
    sampled_request,
    with_pilot_theta,
)
from pilotglm.fitting.workers import Request
from pilotglm.inference.assessment import Assessment, assess
from pilotglm_common.model.families import Family
from pilotglm_common.numerics.arrays import Floats

_SETTLED_ON_PILOT = 0.3  # of its own standard errors


class WithRows:
    """The `Scheme` of a fit that may sample rows."""

    def __init__(self, setup: Setup, start: Floats | None = None) -> None:
        """Fits the pilot. If earlier rounds found a `start` for the model, that is used."""
        self.setup, self._is_plain = setup, setup.options.method == "global"
        self._draws = has_second_sample(setup, is_round_two=start is None)
        # Single precision never serves a fit that could be exact, nor a sandwich's squared scores.
        is_exacting = setup.options.most_rounds > 2 or setup.options.sandwich or setup.elimination

        def fitted(submodel: Submodel, family: Family) -> PilotFit:
            rows, may_be_rough = setup.pilot_rows(submodel, family), self._draws and not is_exacting
            return fit_pilot(submodel, rows, not self._is_plain, may_be_rough)

        # Fit the pilot under the model, and tilt that by what the working sums show it gets wrong.
        model = _shaped_pilot(setup) if setup.shaping else fitted(setup.submodels[0], setup.family)
        model.require_valid()
        model, self._thetas = with_pilot_theta(model, setup)
        calibration = Calibration(model, setup)
        start = calibration.start(model) if start is None else start

        # Do the same under each null, but for those so near that the model's surrogate will serve.
        self._near = near_nulls(setup, model, start, self._draws)
        nulls = [fitted(x, model.family) for x in setup.submodels[1:] if x not in self._near]
        self._starts = [Target(model, start)]
        for each in nulls:  # the sums at any rate give the deviance at the best
            is_enough = each.is_one_rate and not each.is_constant
            self._starts.append(
                Target(each, each.estimate if is_enough else calibration.start(each))
            )

    def first_request(self) -> Request:
        return sampled_request(self.setup, self._starts, self._thetas, self._draws)

    def first_searches(self, expansions: list[Expansion]) -> list[DampedSearch]:
        found = map(SurrogateMaximum.of, (each.fit for each in self._starts), expansions)
        return [DampedSearch(x, x.surrogate.total.gram, self._is_plain) for x in found]

    def next_request(self, searches: list[DampedSearch], theta: ThetaFit | None) -> Request:
        thetas = next_thetas(theta, searches[0].best.surrogate)
        targets = [target for each in searches for target in each.trials]
        return sampled_request(self.setup, targets, thetas, has_second_sample(self.setup))

    def assess(self, searches: list[DampedSearch], theta: ThetaFit | None) -> Assessment:
        solved = {each.best.submodel: each.best for each in searches}
        nulls = [solved.get(each) or each for each in self.setup.submodels[1:]]
        return assess(self.setup, searches[0].best, nulls, theta)


def _shaped_pilot(setup: Setup) -> PilotFit:
    """The first turn is made at a constant mean, since a fit with no penalty may not exist."""
    model, shaping = setup.submodels[0], setup.shaping
    assert shaping is not None
    marks = shaping.roughness.sum(axis=0) + shaping.is_random
    model = replace(model, shape=Shape(Ridge(marks) if marks.any() else None))
    (level := fit_pilot(model, setup.pilot_rows(model, setup.family), False)).require_valid()
    inflation = setup.census.rows / setup.pilot.rows
    first = level.under(reshaped(setup, model, level.quadratic(), math.inf, inflation).submodel)
    return (
        first if setup.family.is_quadratic else shaped(first, setup, _SETTLED_ON_PILOT, inflation)
    )
