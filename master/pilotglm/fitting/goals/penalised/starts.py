"""Where round 2 expands: at the pilot's penalised fit, or at a few along the pilot's path."""

import math
from dataclasses import replace

import numpy as np

from pilotglm.estimation.approximations.remainders import Remainders
from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.penalised.fit import PenalisedFit
from pilotglm.estimation.solvers.penalised.problem import CLOSELY, ON_PILOT, PenalisedProblem
from pilotglm.estimation.solvers.pilot import fit_pilot
from pilotglm.estimation.starts.calibration import Calibration
from pilotglm.estimation.starts.second_sample import Target
from pilotglm.inference.criteria import Criterion
from pilotglm_common.errors import DataError
from pilotglm_common.kernel.sums import Wanted
from pilotglm_common.model.families import Family
from pilotglm_common.numerics.arrays import Floats

_COARSE = 9  # the pilot's path takes every so many of the strengths
_MORE_POINTS = 3  # besides the null's and the likeliest best
_NEAR = 1e-3  # a squared distance, as a share of the null deviance, that needs no point of its own


class PilotPath:
    """The pilot's penalised fits at which to expand. The likeliest to be chosen is first."""

    valid = True

    def __init__(self, setup: Setup, family: Family) -> None:
        (whole, overall), self._setup, self.family = setup.submodels, setup, family
        bare = fit_pilot(whole, setup.pilot_rows(whole, family), iterate=False)
        bare.require_valid()
        self.null = fit_pilot(overall, setup.pilot_rows(overall, family))
        first = overall.embed(self.null.estimate) if self.null.valid else bare.level
        pilot = Surrogate.alone(bare.rows, first)
        self.problem = problem = PenalisedProblem.of(setup, pilot, bare.constraints)

        start, strength = problem.start(pilot), setup.options.strength
        if strength is None:
            self._fits = self._along_path(problem.solve(start, math.inf, ON_PILOT))
        else:
            self._fits = [problem.solve(start, strength, CLOSELY if bare.rows.is_whole else 1e-4)]
        self.problem = replace(problem, constraints=self._fits[0].constraints)
        # The penalty decides what the rows cannot, so no column is held for being unseen.
        self.fit = replace(bare, estimate=self._fits[0].centred, unseen=bare.unseen[:0])

    @property
    def remainders(self) -> Remainders:
        return self.fit.remainders

    def at_theta(self, family: Family) -> "PilotPath":
        return self if family == self.family else PilotPath(self._setup, family)

    def objective(self) -> float:
        """Minus twice the pilot's log-likelihood plus twice the penalty, at the first fit."""
        fit, rows = self._fits[0], self.fit.rows
        constant = self.family.constant(rows.y, rows.weights)
        return fit.local.deviance - 2 * constant + 2 * fit.penalty.value(fit.point)

    def targets(self) -> list[Target]:
        """Each of those fits once calibrated, and last the overall null's."""
        calibration, rows = Calibration(self.fit, self._setup), self.fit.rows

        def tilted(fit: PenalisedFit) -> Floats:
            if (tilt := calibration.tilt(rows, fit.centred, rows.at(fit.centred))) is None:
                return fit.centred
            start = replace(self.problem.start(tilt.surrogate), point=fit.point)
            moved = self.problem.solve(start, fit.strength, ON_PILOT)
            is_sound = moved.converged and tilt.is_plausible(moved.centred, len(fit.point))
            return moved.centred if is_sound else fit.centred

        found = [Target(self.fit, tilted(each)) for each in self._fits]
        return [*found, Target(self.null, calibration.start(self.null))]

    def _along_path(self, null: PenalisedFit) -> list[PenalisedFit]:
        """The likeliest best, then the null, then those that are furthest from any before."""
        pilot, path, criterion = null.surrogate, [null], Criterion.of(self._setup)
        if not math.isfinite(null.local.deviance):
            raise DataError(
                "A path of penalties starts from coefficients of zero, which give no valid mean "
                f"under the {self.family.link_name} link. Add an intercept."
            )
        if pilot.rows.is_whole or self.family.is_quadratic:  # one surrogate serves anywhere
            return path
        for strength in (strengths := self.problem.path(null)[_COARSE::_COARSE].tolist()):
            self._setup.show_progress(
                "Fitting the pilot's penalties", len(path) - 1, len(strengths)
            )
            path.append(self.problem.solve(path[-1], strength, ON_PILOT))
        pearson = pilot.rows.sums(path[-1].centred, Wanted.NONE).pearson
        dispersion = self.family.dispersion(pearson, self._setup.census.observations)
        best = min(path, key=lambda x: criterion.comparing(x.local.deviance, x.df, dispersion))
        chosen = list(dict.fromkeys([best, null]))
        for _ in range(_MORE_POINTS):
            gaps = [min(_distance(fit, each) for each in chosen) for fit in path]
            if max(gaps) > _NEAR * self.family.size_of(
                null.local.deviance, pilot.rows.census.weight
            ):
                chosen.append(path[int(np.argmax(gaps))])
        return chosen


def _distance(one: PenalisedFit, other: PenalisedFit) -> float:
    """Squared, under the mean information between them."""
    return abs(float((one.point - other.point) @ (other.local.score - one.local.score)))
