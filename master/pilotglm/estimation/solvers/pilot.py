"""The fit on the pilot rows."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pilotglm.estimation.samples.leverages import Leverages
from pilotglm.estimation.samples.sample import SampleRows
from pilotglm.estimation.setup.submodel import Submodel
from pilotglm.estimation.solvers.bounds import Constraints, maximise_within
from pilotglm_common.errors import DataError
from pilotglm_common.kernel.sums import Wanted
from pilotglm_common.model.design import Term
from pilotglm_common.model.frame import OFFSET
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.bordered import Symmetric
from pilotglm_common.numerics.dependence import dependence
from pilotglm_common.numerics.linalg import cholesky


@dataclass(frozen=True, eq=False)
class PilotFit:
    """Only a point of expansion: it exists even if the pilot is separated or short of rank."""

    submodel: Submodel
    rows: SampleRows
    unseen: Indices  # columns that the pilot cannot tell from earlier ones; left at zero
    level: Floats  # the point nearest to a constant mean, which is valid if any is
    level_deviance: float
    estimate: Floats
    deviance: float  # infinite if no valid point was found
    fence: Constraints  # grows with every search under this submodel

    @cached_property
    def leverages(self) -> Leverages:
        return Leverages.at(self.rows, self.submodel.space, self.estimate)

    @property
    def is_perfect(self) -> bool:
        """Whether the pilot is completely separated."""
        edges = self.rows.family.edges
        return len(edges) == 2 and self.deviance < 1e-6 * self.level_deviance

    @property
    def is_constant(self) -> bool:
        """Whether every row has the same mean, which is free."""
        return _is_constant(self.rows, self.submodel.space)

    @property
    def space(self) -> Subspace:
        return self.submodel.space.holding(self.unseen, self.estimate)


def fit_pilot(submodel: Submodel, rows: SampleRows, iterate: bool = True) -> PilotFit:
    """Without `iterate`, the estimate is `level`."""
    space, wanted = submodel.space, Wanted.information(rows.family)
    gram = rows.gram(np.ones(len(rows.y)))
    unseen = space.free[dependence(space.matrix(gram)).columns]
    space = space.holding(unseen, space.origin)
    starts = _starts(rows, space, gram) or [(math.inf, space.origin)]
    deviance, level = starts[0]
    fence = Constraints(len(level))
    if not iterate or (_is_constant(rows, space) and math.isfinite(deviance)):
        return PilotFit(submodel, rows, unseen, level, deviance, level, deviance, fence)
    start = min(starts, key=lambda pair: pair[0])[1]
    best = maximise_within(lambda b: rows.sums(b, wanted), rows, fence, level, space, start)
    return PilotFit(submodel, rows, unseen, level, deviance, best.point, best.deviance, fence)


def require_finite(fit: PilotFit) -> None:
    if not math.isfinite(fit.deviance):
        raise DataError(
            "Found no coefficients that give every row a valid mean under the "
            f"{fit.rows.family.link_name} link. Add an intercept, or choose another --link."
        )


def _is_constant(rows: SampleRows, space: Subspace) -> bool:
    is_bare = rows.layout.design.terms == (Term(),) and OFFSET not in rows.sample.frame.series
    return is_bare and len(space.free) == 1


def _starts(rows: SampleRows, space: Subspace, gram: Symmetric) -> list[tuple[float, Floats]]:
    """Valid least-squares fits, with their deviances, to a constant and to a shrunken response."""
    mean = np.full(1, rows.weights @ rows.y / rows.weights.sum())
    fixed = rows.eta(space.origin)
    with np.errstate(all="ignore"):
        constant = rows.family.link.eta(mean)
    # Where cancelling the offset would cross the link's bound, a constant can clear it instead.
    low, high = rows.family.eta_range
    clearing = constant[0] - (fixed.min() if low == 0 else fixed.max())
    if math.isfinite(high - low):
        clearing = (low + high - fixed.min() - fixed.max()) / 2
    found: list[tuple[float, Floats]] = []
    factor = cholesky(space.matrix(gram))

    def targets() -> Iterator[Floats]:
        yield from (constant - fixed, np.full(len(fixed), clearing))
        with np.errstate(all="ignore"):
            shrunken = rows.family.link.eta((rows.y + mean) / 2)
        yield shrunken - fixed

    for target in targets():
        if not np.isfinite(target).all() or (found and (target == target[0]).all()):
            continue
        point = space.origin
        if factor is not None:
            point = space.point(factor.solve(space.vector(rows.project(target))))
        if math.isfinite(deviance := rows.sums(point, Wanted.NONE).deviance):
            found.append((deviance, point))
            if _is_constant(rows, space):
                break
    return found
