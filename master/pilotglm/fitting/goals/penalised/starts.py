"""Where round 2 expands: at the pilot's penalised fit, or at a few along the pilot's path."""

import math
from dataclasses import replace

import numpy as np

from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.penalised import losses, spreads
from pilotglm.estimation.solvers.penalised.coordinates import Coordinates
from pilotglm.estimation.solvers.penalised.problem import CLOSELY, ON_PILOT, Problem
from pilotglm.estimation.solvers.penalised.proximal_newton import Minimum
from pilotglm.estimation.solvers.pilot import PilotFit, fit_pilot, require_finite
from pilotglm.estimation.starts.calibration import Calibration
from pilotglm.inference.criteria import Criterion
from pilotglm_common.errors import DataError
from pilotglm_common.kernel.sums import Wanted
from pilotglm_common.numerics.arrays import Floats

_COARSE = 9  # the pilot's path takes every so many of the strengths
_MORE_POINTS = 3  # besides the null's and the likeliest best
_NEAR = 1e-3  # a squared distance, as a share of the null deviance, that needs no point of its own


class Starts:
    def __init__(self, setup: Setup) -> None:
        whole, overall = setup.submodels
        family, census = setup.model.family, setup.pooled.census
        rows = self._rows = setup.pilot_rows(whole, family)
        # The penalty decides what the rows cannot, so no column is held for being unseen.
        bare = replace(fit_pilot(whole, rows, iterate=False), unseen=np.zeros(0, np.int64))
        require_finite(bare)
        self.null = fit_pilot(overall, setup.pilot_rows(overall, family))
        self._setup, self._bare, self._loss = setup, bare, losses.of_sample(rows)

        coordinates = Coordinates(setup.design, setup.centring)
        found = spreads.from_census(setup.model, setup.design, census)
        self.knows_spreads = found is not None
        has_null = math.isfinite(self.null.deviance)
        first = overall.embed(self.null.estimate) if has_null else bare.level
        centred = self._loss(first, True)
        self._first = Minimum(coordinates.of(first), losses.converted(centred, coordinates))
        if found is None:
            moments = rows.gram(rows.weights), rows.project(rows.weights), rows.weights.sum()
            found = spreads.from_moments(coordinates, *moments)
        idle = spreads.idle(found, self._first.local.curvatures[1].diagonal())
        unit = (
            min(centred.deviance, rows.sums(first, Wanted.NONE).pearson or math.inf) / census.rows
        )
        self.problem = Problem(coordinates, found, idle, setup.options.l1_ratio, bare, unit)

    def at(self, strength: float) -> list[tuple[PilotFit, Floats]]:
        """The model's point, and the null's."""
        found = self._solved(strength, self._first, CLOSELY if self._rows.is_whole else 1e-4)
        return self._calibrated([(strength, found)])

    def along_path(self, criterion: Criterion) -> list[tuple[PilotFit, Floats]]:
        """The likeliest best first, then the others, then the null's."""
        null = self._solved(math.inf, self._first, ON_PILOT)
        if not math.isfinite(null.local.deviance):
            raise DataError(
                "A path of penalties starts from coefficients of zero, which give no valid mean "
                f"under the {self._rows.family.link_name} link. Add an intercept."
            )
        if self._rows.is_whole or self._rows.family.is_quadratic:  # one surrogate serves anywhere
            return self._calibrated([(math.inf, null)])
        path = [(math.inf, null)]
        for strength in self.problem.path(null)[_COARSE::_COARSE].tolist():
            path.append((strength, self._solved(strength, path[-1][1], ON_PILOT)))
        dispersion = self._dispersion(path[-1][1])
        values = [
            criterion.comparing(x.local.deviance, self.problem.df(x, strength), dispersion)
            for strength, x in path
        ]
        chosen = list(dict.fromkeys([int(np.argmin(values)), 0]))
        for _ in range(_MORE_POINTS):
            gaps = [min(_distance(x, path[k][1]) for k in chosen) for _, x in path]
            if max(gaps) > _NEAR * null.local.deviance:
                chosen.append(int(np.argmax(gaps)))
        return self._calibrated([path[k] for k in chosen])

    def _solved(self, strength: float, start: Minimum, share: float) -> Minimum:
        return self.problem.solve(self._loss, self._rows, strength, start, share)

    def _dispersion(self, found: Minimum) -> float:
        if not self._rows.family.has_dispersion:
            return 1.0
        point = self.problem.coordinates.centred(found.point)
        return self._rows.sums(point, Wanted.NONE).pearson / self._rows.census.rows

    def _calibrated(self, found: list[tuple[float, Minimum]]) -> list[tuple[PilotFit, Floats]]:
        problem, rows = self.problem, self._rows
        first = found[0][1]
        estimate = problem.coordinates.centred(first.point)
        fit = replace(self._bare, estimate=estimate, deviance=self._bare.level_deviance)
        calibration = Calibration(fit, self._setup.pooled)

        def tilted(strength: float, own: Minimum) -> Floats:
            point = problem.coordinates.centred(own.point)
            if (tilt := calibration.tilt(rows, point, rows.at(point))) is None:
                return point
            score = own.local.score + problem.coordinates.vector(tilt.slope)
            start = own._replace(local=own.local._replace(score=score))
            moved = problem.solve(losses.of_sample(rows, tilt), rows, strength, start, ON_PILOT)
            other = problem.coordinates.centred(moved.point)
            return other if moved.converged and tilt.is_plausible(other, len(point)) else point

        points = [(fit, tilted(*each)) for each in found]
        return [*points, (self.null, calibration.start(self.null))]


def _distance(one: Minimum, other: Minimum) -> float:
    """Squared, under the mean information between them."""
    return abs(float((one.point - other.point) @ (other.local.score - one.local.score)))
