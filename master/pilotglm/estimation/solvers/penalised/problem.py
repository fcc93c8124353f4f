"""One model's penalised objective, at any strength."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.bounds import Constraints
from pilotglm.estimation.solvers.penalised import spreads
from pilotglm.estimation.solvers.penalised.active_set import (
    minimise_quadratic,
    sparsest,
)
from pilotglm.estimation.solvers.penalised.coordinates import Coordinates
from pilotglm.estimation.solvers.penalised.fit import PenalisedFit
from pilotglm.estimation.solvers.penalised.losses import (
    EXPECTED,
    Local,
    concave,
    of_quadratic,
    of_surrogate,
)
from pilotglm.estimation.solvers.penalised.penalties import Penalty, elastic_net
from pilotglm.estimation.solvers.penalised.proximal_newton import Effort, minimise
from pilotglm.estimation.solvers.penalised.within_bounds import WithinBounds
from pilotglm_common.kernel.sums import Sums
from pilotglm_common.model.census import Census
from pilotglm_common.numerics.arrays import Floats, Mask

PATH_LENGTH = 100
LEAST_L1_RATIO = 1e-3  # glmnet's, by which a ridge's path has a start
# A last step's squared length, in rows' worth of deviance: about squared standard errors.
ON_PILOT, ON_PATH, CLOSELY = 1.0, 1e-4, 1e-10
_ROUNDING = 1e-11


@dataclass(frozen=True, eq=False)
class PenalisedProblem:
    """The scale of each column and the kind of penalty, which all strengths share."""

    coordinates: Coordinates
    spreads: Floats
    idle: Mask  # constant columns, which stay at zero
    l1_ratio: float
    census: Census
    constraints: Constraints
    unit: float  # one row's worth of deviance

    @classmethod
    def of(cls, setup: Setup, pilot: Surrogate, constraints: Constraints) -> "PenalisedProblem":
        """Where the census cannot standardise the columns, the pilot does so until round 2."""
        rows, sums, coordinates = pilot.rows, pilot.total, Coordinates(setup.design, setup.centring)
        if spreads.are_in_census(setup):
            found = spreads.from_census(setup.design, setup.census)
        else:
            moments = rows.gram(rows.weights), rows.project(rows.weights), rows.weights.sum()
            found = spreads.from_moments(coordinates, *moments)
        sizes = coordinates.matrix(sums.expected).diagonal()
        idle = spreads.idle(found, sizes, coordinates.intercepts)
        size = setup.family.size_of(sums.deviance, setup.census.weight)
        unit = min(size, sums.pearson or math.inf) / setup.census.observations
        return cls(
            coordinates, found, idle, setup.options.l1_ratio, setup.census, constraints, unit
        )

    def standardised(self, total: Sums) -> "PenalisedProblem":
        """The problem with the spreads of all rows, if these sums hold their moments."""
        if not len(total.totals):
            return self
        found = spreads.from_moments(
            self.coordinates, total.moments, total.totals, self.census.weight
        )
        idle = spreads.idle(found, total.moments.diagonal(), self.coordinates.intercepts)
        return replace(self, spreads=found, idle=idle)

    def penalty(self, strength: float) -> Penalty:
        """An infinite strength leaves only the free coefficients."""
        if strength == math.inf:
            return Penalty(np.where(self.idle | (self.spreads > 0), np.inf, 0), 0 * self.spreads)
        found = elastic_net(strength, self.l1_ratio, self.spreads, self.census.weight)
        return replace(found, kinks=np.where(self.idle, np.inf, found.kinks))

    def path(self, null: PenalisedFit) -> Floats:
        """glmnet's strengths, from the least at which the lasso's part keeps the null."""
        penalised = self.spreads > 0
        slopes = np.abs(null.local.score[penalised]) / self.spreads[penalised]
        top = slopes.max(initial=0) / self.census.weight / max(self.l1_ratio, LEAST_L1_RATIO)
        end = 1e-2 if self.census.observations < np.count_nonzero(penalised) else 1e-4
        return np.asarray(top * np.geomspace(1, end, PATH_LENGTH))

    def start(self, surrogate: Surrogate) -> PenalisedFit:
        """The surrogate's own starting point, as a fit to begin from."""
        centred, sums = surrogate.start
        local = Local.of(sums if surrogate.rows.family.is_concave else concave(sums))
        point, local = self.coordinates.of(centred), local.converted(self.coordinates)
        return PenalisedFit(surrogate, 0, self.penalty(0), point, centred, local, self.constraints)

    def solve(
        self, start: PenalisedFit, strength: float, share: float, by_quadratic: bool = False
    ) -> PenalisedFit:
        """Minimises on the start's surrogate; or `by_quadratic`, with no help from its sample.

        The search ends at a step whose squared length is that `share` of one row's deviance.
        """
        penalty, rows, coordinates = self.penalty(strength), start.surrogate.rows, self.coordinates
        inner = of_quadratic if by_quadratic or rows.family.is_quadratic else of_surrogate

        def loss(point: Floats, curved: bool) -> Local:
            return inner(start.surrogate, coordinates.centred(point), curved).converted(coordinates)

        point = np.where(np.isinf(penalty.kinks), 0, start.point)
        local = loss(point, True) if by_quadratic or (point != start.point).any() else start.local
        # A ridge's degrees of freedom depend on the curvature.
        effort = Effort(share * self.unit, share == CLOSELY or self.l1_ratio < 1)
        within = WithinBounds(rows, start.constraints, coordinates)
        subproblem = within if rows.family.is_bounded else minimise_quadratic
        point, local, converged = minimise(loss, penalty, subproblem, (point, local), effort)
        point = sparsest(local.curvatures[EXPECTED], point, penalty) if converged else point
        if rows.family.is_bounded:  # rows on the bound can hold a coefficient at zero, to rounding
            sizes = np.abs(point) * self.spreads
            exact = np.where((penalty.kinks > 0) & (sizes < _ROUNDING * sizes.max()), 0.0, point)
            is_valid = (exact != point).any() and math.isfinite(loss(exact, False).deviance)
            point = exact if is_valid else point
        found = point, coordinates.centred(point), local, within.confinement.known, converged
        return PenalisedFit(start.surrogate, strength, penalty, *found, within.push)
