"""Covariances. That of a `Bordered` information is dense, but a diagonal plus few products."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.bordered import Bordered, Symmetric

_STRIP = 32  # rows of a large matrix that are worked on at once


@dataclass(frozen=True, eq=False)
class LowRank:
    """diag(own) + basis core basis'. Only columns of the information's block have an `own` part."""

    own: Floats
    basis: Floats
    core: Floats  # symmetric

    __array_ufunc__ = None  # so that NumPy leaves mixed operations to this class

    @classmethod
    def unknown(cls, size: int) -> "LowRank":
        return cls(np.full(size, np.nan), np.zeros((size, 0)), np.zeros((0, 0)))

    def __len__(self) -> int:
        return len(self.own)

    def __mul__(self, factor: float) -> "LowRank":
        return LowRank(self.own * factor, self.basis, self.core * factor)

    def __matmul__(self, columns: Floats) -> Floats:
        return (columns.T * self.own).T + self.basis @ (self.core @ (self.basis.T @ columns))

    def diagonal(self) -> Floats:
        is_plain = np.count_nonzero(self.core) == np.count_nonzero(scales := self.core.diagonal())
        left = self.basis * scales if is_plain else self.basis @ self.core
        return np.asarray(self.own + np.einsum("ij,ij->i", left, self.basis))

    def among(self, columns: Indices) -> "LowRank":
        return LowRank(self.own[columns], self.basis[columns], self.core)

    def rows(self, rows: Indices) -> Floats:
        result = self.basis[rows] @ self.core @ self.basis.T
        result[np.arange(len(rows)), rows] += self.own[rows]
        return np.asarray(result)

    def dense(self) -> Floats:
        return mirror(self.rows(np.arange(len(self))))


Covariance: TypeAlias = Floats | LowRank


def dense(matrix: Covariance | Symmetric) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.dense()


def covariance_among(covariance: Covariance, columns: Indices) -> Covariance:
    """Only these rows and columns."""
    if isinstance(covariance, LowRank):
        return covariance.among(columns)
    return covariance[np.ix_(columns, columns)]


def entries(covariance: Covariance, rows: Indices, columns: Indices) -> Floats:
    """The entry in each of these rows and the column beside it."""
    if not isinstance(covariance, LowRank):
        return covariance[rows, columns]
    products = np.einsum(
        "ij,ij->i", covariance.basis[rows] @ covariance.core, covariance.basis[columns]
    )
    return np.asarray(products + covariance.own[rows] * (rows == columns))


def block_of(covariance: Covariance, rows: Indices, columns: Indices) -> Floats:
    """Off the diagonal, so that no row is among the columns."""
    if not isinstance(covariance, LowRank):
        return covariance[np.ix_(rows, columns)]
    return np.asarray(
        np.linalg.multi_dot([covariance.basis[rows], covariance.core, covariance.basis[columns].T])
    )


def mirror(matrix: Floats) -> Floats:
    """Overwrites the upper triangle with the lower, in strips that stay in cache."""
    for first in range(0, len(matrix), _STRIP):
        own, rest = slice(first, first + _STRIP), slice(first + _STRIP, None)
        matrix[own, own] = np.tril(matrix[own, own]) + np.tril(matrix[own, own], -1).T
        matrix[own, rest] = matrix[rest, own].T
    return matrix


def mapped(covariance: Covariance, linear: Callable[[Floats], Floats]) -> Covariance:
    """A V A', where `linear` gives A times columns. A must leave alone any with an `own` part."""
    if isinstance(covariance, LowRank):
        return LowRank(covariance.own, linear(covariance.basis), covariance.core)
    return linear(linear(covariance).T)


def plus_products(covariance: Covariance, columns: Floats, factor: Floats | float) -> Covariance:
    """With `factor` times each column's outer product added."""
    if not isinstance(covariance, LowRank):
        return covariance + factor * columns @ columns.T
    rank, added = len(covariance.core), columns.shape[1]
    core = np.diag(np.append(np.zeros(rank), np.broadcast_to(factor, added)))
    core[:rank, :rank] = covariance.core
    return LowRank(covariance.own, np.hstack([covariance.basis, columns]), core)


def sandwich(bread: Covariance, meat: Symmetric) -> Covariance:
    if not isinstance(bread, LowRank):
        return bread @ dense(meat) @ bread
    found = sandwich_but_crossings(bread, meat @ bread.basis, meat.diagonal())
    if isinstance(meat, Bordered):
        return found
    whole = found.basis @ found.core @ found.basis.T
    for rows in (slice(first, first + _STRIP) for first in range(0, len(meat), _STRIP)):
        whole[rows] += bread.own[rows, None] * meat[rows] * bread.own
    return whole


def sandwich_but_crossings(bread: LowRank, filled: Floats, diagonal: Floats) -> LowRank:
    """From the meat times the basis. It lacks DMD off the diagonal, where D is the `own` part."""
    basis, core = bread.basis, bread.core
    return LowRank(
        np.square(bread.own) * diagonal,
        np.hstack([basis, filled * bread.own[:, None]]),
        np.block([[core @ (basis.T @ filled) @ core, core], [core, np.zeros_like(core)]]),
    )
