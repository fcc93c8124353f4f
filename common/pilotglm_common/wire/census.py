"""A census on the wire. What the master will rely on is checked as it is read."""

import math
from collections.abc import Iterable

import numpy as np

from pilotglm_common import limits
from pilotglm_common.messages import FileRows, PilotRequest
from pilotglm_common.model.census import (
    OUTCOMES,
    Cells,
    Census,
    Moments,
    check_all_cells,
    check_cells,
)
from pilotglm_common.model.cluster_keys import COUNTED
from pilotglm_common.model.event_times import EventTimes
from pilotglm_common.model.factors import Level
from pilotglm_common.model.frame import NOT_VARIABLES, RESPONSE
from pilotglm_common.model.summaries import (
    MOST_BINS,
    Bins,
    Needed,
    Rule,
    Summary,
    from_moments,
    moments_of,
)
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.wire import fields
from pilotglm_common.wire.fields import require
from pilotglm_common.wire.generated import pilotglm_pb2 as pb
from pilotglm_common.wire.risk_sets import ascending

_MOST_ROWS = 1 << 53


def encode_census(census: Census, with_extremes: bool = True) -> pb.PilotSummary:
    kind, shown = pb.PilotSummary, Moments._fields[: 4 if with_extremes else 2]
    return kind(
        rows=census.rows,
        dropped=census.dropped,
        zero_weight=census.zero_weight,
        weight=census.weight,
        constant=census.constant,
        missing=[kind.Count(key=key, rows=rows) for key, rows in census.missing.items()],
        faults=[kind.Count(key=key, rows=rows) for key, rows in census.faults.items()],
        moments=[
            kind.Moments(label=k, **dict(zip(shown, each, strict=False)))
            for k, each in census.moments.items()
        ],
        cells=[
            kind.Cells(
                labels=labels,
                axes=[fields.encode_levels(levels) for levels in cells.levels],
                counts=cells.counts.astype("<i8").tobytes(),
            )
            for labels, cells in census.cells.items()
        ],
        response=[
            kind.ResponseSum(level=fields.encode_level(level), sum=total)
            for level, total in census.response.items()
        ],
        from_paths=sorted(census.numerals),
        excluded=census.excluded,
        summaries=[
            kind.Summary(
                label=label,
                rows=each.rows,
                low=each.low,
                high=each.high,
                rule=fields.encode_floats(np.array(each.rule)),
                shift=each.bins.shift,
                bins=fields.encode_floats(np.array(each.bins[1:])),
            )
            if with_extremes
            else kind.Summary(
                label=label, rows=each.rows, moments=fields.encode_floats(moments_of(each))
            )
            for label, each in census.summaries.items()
        ],
        clusters=map(fields.encode_floats, census.clusters),
        written=encode_written(census),
        event_times=fields.encode_floats(census.event_times.values),
    )


def encode_written(census: Census) -> list[pb.PilotSummary.Written]:
    return [pb.PilotSummary.Written(key=k, values=sorted(x)) for k, x in census.written.items()]


def decode_written(messages: Iterable[pb.PilotSummary.Written]) -> dict[str, frozenset[str]]:
    return {each.key: frozenset(each.values) for each in messages}


def encode_file_rows(files: Iterable[FileRows]) -> list[pb.PilotSummary.FileRows]:
    return [pb.PilotSummary.FileRows(**each._asdict()) for each in files]


def decode_file_rows(messages: Iterable[pb.PilotSummary.FileRows]) -> tuple[FileRows, ...]:
    return tuple(FileRows(*(getattr(x, name) for name in FileRows._fields)) for x in messages)


def levels_of(census: Census, label: str) -> tuple[Level, ...]:
    return census.cells[() if label == RESPONSE else (label,)].levels[0]


def decode_census(summary: pb.PilotSummary, labels: set[str], request: PilotRequest) -> Census:
    needed = {each.label: each for each in request.summaries}
    require(
        max(summary.rows, summary.dropped, summary.zero_weight, summary.excluded) < _MOST_ROWS,
        "row count",
    )
    check_all_cells(sum(len(each.counts) for each in summary.cells) // 8)
    census = Census(
        summary.rows,
        summary.dropped,
        summary.zero_weight,
        summary.excluded,
        summary.weight,
        summary.constant,
        missing={each.key: each.rows for each in summary.missing},
        faults={each.key: each.rows for each in summary.faults},
        moments={
            m.label: Moments(m.mean, m.squares, m.low, m.high)
            if request.outline is None
            else Moments.without_extremes(m.mean, m.squares, max(summary.rows, 1))
            for m in summary.moments
        },
        cells={tuple(each.labels): _decode_cells(each, summary.rows) for each in summary.cells},
        response={fields.decode_level(each.level): each.sum for each in summary.response},
        numerals=frozenset(summary.from_paths),
        summaries={x.label: _decode_summary(x, needed.get(x.label)) for x in summary.summaries},
        clusters=tuple(_table(each, 1, COUNTED + 1, "keys")[0] for each in summary.clusters),
        written=decode_written(summary.written),
        event_times=EventTimes(
            request.sampling.event_times, ascending(summary.event_times, "times")
        ),
    )
    groupings = max(2 * len(request.model.clusters) - 1, 0) * bool(census.rows)
    require(len(census.clusters) == groupings and all(map(len, census.clusters)), "clusters")
    require(len(census.event_times.values) <= 2 * census.event_times.most, "times")
    require(not census.rows or census.summaries.keys() == needed.keys(), "summaries")
    if not census.rows:
        require(not (census.moments or census.cells or census.numerals), "empty census")
        return census
    coded = labels - census.moments.keys()
    require(census.weight > 0 and census.moments.keys() <= labels and () in census.cells, "census")
    require(census.numerals <= coded and coded.isdisjoint(NOT_VARIABLES[1:]), "factors")
    require(all((label,) in census.cells for label in coded - {RESPONSE}), "factors")
    family = request.model.family
    require(family.takes_levels or RESPONSE not in coded, "response")
    require(family.is_glm or not family.takes_levels or RESPONSE in coded, "response")
    for each in census.moments.values():
        require(-math.inf < each.low <= each.high < math.inf and not each.squares < 0, "moments")
    outcomes = set(census.cells[()].levels[0])
    require(RESPONSE in coded or outcomes <= set(OUTCOMES), "outcomes")
    for key, cells in census.cells.items():
        require(set(key) <= labels - {RESPONSE} and set(cells.levels[-1]) == outcomes, "cells")
        for label, levels in zip(key, cells.levels, strict=False):
            require(
                set(levels) <= set(levels_of(census, label) if label in coded else (0, 1)), "cells"
            )
    return census


def _decode_cells(message: pb.PilotSummary.Cells, rows: int) -> Cells:
    require(len(message.axes) == len(message.labels) + 1 <= limits.INTERACTION_ORDER + 1, "axes")
    levels = tuple(fields.decode_levels(axis) for axis in message.axes)
    shape = [len(each) for each in levels]
    check_cells(tuple(message.labels), shape)
    require(len(message.counts) == 8 * math.prod(shape), "length of counts")
    counts = np.frombuffer(message.counts, "<i8").astype(np.int64).reshape(shape)
    require(counts.min() >= 0 and counts.sum(dtype=np.float64) == rows, "counts")
    return Cells(levels, counts)


def _decode_summary(message: pb.PilotSummary.Summary, needed: Needed | None) -> Summary:
    require(
        needed and message.rows and -math.inf < message.low <= message.high < math.inf, "summary"
    )
    assert needed is not None
    if message.moments:
        moments = _table(message.moments, 2, needed.degree, "moments")
        require(not needed.quantiles and np.abs(moments).max() < 1e150, "moments")
        return from_moments(needed, message.rows, moments)
    rule = Rule(*_table(message.rule, 2, needed.degree + 1, "rule"))
    bins = Bins(message.shift, *_table(message.bins, 3, MOST_BINS, "bins"))
    require(not needed.degree or (rule.weights.sum() > 0 and np.min(rule) >= 0), "rule")
    require(not needed.quantiles or (bins.counts.sum() == message.rows and bins.shift < 64), "bins")
    return Summary(needed, message.rows, message.low, message.high, rule, bins)


def _table(data: bytes, rows: int, most: int, what: str) -> Floats:
    length = min(len(data) // (8 * rows), most)
    return fields.decode_floats(data, rows * length, what).reshape(rows, length)
