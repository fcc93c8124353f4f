"""A penalised minimum, with what its degrees of freedom and its errors are made of."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.solvers.bounds import Constraints
from pilotglm.estimation.solvers.penalised.active_set import factor_among
from pilotglm.estimation.solvers.penalised.losses import EXPECTED, Local
from pilotglm.estimation.solvers.penalised.penalties import Penalty
from pilotglm_common.numerics.arrays import Floats, Mask
from pilotglm_common.numerics.bordered import Symmetric, plus_diagonal
from pilotglm_common.numerics.linalg import Cholesky


@dataclass(frozen=True, eq=False)
class PenalisedFit:
    """Vectors and matrices are in the penalty's `Coordinates`, but for `centred`."""

    surrogate: Surrogate  # on which it was solved
    strength: float
    penalty: Penalty
    point: Floats
    centred: Floats
    local: Local  # its curvatures may be those of a point nearby
    constraints: Constraints  # those known after the search
    converged: bool = True
    push: Floats | float = 0.0  # what a link's bound adds to the score

    @property
    def active(self) -> Mask:
        """The coefficients that the penalty does not hold at zero."""
        return np.asarray((self.point != 0) | (self.penalty.kinks == 0))

    @property
    def slopes(self) -> Floats:
        """The score that the penalty balances."""
        return self.local.score + self.push

    @cached_property
    def df(self) -> float:
        """The trace of the hat matrix, which under the lasso counts the coefficients."""
        count, ridges = int(self.active.sum()), self.penalty.ridges
        factor = self.factor(self.active, EXPECTED) if ridges.any() else None
        return count - float(factor.inverse().diagonal() @ ridges[self.active]) if factor else count

    def matrix(self, which: int = 0) -> Symmetric:
        """One of the loss's curvatures, with the penalty's added."""
        return plus_diagonal(self.local.curvatures[which], self.penalty.ridges)

    def factor(self, columns: Mask, first: int = 0) -> Cholesky | None:
        """Of the first such matrix that is positive definite among these columns."""
        tried = map(self.matrix, range(first, len(self.local.curvatures)))
        return next(filter(None, (factor_among(x, np.flatnonzero(columns)) for x in tried)), None)
