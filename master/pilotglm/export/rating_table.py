"""A rating table: a base rate, and a relativity for each level, band or value.

Each figure is a difference of linear predictors from the base row, so the table is the same under
any contrasts. A row of several variables holds only what their own rows leave unexplained.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from pilotglm.display import formatting
from pilotglm.display.report.axes import Axis
from pilotglm.display.short_names import ShortNames
from pilotglm.refusals import require_glm
from pilotglm.results.record import Record
from pilotglm.scoring.settings import Settings, covariates_of
from pilotglm_common.errors import UsageError
from pilotglm_common.kernel.estimable import MOVED
from pilotglm_common.model.bases import Spline
from pilotglm_common.model.factors import Coded, level_name
from pilotglm_common.model.frame import Series
from pilotglm_common.numerics.arrays import Floats, Indices

_MOST_ROWS = 2_000_000
_VALUES, _WHOLE_VALUES = 120, 500  # at most, along a curve
_FAR_FROM_ZERO = 10  # standard deviations


class _Points(NamedTuple):
    """The values at which a variable is shown."""

    names: list[str]
    values: Series
    base: int
    is_slope: bool = False  # a plain number, whose second value is one more than its base


def rating_table(record: Record) -> pa.Table:
    """A cell that the fitted rows do not determine has no figure."""
    require_glm(record.model.family, "export")
    record = record.whole()
    design, short = record.design, ShortNames(record.design)
    labels = dict.fromkeys(x.label for term in design.terms for x in term.parts)
    points = {label: _points(record, label) for label in labels}
    base = Settings(record, {x: own.values[np.array([own.base])] for x, own in points.items()})
    vectors = [record.centred_estimate, *record.unidentified]
    constant = [span[0] for x, span in zip(design.terms, design.spans, strict=True) if not x.parts]
    found = [np.array([base.times(each) + each[constant].sum() for each in vectors])]
    terms = ["Base"]
    levels = [
        ", ".join(f"{_name(record, short, x)} = {own.names[own.base]}" for x, own in points.items())
    ]
    for group in _groups(record):
        axes = [points[label] for label in group]
        effects = _effects(record, points, group, vectors)
        shown = [_shown(each) for each in axes]
        effects = effects[np.ix_(range(len(vectors)), *map(list, shown))].reshape(len(vectors), -1)
        found.append(effects)
        terms += [":".join(_name(record, short, x) for x in group)] * effects.shape[1]
        levels += map(" : ".join, itertools.product(*(each.values() for each in shown)))
    effects, *moved = np.hstack(found)
    for each in moved:
        effects[np.abs(each) > MOVED] = np.nan
    columns = {"term": terms, "level": levels, "effect": pa.array(effects, from_pandas=True)}
    if record.model.family.link_name in formatting.RATIO_LINKS:
        columns["relativity"] = pa.array(np.exp(effects), from_pandas=True)
    return pa.table(columns)


def _name(record: Record, short: ShortNames, label: str) -> str:
    return record.design.bases[label].argument if label in record.design.bases else short.of(label)


def _groups(record: Record) -> Iterator[tuple[str, ...]]:
    """Each term's variables, after all the smaller sets of them."""
    found: dict[frozenset[str], tuple[str, ...]] = {}
    for term in record.design.terms:
        labels = [each.label for each in term.parts]
        for size in range(1, len(labels) + 1):
            for each in itertools.combinations(labels, size):
                found.setdefault(frozenset(each), each)
    return iter(found.values())


def _effects(
    record: Record, points: dict[str, _Points], group: Sequence[str], vectors: list[Floats]
) -> Floats:
    """For each vector, an array with an axis for each variable of the group."""
    shape = [len(points[label].names) for label in group]
    if math.prod(shape) > _MOST_ROWS:
        raise UsageError(f"A table of {':'.join(group)} would be too long. Use --as sql instead.")
    places: dict[str, Indices] = dict(
        zip(group, np.indices(shape).reshape(len(shape), -1), strict=True)
    )
    series = {
        label: own.values[places.get(label, np.full(math.prod(shape), own.base))]
        for label, own in points.items()
        if any({label, *group} <= term.variables for term in record.design.terms)
    }
    settings = Settings(record, {x: series[x] for x in group}, series)
    effects = np.array([settings.times(each).reshape(shape) for each in vectors])
    for axis, label in enumerate(group, 1):
        effects = effects - effects.take([points[label].base], axis)
    return effects


def _shown(points: _Points) -> dict[int, str]:
    if not points.is_slope:
        return dict(enumerate(points.names))
    return {1: "per unit" + f" above {points.names[0]}" * (points.names[0] != "0")}


def _points(record: Record, label: str) -> _Points:
    design, covariate = record.design, covariates_of(record).get(label)
    if levels := design.levels.get(label):
        names = [design.name_of(label, each) for each in levels]
        if label in design.random:  # its base is a level with no effect
            names, levels = ["(a new level)", *names], ("\0new", *map(level_name, levels))
        return _Points(names, Coded(np.arange(len(names), dtype=np.int32), levels), 0)
    _, mean, spread, low, high = covariate or (label, 0.0, 1.0, None, None)
    if label not in design.bases:
        base = float(round(mean)) if abs(mean) > _FAR_FROM_ZERO * spread else 0.0
        is_slope = not (covariate and covariate.is_binary)
        return _Points([f"{base:.15g}", "1"], base + np.arange(2.0), 0, is_slope)
    if isinstance(basis := design.bases[label], Spline):
        low, high = basis.knots[0], basis.knots[-1]
    elif low is None or high is None:
        low, high = mean - 3 * spread, mean + 3 * spread
    is_whole = high - low >= 10 and float(low).is_integer()
    most = min(_WHOLE_VALUES, int(high - low) + 1) if is_whole else _VALUES
    values = np.array(Axis(low, high).ticks(most))
    node = next(x.expression for x in record.model.variables if x.label == label)
    dates = formatting.as_dates(record.model, node, values.tolist())
    return _Points(
        dates or [f"{x:.12g}" for x in values], values, int(np.abs(values - mean).argmin())
    )
