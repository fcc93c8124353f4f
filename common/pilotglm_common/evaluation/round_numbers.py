"""Numbers with few digits: for the edge between two bands, and for what a narrow float means."""

import math

import numpy as np

from pilotglm_common.numerics.arrays import Floats


@np.errstate(over="ignore")
def as_written(values: Floats, narrow: str) -> Floats:
    """The shortest decimals that round to these in that type. Others are left as they are."""
    stored = values.astype(narrow)
    return np.where(stored == values, stored.astype(str).astype(np.float64), values)


def roundest(above: float, at_most: float) -> float:
    if above < 0 <= at_most:
        return 0.0
    top = math.floor(math.log10(max(abs(above), abs(at_most))))
    for decimals in range(-top, 17 - top):
        for candidate in _near(above / 2 + at_most / 2, at_most, decimals):
            if above < candidate <= at_most:
                return candidate
    return at_most


def _near(middle: float, at_most: float, decimals: int) -> tuple[float, ...]:
    try:
        return round(middle, decimals), round(at_most, decimals)
    except OverflowError:
        return ()
