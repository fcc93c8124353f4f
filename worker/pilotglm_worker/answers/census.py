"""Counts a frame's rows by outcome and level, and takes the moments of its numbers."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pilotglm_common import limits
from pilotglm_common.kernel import loops
from pilotglm_common.messages import ANY_OTHER
from pilotglm_common.model.census import (
    OUTCOMES,
    Cells,
    Census,
    Moments,
    check_all_cells,
    check_cells,
)
from pilotglm_common.model.distributions import weighted_sum
from pilotglm_common.model.factors import Coded, Level
from pilotglm_common.model.families import Family
from pilotglm_common.model.frame import NOT_VARIABLES, RESPONSE, WEIGHTS, Frame
from pilotglm_common.numerics.arrays import AnyArray, Floats, Indices
from pilotglm_worker.answers.candidates import rows_of

_JOINT_CELLS, _JOINT_AXES = 1 << 14, 12


class _Joint(NamedTuple):
    labels: list[str]
    counts: Indices  # with the outcome on its last axis


def expand_crossings(
    crossings: Iterable[tuple[str, ...]], others: Sequence[str]
) -> list[tuple[str, ...]]:
    """Put the columns that `.` stands for in its place."""
    found: dict[tuple[str, ...], None] = {}
    for crossing in crossings:
        named = [label for label in crossing if label != ANY_OTHER]
        wild = len(crossing) - len(named)
        limits.enforce(
            "interactions", len(found) + math.comb(len(others), wild), limits.COEFFICIENTS
        )
        for picked in itertools.combinations(others, wild):
            found[tuple(sorted({*named, *picked}))] = None
    return list(found)


class Strata:
    """A frame's rows, classified on demand by outcome and by any discrete variables."""

    def __init__(self, family: Family, frame: Frame) -> None:
        self.family, self.frame = family, frame
        self.outcome = _outcome(family, frame)
        self._discrete: dict[str, Coded] = {}
        self._compacted: dict[str, Coded] = {}

    def levels(self, labels: tuple[str, ...]) -> tuple[tuple[Level, ...], ...]:
        """Of each axis of these variables' cells, the outcome's last."""
        levels = (*(part.levels for part in self._axes(labels)), self.outcome.levels)
        check_cells(labels, [len(each) for each in levels])
        check_all_cells(math.prod(map(len, levels)))
        return levels

    def codes(self, labels: tuple[str, ...]) -> AnyArray:
        """Each row's cell among the `levels`, the outcome's apart."""
        first, *others = self._axes(labels)
        codes = first.stored
        for part in others:
            codes = codes * np.int32(len(part.levels)) + part.stored
        return codes

    def census(
        self, crossings: Sequence[tuple[str, ...]], left_out: Census, picks: Indices | None = None
    ) -> tuple[Census, Frame]:
        """Also the rows numbered in `picks`, or all, taken in passing."""
        frame = self.frame
        factors = {k: v for k, v in frame.stored.items() if isinstance(v, Coded)}
        numeric = frame.numeric
        rows = np.zeros(0, np.int64) if picks is None else picks
        moments, numbers = loops.moments([frame.stored_numbers(label) for label in numeric], rows)
        found = moments.tolist()
        binary = {label for label, row in zip(numeric, found, strict=True) if not row[4]}
        discrete = (binary | factors.keys()) - {*NOT_VARIABLES}
        keys = [(), *((label,) for label in frame.series if label in discrete)]
        for crossing in crossings:
            # The factors alone as well, in case a 0/1 column proves not to be one.
            keys += [tuple(x for x in crossing if x in among) for among in (factors, discrete)]
        cells, size = {}, 0
        joint = self._joint([label for label in frame.series if label in discrete])
        for key in dict.fromkeys(keys):
            cells[key] = self._count(key, joint)
            check_all_cells(size := size + cells[key].counts.size)
        weights, y = frame.optional(WEIGHTS), frame.stored[RESPONSE]
        response: dict[Level, float]
        if isinstance(y, Coded):
            by_level = (
                _table([y]) if weights is None else np.bincount(y.codes, weights, len(y.levels))
            )
            sums = by_level.astype(float).tolist()
            response = {x: s for x, s in zip(y.levels, sums, strict=True) if s}
        else:
            response = {1: _total(y, weights)}
        census = replace(
            left_out,
            rows=frame.rows,
            weight=frame.rows if weights is None else float(weights.sum()),
            moments={label: Moments(*row[:4]) for label, row in zip(numeric, found, strict=True)},
            cells=cells,
            response=response,
            numerals=frozenset(label for label, each in factors.items() if each.numerals),
        )
        return census, frame if picks is None else rows_of(frame, picks, numbers)

    def _joint(self, labels: list[str]) -> _Joint:
        """One table for as many of the variables as keep it small. Its margins are theirs."""
        taken, parts = list[str](), [self.outcome]
        for label in sorted(labels, key=lambda label: len(self._coded(label).levels))[:_JOINT_AXES]:
            more = [self._coded(label), *parts]
            most = limits.LISTED_LEVELS * len(self.outcome.levels)  # or `_axes` would compact them
            if math.prod(len(x.levels) for x in more) > min(most, _JOINT_CELLS, self.frame.rows):
                break
            taken.insert(0, label)
            parts = more
        return _Joint(taken, _table(parts))

    def _count(self, labels: tuple[str, ...], joint: _Joint) -> Cells:
        levels = self.levels(labels)
        if not set(labels) <= set(joint.labels):
            return Cells(levels, _table([*self._axes(labels), self.outcome])).compacted()
        counts = joint.counts
        for axis, label in enumerate(joint.labels):  # the slowest axis first, which is quickest
            counts = counts if label in labels else counts.sum(axis, keepdims=True)
        axes = [*map(joint.labels.index, labels), len(joint.labels)]
        return Cells(levels, np.einsum(counts, range(counts.ndim), axes)).compacted()

    def _axes(self, labels: tuple[str, ...]) -> list[Coded]:
        parts = [self._coded(label) for label in labels]
        most = limits.most_levels(labels[0]) if len(parts) == 1 else limits.LISTED_LEVELS
        if math.prod(len(part.levels) for part in parts) > most:
            for label in set(labels) - self._compacted.keys():
                self._compacted[label] = self._coded(label).compacted()
            return [self._compacted[label] for label in labels]
        return parts

    def _coded(self, label: str) -> Coded:
        values = self.frame.stored[label]
        if isinstance(values, Coded):
            return values
        if label not in self._discrete:
            self._discrete[label] = Coded((values != 0).view(np.int8), (0, 1))
        return self._discrete[label]


def _table(parts: Sequence[Coded]) -> Indices:
    if len(parts) == 1 and len(levels := parts[0].levels) <= len(OUTCOMES):  # faster than a tally
        return np.array([np.count_nonzero(parts[0].stored == k) for k in range(len(levels))])
    return loops.count_cells([x.stored for x in parts], [len(x.levels) for x in parts])


def _total(y: AnyArray, weights: Floats | None) -> float:
    if weights is None and y.itemsize < 4 and len(y) <= 1 << 23 - 8 * (y.itemsize - 1):
        return float(y.sum(dtype=np.int32))  # exact, and several times faster
    return weighted_sum(y.astype(np.float64, copy=False), weights)


def _outcome(family: Family, frame: Frame) -> Coded:
    y = frame.stored[RESPONSE]
    if isinstance(y, Coded):
        if len(y.levels) <= 2:
            return y
        used = np.count_nonzero(counts := _table([y]))
        return replace(y, levels=y.levels[:used]) if counts[:used].all() else y.compacted()
    edges = family.edges
    if not edges:
        return Coded(np.zeros(frame.rows, np.int8), OUTCOMES[1:2])
    classes = (y > 0).view(np.int8)
    if 1 in edges and y.dtype.kind == "f":
        classes += classes & (y < 1).view(np.int8)
    return Coded(classes, OUTCOMES)
