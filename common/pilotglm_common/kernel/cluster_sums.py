"""Each cluster's sum of its rows' scores.

Too many clusters share buckets, each with a random sign. The sum of the buckets' outer products is
then an unbiased estimate of the clusters', within about sqrt(2 / buckets).
"""

from typing import Any, NamedTuple

import numpy as np

from pilotglm_common.kernel.portable import Matrix
from pilotglm_common.model.cluster_keys import KEYS, distinct_of
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.by_row import ByRow


class Grouping(NamedTuple):
    most: int  # clusters, or buckets
    shared: bool
    curved: bool = False  # with each cluster's observed information too
    sparse: bool = False  # for a design with a large factor; never with `curved`

    def width(self, slots: int) -> int:
        return slots + self.curved * slots * slots

    def places(self, keys: Floats) -> tuple[Floats, Indices, Floats | float]:
        """The distinct keys or buckets, each row's place among them, and its sign."""
        if not self.shared:
            return (*distinct_of(keys), 1.0)
        buckets = keys.astype(np.int64) % self.most
        used = np.bincount(buckets, minlength=self.most) > 0
        signs = np.where(keys < KEYS / 2, 1.0, -1.0)
        return np.flatnonzero(used).astype(np.float64), (np.cumsum(used) - 1)[buckets], signs


class ClusterSums(NamedTuple):
    keys: Floats  # ascending
    # Keys x the layout's slots; if curved, then a lower triangle in a square of those. It is an
    # array, or for a sparse grouping SciPy's `csr_array`, which is slow to import.
    sums: Any

    @classmethod
    def of(
        cls,
        matrix: Matrix,
        scores: Floats,
        keys: Floats,
        grouping: Grouping,
        observed: ByRow | None = None,
    ) -> "ClusterSums":
        distinct, places, signs = grouping.places(keys)
        if grouping.sparse:
            from pilotglm_common.kernel.sparse_tables import by_group

            return cls(distinct, by_group(matrix.columns, scores * signs, places, len(distinct)))
        grouping = grouping._replace(curved=grouping.curved and observed is not None)
        sums = np.zeros((len(distinct), grouping.width(matrix.columns.layout.slots)))
        matrix.add_by_group(scores * signs, places, sums)
        if grouping.curved and observed is not None:
            matrix.add_squares_by_group(observed * signs, places, sums)
        return cls(distinct, sums)

    def moved(self, step: Floats) -> "ClusterSums":
        """The scores alone, as far as any information says that they change by that step."""
        if self.sums.shape[1] == len(step):
            return ClusterSums(self.keys, self.sums.copy())
        scores, squares = np.split(self.sums, [len(step)], axis=1)
        lower = squares.reshape(len(scores), len(step), -1)
        change = lower @ step + step @ lower - lower.diagonal(axis1=1, axis2=2) * step
        return ClusterSums(self.keys, scores - change)


def added(a: ClusterSums, b: ClusterSums) -> ClusterSums:
    """May change `a`, where that saves copying a large table."""
    if not isinstance(a.sums, np.ndarray):
        from pilotglm_common.kernel.sparse_tables import spread_out

        keys = np.union1d(a.keys, b.keys)
        own = (spread_out(x.sums, np.searchsorted(keys, x.keys), len(keys)) for x in (a, b))
        return ClusterSums(keys, next(own) + next(own))
    places = np.searchsorted(a.keys, b.keys)
    new = a.keys.take(places, mode="clip") != b.keys
    if a.sums.flags.writeable and not new.any():
        a.sums[places if len(places) < len(a.keys) else slice(None)] += b.sums
        return a
    keys, sums = np.insert(a.keys, places[new], b.keys[new]), np.insert(a.sums, places[new], 0, 0)
    sums[places + np.cumsum(new) - new] += b.sums
    return ClusterSums(keys, sums)


def all_added(a: tuple[ClusterSums, ...], b: tuple[ClusterSums, ...]) -> tuple[ClusterSums, ...]:
    """For each grouping. An empty tuple stands for no rows."""
    with np.errstate(all="ignore"):
        return tuple(map(added, a, b)) if a and b else a or b
