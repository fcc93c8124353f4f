"""A chart of each number's curve."""

from typing import NamedTuple

import numpy as np

from pilotglm.display import formatting
from pilotglm.display.report.axes import Scale
from pilotglm.display.report.charts import Chart, Label
from pilotglm.results.record import Record
from pilotglm.scoring.curves import Curve, curves_of, levels_of, numbers_of
from pilotglm_common.message_text import listed
from pilotglm_common.model.columns.types import Mark
from pilotglm_common.model.factors import Level
from pilotglm_common.numerics.arrays import Floats

_MOST = 24


class Charts(NamedTuple):
    charts: list[Chart]
    hidden: int


def charts(record: Record) -> Charts:
    numbers = numbers_of(record)
    drawn = [_chart(record, each) for each in curves_of(record, numbers[:_MOST])]
    return Charts(drawn, len(numbers) - len(drawn))


def _chart(record: Record, curve: Curve) -> Chart:
    design, family, (_, grid, factor, lines, held, left_out) = (
        record.design,
        record.model.family,
        curve,
    )

    def named(label: str, value: Level) -> str:
        text = design.name_of(label, value) if label in design.levels else f"{value:.4g}"
        return f"{label} = {text}"

    levels = [named(factor, level) for level in levels_of(record, factor)] if factor else []
    (x, mean), is_ratio = _along(record, curve), family.link_name in formatting.RATIO_LINKS
    at = " and ".join([f"{x.name} = {mean}", *levels[:1]])
    ends = np.array(_extent(lines))
    if is_ratio:
        lines, ends = np.exp(lines.clip(-700, 700)), np.exp(ends.clip(-700, 700))
        y = Scale.log(f"{formatting.ratio_name(family)}, against {at}", ends.tolist())
    else:
        y = Scale.linear(f"Linear predictor, less that at {at}", ends.tolist())
    chart = Chart(x.name, x, y)
    for k, (low, middle, high) in enumerate(lines.tolist()):
        chart.band(grid.tolist(), low, high, f"tone{k}")
        chart.line(grid.tolist(), middle, f"tone{k}")
    chart.rule(y=float(is_ratio))
    chart.legend = [Label(f"tone{k}", text) for k, text in enumerate(levels)]
    notes = {"With": [named(*each) for each in held.items()], "It leaves out": left_out}
    chart.note = " ".join(f"{words} {listed(each, 4)}." for words, each in notes.items() if each)
    return chart


def _extent(lines: Floats) -> tuple[float, float]:
    """A band's vast ends run off the chart, rather than flatten its curve."""
    middles, halves = lines[:, 1], np.nan_to_num(lines[:, 2] - lines[:, 1])
    halves = np.minimum(halves, max(np.ptp(middles), 3 * np.median(halves)))
    return float((middles - halves).min()), float((middles + halves).max())


def _along(record: Record, curve: Curve) -> tuple[Scale, str]:
    """With the number's mean as text."""
    (covariate, node, *_), grid = curve.number, curve.grid
    scale, mean = Scale.linear(covariate.name, grid.tolist()), covariate.mean
    if (column := formatting.date_column(record.model, node)) is None:
        return scale, f"{mean:.4g}" if abs(mean) < 100 * np.ptp(grid) else f"{mean:.12g}"
    unit = 1 if Mark.DAYS in column.marks else 86_400
    days = np.unique(np.ceil(np.linspace(grid[0], grid[-1] - unit, 3) / unit))
    texts = np.datetime_as_string(np.append(days, mean // unit).astype("datetime64[D]")).tolist()
    ticks = list(zip((scale.at(x * unit) for x in days.tolist()), texts[:-1], strict=True))
    return scale._replace(ticks=ticks), texts[-1]
