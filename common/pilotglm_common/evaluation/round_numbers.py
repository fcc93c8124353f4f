"""The number with the fewest digits in a gap, for the edge between two bands."""

import math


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
