"""A path of penalties: what it does to the coefficients, and to the criterion."""

from collections.abc import Iterator

import numpy as np

from pilotglm.display.report.axes import Scale
from pilotglm.display.report.charts import Chart, Label
from pilotglm.results.record import Record

_NAMED, _MOST_LINES = 6, 150


def charts(record: Record) -> Iterator[Chart]:
    if not (record.penalised and (path := record.penalised.path)):
        return
    chosen, penalties = record.penalised.penalty, [each.penalty for each in path]
    x = Scale.log("Penalty", penalties)
    if all(each.coefficients for each in path):
        scaled = np.array([each.coefficients for each in path]) * record.penalised.spreads
        sizes = np.abs(scaled).max(axis=0)
        order = [j for j in np.argsort(-sizes, kind="stable").tolist() if sizes[j] > 0]
        y = Scale.linear("Standardised coefficient", [0, scaled.min(), scaled.max()])
        chart = Chart("Coefficients along the path", x, y, "The rule is at the chosen penalty.")
        chart.note += f" The {_MOST_LINES} largest are drawn." * (len(order) > _MOST_LINES)
        for rank, j in reversed(list(enumerate(order[:_MOST_LINES]))):
            kind = f"tone{rank}" if rank < _NAMED else "faint"
            chart.line(penalties, scaled[:, j].tolist(), kind, record.design.names[j])
        chart.legend = [
            Label(f"tone{k}", record.design.names[j]) for k, j in enumerate(order[:_NAMED])
        ]
        chart.rule(x=chosen)
        yield chart
    name = str(record.penalised.criterion).upper()
    above = [None if each.criterion is None else 1 + each.criterion for each in path]
    chart = Chart(f"{name} along the path", x, Scale.log(f"1 + {name} above the best", above))
    chart.line(penalties, above)
    chart.rule(x=chosen)
    chart.dot(chosen, above[penalties.index(chosen)], title=f"{chosen:.4g}")
    yield chart
