"""Chooses the covariances of random effects, on a quadratic that stands for the log-likelihood.

With S their inverse, D the penalised deviance at the effects' mode and A = H + S, it minimises

    D / scale + log det(A) - log det(S)

over them and the fixed coefficients. For least squares, A has the fixed columns too, which is REML.
For other families it has not, which is Laplace's approximation. There A changes with the
coefficients. Its slope enters as a linear term, so that the turns of `shapes.py` end at the exact
minimum.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pilotglm.estimation.approximations.determinant import DeterminantSlope, determinant_slope
from pilotglm.estimation.setup.ridge import Ridge, stiffened
from pilotglm.estimation.solvers.smoothness import RIDGES, Quadratic
from pilotglm.formula.random_terms import RandomTerms
from pilotglm_common.errors import DataError
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.bordered import among
from pilotglm_common.numerics.linalg import Cholesky, cholesky, made_positive
from pilotglm_common.numerics.low_rank import entries

# Variances are measured against the sampling variance of an average level's own mean.
LEAST_VARIANCE = 1e-8  # which stands for zero, and keeps S finite
_WEAK = 100.0  # under which the first effects are found
_STEPS, _CUTS, _LONGEST, DIFFERENCE = 60, 20, 1.5, 1e-3
_FLAT, _SADDLE, _SETTLED = 1e-3, -1e-2, 1e-4  # two curvatures, and a step in standard errors
PERFECT = (
    "The groups and the terms fit the response perfectly, so there is no residual variance to "
    "measure the groups' against. Check that the response varies within the groups."
)


class Trial(NamedTuple):
    """The criterion's parts under some covariances. Vectors are in the fixed columns."""

    ridge: Ridge  # in the random columns
    factor: Cholesky  # of A
    whitened: Floats  # by that: the effects' score, the slope, and the products with the fixed
    excess: float  # of the penalised deviance at the effects' mode, over the quadratic's own
    determinants: float  # log det(A) - log det(S), at that mode
    score: Floats
    tilt: Floats  # half the determinant's gradient
    information: Floats

    def effects_moved(self, step: Floats) -> Floats:
        """To their mode, if the fixed coefficients take that step."""
        return self.factor.unwhiten(self.whitened[:, 0] - self.whitened[:, 2:] @ step)


class Criterion:
    """Its parameters are dimensionless. Whitened, each effect of a set has a spread of its own, and
    multiples of the earlier effects in units of that spread. The parameters are their asinh."""

    def __init__(
        self,
        quadratic: Quadratic,
        random: Sequence[RandomTerms],
        is_reml: bool,
        freedom: float | None,
    ) -> None:
        """`freedom` is the penalised deviance over the scale, unless the scale is known."""
        self.quadratic, self.random, self._is_reml, self._freedom = (
            quadratic,
            random,
            is_reml,
            freedom,
        )
        point, sums, space, _ = quadratic
        self.effects = np.sort(np.concatenate([each.columns.ravel() for each in random]))
        self.fixed = np.setdiff1d(space.free, self.effects)
        self.places = np.searchsorted(self.effects, np.arange(len(point)))
        axes = np.zeros((len(point), len(self.fixed)))
        axes[self.fixed, np.arange(len(self.fixed))] = 1
        # Far from the estimate, the observed information need not be positive.
        self.is_concave = bool((sums.observed.diagonal()[self.effects] >= 0).all())
        information = sums.observed if self.is_concave else sums.expected
        self._across, self._among = information @ axes, among(information, self.effects)
        self.slope = DeterminantSlope(np.zeros(len(point)), np.zeros(0))
        self.roots = [self._root(each) for each in random]

    def covariances(self, parameters: Floats) -> tuple[Floats, ...]:
        found, rest = [], iter(np.sinh(parameters).tolist())
        for root in self.roots:
            own, lower = np.square([next(rest) for _ in root]), np.zeros(root.shape)
            for k, line in enumerate(lower):
                ratios = np.sqrt((1 + own[k]) / (1 + own[:k])) * [next(rest) for _ in range(k)]
                line[:k] = ratios * lower.diagonal()[:k]
                line[k] = math.sqrt(own[k] + LEAST_VARIANCE * (1 + line @ line))
            columns = np.linalg.solve(root.T, lower)
            found.append(columns @ columns.T)
        return tuple(found)

    def parameters(self, covariances: Sequence[Floats]) -> Floats:
        found = []
        for root, covariance in zip(self.roots, covariances, strict=True):
            lower = np.linalg.cholesky(made_positive(root.T @ covariance @ root))
            explained = np.square(np.tril(lower, -1)).sum(axis=1)
            own = np.maximum(np.square(lower.diagonal()) - LEAST_VARIANCE * (1 + explained), 0)
            ratios = lower / lower.diagonal() * np.sqrt((1 + own) / (1 + own[:, None]))
            found += [np.sqrt(own), ratios[np.tril_indices(len(root), -1)]]
        return np.asarray(np.arcsinh(np.concatenate(found)), float)

    def first_covariances(self) -> tuple[Floats, ...]:
        """Those of the effects themselves, when they are hardly shrunk."""
        weak = [_WEAK * np.linalg.inv(root @ root.T) for root in self.roots]
        trial, point = self.tried(weak), self.quadratic.point.copy()
        step, excess, _ = self._profiled(trial, 1.0)
        point[self.effects] += trial.effects_moved(step)
        each = ((point[x.columns], own) for x, own in zip(self.random, weak, strict=True))
        return tuple(u.T @ u / len(u) / self.scale(excess) + own / _WEAK / 10 for u, own in each)

    def with_slope(self, covariances: Sequence[Floats]) -> None:
        """Finds the determinant's slope under those covariances, which is then held."""
        point, sums, _, surrogate = self.quadratic
        if self._is_reml or surrogate is None or not self.is_concave:
            return
        inverse, by_level = self.tried(covariances).factor.inverse(), np.zeros(len(point))
        for (_, names, columns), covariance in zip(self.random, covariances, strict=True):
            if names[0] == "Intercept":  # each level's total leverage is spread over its rows
                own, precision = self.places[columns], np.linalg.inv(covariance)
                pairs = itertools.product(range(len(names)), repeat=2)
                shrunk = sum(
                    entries(inverse, own[:, a], own[:, b]) * precision[a, b] for a, b in pairs
                )
                sizes = sums.observed.diagonal()[columns[:, 0]]
                by_level[columns[:, 0]] = (len(names) - shrunk) / np.where(sizes > 0, sizes, np.inf)
        self.slope = determinant_slope(
            surrogate, point, self.random, self.places, inverse, by_level
        )

    def tried(self, covariances: Sequence[Floats]) -> Trial:
        point, sums, *_ = self.quadratic
        ridge, effects = (
            ridge_of(self.random, covariances, self.places, len(self.effects)),
            point[self.effects],
        )
        if (factor := cholesky(stiffened(self._among, ridge), RIDGES)) is None:
            raise DataError(
                "Laplace's approximation does not exist here. Check whether the terms predict the "
                "response perfectly, or try another --link."
            )
        pull = ridge.times(effects)
        given = (
            sums.score[self.effects] - pull,
            self.slope.gradient[self.effects],
            self._across[self.effects],
        )
        whitened = factor.whiten(np.column_stack(given))
        products = whitened.T @ whitened
        of_prior = sum(
            len(x.columns) * np.linalg.slogdet(y)[1]
            for x, y in zip(self.random, covariances, strict=True)
        )
        return Trial(
            ridge,
            factor,
            whitened,
            float(pull @ effects - products[0, 0]),
            float(factor.log_determinant + of_prior + products[0, 1]),
            sums.score[self.fixed] - products[0, 2:],
            (self.slope.gradient[self.fixed] - products[1, 2:]) / 2,
            self._across[self.fixed] - products[2:, 2:],
        )

    def value(self, parameters: Floats) -> float:
        """With the fixed coefficients at their best, and the scale too; up to a constant."""
        trial = self.tried(self.covariances(parameters))
        step, excess, determinant = self._profiled(trial, self.scale(trial.excess))
        found = trial.determinants + 2 * float(trial.tilt @ step) + determinant * self._is_reml
        if self._freedom is None:
            return found + excess
        deviance = self.quadratic.sums.deviance
        return found + self._freedom * math.log(max(1 + excess / max(deviance, 1e-300), 1e-14))

    def scale(self, excess: float) -> float:
        deviance = self.quadratic.sums.deviance
        return (
            1.0
            if self._freedom is None
            else max(deviance + excess, 1e-14 * deviance, 1e-300) / self._freedom
        )

    def _profiled(self, trial: Trial, scale: float) -> tuple[Floats, float, float]:
        """The fixed coefficients' step, the excess after it, and their own log-determinant."""
        factor = cholesky(trial.information, RIDGES) or cholesky(made_positive(trial.information))
        if factor is None:
            raise DataError(PERFECT)
        step = factor.solve(trial.score - scale * trial.tilt)
        excess = trial.excess + float(step @ (trial.information @ step - 2 * trial.score))
        return step, excess, factor.log_determinant

    def _root(self, terms: RandomTerms) -> Floats:
        """Of an average level's information."""
        axes = np.zeros((len(self.quadratic.point), terms.columns.shape[1]))
        axes[terms.columns, np.arange(axes.shape[1])] = 1
        average = axes.T @ (self.quadratic.sums.expected @ axes) / len(terms.columns)
        factor = cholesky(average, (0,)) if average.diagonal().all() else None
        if factor is None or factor.smallest_pivot < 1e-13:
            raise DataError(
                f"The effects {', '.join(terms.names)} of {terms.label} cannot be told apart. "
                "Drop one, or centre its column."
            )
        return np.asarray(np.linalg.cholesky(average), float)


def ridge_of(
    random: Sequence[RandomTerms], covariances: Sequence[Floats], places: Indices, size: int
) -> Ridge:
    """The effects' precision, where each of the design's columns has that place among so many."""
    diagonal, pairs, products = np.zeros(size), [np.zeros((2, 0), np.int64)], [np.zeros(0)]
    for terms, covariance in zip(random, covariances, strict=True):
        own, precision = places[terms.columns], np.linalg.inv(covariance)
        diagonal[own] = precision.diagonal()
        for a, b in itertools.permutations(range(len(precision)), 2):
            pairs.append(own.T[[a, b]])
            products.append(np.full(len(own), (precision[a, b] + precision[b, a]) / 2))
    return Ridge(diagonal, np.hstack(pairs), np.concatenate(products))


def minimum(criterion: Callable[[Floats], float], start: Floats, settled: float) -> Floats:
    """By Newton's method on differences, until a step is `settled`, in standard errors. It returns
    `start` itself if that is near enough."""
    if settled == math.inf:
        return start
    point, value, settled = start, criterion(start), max(settled, _SETTLED)
    for _ in range(_STEPS):
        slope, bend = differences(criterion, point, value)
        curvatures, axes = np.linalg.eigh(bend)
        step = -axes @ (slope @ axes / np.maximum(np.abs(curvatures), _FLAT))
        if (length := math.sqrt(abs(step @ slope) / 2)) < settled:
            if curvatures[0] > _SADDLE:
                break
            step = axes[:, 0]  # a variance of zero is stationary, whether or not it is the best
        step = step / max(np.abs(step).max() / _LONGEST, 1)
        trials = ((x, criterion(x)) for x in (point + step / 2**k for k in range(_CUTS)))
        if (better := next((each for each in trials if each[1] < value), None)) is None:
            break
        point, value = better
        if settled <= length < 10 * settled:
            break
    return point


def differences(f: Callable[[Floats], float], point: Floats, value: float) -> tuple[Floats, Floats]:
    """The gradient and the Hessian."""
    nudges = DIFFERENCE * np.eye(len(point))
    up, down = (np.array([f(point + sign * each) for each in nudges]) for sign in (1, -1))
    bend = np.diag(up + down - 2 * value)
    for j, k in itertools.combinations(range(len(point)), 2):
        both = sum(f(point + sign * (nudges[j] + nudges[k])) for sign in (1, -1)) - 2 * value
        bend[j, k] = bend[k, j] = (both - bend[j, j] - bend[k, k]) / 2
    return (up - down) / (2 * DIFFERENCE), bend / DIFFERENCE**2
