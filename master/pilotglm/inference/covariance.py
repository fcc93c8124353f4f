"""An estimate with what its standard errors are made of: the information, and the dispersion."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pilotglm.estimation.approximations.remainders import Remainders
from pilotglm.estimation.setup.ridge import penalty_at
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.bounds import steepness
from pilotglm.estimation.solvers.solution import Solution
from pilotglm.inference.sandwich.clustered import ClusterMeat
from pilotglm.inference.sandwich.jackknife import JackknifeMeat
from pilotglm.inference.sandwich.level_clusters import LevelMeat
from pilotglm.inference.sandwich.risk_clusters import RiskClusterMeat
from pilotglm_common.errors import DataError
from pilotglm_common.kernel.sums import Sums
from pilotglm_common.model.centring import Centring
from pilotglm_common.model.families import Family
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.arrays import Floats, Mask
from pilotglm_common.numerics.linalg import Cholesky, cholesky, made_positive
from pilotglm_common.numerics.low_rank import Covariance, entries, plus_products, sandwich

# Of the model's variance. An effect of the clusters themselves has none, and is judged by this.
_LEAST_CLUSTERED = 1e-4
_NONE = 1e-10  # the same, below which it is only rounding


class Errors(NamedTuple):
    """What is known of the standard error of each of the user's coefficients."""

    judged: Floats  # standard errors, but for the `tiny`, which stand above their own
    none: Mask  # the clustered variance is rounding, below zero, or not defined
    tiny: Mask
    share: Floats  # `judged` over the model's standard errors, where it is the smaller
    effective: Floats  # the number of clusters, or rows, that a sandwich rests on; NaN if unknown


class Estimate:
    """A solution with its information, its dispersion and its covariance.

    Vectors and matrices are in centred coefficients, unless they are said to be the user's.
    """

    def __init__(self, setup: Setup, solution: Solution, point: Floats | None = None) -> None:
        """It is at the solution's maximum, unless another point is given."""
        self.setup, self.solution, surrogate = setup, solution, solution.surrogate
        self.at = solution.remainders if point is None else Remainders(surrogate, point)
        self.point, self.space = solution.maximum.point if point is None else point, solution.space
        self.pinned = np.zeros(len(self.point), bool)  # the user's coefficients that a bound fixes
        if (
            point is None
            and len(tight := solution.maximum.tight)
            and steepness(solution.family) > 0
        ):
            self.space = self.space.along(tight, self.point)
            self.pinned = _pinned(solution, setup.centring)
        own = solution.sums_at(self.point)
        self.ridge = solution.submodel.shape.ridge
        self.deviance = own.deviance - penalty_at(self.point, self.ridge)
        self.factor, self.sums = _information(
            self.space, solution.family, own, surrogate.start.sums
        )
        self.bread = self.space.spread(self.factor.inverse())
        # The share of a degree of freedom that a penalty takes from each coefficient.
        self.shrinkage = np.zeros(len(self.point))
        if self.ridge is not None:
            diagonal, pairs, products, *_ = self.ridge
            across = np.bincount(pairs[0], products * entries(self.bread, *pairs), len(diagonal))
            self.shrinkage = diagonal * self.bread.diagonal() + across
        binding = len(solution.submodel.shape.binding)
        self.df = solution.rank - setup.uncounted - binding - float(self.shrinkage.sum())
        freedom = setup.census.observations - self.df
        self.dispersion = solution.family.dispersion(self.sums.pearson, freedom)
        if binding:
            left = setup.centring.variances(self.bread) * self.dispersion
            self.pinned |= left < _NONE * self.variances_alone

    @property
    def variances_alone(self) -> Floats:
        """Of each centred coefficient, were all the others known."""
        information = self.sums.expected.diagonal()
        return np.asarray((self.dispersion or 1) / np.where(information > 0, information, 1))

    @property
    def inflation(self) -> float:
        return small_sample_factor(self.setup, self.df)

    @cached_property
    def clustered(self) -> ClusterMeat | LevelMeat | None:
        surrogate = self.solution.surrogate
        if len(surrogate.total.scored):
            return LevelMeat(self.at, self.sums.expected)
        if self.setup.options.cov == "jackknife":
            return JackknifeMeat(self.setup, self.at, self.solution.space.free)
        kind = RiskClusterMeat if self.setup.family.has_risk_sets else ClusterMeat
        return kind(self.setup, self.at) if surrogate.expansion.clusters else None

    @cached_property
    def covariance(self) -> Covariance:
        if self.clustered is not None:
            found = self.clustered.covariance(self.bread)
        elif self.setup.options.robust:
            found = sandwich(self.bread, self.sums.meat)
        else:
            return self.bread * self.dispersion
        if self.ridge is None:
            return found
        # As in mgcv, the penalty's likely bias is added, which the model's covariance holds too.
        columns = np.flatnonzero(weights := self.ridge.diagonal)
        roots = np.zeros((len(weights), len(columns)))
        roots[columns, np.arange(len(columns))] = np.sqrt(weights[columns])
        return plus_products(found, self.bread @ roots, self.dispersion)

    @cached_property
    def errors(self) -> Errors:
        variances, unit = self.setup.centring.variances(self.covariance), np.zeros(1)
        if self.clustered is not None:
            unit = self.setup.centring.variances(self.bread) * self.dispersion
        none, tiny = ((variances < x * unit) & (unit > 0) for x in (_NONE, _LEAST_CLUSTERED))
        none |= self.clustered is not None and self.clustered.undefined
        judged = np.maximum(variances, _LEAST_CLUSTERED * unit)
        share = np.divide(judged, unit, out=np.ones(len(judged)), where=judged < unit)
        return Errors(np.sqrt(judged), none, tiny, np.sqrt(share), np.full(len(judged), np.nan))

    @property
    def std_errors(self) -> Floats:
        """The user's, by which distances are measured. One that a bound pins has zero."""
        return self.errors.judged * ~self.pinned


def small_sample_factor(setup: Setup, df: float) -> float:
    """That of HC1, as sandwich::vcovHC and vcovCL have it; or else 1."""
    rows, options = setup.census.observations, setup.options
    return (rows - bool(options.cluster)) / (rows - df or math.nan) if options.cov == "HC1" else 1.0


def _information(space: Subspace, family: Family, *candidates: Sums) -> tuple[Cholesky, Sums]:
    """The factor of the first usable expected information: the estimate's, or else the start's."""
    for sums in candidates:
        if math.isfinite(sums.deviance) and (factor := cholesky(space.matrix(sums.expected))):
            return factor, sums
    if not family.is_concave and (factor := cholesky(made_positive(space.matrix(sums.expected)))):
        return factor, sums  # no maximum is near, and the fit will say so
    raise DataError(
        "The information matrix is singular at the estimate, though no column is aliased. "
        "Allow more rounds (--max-rounds 25), or simplify the model."
    )


def _pinned(full: Solution, centring: Centring) -> Mask:
    """The user's coefficients that are a combination of the predictors on the bound."""
    rows, space = full.surrogate.rows, full.space
    sizes = np.sqrt(space.matrix(rows.gram(rows.weights)).diagonal())
    sizes[sizes == 0] = 1
    basis = np.linalg.qr(space.vector(full.maximum.tight.T) / sizes[:, None])[0]
    moves = np.random.default_rng(0).standard_normal((len(sizes), 4))
    anywhere, along_bound = (
        np.linalg.norm(centring.coefficients(space.direction(each / sizes[:, None])), axis=1)
        for each in (moves, moves - basis @ (basis.T @ moves))
    )
    return np.asarray(along_bound < 1e-8 * anywhere)
