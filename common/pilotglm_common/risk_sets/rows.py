"""Some rows of a Cox model, and the table of their sums by time."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pilotglm_common.kernel.cluster_sums import ClusterSums
from pilotglm_common.kernel.columns import response_of, strata_of
from pilotglm_common.kernel.layout import Layout
from pilotglm_common.kernel.stacked import matrix_of
from pilotglm_common.model.design import Design
from pilotglm_common.model.frame import FREQUENCIES, MOVES, OFFSET, TIMES, WEIGHTS, Frame
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.risk_sets.grid import ENTRY, EVENT, KINDS, Grid
from pilotglm_common.risk_sets.hazards import Hazards

# A table has a line for each cell and kind that has rows. The line has their sums of risk times
# each slot, and then these three: their weight, their number, and their times' squared moves.
WEIGHT, COUNT, MOVED = range(-(TALLIES := 3), 0)
_TILE = 1 << 18  # numbers


class Lines:
    """Where each row leaves the table, and where it enters if that is late."""

    def __init__(
        self, design: Design, frame: Frame, grid: Grid, multiplicity: Floats | None = None
    ) -> None:
        self.frame, self.grid, self.is_event = frame, grid, response_of(design, frame) == 1
        each = np.ones(frame.rows) if multiplicity is None else multiplicity
        self.weights, self.counts = (
            each if (own := frame.optional(x)) is None else each * own
            for x in (WEIGHTS, FREQUENCIES)
        )
        self.events = self.weights * self.is_event
        firsts, kinds = strata_of(design, frame) * grid.places, (self.is_event * EVENT, ENTRY)
        keys = [
            (firsts + grid.place_of(frame.numbers(label))) * KINDS + kind
            for label, kind in zip(TIMES, kinds, strict=True)
            if label in frame.series
        ]
        self.keys, places = _distinct(np.concatenate(keys))
        self.places = places.reshape(len(keys), -1)

    @cached_property
    def tallies(self) -> Floats:
        found = np.zeros((len(self.keys), TALLIES))
        for places, label in zip(self.places, MOVES, strict=False):
            found[:, WEIGHT] += np.bincount(places, self.weights, len(found))
            found[:, COUNT] += np.bincount(places, self.counts, len(found))
            if (moves := self.frame.optional(label)) is not None:
                found[:, MOVED] += np.bincount(places, self.counts * moves * moves, len(found))
        return found

    def met(self, hazards: Hazards) -> Floats:
        """What each row meets while it is at risk: a line for each column of the hazards."""
        by_line = np.ascontiguousarray(hazards.met(self.keys, self.grid).T)
        stop, *start = (by_line.take(each, axis=1) for each in self.places)
        return stop - start[0] if start else stop


def _distinct(keys: Indices) -> tuple[Indices, Indices]:
    """As `np.unique` with its inverse, but with no sort where the keys are small."""
    if keys.max() > 8 * len(keys):
        return np.unique(keys, return_inverse=True)
    used = np.bincount(keys) > 0
    return np.flatnonzero(used), (np.cumsum(used) - 1)[keys]


class RiskBlock:
    """Those rows under one design, whose first slot is the intercept. Vectors are in slots."""

    def __init__(self, layout: Layout, lines: Lines) -> None:
        self.layout, self.lines, self.matrix = layout, lines, matrix_of(layout, lines.frame)

    def eta(self, slots: Floats) -> Floats:
        eta, offset = self.matrix.times(slots), self.lines.frame.optional(OFFSET)
        return eta if offset is None else eta + (offset - self.lines.grid.shift)

    def table(self, risks: Floats) -> ClusterSums:
        """A row's risk is its weight times exp(eta)."""
        sums = np.zeros((len(self.lines.keys), self.layout.slots + TALLIES))
        for places in self.lines.places:
            self.matrix.add_by_group(risks, places, sums)
        sums[:, -TALLIES:] = self.lines.tallies
        return ClusterSums(self.lines.keys.astype(np.float64), sums)

    def residuals(self, risks: Floats, hazards: Hazards) -> Iterator[tuple[slice, Floats]]:
        """The rows' score residuals, a few rows at a time, under hazards that have their means."""
        lines, step = self.lines, max(_TILE // self.layout.slots, 256)
        met, means = hazards.met(lines.keys, lines.grid), np.zeros((len(lines.keys), 1))
        if len(hazards.cells):  # an event before the stratum's first cell is compared with that
            last, has_last = hazards.last_of(lines.keys // KINDS, lines.grid)
            means = hazards.means.take(last + ~has_last, axis=0, mode="clip")
        for rows in (slice(first, first + step) for first in range(0, len(risks), step)):
            stops, *starts = lines.places[:, rows]
            found = met[stops] - met[starts[0]] if starts else met[stops]
            found *= risks[rows, None]
            martingale = lines.events[rows] - found[:, 0]
            found -= lines.events[rows, None] * means[stops]
            matrix = matrix_of(self.layout, lines.frame.take(rows))
            matrix.add_by_group(martingale, np.arange(len(found)), found)
            found[:, 0] = 0
            yield rows, found
