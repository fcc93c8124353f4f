"""The algebra of each row's own terms, for one linear predictor or for several.

With one, a row's score and information are numbers, and so each is a vector over the rows. With K,
the scores are a K x rows array, and the informations are `RowMatrices`. The rows always come last.
"""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import EllipsisType
from typing import Any, TypeAlias

import numpy as np

from pilotglm_common.numerics.arrays import Floats, Mask

# Either a vector over the rows, or `RowMatrices`. Both take +, - and multiplication by weights.
ByRow: TypeAlias = Any


@dataclass(frozen=True, eq=False)
class RowMatrices:
    """A symmetric matrix for each row: some entries, plus some multiples of outer products.

    So a multinomial's diag(p) - pp' takes 2K numbers a row, and not K x K.
    """

    size: int
    entries: Mapping[tuple[int, int], Floats]  # of the lower triangle; the others are zero
    products: tuple[tuple[Floats, Floats], ...] = ()  # each row's factor, and its vector

    __array_ufunc__ = None  # so that an array on the left leaves the product to this class

    def entry(self, j: int, k: int) -> Floats | None:
        """For j >= k. It is None if it is zero in every row."""
        parts = [factor * vector[j] * vector[k] for factor, vector in self.products]
        parts += [self.entries[j, k]] if (j, k) in self.entries else []
        return functools.reduce(operator.add, parts) if parts else None

    def mapped(self, function: Callable[[Floats], Floats]) -> "RowMatrices":
        """With that function of every array, which must act on each row alone."""
        entries = {place: function(values) for place, values in self.entries.items()}
        products = tuple((function(factor), function(vector)) for factor, vector in self.products)
        return RowMatrices(self.size, entries, products)

    def __getitem__(self, rows: tuple[EllipsisType, slice]) -> "RowMatrices":
        return self.mapped(operator.itemgetter(rows))

    def __mul__(self, weights: Floats | float) -> "RowMatrices":
        entries = {place: values * weights for place, values in self.entries.items()}
        products = tuple((factor * weights, vector) for factor, vector in self.products)
        return RowMatrices(self.size, entries, products)

    __rmul__ = __mul__

    def __add__(self, other: "RowMatrices") -> "RowMatrices":
        shared = {
            x: own + other.entries[x] for x, own in self.entries.items() if x in other.entries
        }
        entries = {**self.entries, **other.entries, **shared}
        return RowMatrices(self.size, entries, self.products + other.products)

    def __sub__(self, other: "RowMatrices") -> "RowMatrices":
        return self + other * -1.0


def dot(a: Floats, b: Floats) -> Floats:
    """Each row's inner product."""
    return a * b if a.ndim == 1 else np.asarray(np.einsum("ki,ki->i", a, b))


def outer(a: Floats) -> ByRow:
    """Each row's outer product with itself."""
    return a * a if a.ndim == 1 else RowMatrices(len(a), {}, ((np.ones(a.shape[1]), a),))


def applied(matrices: ByRow, vectors: Floats) -> Floats:
    """Each row's matrix times its vector."""
    if not isinstance(matrices, RowMatrices):
        return np.asarray(matrices * vectors)
    found = np.zeros(vectors.shape)
    for (j, k), values in matrices.entries.items():
        found[j] += values * vectors[k]
        if j != k:
            found[k] += values * vectors[j]
    for factor, vector in matrices.products:
        found += factor * dot(vector, vectors) * vector
    return found


def form(matrices: ByRow, a: Floats, b: Floats) -> Floats:
    """Each row's a'Mb."""
    return dot(a, applied(matrices, b))


def diagonal(matrices: ByRow) -> Floats:
    """In the shape of the scores."""
    if not isinstance(matrices, RowMatrices):
        return np.asarray(matrices)
    return np.array([matrices.entry(k, k) for k in range(matrices.size)])


def only(rows: Mask, values: ByRow) -> ByRow:
    """With zero in the other rows, whatever they held."""
    if isinstance(values, RowMatrices):
        return values.mapped(functools.partial(only, rows))
    return np.where(rows, values, 0.0)


def sizes(score: Floats, observed: ByRow, expected: ByRow) -> tuple[Floats, Floats, Floats]:
    """One number a row for each of the three, by which to tell a wild row from the others."""
    if score.ndim == 1:
        return score, observed, expected
    curvature = np.abs(diagonal(observed)).sum(axis=0)
    return np.sqrt(dot(score, score)), curvature, curvature


def joined(parts: Sequence[RowMatrices]) -> RowMatrices:
    """The rows of all these, which must be of one form."""
    first, join = parts[0], functools.partial(np.concatenate, axis=-1)
    entries = {place: join([each.entries[place] for each in parts]) for place in first.entries}
    alike = zip(*(each.products for each in parts), strict=True)
    products = tuple((join([x[0] for x in own]), join([x[1] for x in own])) for own in alike)
    return RowMatrices(first.size, entries, products)
