"""Where values fall along a plot, in percent of its width, so that plots resize with the page."""

import math
from collections.abc import Iterable
from typing import NamedTuple

_MARGIN = 4.0  # percent


class Axis(NamedTuple):
    low: float
    high: float

    @classmethod
    def covering(cls, values: Iterable[float | None]) -> "Axis":
        finite = [value for value in values if value is not None and math.isfinite(value)] or [0.0]
        low, high = min(finite), max(finite)
        pad = 0 if high > low else abs(high) / 10 or 1
        return cls(low - pad, high + pad)

    def at(self, value: float) -> float:
        """A value beyond the axis sits at the plot's edge."""
        share = (value - self.low) / (self.high - self.low)
        return round(min(max(_MARGIN + share * (100 - 2 * _MARGIN), 0), 100), 2)

    def ticks(self) -> list[float]:
        """Two to five round values."""
        rough = (self.high - self.low) / 4.5
        power = 10.0 ** math.floor(math.log10(rough))
        step = power * next(factor for factor in (1, 2, 5, 10) if factor * power >= rough)
        return [
            k * step for k in range(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        ]
