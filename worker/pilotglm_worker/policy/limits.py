"""The fewest rows that an owner lets any count or sum describe."""

from typing import NamedTuple


class Limits(NamedTuple):
    cell: int  # a level, a cell of an interaction, a cluster or a subset
    subcell: int  # the rows of one of those that have one outcome, or that are in another too

    @classmethod
    def of(cls, min_cell: int, min_subcell: int | None) -> "Limits":
        return cls(min_cell, min_cell if min_subcell is None else min_subcell)
