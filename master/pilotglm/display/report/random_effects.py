"""A chart of each random effect: its levels in order of size, with their intervals."""

from collections.abc import Iterator

import numpy as np

from pilotglm.display import formatting
from pilotglm.display.report.axes import Scale
from pilotglm.display.report.charts import Chart
from pilotglm.display.report.terms import MOST_CHARTS
from pilotglm.results.record import Record, critical_value

_MOST_NAMED, _MOST_DRAWN = 25, 120


def charts(record: Record) -> Iterator[Chart]:
    for each in [x for x in (record.groups.random if record.groups else ()) if x.std_dev][
        :MOST_CHARTS
    ]:
        count, order = len(each.levels), np.argsort(each.effects, kind="stable")
        ranks = np.unique(np.linspace(0, count - 1, _MOST_DRAWN).round().astype(int))
        middles, errors = (np.take(x, order[ranks]) for x in (each.effects, each.std_errors))
        lines = middles + np.outer([-1, 0, 1], errors * critical_value(0.95, None))
        names = [each.levels[k] for k in order[ranks]]
        x = (
            Scale.of_names("", names)
            if count <= _MOST_NAMED
            else Scale.linear("Rank", [0, count - 1])
        )
        y = Scale.linear(
            "Effect on the linear predictor, with its 95% interval", lines.ravel().tolist()
        )
        note = f"{len(ranks)} of the {count:,} levels, at even steps of rank." * (
            len(ranks) < count
        )
        (chart := Chart(f"{each.term} | {each.group}", x, y, note)).rule(y=0)
        for rank, name, (low, middle, high) in zip(
            ranks.tolist(), names, lines.T.tolist(), strict=True
        ):
            chart.line((rank, rank), (low, high), "faint")
            chart.dot(rank, middle, title=f"{name}: {formatting.number(middle, 4)}")
        yield chart
