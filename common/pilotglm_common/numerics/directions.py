"""Directions among the coefficients, of which a large factor may have one for each level."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pilotglm_common.numerics.arrays import Floats, Indices, Mask
from pilotglm_common.numerics.bordered import Symmetric


class Directions(NamedTuple):
    columns: Indices  # one for each direction; holding them leaves the rest identified
    vectors: Floats  # the leading directions, a column each
    # Each of the rest runs along its own column alone, one of a `Bordered` block, with this sign.
    signs: Floats = np.zeros(0)

    @classmethod
    def none(cls, size: int) -> "Directions":
        return cls(np.zeros(0, np.int64), np.zeros((size, 0)))

    @property
    def led(self) -> Indices:
        """The columns of `vectors`."""
        return self.columns[: self.vectors.shape[1]]

    @property
    def lone(self) -> Indices:
        return self.columns[self.vectors.shape[1] :]

    def renumbered(self, columns: Indices, embed: Callable[[Floats], Floats]) -> "Directions":
        return Directions(columns[self.columns], embed(self.vectors), self.signs)

    def within(self, columns: Indices) -> "Directions":
        """The same, numbered within sorted `columns`, outside which they are zero."""
        return Directions(np.searchsorted(columns, self.columns), self.vectors[columns], self.signs)

    def chosen(self, which: Mask) -> "Directions":
        led, lone = np.split(which, [self.vectors.shape[1]])
        return Directions(self.columns[which], self.vectors[:, led], self.signs[lone])

    def joined(self, other: "Directions") -> "Directions":
        return Directions(
            np.concatenate([self.led, other.led, self.lone, other.lone]),
            np.hstack([self.vectors, other.vectors]),
            np.append(self.signs, other.signs),
        )

    def slopes(self, gradient: Floats) -> Floats:
        return np.append(gradient @ self.vectors, gradient[self.lone] * self.signs)

    def curvatures(self, matrix: Symmetric) -> Floats:
        led = np.einsum("ij,ij->j", self.vectors, matrix @ self.vectors)
        return np.append(led, matrix.diagonal()[self.lone])
