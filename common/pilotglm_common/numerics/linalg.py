"""Symmetric systems. Each is scaled to a unit diagonal first, so units never matter."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from pilotglm_common.numerics.arrays import Floats, Indices

# Rounding in a unit-diagonal Gram matrix, with a margin of about a hundred.
_NOISE = 2e-14
_SUSPECT_PIVOT = 1e-7
_PANEL = 96


@dataclass(frozen=True, eq=False)
class Cholesky:
    lower: Floats
    scale: Floats

    def solve(self, vector: Floats) -> Floats:
        """For a vector, or for each column of a matrix."""
        if not len(self.scale):
            return vector
        solved, _ = lapack.dpotrs(self.lower, (vector.T * self.scale).T, lower=True)
        return np.asarray(solved.T * self.scale).T

    def whiten(self, columns: Floats) -> Floats:
        """L^-1 times them, where the matrix is L L'."""
        scaled = (columns.T * self.scale).T
        return np.asarray(solve_triangular(self.lower, scaled, lower=True, check_finite=False))

    def unwhiten(self, columns: Floats) -> Floats:
        """L'^-1 times them. Standard normal columns come out with the inverse for covariance."""
        if not len(self.scale):
            return columns
        solved = solve_triangular(self.lower, columns, "T", lower=True, check_finite=False)
        return np.asarray(solved.T * self.scale).T

    def leading(self, size: int) -> "Cholesky":
        """Of the matrix's first rows and columns."""
        return Cholesky(self.lower[:size, :size], self.scale[:size])

    def inverse(self) -> Floats:
        if not len(self.scale):
            return self.lower
        lower, _ = lapack.dpotri(self.lower, lower=True)
        result = lower + lower.T  # the factor's upper triangle is zero, and is left so
        result.flat[:: len(result) + 1] /= 2
        result *= self.scale
        result *= self.scale[:, None]
        return np.asarray(result)

    @property
    def smallest_pivot(self) -> float:
        """One minus the largest R squared of a column on those before it."""
        return float(self.lower.diagonal().min(initial=1)) ** 2


def cholesky(matrix: Floats, ridges: tuple[float, ...] = (0, 1e-13, 1e-10)) -> Cholesky | None:
    """None unless positive definite. A faint ridge absorbs rounding along flat directions."""
    if not len(matrix):
        return Cholesky(matrix, np.zeros(0))
    if not (matrix.diagonal() >= 0).all():
        return None
    for ridge in ridges:
        scaled, scale = _unit_diagonal(matrix)
        scaled.flat[:: len(scale) + 1] += ridge
        lower, failed = lapack.dpotrf(scaled.T, lower=True, overwrite_a=True)
        if not failed and np.isfinite(lower.diagonal()).all():
            return Cholesky(lower, scale)
    return None


def normal_draws(covariance: Floats, count: int) -> Floats:
    """Columns with that covariance, which may be singular. The same ones on every call."""
    factor = cholesky(covariance, (0, 1e-13, 1e-10, 1e-6))
    if factor is None:
        return np.full((len(covariance), count), np.nan)
    draws = factor.lower @ np.random.default_rng(0).standard_normal((len(covariance), count))
    return draws * np.sqrt(covariance.diagonal())[:, None]


class Dependence(NamedTuple):
    columns: Indices  # each a combination of the columns before it
    vectors: Floats  # a null vector for each: 1 on that column, 0 on the other dependent ones


def dependence(gram: Floats) -> Dependence:
    """Find dependent columns in order, so that the later of two twins is the one named, as in R."""
    size = len(gram)
    quick = cholesky(gram, (0,))
    if quick is not None and quick.smallest_pivot > _SUSPECT_PIVOT:
        return Dependence(np.zeros(0, np.int64), np.zeros((size, 0)))
    scaled, scale = _unit_diagonal(gram)
    lower, found = np.zeros((size, size)), {}
    for start in range(0, size, _PANEL):
        stop = min(start + _PANEL, size)
        panel = scaled[start:, start:stop] - lower[start:, :start] @ lower[start:stop, :start].T
        for j in range(start, stop):
            column = panel[j - start :, j - start] - lower[j:, start:j] @ lower[j, start:j]
            if column[0] < _SUSPECT_PIVOT:
                vector = np.eye(1, size, j)[0]
                if lower[j, :j].any():
                    vector[:j] = -solve_triangular(lower[:j, :j], lower[j, :j], "T", lower=True)
                # The pivot is v'Gv, so its rounding error grows with the length of v.
                if column[0] <= _NOISE * (vector @ vector):
                    vector[np.abs(vector) < 1e-9] = 0
                    found[j] = vector * scale / scale[j]
                    lower[j, :j], lower[j, j] = 0, 1
                    continue
            lower[j:, j] = column / np.sqrt(column[0])
    vectors = np.array(list(found.values())).reshape(len(found), size).T
    return Dependence(np.array(list(found), np.int64), vectors)


def _unit_diagonal(matrix: Floats) -> tuple[Floats, Floats]:
    diagonal = matrix.diagonal()
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    scaled = matrix * scale
    scaled *= scale[:, None]
    return scaled, scale
