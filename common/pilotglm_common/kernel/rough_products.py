"""When dense columns may be multiplied in single precision, which takes half the time."""

import numpy as np

from pilotglm_common.numerics.arrays import Floats

LEAST_DENSE = 16  # columns; with fewer it does not pay
LEAST_PIVOT, _RANGE = 1e-2, 1e12


def are_in_range(diagonal: Floats, rows: float) -> bool:
    """Whether a matrix's products neither overflow nor vanish."""
    return bool(np.all((diagonal > rows / _RANGE) & (diagonal < rows * _RANGE)))


def bears_rounding(gram: Floats, rows: float) -> bool:
    """Whether it is also well conditioned."""
    try:
        pivots = np.square(np.linalg.cholesky(gram).diagonal()) / gram.diagonal()
    except np.linalg.LinAlgError:
        return False
    return are_in_range(gram.diagonal(), rows) and bool(pivots.min() > LEAST_PIVOT)
