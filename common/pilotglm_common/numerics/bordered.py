"""Symmetric matrices with one large diagonal block, as a factor of many levels gives X'WX."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from pilotglm_common.numerics.arrays import Floats, Indices


@dataclass(frozen=True, eq=False)
class Bordered:
    """It adds, scales and multiplies as the array that it stands for does."""

    border: Indices  # columns; these and `block` ascend
    block: Indices  # the others, whose products with one another are zero
    corner: Floats  # border x border
    side: Floats  # block x border
    own: Floats  # the block's diagonal

    __array_ufunc__ = None  # so that NumPy leaves mixed operations to this class

    def __len__(self) -> int:
        return len(self.border) + len(self.block)

    def __add__(self, other: "Symmetric") -> "Bordered":
        other = self._alike(other)
        return self._of(self.corner + other.corner, self.side + other.side, self.own + other.own)

    def __sub__(self, other: "Symmetric") -> "Bordered":
        other = self._alike(other)
        return self._of(self.corner - other.corner, self.side - other.side, self.own - other.own)

    def __rsub__(self, other: "Symmetric") -> "Bordered":
        return self._alike(other) - self

    def __mul__(self, factor: float) -> "Bordered":
        return self._of(self.corner * factor, self.side * factor, self.own * factor)

    def __truediv__(self, divisor: float) -> "Bordered":
        return self * (1 / divisor)

    def __matmul__(self, columns: Floats) -> Floats:
        result, outer, inner = np.empty(columns.shape), columns[self.border], columns[self.block]
        result[self.border] = self.corner @ outer + self.side.T @ inner
        result[self.block] = self.side @ outer + (inner.T * self.own).T
        return result

    def __rmatmul__(self, rows: Floats) -> Floats:
        return (self @ rows.T).T

    __radd__, __rmul__ = __add__, __mul__

    def diagonal(self) -> Floats:
        result = np.empty(len(self))
        result[self.border], result[self.block] = self.corner.diagonal(), self.own
        return result

    def among(self, columns: Indices) -> "Bordered":
        """Only these rows and columns, which ascend."""
        place = np.full(len(self), -1)
        place[columns] = np.arange(len(columns))
        outer, inner = (np.flatnonzero(place[each] >= 0) for each in (self.border, self.block))
        places = place[self.border[outer]], place[self.block[inner]]
        corner, side = self.corner[np.ix_(outer, outer)], self.side[inner][:, outer]
        return Bordered(*places, corner, side, self.own[inner])

    def widened(self, columns: Indices) -> "Bordered":
        """The same matrix, with these columns in the border."""
        stays = ~np.isin(self.block, columns)
        if stays.all():
            return self
        border, block = np.union1d(self.border, columns), self.block[stays]
        old, new = (np.searchsorted(border, x) for x in (self.border, self.block[~stays]))
        corner, side = np.zeros((len(border), len(border))), np.zeros((len(block), len(border)))
        corner[np.ix_(old, old)], side[:, old] = self.corner, self.side[stays]
        corner[np.ix_(new, old)] = corner.T[np.ix_(new, old)] = self.side[~stays]
        corner[new, new] = self.own[~stays]
        return Bordered(border, block, corner, side, self.own[stays])

    def dense(self) -> Floats:
        return self.widened(self.block).corner

    def _of(self, corner: Floats, side: Floats, own: Floats) -> "Bordered":
        return replace(self, corner=corner, side=side, own=own)

    def _alike(self, other: "Symmetric") -> "Bordered":
        if not (isinstance(other, Bordered) and np.array_equal(self.border, other.border)):
            raise TypeError("the two matrices have different borders")
        return other


Symmetric: TypeAlias = Floats | Bordered


def among(matrix: Symmetric, columns: Indices) -> Symmetric:
    if isinstance(matrix, Bordered):
        return matrix.among(columns)
    return matrix[np.ix_(columns, columns)]


def plus_diagonal(matrix: Symmetric, values: Floats) -> Symmetric:
    if not isinstance(matrix, Bordered):
        return matrix + np.diag(values)
    corner = matrix.corner + np.diag(values[matrix.border])
    return replace(matrix, corner=corner, own=matrix.own + values[matrix.block])
