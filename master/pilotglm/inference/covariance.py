"""An estimate with what its standard errors are made of: the information, and the dispersion."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.solvers.bounds import steepness
from pilotglm.inference.sandwich.clustered import ClusterMeat
from pilotglm.inference.sandwich.jackknife import JackknifeMeat
from pilotglm.inference.sandwich.level_clusters import LevelMeat
from pilotglm_common.errors import DataError
from pilotglm_common.kernel.sums import Sums
from pilotglm_common.model.centring import Centring
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.arrays import Floats, Indices, Mask
from pilotglm_common.numerics.linalg import Cholesky, cholesky
from pilotglm_common.numerics.low_rank import Covariance, sandwich

# Of the model's variance. An effect of the clusters themselves has none, and is judged by this.
_LEAST_CLUSTERED = 1e-4
_NONE = 1e-10  # the same, below which it is only rounding


class Errors(NamedTuple):
    """Of the user's coefficients."""

    judged: Floats  # standard errors, but for the `tiny`, which stand above their own
    none: Mask  # the clustered variance is rounding, below zero, or not defined
    tiny: Mask
    share: Floats  # `judged` over the model's standard errors, where it is the smaller
    effective: Floats  # the number of clusters, or rows, that a sandwich rests on; NaN if unknown

    @classmethod
    def of(cls, centring: Centring, covariance: Covariance, plain: Covariance | None) -> "Errors":
        """`plain` is the model's covariance, where the other is clustered."""
        variances = centring.variances(covariance)
        unit = np.zeros(1) if plain is None else centring.variances(plain)
        none, tiny = ((variances < x * unit) & (unit > 0) for x in (_NONE, _LEAST_CLUSTERED))
        judged = np.maximum(variances, _LEAST_CLUSTERED * unit)
        share = np.divide(judged, unit, out=np.ones(len(judged)), where=judged < unit)
        return cls(np.sqrt(judged), none, tiny, np.sqrt(share), np.full(len(judged), np.nan))

    def among(self, columns: Indices) -> "Errors":
        return Errors._make(each[columns] for each in self)


@dataclass(frozen=True, eq=False)
class Estimate:
    """Vectors and matrices are in centred coefficients, unless they are said to be the user's."""

    surrogate: Surrogate
    point: Floats
    deviance: float
    sums: Sums  # at the point; or, if those are unusable, at the surrogate's start
    space: Subspace  # in which it varies
    factor: Cholesky  # of the expected information there
    bread: Covariance
    dispersion: float
    covariance: Covariance
    robust: bool
    std_errors: Floats  # the user's; zero for one that a bound pins
    pinned: Mask
    clustered: ClusterMeat | LevelMeat | None
    errors: Errors

    @classmethod
    def at(cls, full: Surrogate, point: Floats, centring: Centring, cov: str) -> "Estimate":
        """`cov` is as `--cov` has it. Any clusters' sums take the place of the rows'."""
        own, space = full.sums(point, final=True), full.space
        pinned = np.zeros(len(point), bool)
        if (
            point is full.maximum.point
            and len(full.maximum.tight)
            and steepness(full.rows.family) > 0
        ):
            space, pinned = space.along(full.maximum.tight, point), _pinned(full, centring)
        factor, sums = information_at(full, own, space)
        bread, dispersion = space.spread(factor.inverse()), dispersion_of(full, sums)
        clustered, plain = _clustered(full, centring, cov), None
        robust = cov != "model" and clustered is None
        covariance = sandwich(bread, sums.meat) if robust else bread * dispersion
        if clustered is not None:
            plain, covariance = covariance, clustered.covariance(bread)
        errors = Errors.of(centring, covariance, plain)
        if clustered is not None:
            errors = errors._replace(none=errors.none | clustered.undefined)
        parts = sums, space, factor, bread, dispersion, covariance, robust, errors.judged * ~pinned
        return cls(full, point, own.deviance, *parts, pinned, clustered, errors)


def _clustered(full: Surrogate, centring: Centring, cov: str) -> ClusterMeat | LevelMeat | None:
    if len(full.total.scored):
        return LevelMeat(full)
    if not full.expansion.clusters:
        return None
    return JackknifeMeat(full, centring) if cov == "jackknife" else ClusterMeat(full)


def information_at(full: Surrogate, sums: Sums, space: Subspace) -> tuple[Cholesky, Sums]:
    """The expected information at an estimate; or, if that is unusable, at the start."""
    for candidate in (sums, full.start.sums):
        factor = cholesky(space.matrix(candidate.expected))
        if factor is not None and math.isfinite(candidate.deviance):
            return factor, candidate
    raise DataError(
        "The information matrix is singular at the estimate, though no column is aliased. "
        "Give --max-rounds 25 or a larger pilot, or simplify the model."
    )


def dispersion_of(surrogate: Surrogate, sums: Sums) -> float:
    """Pearson's, where the family has one. NaN with no residual degrees of freedom."""
    rows = surrogate.rows
    if not rows.family.has_dispersion:
        return 1.0
    freedom = rows.census.rows - surrogate.rank
    return max(sums.pearson, 0.0) / freedom if freedom else math.nan


def _pinned(full: Surrogate, centring: Centring) -> Mask:
    """The user's coefficients that are a combination of the predictors on the bound."""
    rows, space = full.rows, full.space
    sizes = np.sqrt(space.matrix(rows.gram(rows.weights)).diagonal())
    sizes[sizes == 0] = 1
    basis = np.linalg.qr(space.vector(full.maximum.tight.T) / sizes[:, None])[0]
    moves = np.random.default_rng(0).standard_normal((len(sizes), 4))
    anywhere, along_bound = (
        np.linalg.norm(centring.coefficients(space.direction(each / sizes[:, None])), axis=1)
        for each in (moves, moves - basis @ (basis.T @ moves))
    )
    return np.asarray(along_bound < 1e-8 * anywhere)
