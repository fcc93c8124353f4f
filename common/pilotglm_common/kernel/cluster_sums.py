"""Each cluster's sum of its rows' scores.

Too many clusters share buckets, each with a random sign. The sum of the buckets' outer products is
then an unbiased estimate of the clusters', within about sqrt(2 / buckets).
"""

from typing import NamedTuple

import numpy as np

from pilotglm_common.kernel.portable import Matrix
from pilotglm_common.model.cluster_keys import KEYS
from pilotglm_common.numerics.arrays import Floats, Indices


class Grouping(NamedTuple):
    most: int  # clusters, or buckets
    shared: bool

    def places(self, keys: Floats) -> tuple[Floats, Indices, Floats | float]:
        """The distinct keys or buckets, each row's place among them, and its sign."""
        if not self.shared:
            return (*np.unique(keys, return_inverse=True), 1.0)
        buckets = keys.astype(np.int64) % self.most
        used = np.bincount(buckets, minlength=self.most) > 0
        signs = np.where(keys < KEYS / 2, 1.0, -1.0)
        return np.flatnonzero(used).astype(np.float64), (np.cumsum(used) - 1)[buckets], signs


class ClusterSums(NamedTuple):
    keys: Floats  # ascending
    sums: Floats  # keys x the layout's slots

    @classmethod
    def of(cls, matrix: Matrix, scores: Floats, keys: Floats, grouping: Grouping) -> "ClusterSums":
        distinct, places, signs = grouping.places(keys)
        sums = np.zeros((len(distinct), matrix.columns.layout.slots))
        matrix.add_by_group(scores * signs, places, sums)
        return cls(distinct, sums)


def added(a: ClusterSums, b: ClusterSums) -> ClusterSums:
    """May change `a`, where that saves copying a large table."""
    places = np.searchsorted(a.keys, b.keys)
    if (
        len(a.keys)
        and a.sums.flags.writeable
        and (a.keys.take(places, mode="clip") == b.keys).all()
    ):
        a.sums[places if len(places) < len(a.keys) else slice(None)] += b.sums
        return a
    keys = np.union1d(a.keys, b.keys)
    sums = np.zeros((len(keys), a.sums.shape[1]))
    sums[np.searchsorted(keys, a.keys)] = a.sums
    sums[np.searchsorted(keys, b.keys)] += b.sums
    return ClusterSums(keys, sums)


def all_added(a: tuple[ClusterSums, ...], b: tuple[ClusterSums, ...]) -> tuple[ClusterSums, ...]:
    """For each grouping. An empty tuple stands for no rows."""
    with np.errstate(all="ignore"):
        return tuple(map(added, a, b)) if a and b else a or b
