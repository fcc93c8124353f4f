"""One model's penalised objective, at any strength."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pilotglm.estimation.samples.sample import SampleRows
from pilotglm.estimation.solvers.bounds import Constraints
from pilotglm.estimation.solvers.penalised.active_set import (
    factor_among,
    minimise_quadratic,
    sparsest,
)
from pilotglm.estimation.solvers.penalised.coordinates import Coordinates
from pilotglm.estimation.solvers.penalised.losses import Local, Loss
from pilotglm.estimation.solvers.penalised.penalties import Penalty, elastic_net
from pilotglm.estimation.solvers.penalised.proximal_newton import Effort, Minimum, minimise
from pilotglm.estimation.solvers.penalised.within_bounds import WithinBounds
from pilotglm_common.model.census import Census
from pilotglm_common.numerics.arrays import Floats, Mask
from pilotglm_common.numerics.bordered import plus_diagonal

PATH_LENGTH = 100
LEAST_L1_RATIO = 1e-3  # glmnet's, by which a ridge's path has a start
# A last step's squared length, in rows' worth of deviance: about squared standard errors.
ON_PILOT, ON_PATH, CLOSELY = 1.0, 1e-4, 1e-10


@dataclass(frozen=True, eq=False)
class PenalisedProblem:
    coordinates: Coordinates
    spreads: Floats
    idle: Mask  # constant columns, which stay at zero
    l1_ratio: float
    census: Census
    constraints: Constraints
    unit: float  # one row's worth of deviance

    def penalty(self, strength: float) -> Penalty:
        """An infinite strength leaves only the free coefficients."""
        if strength == math.inf:
            return Penalty(np.where(self.idle | (self.spreads > 0), np.inf, 0), 0 * self.spreads)
        found = elastic_net(strength, self.l1_ratio, self.spreads, self.census.weight)
        return replace(found, kinks=np.where(self.idle, np.inf, found.kinks))

    def path(self, null: Minimum) -> Floats:
        """glmnet's strengths, from the least at which the lasso's part keeps the null."""
        penalised = self.spreads > 0
        slopes = np.abs(null.local.score[penalised]) / self.spreads[penalised]
        top = slopes.max(initial=0) / self.census.weight / max(self.l1_ratio, LEAST_L1_RATIO)
        end = 1e-2 if self.census.rows < np.count_nonzero(penalised) else 1e-4
        return np.asarray(top * np.geomspace(1, end, PATH_LENGTH))

    def at(self, centred: Floats, local: Local) -> Minimum:
        """A start, from centred coefficients and a loss there."""
        return Minimum(self.coordinates.of(centred), local.converted(self.coordinates))

    def solve(
        self, loss: Loss, rows: SampleRows, strength: float, start: Minimum, share: float
    ) -> Minimum:
        """`loss` takes centred coefficients, and is made of these rows."""
        penalty, known = self.penalty(strength), start.constraints or self.constraints

        def own(point: Floats, curved: bool) -> Local:
            return loss(self.coordinates.centred(point), curved).converted(self.coordinates)

        if (held := np.isinf(penalty.kinks) & (start.point != 0)).any():
            start = Minimum(point := np.where(held, 0, start.point), own(point, True))
        # A ridge's degrees of freedom depend on the curvature.
        effort = Effort(share * self.unit, share == CLOSELY or self.l1_ratio < 1)
        if rows.family.is_bounded:
            within = WithinBounds(rows, known, self.coordinates)
            found = minimise(own, penalty, within, start, effort)
            found = found._replace(push=within.push, constraints=within.confinement.known)
        else:
            found = minimise(own, penalty, minimise_quadratic, start, effort)
        if found.converged:
            found = found._replace(point=sparsest(found.local.curvatures[1], found.point, penalty))
        return found

    def df(self, found: Minimum, strength: float) -> float:
        """The trace of the hat matrix, which under the lasso counts the coefficients."""
        penalty = self.penalty(strength)
        columns = np.flatnonzero((found.point != 0) | (penalty.kinks == 0))
        for curvature in found.local.curvatures[1:] if penalty.ridges.any() else ():
            if factor := factor_among(plus_diagonal(curvature, penalty.ridges), columns):
                return len(columns) - float(factor.inverse().diagonal() @ penalty.ridges[columns])
        return len(columns)
