"""The information among the levels of absorbed factors, which is never formed in full.

Each factor's own block is diagonal, and two factors have a product only where their levels share a
row. The largest is eliminated, and the rest are solved by conjugate gradients.
"""

import itertools
import operator
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from pilotglm_common.errors import DataError
from pilotglm_common.numerics.arrays import AnyArray, Floats, Indices, Mask
from pilotglm_common.numerics.parallel import in_order

_TOLERANCE, _RIDGE = 1e-9, 1e-13  # the ridge keeps rounding from growing along flat directions
_IMPLICIT_STEPS, _MOST_STEPS = 30, 1_500
_MOST_FILLED = 1 << 26  # products in the complement of the largest factor
_FEW_LINKS, _LINES = 1 << 20, 1 << 21

_Map = Callable[[Floats], Floats]


class _Table(NamedTuple):
    """The products of two factors' levels, in parts that threads multiply at once."""

    parts: list[Any]
    pool: Executor | None

    def __matmul__(self, columns: Floats) -> Floats:
        tasks = (partial(each.__matmul__, columns) for each in self.parts)
        found = in_order(tasks, self.pool, min(len(self.parts), 4))
        return np.asarray(reduce(operator.iadd, found))

    def whole(self) -> Any:
        return reduce(operator.add, (each.tocsr() for each in self.parts))


class LevelSystem:
    """A symmetric matrix. The products of two factors come as a weight for each line of cells."""

    def __init__(
        self,
        spans: Sequence[slice],
        diagonal: Floats,
        codes: Sequence[AnyArray],
        weights: Floats,
        pool: Executor | None = None,
    ) -> None:
        self._spans, self.diagonal, self._pairs = spans, diagonal, dict[tuple[int, int], _Table]()
        step = max(_LINES, 16 * len(diagonal))
        for f, g in itertools.permutations(range(len(spans)), 2):
            from scipy.sparse import coo_array

            # Left empty and then filled, since the constructor would look at every code again.
            parts = []
            for lines in (slice(x, x + step) for x in range(0, len(weights), step)):
                parts.append(coo_array((_length(spans[f]), _length(spans[g]))))
                parts[-1].data, parts[-1].coords = (
                    weights[lines],
                    (codes[f][lines], codes[g][lines]),
                )
                parts[-1].has_canonical_format = False
            self._pairs[f, g] = _Table(parts, pool)

    def __matmul__(self, columns: Floats) -> Floats:
        found, spans = self.diagonal[:, None] * columns, self._spans
        for (f, g), table in self._pairs.items():
            found[spans[f]] += table @ columns[spans[g]]
        return found

    def inverse_diagonal(self, is_held: Mask) -> Floats:
        is_free = ~is_held & (self.diagonal > 1e-14 * self.diagonal.mean())
        return np.divide(1, self.diagonal, out=np.zeros(len(is_free)), where=is_free)

    def solve(
        self, columns: Floats, is_held: Mask, start: Floats | None = None, share: float = _TOLERANCE
    ) -> Floats:
        """Some solution, with zero for the levels that are held. Each column must have one."""
        inverse, first = self.inverse_diagonal(is_held)[:, None], self._spans[0]
        if not (self._pairs and columns.any()):
            return inverse * columns
        rest, tolerance = (
            slice(first.stop, None),
            share**2 * (inverse * columns**2).sum(axis=0),
        )
        is_free = inverse[rest] > 0

        def complement(own: Floats) -> Floats:
            return self._among_rest(own) - self._to_rest(inverse[first] * self._to_first(own))

        def by_diagonal(own: Floats) -> Floats:
            return np.asarray(inverse[rest] * own)

        wanted = columns[rest] - self._to_rest(inverse[first] * columns[first])
        found = np.zeros(wanted.shape) if start is None else start[rest] * is_free
        is_solved = _improve(complement, by_diagonal, wanted, found, tolerance, _IMPLICIT_STEPS)
        # Levels that few rows link need many steps, but then their complement is sparse.
        matrix = None if is_solved else self._complement(inverse[first, 0])
        if not is_solved:
            times = complement if matrix is None else matrix.__matmul__
            is_solved = _improve(times, by_diagonal, wanted, found, tolerance, _MOST_STEPS)
        if not is_solved and matrix is not None:
            exact = _factorised(matrix, self.diagonal[rest], is_free[:, 0])
            is_solved = _improve(
                matrix.__matmul__, exact, wanted, found, tolerance, _IMPLICIT_STEPS
            )
        if not is_solved:
            raise DataError(
                "The absorbed factors' effects could not be found, since too few rows link their "
                "levels. Drop a factor, or group its levels."
            )
        return np.vstack([inverse[first] * (columns[first] - self._to_first(found)), found])

    def _own(self, f: int) -> slice:
        """A later factor's place among the later factors."""
        return slice(
            *(x - self._spans[0].stop for x in (self._spans[f].start, self._spans[f].stop))
        )

    def _to_first(self, columns: Floats) -> Floats:
        later = range(1, len(self._spans))
        return np.asarray(sum(self._pairs[0, g] @ columns[self._own(g)] for g in later))

    def _to_rest(self, columns: Floats) -> Floats:
        return np.vstack([self._pairs[g, 0] @ columns for g in range(1, len(self._spans))])

    def _among_rest(self, columns: Floats) -> Floats:
        found = (1 + _RIDGE) * self.diagonal[self._spans[0].stop :, None] * columns
        for (f, g), table in self._pairs.items():
            if f and g:
                found[self._own(f)] += table @ columns[self._own(g)]
        return found

    def _complement(self, inverse: Floats) -> Any:
        """None if it would not be sparse."""
        from scipy import sparse

        later = range(1, len(self._spans))
        side = sparse.hstack([self._pairs[0, g].whole() for g in later], "csr")
        if np.square(np.diff(side.indptr), dtype=float).sum() > _MOST_FILLED:
            return None
        own = {
            (f, f): sparse.diags_array((1 + _RIDGE) * self.diagonal[self._spans[f]]) for f in later
        }
        own |= {pair: table.whole() for pair, table in self._pairs.items() if all(pair)}
        rest = sparse.block_array([[own[f, g] for g in later] for f in later], format="csr")
        return rest - side.T @ (sparse.diags_array(inverse) @ side)


def _improve(
    times: _Map, roughly_solve: _Map, wanted: Floats, found: Floats, tolerance: Floats, steps: int
) -> bool:
    """Conjugate gradients on all the columns at once, in place. Returns whether they converged."""
    residuals = wanted - times(found) if found.any() else wanted.copy()
    directions, last = np.zeros(wanted.shape), np.ones(len(tolerance))
    for _ in range(steps):
        sizes = np.einsum("ij,ij->j", rough := roughly_solve(residuals), residuals)
        if not len(own := np.flatnonzero(sizes > tolerance)):
            return True
        directions[:, own] = ways = rough[:, own] + sizes[own] / last[own] * directions[:, own]
        changes, last[own] = times(np.ascontiguousarray(ways)), sizes[own]
        lengths = sizes[own] / np.einsum("ij,ij->j", ways, changes)
        found[:, own] += lengths * ways
        residuals[:, own] -= lengths * changes
    return False


def _factorised(matrix: Any, diagonal: Floats, is_free: Mask) -> _Map:
    """SuperLU, kept symmetric, is a sparse Cholesky factor. The steps make good its ridge."""
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import splu

    own = (matrix + diags_array(1e-11 * diagonal))[is_free][:, is_free].tocsc()
    factor = splu(own, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def solve(columns: Floats) -> Floats:
        found = np.zeros(columns.shape)
        found[is_free] = factor.solve(columns[is_free])
        return found

    return solve


def linked_sets(
    spans: Sequence[slice], codes: Sequence[AnyArray]
) -> tuple[tuple[int, Indices], ...]:
    """As `Elimination.sets`. Each set of two factors' levels costs a degree of freedom, and each
    factor is paired with the earlier one with which it has most sets."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    def of_pair(f: int, g: int, step: int) -> Indices:
        size, ends = (
            _length(spans[f]) + _length(spans[g]),
            (codes[f][::step], codes[g][::step] + _length(spans[f])),
        )
        links = coo_array((np.ones(len(ends[0]), bool), ends), (size, size))
        found = connected_components(links, directed=False)[1].astype(np.int64)
        return of_pair(f, g, 1) if step > 1 and found.any() else found  # a few links mostly do

    step = max(len(codes[0]) // max(_FEW_LINKS, 16 * _length(spans[0])), 1) if spans[1:] else 1
    pairs = ([(f, of_pair(f, g, step)) for f in range(g)] for g in range(1, len(spans)))
    return tuple(max(each, key=lambda pair: int(pair[1].max())) for each in pairs)


def _length(span: slice) -> int:
    return int(span.stop - span.start)
