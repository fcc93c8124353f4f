"""Uniform draws that are a pure function of a key and a row's position."""

from typing import NamedTuple

from pilotglm_common.numerics.arrays import Indices


class Draws(NamedTuple):
    """Some rows' uniform draws, which are worked out where they are needed."""

    rows: int
    key: int
    start: int
    places: Indices | None = None  # of the rows, from the start; None if they are consecutive

    def take(self, rows: Indices | slice) -> "Draws":
        if isinstance(rows, slice):
            run = range(self.rows)[rows]
            if self.places is None:
                return self._replace(rows=len(run), start=self.start + run.start)
            return self._replace(rows=len(run), places=self.places[rows])
        places = rows if self.places is None else self.places[rows]
        return self._replace(rows=len(rows), places=places)
