"""What inference needs of a submodel's estimate, however that was found."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pilotglm.estimation.approximations.remainders import Remainders
from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.approximations.theta_surface import carried_to
from pilotglm.estimation.setup.submodel import Submodel
from pilotglm.estimation.solvers.bounds import Maximum
from pilotglm.estimation.solvers.separation import Separation
from pilotglm.estimation.solvers.smoothness import Quadratic
from pilotglm_common.kernel.sums import Sums
from pilotglm_common.model.families import Family
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.directions import Directions


@dataclass(frozen=True, eq=False)
class Solution(ABC):
    """A value, whose costly parts are worked out when they are first asked for."""

    surrogate: Surrogate
    submodel: Submodel
    aliased: Directions

    @property
    @abstractmethod
    def maximum(self) -> Maximum:
        """The estimate, with its deviance."""

    @property
    @abstractmethod
    def one_step(self) -> Floats:
        """The paper's estimate, by one step on the sums over all rows."""

    @property
    @abstractmethod
    def separation(self) -> Separation:
        """The directions in which no finite estimate exists."""

    @property
    @abstractmethod
    def space(self) -> Subspace:
        """The submodel's coefficients, with the aliased and the separated ones held."""

    @abstractmethod
    def sums_at(self, estimate: Floats) -> Sums:
        """The sums over all rows there, as nearly as they are known."""

    @abstractmethod
    def quadratic(self) -> Quadratic:
        """The rows' own log-likelihood, as near to the estimate as it is known."""

    @property
    def family(self) -> Family:
        return self.surrogate.rows.family

    @property
    def valid(self) -> bool:
        """Whether there is anything to solve. If not, no other property should be asked for."""
        return self.surrogate.valid

    @property
    def rank(self) -> int:
        return len(self.submodel.space.free) - len(self.aliased.columns)

    @property
    def held(self) -> Indices:
        """The columns that have no estimate to move toward."""
        return np.append(self.aliased.columns, self.separation.columns)

    @cached_property
    def remainders(self) -> Remainders:
        return Remainders(self.surrogate, self.maximum.point)

    def at_theta(self, family: Family) -> Self:
        """The solution at another theta."""
        other = carried_to(self.surrogate, family)
        return self if other is self.surrogate else replace(self, surrogate=other)

    def under(self, submodel: Submodel) -> Self:
        """The solution under another shape."""
        return replace(
            self, submodel=submodel, surrogate=self.surrogate.under(submodel.shape.ridge)
        )

    def release_rows(self) -> None:
        vars(self).pop("remainders", None)
        self.surrogate.release_rows()
