"""Where values fall along a plot, in percent of its width, so that plots resize with the page."""

import math
from collections.abc import Iterable, Sequence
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

    def ticks(self, most: int = 5) -> list[float]:
        """Round values."""
        rough = (self.high - self.low) / (most - 0.5)
        power = 10.0 ** math.floor(math.log10(rough))
        step = power * next(factor for factor in (1, 2, 5, 10) if factor * power >= rough)
        return [
            k * step for k in range(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        ]


class Scale(NamedTuple):
    """One side of a chart."""

    name: str
    axis: Axis
    ticks: list[tuple[float, str]]  # each one's place, and its text
    is_log: bool = False

    @classmethod
    def linear(cls, name: str, values: Iterable[float | None]) -> "Scale":
        axis = Axis.covering(values)
        ticks = axis.ticks() if len(axis.ticks()) > 2 else axis.ticks(8)
        return cls(name, axis, list(zip(map(axis.at, ticks), _texts(ticks), strict=True)))

    @classmethod
    def log(cls, name: str, values: Iterable[float | None]) -> "Scale":
        axis = Axis.covering(math.log10(x) for x in values if x is not None and x > 0)
        decades = range(math.floor(max(axis.low, -300)), math.ceil(min(axis.high, 300)) + 1)
        steps = [1, 2, 5] if axis.high - axis.low < 2.3 else [1]
        ticks = [float(f"{step}e{k}") for k in decades[:: len(decades) // 7 + 1] for step in steps]
        ticks = [each for each in ticks if axis.low <= math.log10(each) <= axis.high]
        if axis.high - axis.low < 0.9 and abs(axis.low) < 300:
            ticks = [each for each in Axis(10**axis.low, 10**axis.high).ticks(7) if each > 0]
        places = [axis.at(math.log10(each)) for each in ticks]
        return cls(name, axis, list(zip(places, _texts(ticks), strict=True)), is_log=True)

    @classmethod
    def of_names(cls, name: str, names: Sequence[str]) -> "Scale":
        """They stand at 0, 1, 2 and so on."""
        axis = Axis(-0.5, len(names) - 0.5)
        return cls(name, axis, [(axis.at(k), text) for k, text in enumerate(names)])

    def at(self, value: float) -> float:
        return self.axis.at(math.log10(max(value, 1e-320)) if self.is_log else value)


def _texts(ticks: Sequence[float]) -> list[str]:
    """With the digits that tell them apart."""
    for digits in range(5, 17):
        if len(set(found := [f"{each + 0:.{digits}g}" for each in ticks])) == len(found):
            break
    return [text.replace("e+0", "e").replace("e+", "e").replace("e-0", "e-") for text in found]
