"""Counts a frame's rows by outcome and level, and takes the moments of its numbers."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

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
from pilotglm_common.model.frame import OFFSET, RESPONSE, WEIGHTS, Frame
from pilotglm_common.numerics.arrays import Codes, Indices
from pilotglm_worker.answers.candidates import rows_of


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

    def codes(self, labels: tuple[str, ...]) -> Codes:
        """Each row's cell among the `levels`, the outcome's apart."""
        parts = self._axes(labels)
        codes = parts[0].codes if parts else np.zeros(self.frame.rows, np.int32)
        for part in parts[1:]:
            codes = codes * np.int32(len(part.levels)) + part.codes
        return codes

    def census(
        self, crossings: Sequence[tuple[str, ...]], left_out: Census, picks: Indices | None = None
    ) -> tuple[Census, Frame]:
        """Also the rows numbered in `picks`, or all, taken in passing."""
        frame = self.frame
        factors = {k: v for k, v in frame.series.items() if isinstance(v, Coded)}
        numeric = frame.numeric
        rows = np.zeros(0, np.int64) if picks is None else picks
        moments, numbers = loops.moments([frame.numbers(label) for label in numeric], rows)
        found = moments.tolist()
        binary = {label for label, row in zip(numeric, found, strict=True) if not row[4]}
        discrete = (binary | factors.keys()) - {RESPONSE, OFFSET, WEIGHTS}
        keys = [(), *((label,) for label in frame.series if label in discrete)]
        for crossing in crossings:
            # The factors alone as well, in case a 0/1 column proves not to be one.
            keys += [tuple(x for x in crossing if x in among) for among in (factors, discrete)]
        cells, size = {}, 0
        for key in dict.fromkeys(keys):
            cells[key] = self._count(key)
            check_all_cells(size := size + cells[key].counts.size)
        weights, y = frame.optional(WEIGHTS), frame.series[RESPONSE]
        response: dict[Level, float]
        if isinstance(y, Coded):
            sums = np.bincount(y.codes, weights, len(y.levels)).tolist()
            response = {x: s for x, s in zip(y.levels, sums, strict=True) if s}
        else:
            response = {1: weighted_sum(y, weights)}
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

    def _count(self, labels: tuple[str, ...]) -> Cells:
        levels, outcome = self.levels(labels), self.outcome.codes
        shape = [len(each) for each in levels]
        if labels or shape[-1] > len(OUTCOMES):
            flat = math.prod(shape[:-1]), shape[-1]
            counts = loops.count_pairs(self.codes(labels), outcome, flat)
        else:  # faster than tallying, where most rows would wait on the one before
            counts = np.array([np.count_nonzero(outcome == k) for k in range(shape[-1])], np.int64)
        return Cells(levels, counts.reshape(shape)).compacted()

    def _axes(self, labels: tuple[str, ...]) -> list[Coded]:
        parts = [self._coded(label) for label in labels]
        most = limits.LEVELS if len(parts) == 1 else limits.LISTED_LEVELS
        if math.prod(len(part.levels) for part in parts) > most:
            for label in set(labels) - self._compacted.keys():
                self._compacted[label] = self._coded(label).compacted()
            return [self._compacted[label] for label in labels]
        return parts

    def _coded(self, label: str) -> Coded:
        values = self.frame.series[label]
        if isinstance(values, Coded):
            return values
        if label not in self._discrete:
            self._discrete[label] = Coded((values != 0).astype(np.int32), (0, 1))
        return self._discrete[label]


def _outcome(family: Family, frame: Frame) -> Coded:
    y = frame.series[RESPONSE]
    if isinstance(y, Coded):
        return y if len(y.levels) <= 2 else y.compacted()
    edges = family.edges
    if not edges:
        return Coded(np.zeros(frame.rows, np.int32), OUTCOMES[1:2])
    classes = (y > 0).view(np.int8)
    if 1 in edges:
        classes += classes & (y < 1).view(np.int8)
    return Coded(classes.astype(np.int32), OUTCOMES)
