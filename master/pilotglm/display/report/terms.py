"""A chart of each number's curve, and of each factor's levels."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pilotglm.display import formatting
from pilotglm.display.report.axes import Scale
from pilotglm.display.report.charts import Chart, Label
from pilotglm.display.short_names import ShortNames
from pilotglm.results.record import Record
from pilotglm.scoring.curves import Curve, Number, band_of, curves_of, levels_of, numbers_of
from pilotglm.scoring.settings import Settings, interacting
from pilotglm_common.kernel.estimable import MOVED
from pilotglm_common.message_text import listed
from pilotglm_common.model.bases import Smooth
from pilotglm_common.model.columns.types import Mark
from pilotglm_common.model.expressions import Call, Column
from pilotglm_common.model.factors import Coded, Level
from pilotglm_common.numerics.arrays import Floats

MOST_CHARTS, MOST_LEVELS = 24, 40
_WIDE = 100  # a ratio of the ends, beyond which the axis has logarithmic ticks
# A curve in one of these is drawn against its argument.
_INVERSES: dict[str, Callable[[Floats], Floats]] = {
    "log": np.exp,
    "log2": np.exp2,
    "log10": lambda x: 10**x,
    "log1p": np.expm1,
    "sqrt": np.square,
}


class Charts(NamedTuple):
    charts: list[Chart]
    hidden: int


def charts(record: Record) -> Charts:
    bases = record.design.bases  # smooth terms have charts of their own
    numbers = [
        x
        for x in numbers_of(record)
        if not all(isinstance(bases.get(k), Smooth) for k in x.variables)
    ]
    drawn = [_chart(record, each) for each in curves_of(record, numbers[:MOST_CHARTS])]
    factors = [
        x for x in record.design.levels if any(x in term.variables for term in record.design.terms)
    ]
    small = [x for x in factors if len(record.design.levels[x]) <= MOST_LEVELS][:MOST_CHARTS]
    drawn += [chart for label in small if (chart := _of_factor(record, label))]
    return Charts(drawn, len(numbers) + len(factors) - len(drawn))


def _of_factor(record: Record, label: str) -> Chart | None:
    """None if it is flat, as under a lasso. A level that the fit cannot place is left out."""
    design, levels = record.design, record.design.levels[label]
    settings = Settings(record, {label: Coded(np.arange(len(levels), dtype=np.int32), levels)})
    lines = band_of(record, settings, None if record.penalised else record.centred_covariance())
    for direction in record.unidentified:
        moved = settings.times(direction)
        lines[:, np.abs(moved - moved[0]) > MOVED] = np.nan
    if not np.nan_to_num(lines[1]).any():
        return None
    names, short = [design.name_of(label, each) for each in levels], ShortNames(design)
    # A separated level runs off the chart, rather than flatten the rest.
    halves = np.nan_to_num(lines[2] - lines[1])
    sound = np.isfinite(lines[1]) & (halves <= 100 * np.median(halves[1:]))
    shown, y = _on_scale(record, lines, extent(lines[None, :, sound]), names[0])
    chart = Chart(short.of(label), Scale.of_names("", names), y)
    chart.rule(y=float(y.is_log))
    for k, (low, middle, high) in enumerate(shown.T.tolist()):
        chart.line((k, k), (low, high))
        chart.dot(k, middle, title=f"{names[k]}: {formatting.number(middle, 4)}")
    if others := [short.of(each) for each in interacting(design, {label})]:
        chart.note = f"With {listed(others, 4)} at the first level or the mean."
    return chart


def _on_scale(
    record: Record, lines: Floats, ends: tuple[float, float], against: str
) -> tuple[Floats, Scale]:
    """As ratios, where the link gives those a meaning."""
    if (family := record.model.family).link_name not in formatting.RATIO_LINKS:
        return lines, Scale.linear(f"Linear predictor, less that at {against}", ends)
    name, ratios = formatting.ratio_name(family), np.exp(np.clip(ends, -700, 700))
    return np.exp(lines.clip(-700, 700)), Scale.log(f"{name}, against {against}", ratios.tolist())


def _chart(record: Record, curve: Curve) -> Chart:
    design, (_, _, factor, lines, held, left_out) = record.design, curve

    def named(label: str, value: Level) -> str:
        text = design.name_of(label, value) if label in design.levels else f"{value:.4g}"
        return f"{label} = {text}"

    levels = [named(factor, level) for level in levels_of(record, factor)] if factor else []
    x, grid, mean = along(record, curve.number, curve.grid)
    at = " and ".join([f"{x.name} = {mean}", *levels[:1]])
    lines, y = _on_scale(record, lines, extent(lines), at)
    chart = Chart(x.name, x, y)
    for k, (low, middle, high) in enumerate(lines.tolist()):
        chart.band(grid.tolist(), low, high, f"tone{k}")
        chart.line(grid.tolist(), middle, f"tone{k}")
    chart.rule(y=float(y.is_log))
    chart.legend = [Label(f"tone{k}", text) for k, text in enumerate(levels)]
    notes = {"With": [named(*each) for each in held.items()], "It leaves out": left_out}
    chart.note = " ".join(f"{words} {listed(each, 4)}." for words, each in notes.items() if each)
    return chart


def extent(lines: Floats) -> tuple[float, float]:
    """A band's vast ends run off the chart, rather than flatten its curve."""
    middles, halves = lines[:, 1], np.nan_to_num(lines[:, 2] - lines[:, 1])
    halves = np.minimum(halves, max(np.ptp(middles), 3 * np.median(halves)))
    return float((middles - halves).min()), float((middles + halves).max())


def along(record: Record, number: Number, grid: Floats) -> tuple[Scale, Floats, str]:
    """The axis, the curve's points on it, and the number's mean as text."""
    covariate, node, *_ = number
    name, mean = covariate.name, covariate.mean
    inverse = _INVERSES.get(node.operation) if isinstance(node, Call) else None
    if inverse and isinstance(node, Call) and isinstance(inner := node.arguments[0], Column):
        name, mean, grid = inner.name, inverse(np.array([mean]))[0], inverse(grid)
    is_wide = name != covariate.name and 0 < _WIDE * grid[0] < grid[-1]
    scale = (Scale.log if is_wide else Scale.linear)(name, grid.tolist())
    if (column := formatting.date_column(record.model, node)) is None:
        return scale, grid, f"{mean:.4g}" if abs(mean) < 100 * np.ptp(grid) else f"{mean:.12g}"
    unit = 1 if Mark.DAYS in column.marks else 86_400
    days = np.unique(np.ceil(np.linspace(grid[0], grid[-1] - unit, 3) / unit))
    texts = np.datetime_as_string(np.append(days, mean // unit).astype("datetime64[D]")).tolist()
    ticks = list(zip((scale.at(x * unit) for x in days.tolist()), texts[:-1], strict=True))
    return scale._replace(ticks=ticks), grid, texts[-1]
