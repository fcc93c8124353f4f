"""What round 1 learns about every row. A census of blocks, shards or partitions merges alike."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np

from pilotglm_common import limits
from pilotglm_common.errors import DataError
from pilotglm_common.model.cluster_keys import lowest
from pilotglm_common.model.event_times import EventTimes
from pilotglm_common.model.factors import Level, extended, picked, positions
from pilotglm_common.model.frame import FREQUENCIES, NOT_VARIABLES, RESPONSE
from pilotglm_common.model.summaries import Summary, merged
from pilotglm_common.numerics.arrays import Floats, Indices

# Outcome classes of a numeric response. A text response's classes are its own two levels.
ZERO, POSITIVE, MIXED = OUTCOMES = (0, 1, 2)  # MIXED: a binomial proportion inside (0, 1)

MOST_WRITTEN = 100_000  # values kept for each key of `Census.written`

_Key = TypeVar("_Key")


class Moments(NamedTuple):
    mean: float
    squares: float  # sum of squared deviations from the mean
    low: float
    high: float

    @classmethod
    def without_extremes(cls, mean: float, squares: float, rows: int) -> "Moments":
        """A deviation either way stands for them, and is none only if the values are constant."""
        spread = math.sqrt(squares / rows) if 0 <= squares < math.inf else 0.0
        return cls(mean, squares, mean - spread, mean + spread)


@dataclass(frozen=True, eq=False)
class Cells:
    """Rows counted by the levels of some variables, and on the last axis by outcome class."""

    levels: tuple[tuple[Level, ...], ...]
    counts: Indices

    def at(self, levels: Sequence[tuple[Level, ...]]) -> Indices:
        """The counts laid out on other levels, with zero for those not seen."""
        counts = self.counts
        for axis, (own, wanted) in enumerate(zip(self.levels, levels, strict=True)):
            if own != wanted:
                where = positions(wanted, own)
                seen = (where >= 0).reshape(-1, *(1,) * (counts.ndim - axis - 1))
                counts = counts.take(where, axis) * seen
        return counts

    def compacted(self) -> "Cells":
        """Without the levels that no row has."""
        levels, counts, axes = [*self.levels], self.counts, range(self.counts.ndim)
        for axis in axes:
            used = np.flatnonzero(counts.any(tuple(a for a in axes if a != axis)))
            if len(used) < len(levels[axis]):
                levels[axis], counts = picked(levels[axis], used), counts.take(used, axis)
        return self if counts is self.counts else Cells(tuple(levels), counts)


@dataclass(frozen=True, eq=False)
class Census:
    rows: int = 0  # used in the fit
    dropped: int = 0  # for a missing value
    zero_weight: int = 0
    excluded: int = 0  # by the model's `where`
    weight: float = 0.0  # sum of the prior weights
    constant: float = 0.0  # see `Distribution.constant`
    missing: Mapping[str, int] = field(default_factory=dict)  # rows, by column
    # Rows that make the fit impossible, by a message with "{rows}" where their count goes.
    faults: Mapping[str, int] = field(default_factory=dict)
    moments: Mapping[str, Moments] = field(default_factory=dict)  # of each numeric series
    # Keyed by variable labels: () for the outcome alone, each factor, each column that is
    # always 0 or 1, and each interaction of those.
    cells: Mapping[tuple[str, ...], Cells] = field(default_factory=dict)
    # The weighted sum of the response: by level for text, else under the key 1.
    response: Mapping[Level, float] = field(default_factory=dict)
    numerals: frozenset[str] = frozenset()  # variables whose levels are `Coded.numerals`
    # Of bases' arguments, by label. As in R, rows that are left out count too.
    summaries: Mapping[str, Summary] = field(default_factory=dict)
    clusters: tuple[Floats, ...] = ()  # the lowest keys of each grouping; none without rows
    # Values as they are written: by cluster label, the clusters' names; and by column, those that
    # are like some text that it is compared with. A key is absent where none was looked for.
    written: Mapping[str, frozenset[str]] = field(default_factory=dict)
    event_times: EventTimes = field(default_factory=EventTimes)  # for a Cox model

    @property
    def observations(self) -> int:
        """The statistician's n, in which a row counts as often as its frequency says."""
        own = self.moments.get(FREQUENCIES)
        return self.rows if own is None else round(own.mean * self.rows)

    @property
    def seen(self) -> int:
        return self.rows + self.dropped + self.zero_weight + self.excluded

    @property
    def is_finite(self) -> bool:
        """Whether no total overflowed."""
        return math.isfinite(self.weight + sum(each.squares for each in self.moments.values()))

    def response_total(self, event: Level | None) -> float:
        """Weighted. Of a text response, the rows of that level count."""
        return self.response.get(1 if event is None else event, 0.0)

    @property
    def numerics(self) -> int:
        """How many of the model's variables are numbers."""
        return len(self.moments.keys() - {*NOT_VARIABLES})

    def levels(self, label: str) -> tuple[Level, ...] | None:
        """A factor's levels; None for a numeric variable."""
        key = () if label == RESPONSE else (label,)
        return None if label in self.moments else self.cells[key].levels[0]


def merge(a: Census, b: Census) -> Census:
    """The census of both sets of rows, whose variables must be of the same kinds."""
    moments, cells = (a.moments, a.cells) if a.rows else (b.moments, b.cells)
    if a.rows and b.rows:
        moments = {k: _pooled(a.rows, m, b.rows, b.moments[k]) for k, m in a.moments.items()}
        # A column that is 0/1 on one side only is not 0/1.
        cells = {k: _added(k, c, b.cells[k]) for k, c in a.cells.items() if k in b.cells}
        check_all_cells(sum(each.counts.size for each in cells.values()))
    return Census(
        rows=a.rows + b.rows,
        dropped=a.dropped + b.dropped,
        zero_weight=a.zero_weight + b.zero_weight,
        excluded=a.excluded + b.excluded,
        weight=a.weight + b.weight,
        constant=a.constant + b.constant,
        missing=_tallied(a.missing, b.missing),
        faults=_tallied(a.faults, b.faults),
        moments=moments,
        cells=cells,
        response={
            k: a.response.get(k, 0) + b.response.get(k, 0) for k in {**a.response, **b.response}
        },
        numerals=a.numerals | b.numerals,
        summaries={
            **b.summaries,
            **{
                k: merged(x, b.summaries[k]) if k in b.summaries else x
                for k, x in a.summaries.items()
            },
        },
        clusters=tuple(map(lowest, a.clusters, b.clusters)) or a.clusters or b.clusters,
        written={**b.written, **{k: _joined(x, b.written.get(k)) for k, x in a.written.items()}},
        event_times=a.event_times.merged(b.event_times),
    )


def _joined(a: frozenset[str], b: frozenset[str] | None) -> frozenset[str]:
    if not b or len(a) >= MOST_WRITTEN or not (new := b - a):
        return a
    return a.union(sorted(new)[: MOST_WRITTEN - len(a)])


def check_cells(labels: tuple[str, ...], sizes: Sequence[int]) -> None:
    """Refuse a table that no model could use, before it is allocated."""
    *of_factors, outcomes = sizes
    if outcomes > limits.LISTED_LEVELS:
        raise DataError(
            "The response has thousands of values. A binomial response has two, and a multinomial "
            f"or ordinal one at most {limits.OUTCOMES}."
        )
    if len(labels) == 1 and of_factors[0] > (most := limits.most_levels(labels[0])):
        raise DataError(
            f"The factor {labels[0]!r} has more than {most:,} levels, the limit. "
            "If it is an id, leave it out of the formula; otherwise group its levels."
        )
    if len(labels) > 1 and math.prod(of_factors) > limits.CELLS:
        raise DataError(
            f"The interaction {':'.join(labels)!r} has more than {limits.CELLS:,} cells, "
            "the limit. Drop it, or group its factors' levels."
        )


def check_all_cells(count: int) -> None:
    limits.enforce("cells in the model's factors and interactions", count, limits.ALL_CELLS)


def _pooled(n: int, a: Moments, m: int, b: Moments) -> Moments:
    """Chan's update, which never subtracts two large sums of squares."""
    gap = b.mean - a.mean
    squares = a.squares + b.squares + gap * gap * (n * m / (n + m))
    return Moments(a.mean + gap * (m / (n + m)), squares, min(a.low, b.low), max(a.high, b.high))


def _added(labels: tuple[str, ...], a: Cells, b: Cells) -> Cells:
    if a.levels == b.levels:
        return Cells(a.levels, a.counts + b.counts)
    levels, places = zip(*map(extended, a.levels, b.levels), strict=True)
    check_cells(labels, sizes := [len(each) for each in levels])
    counts = np.zeros(sizes, np.int64)
    counts[tuple(map(slice, a.counts.shape))] = a.counts
    counts[np.ix_(*places)] += b.counts
    return Cells(levels, counts)


def _tallied(a: Mapping[_Key, int], b: Mapping[_Key, int]) -> Mapping[_Key, int]:
    return dict(Counter(a) + Counter(b)) if a and b else a or b
