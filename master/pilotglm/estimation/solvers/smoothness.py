"""Chooses smoothing parameters by REML, on a quadratic that stands for the log-likelihood.

With D the penalised deviance at its minimum, H the information and S the penalty, it minimises

    D / scale + log det(H + S) - log det(S)

over the parameters' logarithms (Wood, 2011). As in mgcv's `bam`, H is held while they move.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm_common.kernel.sums import Sums
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.bordered import Symmetric, plus_diagonal
from pilotglm_common.numerics.linalg import Cholesky, DenseCholesky, cholesky, made_positive

RIDGES = (0, 1e-13, 1e-10, 1e-7)  # a separated or aliased direction must not stop the choice
# The penalty ranges from this share of the information in its roughest direction, to so many times
# the information in its smoothest, which leaves a millionth of a degree of freedom.
_LEAST, _MOST = 1e-8, 1e6
_STEPS, _CUTS, _LONGEST, _FLAT = 200, 30, 3.0, 1e-9

Scale = Callable[[float, int], float]  # of the penalised deviance, and the unpenalised columns


class Quadratic(NamedTuple):
    """The rows' sums at a point, with no penalty; and the coefficients that are not aliased."""

    point: Floats
    sums: Sums
    space: Subspace
    surrogate: Surrogate | None = None  # which knows how the information changes


class Smoothness(NamedTuple):
    strengths: Floats
    rates: Floats  # of their logarithms, as an error in the score moves each coefficient
    scale: float


class _Reduced(NamedTuple):
    """The quadratic in the penalised coefficients alone, with the others at their best."""

    point: Floats
    deviance: float
    score: Floats
    information: Floats


class _Trial(NamedTuple):
    logs: Floats
    point: Floats
    factor: DenseCholesky
    excess: float  # of the penalised deviance, over the quadratic's own at its point
    determinants: float

    def criterion(self, scale: float) -> float:
        return self.excess / scale + self.determinants


def smoothness(quadratic: Quadratic, roughness: Floats, scale_of: Scale) -> Smoothness | None:
    """By Newton's method, always from the same start, so that every sample finds the same maximum.

    `roughness` has a line for each parameter. None if the sums cannot be used.
    """
    columns = np.flatnonzero(roughness.any(axis=0))
    if (own := _reduced(quadratic, columns)) is None:
        return None
    parts, others = roughness[:, columns], len(quadratic.space.free) - len(columns)
    sizes = np.maximum(own.information.diagonal(), 1e-12 * own.information.max() or 1)
    ratios = [math.log(sizes[x > 0].max()) - np.log(x[x > 0]) for x in parts]
    low, high = np.array([[x.min(), x.max()] for x in ratios]).T + np.log([[_LEAST], [_MOST]])
    best = _tried(own, parts, np.array([np.median(x) - 3 for x in ratios]))
    if best is None:
        return None
    for _ in range(_STEPS):
        scale = scale_of(own.deviance + best.excess, others)
        slope, bend, pulls = _derivatives(best, parts, scale)
        free = np.where(slope > 0, best.logs > low, best.logs < high)
        values, vectors = np.linalg.eigh(bend * np.outer(free, free))
        inverse = (vectors / np.maximum(np.abs(values), _FLAT)) @ vectors.T * np.outer(free, free)
        if not np.abs(slope * free).max() > _FLAT:
            break
        step = -inverse @ slope
        step /= max(np.abs(step).max() / _LONGEST, 1)
        enough = (before := best.criterion(scale)) + 1e-12 * (abs(before) + len(columns))
        trials = (
            _tried(own, parts, np.clip(best.logs + step / 2**k, low, high)) for k in range(_CUTS)
        )
        found = next((x for x in trials if x and x.criterion(scale) <= enough), best)
        if np.abs(found.logs - best.logs).max() < _FLAT:
            break
        best = found
    rates = np.zeros(roughness.shape)
    rates[:, columns] = -2 / scale * inverse @ pulls
    return Smoothness(np.exp(best.logs), rates, scale)


def firm_factor(space: Subspace, observed: Symmetric, expected: Symmetric) -> Cholesky | None:
    """Of the first that a slight ridge makes positive, or else of the observed made positive."""
    factors = (cholesky(space.matrix(each), RIDGES) for each in (observed, expected))
    return next(filter(None, factors), None) or cholesky(made_positive(space.matrix(observed)))


def _reduced(quadratic: Quadratic, columns: Indices) -> _Reduced | None:
    """A penalty as large as the information is added and taken off, so that all can be solved."""
    point, sums, space, _ = quadratic
    if not math.isfinite(sums.deviance + sums.score.sum() + sums.observed.diagonal().sum()):
        return None
    added, sizes = np.zeros(len(point)), np.abs(sums.expected.diagonal()[columns])
    added[columns] = np.where(sizes > 0, sizes, sizes.max() or 1)
    factor = firm_factor(space, *(plus_diagonal(x, added) for x in (sums.observed, sums.expected)))
    axes = np.zeros((len(point), len(columns)))
    axes[columns, np.arange(len(columns))] = np.sqrt(added[columns])
    if factor is None:
        return None
    whitened = factor.whiten(space.vector(np.column_stack([axes, sums.score])))
    products, units = whitened.T @ whitened, np.sqrt(added[columns])
    values, vectors = np.linalg.eigh(products[:-1, :-1])
    score = vectors @ (products[-1, :-1] @ vectors / values)
    roots = vectors * np.sqrt(np.maximum(1 / values - 1, 0)) * units[:, None]
    deviance = sums.deviance - products[-1, -1] + score @ products[-1, :-1]
    return _Reduced(point[columns], float(deviance), score * units, roots @ roots.T)


def _tried(own: _Reduced, parts: Floats, logs: Floats) -> _Trial | None:
    ridge = np.exp(logs) @ parts
    if not isinstance(factor := cholesky(own.information + np.diag(ridge), RIDGES), DenseCholesky):
        return None
    point = factor.solve(own.score + own.information @ own.point)
    step = point - own.point
    excess = step @ (own.information @ step - 2 * own.score) + ridge * point @ point
    return _Trial(logs, point, factor, float(excess), factor.log_determinant - np.log(ridge).sum())


def _derivatives(at: _Trial, parts: Floats, scale: float) -> tuple[Floats, Floats, Floats]:
    """The criterion's first and second, and each penalty's pull on the coefficients."""
    weights, inverse = np.exp(at.logs)[:, None] * parts, at.factor.inverse()
    pulls, shares = weights * at.point, weights / weights.sum(axis=0)
    slope = pulls @ at.point / scale + weights @ inverse.diagonal() - shares.sum(axis=1)
    bend = np.diag(slope) - 2 / scale * pulls @ inverse @ pulls.T + shares @ shares.T
    return slope, bend - weights @ np.square(inverse) @ weights.T, pulls
