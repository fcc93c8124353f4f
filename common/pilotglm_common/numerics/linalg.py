"""Symmetric systems. Each is scaled to a unit diagonal first, so units never matter."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pilotglm_common.numerics import from_scipy
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.bordered import Bordered, Symmetric
from pilotglm_common.numerics.low_rank import LowRank, dense

lapack = from_scipy.lapack()
_FRESH_NORMALS, _LEAST_FRESH = 200_000, 40  # in all, and for each row


@dataclass(frozen=True, eq=False)
class DenseCholesky:
    """The matrix is L L', where L is `lower` with its rows over `scale`."""

    lower: Floats
    scale: Floats

    def solve(self, vector: Floats) -> Floats:
        """For a vector, or for each column of a matrix."""
        if not len(self.scale):
            return vector
        solved, _ = lapack.dpotrs(self.lower, _by_row(vector, self.scale), lower=True)
        return _by_row(solved, self.scale)

    def whiten(self, columns: Floats) -> Floats:
        """L^-1 times them."""
        if not len(self.scale):
            return columns
        scaled = _by_row(columns, self.scale)
        return solve_lower(self.lower, scaled)

    def unwhiten(self, columns: Floats) -> Floats:
        """L'^-1 times them. Standard normal columns come out with the inverse for covariance."""
        if not len(self.scale):
            return columns
        solved = solve_lower(self.lower, columns, transposed=True)
        return _by_row(solved, self.scale)

    def colour(self, columns: Floats) -> Floats:
        """L times them."""
        return _by_row(self.lower @ columns, 1 / self.scale)

    def leading(self, size: int) -> "DenseCholesky":
        """Of the matrix's first rows and columns."""
        return DenseCholesky(self.lower[:size, :size], self.scale[:size])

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
    def log_determinant(self) -> float:
        return 2 * float(np.log(self.lower.diagonal() / self.scale).sum())

    @property
    def smallest_pivot(self) -> float:
        """One minus the largest R squared of a column on those before it."""
        return float(self.lower.diagonal().min(initial=1)) ** 2


@dataclass(frozen=True, eq=False)
class BorderedCholesky:
    """The same, with the diagonal block eliminated first."""

    border: Indices
    block: Indices
    roots: Floats  # of the block's diagonal
    side: Floats  # its rows over those
    schur: DenseCholesky  # of the complement

    def solve(self, vector: Floats) -> Floats:
        inner = _by_row(vector[self.block], 1 / self.roots)
        outer = self.schur.solve(vector[self.border] - self.side.T @ inner)
        inner -= self.side @ outer
        return self._joined(outer, _by_row(inner, 1 / self.roots))

    def whiten(self, columns: Floats) -> Floats:
        inner = _by_row(columns[self.block], 1 / self.roots)
        return self._joined(self.schur.whiten(columns[self.border] - self.side.T @ inner), inner)

    def unwhiten(self, columns: Floats) -> Floats:
        outer = self.schur.unwhiten(columns[self.border])
        return self._joined(outer, _by_row(columns[self.block] - self.side @ outer, 1 / self.roots))

    def colour(self, columns: Floats) -> Floats:
        inner = columns[self.block]
        outer = self.schur.colour(columns[self.border]) + self.side.T @ inner
        return self._joined(outer, _by_row(inner, self.roots))

    def leading(self, size: int) -> "BorderedCholesky":
        """They must hold the whole block."""
        kept = size - len(self.block)
        schur = self.schur.leading(kept)
        return replace(self, border=self.border[:kept], side=self.side[:, :kept], schur=schur)

    def inverse(self) -> LowRank:
        axes = np.eye(len(self.border))
        basis = self.unwhiten(self._joined(axes, np.zeros((len(self.block), len(axes)))))
        return LowRank(self._joined(np.zeros(len(axes)), self.roots**-2), basis, axes)

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(self.roots).sum()) + self.schur.log_determinant

    @property
    def smallest_pivot(self) -> float:
        return self.schur.smallest_pivot

    def _joined(self, outer: Floats, inner: Floats) -> Floats:
        result = np.empty((len(outer) + len(inner), *inner.shape[1:]))
        result[self.border], result[self.block] = outer, inner
        return result


Cholesky: TypeAlias = DenseCholesky | BorderedCholesky


def cholesky(matrix: Symmetric, ridges: tuple[float, ...] = (0, 1e-13, 1e-10)) -> Cholesky | None:
    """None unless positive definite. A faint ridge absorbs rounding along flat directions."""
    if not (matrix.diagonal() >= 0).all():
        return None
    if isinstance(matrix, Bordered):
        return next(filter(None, (_around_block(matrix, ridge) for ridge in ridges)), None)
    scale = scale_of(matrix.diagonal())
    return next(filter(None, (_dense(matrix, scale, ridge) for ridge in ridges)), None)


def _dense(matrix: Floats, scale: Floats, ridge: float) -> DenseCholesky | None:
    if not len(matrix):
        return DenseCholesky(matrix, scale)
    scaled = matrix * scale
    scaled *= scale[:, None]
    scaled.flat[:: len(scale) + 1] += ridge
    lower, failed = lapack.dpotrf(scaled.T, lower=True, overwrite_a=True)
    return (
        None if failed or not np.isfinite(lower.diagonal()).all() else DenseCholesky(lower, scale)
    )


def _around_block(matrix: Bordered, ridge: float) -> BorderedCholesky | None:
    roots = np.sqrt(matrix.own + ridge * np.where(matrix.own > 0, matrix.own, 1))
    if not ((roots > 0) & np.isfinite(roots)).all():
        return None
    side = matrix.side / roots[:, None]
    schur = _dense(matrix.corner - side.T @ side, scale_of(matrix.corner.diagonal()), ridge)
    if schur is None:
        return None
    return BorderedCholesky(matrix.border, matrix.block, roots, side, schur)


def least_distance(normals: Floats, least: Floats) -> tuple[Indices, bool]:
    """Of the shortest vector whose product with each column is at least so much: the columns that
    press on it, and whether there is such a vector. If not, they contradict each other.

    Lawson and Hanson find it by non-negative least squares. A column of zeros is passed over.
    """
    from scipy.optimize import nnls

    lengths = np.linalg.norm(normals, axis=0)
    lengths[lengths == 0] = np.inf
    if not (most := (least / lengths).max()) > 0:
        return np.zeros(0, np.int64), True
    system = np.vstack([normals / lengths, np.maximum(least / lengths / most, -1e8)])
    target = np.eye(1, len(system), len(system) - 1)[0]
    try:
        weights, residual = nnls(system, target, maxiter=30 * len(least))
    except (RuntimeError, ValueError):
        return np.zeros(0, np.int64), True
    return np.flatnonzero(weights), bool(residual > 1e-12)


def made_positive(matrix: Symmetric) -> Floats:
    """With each eigenvalue's sign dropped, at a unit diagonal. None is then quite zero."""
    scale = scale_of(np.abs(matrix.diagonal()))
    values, vectors = np.linalg.eigh(np.nan_to_num(dense(matrix) * scale * scale[:, None]))
    roots = vectors * np.sqrt(np.maximum(np.abs(values), 1e-9)) / scale[:, None]
    return np.asarray(roots @ roots.T)


def normal_draws(covariance: Symmetric, count: int) -> Floats:
    """Columns with that covariance, which may be singular. The same ones on every call."""
    factor = cholesky(covariance, (0, 1e-13, 1e-10, 1e-6))
    if factor is None:
        return np.full((len(covariance), count), np.nan)
    # Long columns share their values, each in other rows. Every row and every column by itself is
    # still a sample of independent values.
    size = len(covariance)
    step = min(count, max(_FRESH_NORMALS // max(size, 1), _LEAST_FRESH))
    normals = np.random.default_rng(0).standard_normal(size * step + count)
    draws = factor.colour(sliding_window_view(normals, count)[::step][:size].copy())
    draws[covariance.diagonal() == 0] = 0
    return draws


def solve_lower(lower: Floats, columns: Floats, transposed: bool = False) -> Floats:
    """Solves by a lower triangle with no zero on its diagonal, or by its transpose."""
    if not columns.size:
        return np.zeros(columns.shape)
    if lower.flags.f_contiguous:
        return np.asarray(lapack.dtrtrs(lower, columns, lower=True, trans=transposed)[0])
    return np.asarray(lapack.dtrtrs(lower.T, columns, lower=False, trans=not transposed)[0])


def scale_of(diagonal: Floats) -> Floats:
    """What brings a matrix to a unit diagonal."""
    return np.asarray(1 / np.sqrt(np.where(diagonal > 0, diagonal, 1)))


def _by_row(columns: Floats, factors: Floats) -> Floats:
    return np.asarray(columns.T * factors).T
