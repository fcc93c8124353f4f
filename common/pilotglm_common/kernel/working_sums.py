"""Round 1's sums of weighted products, from which the master calibrates the pilot.

No design exists yet, so they cover the variables alone, with factors keyed by level. The working
response counts among the variables. They only move the point of expansion, so any variable may be
left out: one that shards read unlike, or factors whose tables would be too large.
"""

import functools
import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from pilotglm_common.kernel import loops
from pilotglm_common.kernel.columns import encode
from pilotglm_common.kernel.layout import Columns, Layout
from pilotglm_common.kernel.rough_products import LEAST_DENSE, bears_rounding
from pilotglm_common.model.design import Design, Part, Term
from pilotglm_common.model.factors import Coded, Level, Same, extended, picked
from pilotglm_common.model.families import Family
from pilotglm_common.model.frame import FREQUENCIES, OFFSET, RESPONSE, WEIGHTS, Frame
from pilotglm_common.numerics.arrays import Floats, Indices

LOG_RESPONSE = "\0log response"
MOST_NUMBERS = 1_024
MOST_VALUES, MOST_CROSSED = 1 << 24, 1 << 19  # in the factors' tables by level; in their crossings
_ROWS_FOR_CENTRES = 256

Levels = Mapping[str, tuple[Level, ...]]


@dataclass(frozen=True, eq=False)
class WorkingSums:
    centres: Mapping[str, float]  # of the numbers, in their order after the intercept
    dense: Floats
    levels: Levels
    by_level: Mapping[str, Floats]  # levels x the dense columns
    crossed: Mapping[tuple[str, str], Floats]  # for every sorted pair of factors, or for none

    def times(self, dense: Floats, coded: Mapping[str, Floats]) -> tuple[Floats, dict[str, Floats]]:
        """The whole matrix times a vector: its dense part, and its values by level."""
        total, by_level = self.dense @ dense, {}
        for label, values in coded.items():
            table = self.by_level[label]
            total += values @ table
            by_level[label] = table @ dense + table[:, 0] * values
        for a, b in itertools.combinations(sorted(coded), 2):
            by_level[a] += self.crossed[a, b] @ coded[b]
            by_level[b] += coded[a] @ self.crossed[a, b]
        return total, by_level


@np.errstate(all="ignore")  # sums that overflow are not used
def working_rows(family: Family, frame: Frame) -> tuple[Frame, Floats | None]:
    """The variables with the working response, and the working weights unless all are 1.

    A row's score is then nearly its weight times a linear function of those.
    """
    series = {k: x for k, x in frame.stored.items() if k not in (WEIGHTS, FREQUENCIES)}
    weights = frame.optional(WEIGHTS)
    if isinstance(series[RESPONSE], Coded):
        return Frame(frame.rows, series), weights
    if family.link_name == "log" and series.pop(OFFSET, None) is not None:
        offset = frame.numbers(OFFSET)
        series[RESPONSE] = frame.stored_numbers(RESPONSE) * loops.exponentials(offset, -1)
        exposures = loops.exponentials(offset, 2 - family.variance_power)
        weights = exposures if weights is None else weights * exposures
    if not family.support.holds(np.zeros(1))[0]:
        series[LOG_RESPONSE] = loops.logarithms(Frame(0, series).numbers(RESPONSE))
    return Frame(frame.rows, series), weights


@np.errstate(all="ignore")
def working_sums(family: Family, frame: Frame, multiplicity: Floats | float) -> WorkingSums:
    frame, weights = working_rows(family, frame)
    is_subsample = isinstance(multiplicity, float) and multiplicity > 1
    if isinstance(multiplicity, np.ndarray):
        weights, multiplicity = multiplicity * (1 if weights is None else weights), 1.0
    coded = {k: x for k, x in frame.stored.items() if isinstance(x, Coded)}
    first = np.array(
        [frame.stored_numbers(x)[:_ROWS_FOR_CENTRES] for x in frame.numeric], float, ndmin=2
    )
    centres = dict(zip(frame.numeric, first.mean(axis=1).tolist(), strict=False))
    if not all(_fitting({k: x.levels for k, x in coded.items()}, len(centres))):
        coded = {label: values.compacted() for label, values in coded.items()}
        frame = Frame(frame.rows, {**frame.stored, **coded})
    levels = {label: values.levels for label, values in coded.items()}
    alone, together = _fitting(levels, len(centres))
    groups = [levels] if together else [{k: x} for k, x in levels.items()] if alone else [{}]
    by_level, crossed = {}, {}
    for group in groups:
        layout = _uncentred(tuple(centres), tuple((k, Same(x)) for k, x in group.items()))
        columns = encode(layout, frame)._replace(centres=np.array([0, *centres.values()], float))
        packed = multiplicity * _products(columns, weights, is_subsample)
        dense = layout.dense_block(packed).copy()
        for f, term in enumerate(layout.coded):
            block, label = layout.coded_block(packed, term)[1:], term.term.label
            by_level[label] = block[:, : len(dense)]
            for other in layout.coded[:f]:
                table, name = (
                    block[:, other.start + 1 : other.start + other.slots],
                    other.term.label,
                )
                crossed[min(label, name), max(label, name)] = table if label < name else table.T
    used = {label: np.flatnonzero(table[:, 0]) for label, table in by_level.items()}
    return WorkingSums(
        centres,
        dense,
        {label: picked(levels[label], own) for label, own in used.items()},
        {label: by_level[label][own] for label, own in used.items()},
        {(a, b): _among(table, used[a], used[b]) for (a, b), table in crossed.items()},
    )


def _products(columns: Columns, weights: Floats | None, is_subsample: bool) -> Floats:
    """A subsample's error is far above that of single precision, unless columns are collinear."""
    matrix, layout = loops.Matrix(columns), columns.layout
    if is_subsample and not layout.coded and len(layout.dense) >= LEAST_DENSE:
        matrix.roughened().add_gram(weights, packed := np.zeros(layout.packed_size))
        if bears_rounding(layout.dense_block(packed), columns.rows):
            return packed
    matrix.add_gram(weights, packed := np.zeros(layout.packed_size))
    return packed


def _among(table: Floats, rows: Indices, columns: Indices) -> Floats:
    is_whole = table.shape == (len(rows), len(columns))
    return table.copy() if is_whole else table[rows].take(columns, 1)


@functools.lru_cache(maxsize=4)  # every batch asks
def _uncentred(numbers: tuple[str, ...], factors: tuple[tuple[str, Same], ...]) -> Layout:
    return Layout(main_effects(dict.fromkeys(numbers, 0.0), {k: x.levels for k, x in factors}))


def main_effects(centres: Mapping[str, float], levels: Levels, contrast: bool = False) -> Design:
    parts = [Part(label, centre) for label, centre in centres.items()]
    parts += [Part(label, contrast=contrast) for label in levels]
    return Design((Term(), *(Term((part,)) for part in parts)), levels)


@np.errstate(all="ignore")
def added(a: WorkingSums | None, b: WorkingSums | None) -> WorkingSums | None:
    """Of both sets of rows, for the variables that they share. None stands for no rows."""
    if a is None or b is None:
        return a or b
    centres = {label: centre for label, centre in a.centres.items() if label in b.centres}
    a, b = recentred(a, centres), recentred(b, centres)
    if a.levels == b.levels and a.crossed.keys() == b.crossed.keys():
        by_level = {label: table + b.by_level[label] for label, table in a.by_level.items()}
        crossed = {pair: table + b.crossed[pair] for pair, table in a.crossed.items()}
        return WorkingSums(centres, a.dense + b.dense, a.levels, by_level, crossed)
    both = {k: extended(own, b.levels[k]) for k, own in a.levels.items() if k in b.levels}
    levels = {label: own for label, (own, _) in both.items()}
    alone, together = _fitting(levels, len(centres))
    levels = levels if alone else {}
    pairs = [pair for pair in a.crossed if together and pair in b.crossed]
    by_level = {label: np.zeros((len(own), len(a.dense))) for label, own in levels.items()}
    crossed = {(f, g): np.zeros((len(levels[f]), len(levels[g]))) for f, g in pairs}
    for label, table in by_level.items():
        table[both[label][1]] = b.by_level[label]
        table[: len(a.by_level[label])] += a.by_level[label]
    for (f, g), table in crossed.items():
        table[np.ix_(both[f][1], both[g][1])] = b.crossed[f, g]
        table[: len(a.levels[f]), : len(a.levels[g])] += a.crossed[f, g]
    return WorkingSums(centres, a.dense + b.dense, levels, by_level, crossed)


def recentred(sums: WorkingSums, centres: Mapping[str, float]) -> WorkingSums:
    """For only those numbers, in that order, about those centres."""
    if [*sums.centres.items()] == [*centres.items()]:
        return sums
    place = {label: j for j, label in enumerate(sums.centres, 1)}
    kept = [0, *(place[label] for label in centres)]
    shift = np.array([0.0, *(sums.centres[label] - centre for label, centre in centres.items())])

    def moved(table: Floats) -> Floats:
        return np.asarray(table[:, kept] + table[:, :1] * shift)

    by_level = {label: moved(table) for label, table in sums.by_level.items()}
    return replace(sums, centres=centres, dense=moved(moved(sums.dense).T), by_level=by_level)


def _fitting(levels: Levels, numbers: int) -> tuple[bool, bool]:
    """Whether the tables by level fit, and their crossings too. More levels never fit better."""
    sizes = [len(own) for own in levels.values()]
    alone = sum(sizes) * (numbers + 1) <= MOST_VALUES
    return alone, alone and _pair_cells(sizes) <= MOST_CROSSED


def _pair_cells(sizes: Iterable[int]) -> int:
    return sum(a * b for a, b in itertools.combinations(sizes, 2))
