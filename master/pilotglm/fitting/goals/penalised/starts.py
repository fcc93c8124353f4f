"""Where round 2 expands: at the pilot's penalised fit, or at a few along the pilot's path."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from pilotglm.estimation.approximations.remainders import Remainders
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.penalised import spreads
from pilotglm.estimation.solvers.penalised.coordinates import Coordinates
from pilotglm.estimation.solvers.penalised.losses import Local
from pilotglm.estimation.solvers.penalised.problem import CLOSELY, ON_PILOT, PenalisedProblem
from pilotglm.estimation.solvers.penalised.proximal_newton import Minimum
from pilotglm.estimation.solvers.pilot import PilotFit, fit_pilot
from pilotglm.estimation.starts.calibration import Calibration, Tilt
from pilotglm.inference.criteria import Criterion, criterion_of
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
        whole, overall = setup.submodels
        self._setup, self.family, census = setup, family, setup.census
        rows = self._rows = setup.pilot_rows(whole, family)
        (bare := fit_pilot(whole, rows, iterate=False)).require_valid()
        self.null = fit_pilot(overall, setup.pilot_rows(overall, family))

        coordinates = Coordinates(setup.design, setup.centring)
        first = overall.embed(self.null.estimate) if self.null.valid else bare.level
        sums = rows.sums(first, Wanted.information(family))
        start = Minimum(coordinates.of(first), Local.of(sums).converted(coordinates))
        self.knows_spreads = (
            found := spreads.from_census(setup.model, setup.design, census)
        ) is not None
        if found is None:
            moments = rows.gram(rows.weights), rows.project(rows.weights), rows.weights.sum()
            found = spreads.from_moments(coordinates, *moments)
        idle = spreads.idle(found, start.local.curvatures[1].diagonal())
        unit = min(sums.deviance, sums.pearson or math.inf) / census.rows
        self.problem = PenalisedProblem(
            coordinates, found, idle, setup.options.l1_ratio, census, bare.constraints, unit
        )

        strength, criterion = setup.options.strength, criterion_of(setup)
        if criterion is not None:
            self._found = self._along_path(criterion, self._solved(math.inf, start, ON_PILOT))
        elif strength is not None:
            self._found = [
                (strength, self._solved(strength, start, CLOSELY if rows.is_whole else 1e-4))
            ]
        known = max(
            (x.constraints or bare.constraints for _, x in self._found),
            key=lambda x: len(x.offsets),
        )
        self.problem = replace(self.problem, constraints=known)
        # The penalty decides what the rows cannot, so no column is held for being unseen.
        self.fit = replace(
            bare, estimate=coordinates.centred(self._found[0][1].point), unseen=bare.unseen[:0]
        )

    @property
    def remainders(self) -> Remainders:
        return self.fit.remainders

    def under(self, family: Family) -> "PilotPath":
        return self if family == self.family else PilotPath(self._setup, family)

    def starts(self) -> list[tuple[PilotFit, Floats]]:
        """Each of those fits once calibrated, and last the overall null's."""
        calibration, coordinates, rows = (
            Calibration(self.fit, self._setup),
            self.problem.coordinates,
            self._rows,
        )

        def tilted(strength: float, own: Minimum) -> Floats:
            point = coordinates.centred(own.point)
            if (tilt := calibration.tilt(rows, point, rows.at(point))) is None:
                return point
            local = own.local._replace(score=own.local.score + coordinates.vector(tilt.slope))
            moved = self._solved(strength, own._replace(local=local), ON_PILOT, tilt)
            other = coordinates.centred(moved.point)
            return other if moved.converged and tilt.is_plausible(other, len(point)) else point

        points = [(self.fit, tilted(*each)) for each in self._found]
        return [*points, (self.null, calibration.start(self.null))]

    def _along_path(self, criterion: Criterion, null: Minimum) -> list[tuple[float, Minimum]]:
        """The likeliest best, then the null, then those that are furthest from any before."""
        rows, path = self._rows, [(math.inf, null)]
        if not math.isfinite(null.local.deviance):
            raise DataError(
                "A path of penalties starts from coefficients of zero, which give no valid mean "
                f"under the {self.family.link_name} link. Add an intercept."
            )
        if rows.is_whole or self.family.is_quadratic:  # one surrogate serves anywhere
            return path
        for strength in self.problem.path(null)[_COARSE::_COARSE].tolist():
            path.append((strength, self._solved(strength, path[-1][1], ON_PILOT)))
        last = rows.sums(self.problem.coordinates.centred(path[-1][1].point), Wanted.NONE)
        by = partial(
            criterion.comparing, dispersion=self.family.dispersion(last.pearson, rows.census.rows)
        )
        values = [by(x.local.deviance, self.problem.df(x, strength)) for strength, x in path]
        chosen = list(dict.fromkeys([int(np.argmin(values)), 0]))
        for _ in range(_MORE_POINTS):
            gaps = [min(_distance(x, path[k][1]) for k in chosen) for _, x in path]
            if max(gaps) > _NEAR * null.local.deviance:
                chosen.append(int(np.argmax(gaps)))
        return [path[k] for k in chosen]

    def _solved(
        self, strength: float, start: Minimum, share: float, tilt: Tilt | None = None
    ) -> Minimum:
        def loss(point: Floats, curved: bool) -> Local:
            sums = self._rows.sums(
                point, Wanted.information(self.family) if curved else Wanted.NONE
            )
            return Local.of(sums if tilt is None else tilt.applied(sums, point))

        return self.problem.solve(loss, self._rows, strength, start, share)


def _distance(one: Minimum, other: Minimum) -> float:
    """Squared, under the mean information between them."""
    return abs(float((one.point - other.point) @ (other.local.score - one.local.score)))
