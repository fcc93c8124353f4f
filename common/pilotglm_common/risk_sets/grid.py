"""The times at which risk sets are summed."""

from typing import NamedTuple

import numpy as np

from pilotglm_common.kernel import loops
from pilotglm_common.numerics.arrays import Floats, Indices, Mask

CENSORED, EVENT, ENTRY = range(KINDS := 3)


class Grid(NamedTuple):
    """Each edge is a place, and so is the gap on either side of it. Gaps have the even numbers.

    A cell is one place in one stratum. Where every event is at an edge, nothing is approximated.
    """

    edges: Floats  # ascending
    timing: Floats  # at each place, the function of time by which proportional hazards are tested
    shift: float = 0.0  # the offset's mean, which is taken off lest the risks overflow

    @classmethod
    def plain(cls, edges: Floats, shift: float = 0.0) -> "Grid":
        return cls(edges, np.zeros(2 * len(edges) + 1), shift)

    @property
    def places(self) -> int:
        return len(self.timing)

    @property
    def times(self) -> Floats:
        """Of each place. A gap has its middle, or the nearest number beyond the last edge."""
        found = np.repeat(self.edges, 2)
        found[1:-1:2] = found[1:-1:2] / 2 + found[2::2] / 2
        found[-1] = np.nextafter(found[-1], np.inf)
        return np.append(np.nextafter(found[0], -np.inf), found)

    def place_of(self, times: Floats) -> Indices:
        return loops.places_among(times, self.edges)

    def timing_of(self, cells: Indices) -> Floats:
        return self.timing[cells % self.places]

    def is_gap(self, cells: Indices) -> Mask:
        return np.asarray(cells % self.places % 2 == 0)


def running_sums(values: Floats, groups: Indices) -> Floats:
    """Down the first axis, and anew in each group, so that none loses digits to another."""
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    if len(starts) < 2:
        return np.cumsum(values, axis=0)
    lengths, found = np.diff(starts, append=len(groups)), np.empty(values.shape)
    for length in np.unique(lengths).tolist():
        rows = starts[lengths == length, None] + np.arange(length)
        found[rows] = np.cumsum(values[rows], axis=1)
    return found
