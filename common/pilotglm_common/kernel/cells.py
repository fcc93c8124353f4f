"""Sums by cell, where a cell is a combination of the levels of several factors.

Factors of many levels have far more cells than rows, so only those that occur are listed. A cell
may be listed several times: its lines are merged only where that makes the table much shorter.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pilotglm_common.numerics.arrays import AnyArray, Floats, Indices

_TRIED = 63  # a mask, by which one level in 64 shows how many lines would be merged
_WORTH_MERGING = 0.75  # of the lines, at most, would be left
_STIR = np.uint64(0x9E3779B97F4A7C15)


class CellSums(NamedTuple):
    keys: tuple[AnyArray, ...]  # each factor's codes, and then any clusters' keys
    sums: Floats  # a row for each thing that is summed

    @property
    def lines(self) -> int:
        return int(self.sums.shape[1])

    @property
    def nbytes(self) -> int:
        return self.sums.nbytes + sum(each.nbytes for each in self.keys)

    def merged(self) -> "CellSums":
        if (found := merging(self.keys)) is None:
            return self
        keys, places = found
        return CellSums(keys, np.array([np.bincount(places, each) for each in self.sums]))


def joined(parts: Sequence[CellSums]) -> CellSums:
    if len(parts) == 1:
        return parts[0]
    keys = zip(*(each.keys for each in parts), strict=True)
    return CellSums(tuple(map(np.concatenate, keys)), np.hstack([each.sums for each in parts]))


def merging(keys: Sequence[AnyArray]) -> tuple[tuple[AnyArray, ...], Indices] | None:
    """The distinct cells, and each line's place among them. None if most lines are distinct."""
    tried = np.flatnonzero(keys[0] & _TRIED == 0)
    own = np.sort(_hashes([each[tried] for each in keys]))
    if len(own) > 1_000 and np.count_nonzero(np.diff(own)) > _WORTH_MERGING * len(own):
        return None
    hashes = _hashes(keys)
    order, is_first = np.argsort(hashes), np.arange(len(hashes)) == 0
    for each in (x[order] for x in keys):  # so two cells with one hash are still kept apart
        is_first[1:] |= each[1:] != each[:-1]
    places = np.empty(len(order), np.int64)
    places[order] = np.cumsum(is_first) - 1
    return tuple(each[order[is_first]] for each in keys), places


def _hashes(keys: Sequence[AnyArray]) -> AnyArray:
    hashes = np.zeros(len(keys[0]), np.uint64)
    for each in keys:
        hashes ^= hashes >> np.uint64(32)
        hashes += each.astype(np.uint64)
        hashes *= _STIR
    return hashes
