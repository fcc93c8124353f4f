"""The same minimum as `active_set`'s, but keeping every known row's mean valid.

The few rows in the way are held back by the method of multipliers, so that each turn is again a
quadratic plus the penalty.
"""

import numpy as np

from pilotglm.estimation.samples.sample import SampleRows
from pilotglm.estimation.solvers.bounds import Confinement, Constraints
from pilotglm.estimation.solvers.penalised.active_set import minimise_quadratic
from pilotglm.estimation.solvers.penalised.coordinates import Coordinates
from pilotglm.estimation.solvers.penalised.penalties import Penalty
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.bordered import Symmetric
from pilotglm_common.numerics.low_rank import dense

_STIFFNESS = 1e5  # of a row's spring, beside the information along it
_TURNS, _CUTS = 200, 40
_ALL_TURNS = 1_000  # at one penalty; past that, its fit is given up as not converged


class WithinBounds:
    def __init__(self, rows: SampleRows, known: Constraints, coordinates: Coordinates) -> None:
        self.confinement = Confinement(rows, known, Subspace.whole(len(known.inside)))
        self._coordinates, self._forces = coordinates, np.zeros(0)
        self._turns_left = _ALL_TURNS
        self.push = np.zeros(len(known.inside))  # what the bound added to the score, most recently

    def __call__(
        self, curvature: Symmetric, score: Floats, start: Floats, penalty: Penalty
    ) -> Floats | None:
        coordinates, self.push = self._coordinates, np.zeros(len(start))
        curvature = curvature + coordinates.matrix(self.confinement.ridge)
        if (free := minimise_quadratic(curvature, score, start, penalty)) is None:
            return None
        target = free

        def best_step(least_moves: Floats) -> Floats | None:
            nonlocal target
            if (found := self._held(dense(curvature), score, start, penalty, least_moves)) is None:
                return None
            return coordinates.centred((target := found) - start)

        centred = coordinates.centred(start), coordinates.centred(free - start)
        self.confinement.confined(*centred, False, best_step)
        return target if self._turns_left >= 0 else None

    def _held(
        self, matrix: Floats, score: Floats, start: Floats, penalty: Penalty, least: Floats
    ) -> Floats | None:
        normals = self._coordinates.vector(self.confinement.known.normals.T).T
        stiffness = _STIFFNESS / (np.square(normals) @ (1 / np.fmax(matrix.diagonal(), 1e-300)))
        forces, point = np.pad(self._forces, (0, len(least) - len(self._forces))), start
        enough = (self.confinement.known.slack(self._coordinates.centred(start)) + least) / 10

        def pulls(at: Floats) -> Floats:
            return np.maximum(forces + stiffness * (least - normals @ (at - start)), 0)

        def rise(to: Floats) -> float:
            step, before, after = to - point, pulls(point), pulls(to)
            own = step @ (matrix @ (point - start + step / 2) - score) + penalty.change(point, to)
            return float(own + (after - before) @ ((after + before) / stiffness) / 2)

        for _ in range(_TURNS):
            self._turns_left -= 1
            if self._turns_left < 0:
                return None
            taut = (now := pulls(point)) > 0
            stiff = matrix + (normals[taut].T * stiffness[taut]) @ normals[taut]
            slope = score - matrix @ (point - start) + now @ normals
            if (found := minimise_quadratic(stiff, slope, point, penalty)) is None:
                return None
            if not np.array_equal(pulls(found) > 0, taut):
                way = (point + (found - point) / 2**k if k else found for k in range(_CUTS))
                if (lower := next((each for each in way if rise(each) < 0), None)) is not None:
                    point = lower
                    continue
            point, previous, forces = found, forces, pulls(found)
            if (np.abs(forces - previous) <= enough * stiffness).all():
                break
        self._forces, self.push = forces, forces @ normals
        return point
