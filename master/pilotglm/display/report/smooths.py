"""A chart of each smooth term: its curve with a band, or for a tensor product its surface."""

import itertools
from collections.abc import Iterator

import numpy as np

from pilotglm.display import formatting
from pilotglm.display.report.axes import Axis, Scale
from pilotglm.display.report.charts import Chart, Label
from pilotglm.display.report.terms import MOST_CHARTS, along, extent
from pilotglm.formula.smooths import SmoothTerm, smooths_of
from pilotglm.results.record import Record, critical_value
from pilotglm.scoring.curves import Number, argument_of
from pilotglm.scoring.settings import covariates_of
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.low_rank import covariance_among, dense

_POINTS, _CELLS, _SHADES = 201, 48, 7


def charts(record: Record) -> Iterator[Chart]:
    pairs = zip(smooths_of(record.design), record.smooths, strict=True)
    for smooth, figures in itertools.islice(pairs, MOST_CHARTS):
        draw = _curve if len(smooth.margins) == 1 else _surface
        yield draw(record, smooth, f"{smooth.name}, edf {figures.edf:.1f}")


def _axis(record: Record, smooth: SmoothTerm, k: int, points: int) -> tuple[Scale, Floats, Floats]:
    """A margin's scale, with some of its values on that scale and as its basis takes them."""
    label, basis = list(smooth.margins.items())[k]
    (variable,) = (each for each in record.model.variables if each.label == label)
    values = np.linspace(basis.knots[0], basis.knots[-1], points)
    if points == _POINTS:  # and closer where the knots are
        values = np.union1d(values, smooth.grid(points // 2)[0])
    number = Number(covariates_of(record)[label], argument_of(variable), {}, {})
    return *along(record, number, values)[:2], values


def _meaning(record: Record, smooth: SmoothTerm) -> tuple[str, bool]:
    """What the term's values are called, and whether they are shown as ratios."""
    family = record.model.family
    if smooth.by_number:
        return f"Slope of {smooth.by_number}", False
    if family.link_name in formatting.RATIO_LINKS and (family.is_glm or family.has_risk_sets):
        return formatting.ratio_name(family), True
    return "Linear predictor", False


def _curve(record: Record, smooth: SmoothTerm, title: str) -> Chart:
    x, places, values = _axis(record, smooth, 0, _POINTS)
    rows, covariance = smooth.at([values]), covariance_among(record.covariance, smooth.columns)
    middle = rows @ record.centred_estimate[smooth.columns]
    half = np.sqrt(np.abs(np.sum(rows @ dense(covariance) * rows, axis=1)))
    lines = middle + np.outer([-1, 0, 1], half * critical_value(0.95, record.t_freedom))
    (name, is_ratio), ends = _meaning(record, smooth), extent(lines[None])
    if is_ratio:
        lines, ends = np.exp(lines.clip(-700, 700)), np.exp(np.clip(ends, -700, 700)).tolist()
    chart = Chart(title, x, (Scale.log if is_ratio else Scale.linear)(name, ends))
    low, middle, high = lines.tolist()
    chart.band(places.tolist(), low, high)
    chart.line(places.tolist(), middle)
    chart.rule(y=float(is_ratio))
    return chart


def _surface(record: Record, smooth: SmoothTerm, title: str) -> Chart:
    """Each run of cells of one shade is a rectangle. A third margin is held at its mean."""
    (x, xs, across), (y, ys, up) = (_axis(record, smooth, k, _CELLS + 1) for k in range(2))
    middles = [each.ravel() for each in np.meshgrid(*((v[1:] + v[:-1]) / 2 for v in (across, up)))]
    held = [covariates_of(record)[label] for label in list(smooth.margins)[2:]]
    rows = smooth.at([*middles, *(np.full(_CELLS**2, each.mean) for each in held)])
    values, (name, is_ratio) = (
        rows @ record.centred_estimate[smooth.columns],
        _meaning(record, smooth),
    )
    axis = Axis.covering(np.quantile(values, [0.01, 0.99]).tolist())
    cuts = np.linspace(axis.low, axis.high, _SHADES + 1)[1:-1]
    chart = Chart(title, x, y, " ".join(f"With {each.name} = {each.mean:.4g}." for each in held))
    for j, line in enumerate(np.searchsorted(cuts, values).reshape(_CELLS, _CELLS).tolist()):
        for shade, run in itertools.groupby(range(_CELLS), line.__getitem__):
            first, *rest = run
            ends = xs[[first, first + len(rest) + 1]].tolist()
            chart.band(ends, [ys[j]] * 2, [ys[j + 1]] * 2, f"shade shade{shade}")
    texts = [
        formatting.number(each, 3) for each in (np.exp(cuts.clip(-700, 700)) if is_ratio else cuts)
    ]
    texts = [f"{name}: under {texts[0]}", *(f"from {each}" for each in texts)]
    chart.legend = [Label(f"shade shade{k}", text) for k, text in enumerate(texts)]
    return chart
