"""What shapes a fit besides its rows: smooth terms, random effects and constraints."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pilotglm.estimation.setup.one_sided import OneSided
from pilotglm.formula.constraints import Inequality
from pilotglm.formula.hypotheses import Hypothesis
from pilotglm.formula.random_terms import RandomTerms
from pilotglm.formula.smooths import SmoothTerm
from pilotglm_common.numerics.arrays import Floats, Mask


@dataclass(frozen=True, eq=False)
class Shaping:
    size: int  # of the design
    smooths: Sequence[SmoothTerm]
    random: Sequence[RandomTerms]
    inequalities: Sequence[Inequality]
    tests: Sequence[Hypothesis]  # these get Wald tests, as in mgcv, and so need no fits

    @cached_property
    def roughness(self) -> Floats:
        """For each smoothing parameter, the weights of the squared coefficients in its penalty."""
        lines = [(each.columns, line) for each in self.smooths for line in each.roughness]
        found = np.zeros((len(lines), self.size))
        for out, (columns, line) in zip(found, lines, strict=True):
            out[columns] = line
        return found

    @cached_property
    def is_random(self) -> Mask:
        found = np.zeros(self.size, bool)
        for each in self.random:
            found[each.columns] = True
        return found

    @cached_property
    def normals(self) -> Floats:
        return np.array([each.normal for each in self.inequalities]).reshape(-1, self.size)

    @cached_property
    def least(self) -> Floats:
        return np.array([each.least for each in self.inequalities])

    def allows(self, cell: OneSided) -> bool:
        """Whether the constraints let that cell's coefficients run off alone."""
        moves = self.normals[:, list(cell.indicator)] @ np.array(list(cell.indicator.values()))
        return bool((moves * (1 if cell.edge else -1) > -1e-9).all())
