"""A Cox model's curves of survival: Kaplan and Meier's by group, and beside each the model's."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from pilotglm.display.formatting import p_value
from pilotglm.display.report.axes import Scale
from pilotglm.display.report.charts import Chart, Label
from pilotglm.display.short_names import ShortNames
from pilotglm.inference.summaries import Curve
from pilotglm.results.record import Record
from pilotglm.scoring.settings import held
from pilotglm_common.kernel.columns import strata_of
from pilotglm_common.kernel.stacked import layout_of, matrix_of
from pilotglm_common.model.factors import Coded
from pilotglm_common.model.frame import Frame, Series

_POINTS = 200


def charts(record: Record) -> Iterator[Chart]:
    short, tests = ShortNames(record.design), {x.hypothesis: x for x in record.log_rank}
    for label, own in itertools.groupby(record.kaplan_meier, lambda each: each.variable):
        name, curves = short.of(label) or "All rows", list(own)
        is_adjusted = len(record.design.terms) > 1 and label in {"", *record.design.variables}
        adjusted = list(_adjusted(record, label, curves)) if is_adjusted else []
        every = [*curves, *adjusted]
        x = Scale.linear(record.model.times[0].label, [t for each in every for t in each.times])
        y = Scale.linear("Survival", [1, *(s for each in every for s in each.survival)])
        chart = _drawn(Chart(f"{name}: Kaplan\N{EN DASH}Meier", x, y), curves)
        if label in tests:
            chart.note = f"Log-rank test: p {_equals(p_value(tests[label].p_value))}"
        yield chart
        if adjusted:
            yield _drawn(Chart(f"{name}: adjusted" if label else "A typical row", x, y), adjusted)


def _equals(text: str) -> str:
    return text.replace("<", "< ") if "<" in text else f"= {text}"


def _drawn(chart: Chart, curves: Sequence[Curve]) -> Chart:
    for k, (_, level, times, survival) in enumerate(curves):
        steps = np.repeat([1, *survival], 2)[1:-1]
        chart.line(np.repeat(times, 2).tolist(), steps.tolist(), f"tone{k}", level)
        chart.legend += [Label(f"tone{k}", level)] * bool(level)
    return chart


@np.errstate(all="ignore")
def _adjusted(record: Record, label: str, curves: Sequence[Curve]) -> Iterator[Curve]:
    design, count = record.design, len(curves)
    assert design.baseline is not None
    series: dict[str, Series] = {x: held(record, x, count) for x in design.variables}
    if label:
        places, levels = np.arange(count, dtype=np.int32), design.levels.get(label)
        series[label] = Coded(places, levels) if levels else places.astype(np.float64)
    frame, layout = Frame(count, series), layout_of(design)
    eta = matrix_of(layout, frame).times(layout.to_slots(record.centred_estimate))[0]
    for curve, stratum, own in zip(curves, strata_of(design, frame), eta, strict=True):
        steps = np.flatnonzero(design.baseline.strata == stratum)
        steps = steps[np.unique(np.linspace(0, len(steps) - 1, _POINTS).astype(int))[: len(steps)]]
        hazards = design.baseline.cumulative[steps] * np.exp(own - design.baseline.centre)
        times = design.baseline.times[steps]
        yield curve._replace(times=tuple(times.tolist()), survival=tuple(np.exp(-hazards).tolist()))
