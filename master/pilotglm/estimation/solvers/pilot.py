"""The fit on the pilot rows."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pilotglm.estimation.approximations.remainders import Remainders
from pilotglm.estimation.approximations.surrogate import Start, Surrogate
from pilotglm.estimation.samples.leverages import Leverages
from pilotglm.estimation.samples.precision import QuickSums
from pilotglm.estimation.samples.sample import RowValues, SampleRows
from pilotglm.estimation.setup.ridge import penalised
from pilotglm.estimation.setup.submodel import Submodel
from pilotglm.estimation.solvers.bounds import Constraints, Maximum, maximise_within
from pilotglm.estimation.solvers.smoothness import Quadratic
from pilotglm_common.errors import DataError
from pilotglm_common.kernel.sums import Sums
from pilotglm_common.model.design import Term
from pilotglm_common.model.families import Family
from pilotglm_common.model.frame import OFFSET
from pilotglm_common.model.likelihoods.likelihood import Likelihood
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.bordered import Symmetric
from pilotglm_common.numerics.linalg import cholesky

# A step's length: in standard errors for each coefficient, and in any row's linear predictor.
_NEAR_ERRORS, _NEAR_MOVE = 2.0, 0.25


@dataclass(frozen=True, eq=False)
class PilotFit:
    """A submodel's fit to the pilot. It exists even if the pilot is separated or short of rank."""

    submodel: Submodel
    rows: SampleRows
    unseen: Indices  # columns that the pilot cannot tell from earlier ones; left at zero
    constraints: Constraints
    level_deviance: float
    estimate: Floats
    deviance: float  # infinite if no valid point was found
    is_rough: bool = False  # whether its information could be summed in single precision

    @property
    def family(self) -> Family:
        return self.rows.family

    @property
    def valid(self) -> bool:
        return math.isfinite(self.deviance)

    @property
    def level(self) -> Floats:
        """The coefficients nearest to a constant mean, which are valid if any are."""
        return self.constraints.inside

    @cached_property
    def values(self) -> RowValues:
        """Each row's, at the estimate. They are kept, so a fit under a null should not ask."""
        return self.rows.at(self.estimate)

    @cached_property
    def leverages(self) -> Leverages:
        return Leverages.under(self.rows, self.submodel.space, self.values.expected)

    @property
    def remainders(self) -> Remainders:
        return Remainders(Surrogate.alone(self.rows, self.estimate), self.estimate)

    @property
    def is_perfect(self) -> bool:
        """Whether the pilot is completely separated."""
        return len(self.family.edges) == 2 and self.deviance < 1e-6 * self.level_deviance

    @property
    def is_bare(self) -> bool:
        """Whether every row has the same linear predictors."""
        return _is_bare(self.rows)

    @property
    def is_constant(self) -> bool:
        """Whether every row has the same mean, which is free."""
        return _is_constant(self.rows, self.submodel.space)

    @property
    def is_one_rate(self) -> bool:
        """Whether the means are exposures times a free rate, and the variance is their power."""
        is_alone = len(self.space.free) == 1 and self.rows.layout.design.terms == (Term(),)
        return self.family.is_multiplicative and is_alone

    @property
    def space(self) -> Subspace:
        return self.submodel.holding(self.unseen, self.estimate)

    def at_theta(self, family: Family) -> "PilotFit":
        """The fit at another theta."""
        return (
            self if family == self.family else fit_pilot(self.submodel, self.rows.at_theta(family))
        )

    def under(self, submodel: Submodel) -> "PilotFit":
        """The fit under another shape."""
        return fit_pilot(submodel, self.rows)

    def quadratic(self) -> Quadratic:
        alone = Surrogate.alone(self.rows, self.estimate)
        return Quadratic(
            self.estimate,
            alone.total,
            self.submodel.space.holding(self.unseen, self.estimate),
            alone,
        )

    def require_valid(self) -> None:
        if not self.valid:
            raise DataError(
                "Found no coefficients that give every row a valid mean under the "
                f"{self.family.link_name} link. Add an intercept, or choose another --link."
            )


def fit_pilot(
    submodel: Submodel, rows: SampleRows, iterate: bool = True, may_be_rough: bool = False
) -> PilotFit:
    """Without `iterate`, the estimate is only the nearest to a constant mean.

    A fit that `may_be_rough` is only a start, and is to be corrected by a second sample.
    """
    gram, sums_at = rows.gram(np.ones(rows.sample.rows)), QuickSums(rows, may_be_rough)
    unseen = submodel.space.dependent(gram := submodel.identifying(gram)).columns
    space, ridge = submodel.holding(unseen, submodel.space.origin), submodel.shape.ridge
    starts = _starts(rows, space, gram, sums_at)
    level, deviance = (
        (starts[0].point, starts[0].sums.deviance) if starts else (space.origin, math.inf)
    )
    best, known = Maximum(level, deviance, True), Constraints.around(level)
    if iterate and not (_is_constant(rows, space) and math.isfinite(deviance)):
        start, sums = min(starts, key=lambda x: x.sums.deviance) if starts else (level, None)
        best = maximise_within(
            lambda b: penalised(sums_at(b), b, ridge),
            rows,
            known,
            space,
            start,
            at_start=sums and penalised(sums, start, ridge),
            may_end=lambda step, at: may_be_rough and _is_near_enough(rows, step, at),
        )
    known = best.constraints or known
    is_rough = sums_at.is_rough and bool(starts)
    return PilotFit(submodel, rows, unseen, known, deviance, best.point, best.deviance, is_rough)


def _is_near_enough(rows: SampleRows, step: Floats, sums: Sums) -> bool:
    """Whether what is left after this Newton step is far below a start's sampling error.

    Under the logit and the Poisson's log, about a tenth of such a step is left at most. It also
    rules out separation, under which every step moves some row's predictor by at least 1.
    """
    if rows.is_whole or not (rows.family.is_glm and rows.family.is_canonical):
        return False
    most = _NEAR_ERRORS**2 * len(step) * sums.deviance / rows.census.rows
    is_short = not rows.family.link.is_power and step @ sums.score < most
    return bool(is_short and np.abs(rows.times(step)).max() < _NEAR_MOVE)


def _is_bare(rows: SampleRows) -> bool:
    return rows.layout.design.terms == (Term(),) and OFFSET not in rows.sample.frame.series


def _is_constant(rows: SampleRows, space: Subspace) -> bool:
    return _is_bare(rows) and len(space.free) == 1 and rows.family.is_glm


def _holds_any_constant(rows: SampleRows, space: Subspace) -> bool:
    """Whether a GLM has a free intercept, and no part of its linear predictor is fixed."""
    is_fixed = OFFSET in rows.sample.frame.series or space.origin.any() or len(space.tied)
    has_intercept = rows.layout.design.intercepts and 0 in space.free
    return bool(rows.family.is_glm and has_intercept and not is_fixed)


def _starts(rows: SampleRows, space: Subspace, gram: Symmetric, sums_at: QuickSums) -> list[Start]:
    """Valid least-squares fits, with their sums, to a constant and to a shrunken response."""
    found: list[Start] = []
    factor, is_plain = cholesky(space.matrix(gram)), _holds_any_constant(rows, space)
    fixed = np.zeros(rows.sample.rows) if is_plain else rows.eta(space.origin)
    for k, target in enumerate(_targets(rows, fixed)):
        if not np.isfinite(target).all() or (found and (target == target[0]).all()):
            continue
        point = space.origin
        if is_plain and not k:
            point = np.append(target[0], point[1:])
        elif factor is not None:
            point = space.point(factor.solve(space.vector(rows.project(target))))
        if math.isfinite((sums := sums_at(point)).deviance):
            found.append(Start(point, sums))
            if _is_constant(rows, space):
                break
    return found


def _targets(rows: SampleRows, fixed: Floats) -> Iterator[Floats]:
    """Values for the part of the linear predictors that is not `fixed`."""
    if isinstance(family := rows.family, Likelihood):
        yield family.start(rows.y, rows.weights, len(fixed))[:, None] - fixed
        return
    mean = np.full(1, rows.weights @ rows.y / rows.weights.sum())
    yield (constant := family.link.eta(mean)) - fixed
    # Where cancelling the offset would cross the link's bound, a constant can clear it instead.
    low, high = family.eta_range
    clearing = constant[0] - (fixed.min() if low == 0 else fixed.max())
    if math.isfinite(high - low):
        clearing = (low + high - fixed.min() - fixed.max()) / 2
    yield np.full(len(fixed), clearing)
    yield rows.by_row(lambda x: family.link.eta((x.y + mean) / 2)) - fixed
