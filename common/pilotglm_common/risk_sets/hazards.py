"""A baseline hazard as workers are sent it, under which the rows are Poisson counts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pilotglm_common.numerics.arrays import Floats, Indices, Mask
from pilotglm_common.risk_sets.grid import EVENT, KINDS, Grid, running_sums


@dataclass(frozen=True, eq=False)
class Hazards:
    """A row meets the rise of each cell in which it is at risk.

    It meets only half where it leaves or enters within a gap. At its own event it meets the rise
    less the discount, since tied events leave the risk set one by one.
    """

    cells: Indices  # ascending
    # A column each. For score residuals they have one for each slot, which is the first times a
    # mean of the risk set; and only then are there `means`, with which an event is compared.
    rises: Floats
    discounts: Floats
    means: Floats

    @classmethod
    def none(cls) -> "Hazards":
        return cls(np.zeros(0, np.int64), np.zeros((0, 1)), np.zeros((0, 1)), np.zeros((0, 0)))

    def times(self, factors: Floats) -> "Hazards":
        """With a column for each column of these factors of the cells."""
        rises, discounts = (x[:, :1] * factors for x in (self.rises, self.discounts))
        return Hazards(self.cells, rises, discounts, self.means[:, :0])

    def on(self, cells: Indices) -> "Hazards":
        """Laid out on more cells."""
        found = np.zeros((2, len(cells), self.rises.shape[1]))
        found[:, np.searchsorted(cells, self.cells)] = self.rises, self.discounts
        return Hazards(cells, found[0], found[1], np.zeros((len(cells), 0)))

    def met(self, keys: Indices, grid: Grid) -> Floats:
        """From the start of time, by a row that leaves at each of these keys of a table."""
        if not len(self.cells):
            return np.zeros((len(keys), self.rises.shape[1]))
        cells, kinds = np.divmod(keys, KINDS)
        last, has_last = self.last_of(cells, grid)
        found = self._cumulative(grid)[last] * has_last[:, None]
        own = np.flatnonzero(self.cells[last] == cells)
        halves = grid.is_gap(cells[own])[:, None] * self.rises[last[own]] / 2
        found[own] -= np.where(kinds[own, None] == EVENT, self.discounts[last[own]], halves)
        return found

    def last_of(self, cells: Indices, grid: Grid) -> tuple[Indices, Mask]:
        """Which cell is the last that is no later than each, and whether it is in its stratum."""
        last = np.searchsorted(self.cells, cells, "right") - 1
        return last, (last >= 0) & (self.cells[last] // grid.places == cells // grid.places)

    def _cumulative(self, grid: Grid) -> Floats:
        if not self._kept:
            self._kept.append(running_sums(self.rises, self.cells // grid.places))
        return self._kept[0]

    @cached_property
    def _kept(self) -> list[Floats]:
        return []
