"""Charts of lines, bands, dots and bars. All is placed in percent, so that it resizes and its text
does not."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from pilotglm.display.report.axes import Scale

_Values = Sequence[float | None]


class Shape(NamedTuple):
    kind: str  # its classes in the style sheet
    points: str
    title: str = ""


class Dot(NamedTuple):
    kind: str
    left: float
    bottom: float
    title: str


class Label(NamedTuple):
    kind: str
    text: str


@dataclass
class Chart:
    title: str
    x: Scale
    y: Scale
    note: str = ""
    shapes: list[Shape] = field(default_factory=list)
    dots: list[Dot] = field(default_factory=list)
    legend: list[Label] = field(default_factory=list)

    def line(self, xs: _Values, ys: _Values, kind: str = "main", title: str = "") -> None:
        self.shapes.append(Shape(f"line {kind}", self._points(zip(xs, ys, strict=True)), title))

    def band(self, xs: _Values, lows: _Values, highs: _Values, kind: str = "main") -> None:
        around = [*zip(xs, lows, strict=True), *reversed([*zip(xs, highs, strict=True)])]
        self.shapes.append(Shape(f"band {kind}", self._points(around)))

    def rule(self, x: float | None = None, y: float | None = None) -> None:
        """Across the whole chart, at one or the other."""
        at = self.x.at(x) if x is not None else round(100 - self.y.at(y or 0), 2)
        self.shapes.append(
            Shape("line rule", f"0,{at} 100,{at}" if x is None else f"{at},0 {at},100")
        )

    def dot(self, x: float | None, y: float | None, kind: str = "main", title: str = "") -> None:
        if _is_known(x) and _is_known(y):
            self.dots.append(Dot(kind, self.x.at(x or 0), self.y.at(y or 0), title))

    def bar(self, low: float, high: float, share: float, title: str = "") -> None:
        """From the floor, to that share of the chart's height."""
        left, right, top = self.x.at(low), self.x.at(high), round(100 - 100 * share, 2)
        points = f"{left},100 {left},{top} {right},{top} {right},100"
        self.shapes.append(Shape("band bar", points, title))

    def _points(self, pairs: Iterable[tuple[float | None, float | None]]) -> str:
        return " ".join(
            f"{self.x.at(x or 0)},{round(100 - self.y.at(y or 0), 2)}"
            for x, y in pairs
            if _is_known(x) and _is_known(y)
        )


def _is_known(value: float | None) -> bool:
    return value is not None and not math.isnan(value)
