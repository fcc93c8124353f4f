"""What the solver minimises beside the penalty: a surrogate's deviance, or its quadratic."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.solvers.penalised.coordinates import Coordinates
from pilotglm_common.kernel.sums import Sums
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.bordered import Symmetric
from pilotglm_common.numerics.linalg import cholesky, made_positive

EXPECTED = 1  # the place of the expected information among the curvatures


class Local(NamedTuple):
    """A loss at one point."""

    deviance: float  # infinite outside its domain
    score: Floats
    # If asked for: the observed information, the expected, and any to fall back on.
    curvatures: tuple[Symmetric, ...] = ()

    @classmethod
    def of(cls, sums: Sums, *spare: Symmetric) -> "Local":
        curvatures = (sums.observed, sums.expected, *spare) if len(sums.observed) else ()
        return cls(sums.deviance, sums.score, curvatures)

    def converted(self, coordinates: Coordinates) -> "Local":
        """From centred coefficients to those coordinates."""
        found = {id(each): each for each in self.curvatures}  # mostly, two are one
        found = {key: coordinates.matrix(each) for key, each in found.items()}
        curvatures = tuple(found[id(each)] for each in self.curvatures)
        return Local(self.deviance, coordinates.vector(self.score), curvatures)


# Of a point, and whether the curvatures are wanted.
Loss = Callable[[Floats, bool], Local]


def of_surrogate(surrogate: Surrogate, point: Floats, curved: bool) -> Local:
    """The loss at a point. Its curvatures cost most, and come only if it is `curved`."""
    if curved:
        sums = surrogate.sums(point)
        sums = sums if surrogate.rows.family.is_concave else concave(sums)
        return Local.of(sums, surrogate.start.sums.expected)
    return Local(*surrogate.first_order(point))


def concave(sums: Sums) -> Sums:
    """With an expected information that is positive definite, where a family has none."""
    return sums if cholesky(sums.observed) else replace(sums, expected=made_positive(sums.observed))


def of_quadratic(surrogate: Surrogate, point: Floats, _: bool) -> Local:
    """With no help from the sample: exact for least squares, and else one scoring step."""
    start, known = surrogate.start
    bent = known.expected @ (point - start)
    deviance = known.deviance + float((point - start) @ (bent - 2 * known.score))
    return Local(deviance, known.score - bent, (known.expected, known.expected))
