"""Charts for a model of several predictors: what it predicts as one number or factor varies."""

from collections.abc import Iterator, Mapping

import numpy as np

from pilotglm.display.formatting import number
from pilotglm.display.report.axes import Scale
from pilotglm.display.report.charts import Chart, Label
from pilotglm.display.report.terms import MOST_CHARTS, MOST_LEVELS, Charts, along
from pilotglm.display.short_names import ShortNames
from pilotglm.results.record import Record
from pilotglm.scoring.curves import grid_of, levels_of, numbers_of
from pilotglm.scoring.settings import held
from pilotglm_common.kernel.stacked import layout_of, matrix_of
from pilotglm_common.model.factors import Coded
from pilotglm_common.model.frame import Frame, Series
from pilotglm_common.model.likelihoods.likelihood import Asked, Likelihood
from pilotglm_common.numerics.arrays import Floats

_TONES = 6
_QUARTILES = {"First quartile": 0.25, "Median": 0.5, "Third quartile": 0.75}
_Panels = dict[str, dict[str, Floats]]  # the lines of each chart, by what its axis shows


def charts(record: Record) -> Charts:
    design, short, numbers = record.design, ShortNames(record.design), numbers_of(record)
    drawn, count = list(_survival(record)) if record.model.times else [], 0
    for each in numbers[:MOST_CHARTS]:
        grid, values = grid_of(record, each)
        if len(grid) > 2:
            x, points, _ = along(record, each, grid[1:])
            panels = _panels(record, {label: own[1:] for label, own in values.items()})
            drawn, count = [*drawn, *_drawn(x.name, x, points, panels, True)], count + 1
    factors = [x for x in sorted(design.variables) if levels_of(record, x)]
    for label in [x for x in factors if len(levels_of(record, x)) <= MOST_LEVELS][:MOST_CHARTS]:
        places = np.arange(len(levels := levels_of(record, label)), dtype=np.float64)
        own: Series = Coded(places.astype(np.int32), levels) if label in design.levels else places
        x = Scale.of_names("", [design.name_of(label, each) for each in levels])
        panels = _panels(record, {label: own})
        drawn, count = [*drawn, *_drawn(short.of(label), x, places, panels, False)], count + 1
    return Charts(drawn, len(numbers) + len(factors) - count)


@np.errstate(all="ignore")
def _predicted(record: Record, moving: Mapping[str, Series], asked: Asked) -> list[Floats]:
    design, family, rows = (
        record.design,
        record.model.family,
        max(map(len, moving.values()), default=1),
    )
    assert isinstance(family, Likelihood)
    frame = Frame(rows, {**{x: held(record, x, rows) for x in design.variables}, **moving})
    eta = matrix_of(layout := layout_of(design), frame).times(
        layout.to_slots(record.centred_estimate)
    )
    return list(family.predictions(eta, design.outcome_names, asked).values())


def _panels(record: Record, moving: Mapping[str, Series]) -> _Panels:
    kind = record.model.family.response_kind
    first, *rest = _predicted(record, moving, Asked((), tuple(_QUARTILES.values())))
    if kind == "counts":
        return {"Mean count": {"": first}, "Chance of zero": {"": rest[0]}}
    if kind == "times":
        return {record.model.times[0].label: dict(zip(_QUARTILES, rest, strict=True))}
    likeliest = np.sort(np.argsort([-each.max() for each in rest])[:_TONES])
    names = record.design.outcome_names
    title = f"Chance of {'the likeliest outcomes' if rest[_TONES:] else 'each outcome'}"
    return {title: {names[k]: rest[k] for k in likeliest}}


def _drawn(
    title: str, x: Scale, points: Floats, panels: _Panels, is_curve: bool
) -> Iterator[Chart]:
    for name, lines in panels.items():
        values = np.concatenate([np.zeros(1), *lines.values()])
        chart = Chart(title, x, Scale.linear(name, values[np.isfinite(values)].tolist()))
        for k, (label, line) in enumerate(lines.items()):
            if is_curve:
                chart.line(points.tolist(), line.tolist(), f"tone{k}")
            for at, value in () if is_curve else zip(points.tolist(), line.tolist(), strict=True):
                chart.dot(at, value, f"tone{k}", f"{label} {number(value, 4)}".strip())
            chart.legend += [Label(f"tone{k}", label)] * bool(label)
        yield chart


def _survival(record: Record) -> Iterator[Chart]:
    """Of a row with every variable at its usual value."""
    shares = np.linspace(0.005, 0.975, 98)
    times = np.ravel(_predicted(record, {}, Asked((), tuple(shares.tolist())))[1:])
    if np.isfinite(times).all():
        x = Scale.linear(record.model.times[0].label, times.tolist())
        yield from _drawn(
            "A typical row", x, times, {"Chance of a greater value": {"": 1 - shares}}, True
        )
