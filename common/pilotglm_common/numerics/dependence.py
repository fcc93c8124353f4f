"""Which columns of a Gram matrix are combinations of those before them."""

from collections.abc import Callable

import numpy as np

from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.bordered import Bordered, Symmetric
from pilotglm_common.numerics.directions import Directions
from pilotglm_common.numerics.linalg import cholesky, scale_of, solve_lower

# Rounding in a unit-diagonal Gram matrix, with a margin of about a hundred.
_NOISE = 2e-14
_SUSPECT_PIVOT = 1e-7
_NO_PART = 1e-7  # of a null vector at unit diagonal, beside its largest
_PANEL = 96


def dependence(gram: Symmetric) -> Directions:
    """Of two twins the later is the one named, as in R.

    Each null vector is 1 on its own column, and 0 on the other dependent ones.
    """
    quick = cholesky(gram, (0,))
    if quick is not None and quick.smallest_pivot > _SUSPECT_PIVOT:
        return Directions.none(len(gram))
    if isinstance(gram, Bordered):
        return _around_block(gram)
    return _in_order(gram, scale_of(gram.diagonal()))


def _in_order(gram: Floats, scale: Floats) -> Directions:
    size, scaled = len(gram), gram * scale * scale[:, None]
    lower, found = np.zeros((size, size)), {}
    for start in range(0, size, _PANEL):
        stop = min(start + _PANEL, size)
        panel = scaled[start:, start:stop] - lower[start:, :start] @ lower[start:stop, :start].T
        for j in range(start, stop):
            column = panel[j - start :, j - start] - lower[j:, start:j] @ lower[j, start:j]
            if column[0] < _SUSPECT_PIVOT:
                vector = np.eye(1, size, j)[0]
                if lower[j, :j].any():
                    vector[:j] = -solve_lower(lower[:j, :j], lower[j, :j], transposed=True)
                # The pivot is v'Gv, so its rounding error grows with the length of v.
                if column[0] <= _NOISE * (vector @ vector):
                    vector[np.abs(vector) < 1e-9] = 0
                    found[j] = vector * scale / scale[j]
                    lower[j, :j], lower[j, j] = 0, 1
                    continue
            lower[j:, j] = column / np.sqrt(column[0])
    vectors = np.array(list(found.values())).reshape(len(found), size).T
    return Directions(np.array(list(found), np.int64), vectors)


def _led_by_last(vectors: Floats) -> Indices:
    """Recombines these rows so that each is 1 in its last column, and the others are 0 there."""
    lasts = np.zeros(len(vectors), np.int64)
    for done in range(len(vectors)):
        rest = vectors[done:]
        rest /= np.abs(rest).max(axis=1, keepdims=True)
        last = lasts[done] = np.flatnonzero((np.abs(rest) > _NO_PART).any(axis=0))[-1]
        best = done + int(np.argmax(np.abs(rest[:, last])))
        vectors[[done, best]] = vectors[[best, done]]
        pivot = vectors[done] / vectors[done, last]
        pivot[last + 1 :] = 0
        touched = np.flatnonzero(vectors[:, last])
        vectors[touched] -= np.outer(vectors[touched, last], pivot)
        vectors[done] = pivot
    return lasts


def led_in(
    directions: Directions, coordinates: Callable[[Floats], Floats], scale: Floats
) -> Directions:
    """The same null space, led by the last dependent columns in other coordinates."""
    lone = np.zeros((len(scale), len(directions.lone)))
    lone[directions.lone, np.arange(len(directions.lone))] = 1
    vectors = np.hstack([directions.vectors, lone])
    moved = coordinates(vectors)
    lasts = np.sort(_led_by_last((moved * scale[:, None]).T))
    return Directions(lasts, vectors @ np.linalg.inv(moved[lasts]))


def _around_block(gram: Bordered) -> Directions:
    """Finds the null space with the block eliminated, and then each vector's last column."""
    is_empty, scale = gram.own <= 0, scale_of(gram.diagonal())
    slopes = gram.side / np.where(is_empty, np.inf, gram.own)[:, None]
    within = _in_order(gram.corner - gram.side.T @ slopes, scale[gram.border]).vectors
    vectors = np.zeros((within.shape[1], len(gram)))
    vectors[:, gram.border], vectors[:, gram.block] = within.T, -(slopes @ within).T
    vectors /= scale
    lasts = _led_by_last(vectors)
    vectors[np.abs(vectors) < 1e-9 * np.abs(vectors).max(axis=1, keepdims=True)] = 0
    vectors *= scale / scale[lasts, None]
    empty = gram.block[is_empty]
    return Directions(np.append(lasts[::-1], empty), vectors[::-1].T.copy(), np.ones(len(empty)))
