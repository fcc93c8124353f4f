"""Finds rows whose prediction the fitted rows do not determine, as for a cell that had none."""

import numpy as np

from pilotglm_common.kernel.portable import Matrix
from pilotglm_common.numerics.arrays import Floats, Mask

# Each direction moves a typical row of its columns by about 1. A fitted row moves by rounding.
MOVED = 1e-4


def not_estimable(matrix: Matrix, unidentified: Floats) -> Mask:
    """`unidentified` has a row for each centred direction in which the likelihood is flat."""
    found, layout = np.zeros(matrix.columns.rows, bool), matrix.columns.layout
    for direction in unidentified:
        moves = np.atleast_2d(matrix.times(layout.to_slots(direction)))
        found |= (np.abs(moves) > MOVED).any(axis=0)
    return found
