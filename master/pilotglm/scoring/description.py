"""`describe` from end to end: one call to each shard, and the table that the sums give."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pilotglm.columns.agreement import one_type
from pilotglm.estimation.setup.shard_checks import check_distinct, placed_notices
from pilotglm.formula.specification import condition_of
from pilotglm.formula.summaries import Summaries
from pilotglm.options import DataSource, Security
from pilotglm.scoring.evaluation.bands import name_of
from pilotglm.scoring.evaluation.breakdowns import (
    UNKNOWN_SUMMARY,
    By,
    as_levels,
    by_level,
    explaining,
    parsed_by,
)
from pilotglm.transports.choice import for_one_scan
from pilotglm.transports.ledger import Ledger, OnProgress
from pilotglm_common.errors import DataError, UsageError
from pilotglm_common.evaluation.groups import OBSERVED, ROWS, VARIANCE, Breakdown, ByBin, ByLevel
from pilotglm_common.evaluation.tabulation import POOLED, Stratum, Tabulated, TabulationRequest
from pilotglm_common.message_text import counted, listed
from pilotglm_common.messages import Notice
from pilotglm_common.model.columns.types import ColumnType, Kind
from pilotglm_common.model.expressions import Column, Literal
from pilotglm_common.model.factors import Level
from pilotglm_common.model.families import choose_family
from pilotglm_common.model.model import Model, Variable
from pilotglm_common.numerics.arrays import AnyArray, Floats
from pilotglm_worker.reading.text.options import TextOptions

MISSING = "(missing)"
_QUARTILES = np.array([0.25, 0.5, 0.75])


class Line(NamedTuple):
    """A column, or one of its levels, in one group of rows. Dates and times count days."""

    column: str
    level: str | None
    group: str | None  # None for all rows
    rows: int  # those with a value, or with that level
    missing: int | None = None
    share: float | None = None  # of the rows with a value
    mean: float | None = None
    std_dev: float | None = None
    min: float | None = None
    q1: float | None = None
    median: float | None = None
    q3: float | None = None
    max: float | None = None
    std_difference: float | None = None  # on the line of all rows: the largest between two groups


class Described(NamedTuple):
    by: str | None
    rows: int
    rows_excluded: int
    groups: dict[str, int]
    lines: list[Line]
    types: dict[str, ColumnType]  # by label
    warnings: list[Notice]

    def to_dict(self) -> dict[str, Any]:
        return {
            "by": self.by,
            "rows": self.rows,
            "rows_excluded": self.rows_excluded,
            "groups": [{"name": name, "rows": rows} for name, rows in self.groups.items()],
            "lines": [each._asdict() for each in self.lines],
            "warnings": [each._asdict() for each in self.warnings],
        }


def describe(
    columns: Sequence[str],
    by: str | None,
    where: str | None,
    source: DataSource,
    reading: TextOptions,
    security: Security,
    on_progress: OnProgress | None = None,
) -> Described:
    if not all(isinstance(each, str) for each in (*columns, by or "", where or "")):
        raise UsageError("The columns, by and where are each given as text.")
    asked = {text: parsed_by(text, None, "column") for text in columns}
    grouping, ledger = parsed_by(by, None) if by else None, Ledger(on_progress)
    request = _request([each.variable for each in asked.values()], grouping, where)
    task = {"command": "describe", "columns": list(columns), "by": by, "where": where}
    with (
        for_one_scan(source, reading, security, ledger, task) as workers,
        explaining([*asked.values(), *filter(None, [grouping])]),
    ):
        names, found, replies = workers.names, Tabulated(), []
        for reply in workers.tabulate(dict.fromkeys(range(len(names)), request)):
            found += reply.tabulated
            replies.append((reply.types, reply.files, reply.notices))
    check_distinct(names, [files for _, files, _ in replies])
    total = Stratum()
    for each in found.strata.values():
        total = total.plus(each)
    if not total.rows:
        raise DataError(
            f"There is no row to describe{': --where leaves out all' * bool(found.excluded)}."
        )
    types = {
        column: one_type(
            column,
            [(at, x[0][column]) for at, x in zip(names, replies, strict=True) if column in x[0]],
        )[0]
        for column in dict.fromkeys(column for own, *_ in replies for column in own)
    }
    groups = {} if grouping is None else _in_order(found.strata, grouping, types, names)
    parsed = {label: asked.get(label) or By(Variable.of_column(label)) for label in total.columns}
    own_types = {k: own for k, x in parsed.items() if (own := _type_of(x, types)) is not None}
    lines = [
        line
        for label, each in parsed.items()
        for line in _compared(each, own_types.get(label), dict([(None, total), *groups.items()]))
    ]
    placed = zip(names, replies, strict=True)
    warnings = [x for at, (_, files, own) in placed for x in placed_notices(at, files, own)]
    warnings += [*_pooled(total, groups, found.crowded), *ledger.notices]
    sizes = {name: each.rows for name, each in groups.items()}
    return Described(
        by, total.rows, found.excluded, sizes, lines, own_types, list(dict.fromkeys(warnings))
    )


def _request(variables: list[Variable], by: By | None, where: str | None) -> TabulationRequest:
    condition = condition_of(where, summaries := Summaries()) if where else None
    if where and summaries.needed:
        raise UsageError(f"Bad --where: {UNKNOWN_SUMMARY}.")
    nothing = Variable("", Literal(0.0))
    model = Model(choose_family("gaussian"), nothing, tuple(variables), where=condition)
    return TabulationRequest(model, by and by.variable)


def _type_of(by: By, types: Mapping[str, ColumnType]) -> ColumnType | None:
    node = by.variable.expression
    return types.get(by.variable.label) or (
        types.get(node.name) if isinstance(node, Column) else None
    )


def _in_order(
    strata: Mapping[Level | None, Stratum],
    by: By,
    types: Mapping[str, ColumnType],
    shards: Sequence[str],
) -> dict[str, Stratum]:
    """Levels that are spelled alike are one, as in a fit. Shards stay in the order given."""
    levels = tuple(x for x in strata if x is not None and x != POOLED)
    by = by._replace(coding=by.coding._replace(order=by.coding.order or tuple(shards)))
    names, members = by_level(
        by, ByLevel("", levels, np.eye(len(levels) + 1)[:-1]), _type_of(by, types)
    )
    found = {}
    for name, own in zip(names, members, strict=True):
        found[str(name)] = Stratum()
        for k in np.flatnonzero(own):
            found[str(name)] = found[str(name)].plus(strata[levels[k]])
    return found | {
        name: strata[x] for x, name in ((POOLED, POOLED), (None, MISSING)) if x in strata
    }


def _compared(
    by: By, column: ColumnType | None, groups: Mapping[str | None, Stratum]
) -> list[Line]:
    """The column's lines. A shard that lacks the column counts as missing it."""
    label = by.variable.label
    empty, whole = Breakdown.empty(label, ()), groups[None].columns[label]
    levels = by_level(by, as_levels(whole, column), column)[0] if len(whole.levels.sums) else []
    found: dict[str | None, list[Line]] = {}
    for group, (rows, columns) in groups.items():
        own = columns.get(label, empty)
        count = int(
            own.bins.sums[:, ROWS].sum() + own.levels.sums[:, ROWS].sum() + own.pooled[ROWS]
        )
        first = Line(label, None, group, count, rows - count)
        found.setdefault(None, []).append(first if levels else _of_numbers(first, own))
        if levels:
            names, sums = by_level(by, as_levels(own, column), column)
            counts = {
                **dict(zip(names, sums[:, ROWS].tolist(), strict=True)),
                POOLED: own.pooled[ROWS],
            }
            for level in (*levels, *[POOLED] * bool(whole.pooled[ROWS])):
                size = int(counts.get(level, 0))
                line = Line(label, level, group, size, share=size / count if count else None)
                found.setdefault(level, []).append(line)
    return [
        line
        for overall, *rest in found.values()
        for line in (overall._replace(std_difference=_std_difference(rest)), *rest)
    ]


@np.errstate(all="ignore")
def _of_numbers(line: Line, found: Breakdown) -> Line:
    bins = found.bins
    if not len(bins.sums):
        return line
    counts, sums, squares = bins.sums[:, [ROWS, OBSERVED, VARIANCE]].T
    # A bin is narrow, so its own spread is slight; the bounds keep rounding out of it.
    means = np.clip(sums / counts, bins.lows, bins.highs)
    within = np.clip(
        np.nan_to_num(squares - sums * means), 0, counts * (bins.highs - bins.lows) ** 2 / 4
    )
    mean = float((means * counts).sum() / counts.sum()) if np.isfinite(sums).all() else math.nan
    spread = np.sqrt((within.sum() + counts @ (means - mean) ** 2) / (counts.sum() - 1))
    if found.pooled[ROWS] and (bins.lows == bins.highs).all():
        mean = spread = math.nan  # the rare values are withheld, and they are the far ones
    ends = bins.lows.min(), bins.highs.max()
    if found.pooled[ROWS] or (bins.shift is None and (bins.lows < bins.highs).any()):
        ends = math.nan, math.nan  # an owner's policy withholds them
    figures = (mean, spread, ends[0], *_quartiles(bins, means), ends[1])
    names = ("mean", "std_dev", "min", "q1", "median", "q3", "max")
    known = (float(x) if abs(x) < np.finfo(float).max else None for x in figures)
    return line._replace(**dict(zip(names, known, strict=True)))  # type: ignore[arg-type]


def _quartiles(bins: ByBin, means: Floats) -> Floats:
    """R's type 7, with a bin's values taken as evenly spaced. Several sites' bins may overlap."""
    lows = np.where(np.isfinite(bins.lows), bins.lows, 2 * means - bins.highs)
    highs = np.where(np.isfinite(bins.highs), bins.highs, 2 * means - bins.lows)
    counts = bins.sums[:, ROWS]
    ranks = _QUARTILES * (counts.sum() - 1)
    wanted = np.array([np.floor(ranks), np.ceil(ranks)])[..., None]
    low, high = (
        np.full(wanted.shape, _ranked(x.view(np.int64))) for x in (lows.min(), highs.max())
    )
    steps = np.where(highs > lows, (highs - lows) / np.maximum(counts - 1, 1), np.inf)
    while (low < high).any():  # bisect the doubles for the least with more than so many up to it
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        x = _ranked(middle).view(np.float64)
        within = np.where(x >= lows, np.floor(np.nan_to_num((x - lows) / steps) + 1), 0)
        below = np.where(x >= highs, counts, np.minimum(within, counts))
        is_above = below.sum(axis=-1, keepdims=True) > wanted
        low, high = np.where(is_above, low, middle + (low < high)), np.where(is_above, middle, high)
    first, second = _ranked(high).view(np.float64)[..., 0] + 0.0
    return np.asarray(first + (ranks % 1) * (second - first))


def _ranked(bits: AnyArray) -> AnyArray:
    """Between a double's bits and a whole number that has the same order, either way."""
    return np.asarray(bits ^ (bits >> 63) & (2**63 - 1))


def _std_difference(lines: Sequence[Line]) -> float | None:
    """A difference of two means or shares, over the root of the mean of their two variances."""
    moments = []
    for each in (x for x in lines if x.group not in (POOLED, MISSING) and x.level != POOLED):
        if each.share is not None:
            moments.append((each.share, each.share * (1 - each.share)))
        elif each.mean is not None and each.std_dev is not None:
            moments.append((each.mean, each.std_dev**2))
    gaps = [
        (abs(a - b), math.sqrt((v + w) / 2))
        for (a, v), (b, w) in itertools.combinations(moments, 2)
    ]
    if not gaps or any(gap and not spread for gap, spread in gaps):
        return None
    return float(max(gap and gap / spread for gap, spread in gaps))


def _pooled(
    total: Stratum, groups: Mapping[str, Stratum], crowded: frozenset[str]
) -> Iterator[Notice]:
    counts = {k: int(x.pooled[ROWS]) for k, x in total.columns.items() if k not in crowded}
    if hidden := [f"{label} ({counted(count, 'row')})" for label, count in counts.items() if count]:
        yield Notice(
            "joined-cells",
            f"A site's --min-cell withholds some values of {listed(hidden, 8)}. They count as "
            "present, but are in no level or quantile, and a mean that they would shift is NA.",
        )
    if POOLED in groups:
        rows = counted(groups[POOLED].rows, "row")
        yield Notice("joined-cells", f"A site's --min-cell pooled its small groups, of {rows}.")


def shown_as(value: float, column: ColumnType | None) -> str | None:
    """A date, a time or a duration as text; or None for a plain number."""
    is_time = column is not None and column.kind in (Kind.DATE, Kind.CLOCK, Kind.DURATION)
    return name_of(value, column) if is_time else None
