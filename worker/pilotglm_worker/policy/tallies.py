"""Counts every set of rows that a design's sums would single out."""

import contextlib
import itertools
import operator
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from pilotglm_common.errors import DataError
from pilotglm_common.kernel.columns import encode
from pilotglm_common.kernel.layout import Layout
from pilotglm_common.model.bases import Spline
from pilotglm_common.model.census import Census, merge
from pilotglm_common.model.cluster_keys import groupings
from pilotglm_common.model.columns.values import as_levels, as_numbers
from pilotglm_common.model.design import Design, Term
from pilotglm_common.model.factors import Coded, Level, level_name
from pilotglm_common.model.frame import (
    FREQUENCIES,
    OFFSET,
    RESPONSE,
    TIMES,
    WEIGHTS,
    ZERO_OFFSET,
    Frame,
)
from pilotglm_common.model.model import Model
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_worker.answers.census import Strata
from pilotglm_worker.scanning.batches import Batch
from pilotglm_worker.scanning.kept_rows import KeptRows
from pilotglm_worker.scanning.model_frames import ModelFrame, chosen_rows, cluster_keys, frame_from
from pilotglm_worker.scanning.model_rows import ModelRows

Column = tuple[str, int]  # a label, and a number that tells apart the columns that share it
_Keyed = tuple[Floats, Floats]  # distinct keys, and the rows of each


@dataclass(frozen=True, eq=False)
class Tallies:
    census: Census = field(default_factory=Census)  # with a spline's knot intervals as its levels
    # Of each numeric column; None once enough rows are known to differ from its commonest value.
    values: Mapping[Column, Counter[float] | None] = field(default_factory=dict)
    # Of each product of numbers and factors: the rows in which it is not zero, by slot.
    nonzero: Mapping[Column, Indices] = field(default_factory=dict)
    clusters: tuple[_Keyed, ...] = ()
    categories: Mapping[str, Counter[Level]] = field(default_factory=dict)  # over all stored rows
    with_zeros: frozenset[str] = frozenset()  # the numbers that are zero in some row


def tally(rows: ModelRows, design: Design, least: int) -> Tallies:
    model = rows.model
    plain = [Term(tuple(replace(x, centre=0.0) for x in term.parts)) for term in design.terms]
    layout = Layout(replace(design, terms=tuple(plain), predictors=()))
    crossings = [tuple(sorted(term.variables)) for term in design.terms if len(term.parts) > 1]
    listed = [name for name, column in model.types.items() if column.orders]

    @np.errstate(all="ignore")
    def of_frame(framed: ModelFrame) -> Tallies:
        frame, categories = framed.frame, dict(_categories(model, framed, listed))
        if not frame.rows:
            return Tallies(framed.left_out, categories=categories)
        strata = Strata(
            model.family, Frame(frame.rows, {**frame.series, **_intervals(design, frame)})
        )
        columns, labels = encode(layout, frame), _labels(model)
        numbers = {(labels.get(x, x), -1): frame.numbers(x) for x in frame.numeric}
        for j, (own, values) in enumerate(zip(layout.dense, columns.dense, strict=True)):
            if values is not None and (own.picks or len(own.term.parts) > 1):
                numbers[own.term.label, j] = values
        nonzero = {
            (own.term.label, j): np.bincount(table[codes[scale != 0]], minlength=own.slots)
            for j, (own, (codes, table, scale)) in enumerate(
                zip(layout.coded, columns.coded, strict=True)
            )
            if scale is not None
        }
        return Tallies(
            strata.census(crossings, framed.left_out)[0],
            {key: _values(each, least) for key, each in numbers.items()},
            nonzero,
            tuple(_by_key(x, np.ones(len(x))) for x in groupings(cluster_keys(model, framed))),
            categories,
            frozenset(x for x in frame.numeric if not frame.numbers(x).all()),
        )

    def both(a: Tallies, b: Tallies) -> Tallies:
        values, nonzero, categories = dict(b.values), dict(b.nonzero), dict(b.categories)
        for key, own in a.values.items():
            other = values.get(key, Counter())
            values[key] = None if own is None or other is None else _if_narrow(own + other, least)
        nonzero |= {key: own + nonzero.get(key, 0) for key, own in a.nonzero.items()}
        categories |= {k: own + categories.get(k, Counter()) for k, own in a.categories.items()}
        pairs = zip(a.clusters, b.clusters, strict=False)
        clusters = tuple(_by_key(*np.concatenate(pair, axis=1)) for pair in pairs)
        census, clusters = merge(a.census, b.census), clusters or a.clusters or b.clusters
        return Tallies(census, values, nonzero, clusters, categories, a.with_zeros | b.with_zeros)

    found, skipped = rows.fold(of_frame, both, Tallies(), design.width, every_row=bool(listed))
    return replace(found, census=replace(found.census, excluded=found.census.excluded + skipped))


def complete_rows_excluded(rows: ModelRows) -> int:
    """Of the rows that `where` leaves out, those that the model could otherwise have used."""
    model, chooser = rows.model, rows.chooser

    @np.errstate(all="ignore")
    def of_batch(batch: Batch) -> int:
        kept = chosen_rows(chooser, batch.of(chooser.columns)).places
        others = np.delete(np.arange(batch.rows), slice(None) if kept is None else kept)
        rest = KeptRows(model, batch.of(model.columns), others)
        with contextlib.suppress(DataError):  # a fault, which may be why they are left out
            frame_from(model, rest)
        return rest.count

    return rows.fold_batches(of_batch, operator.add, 0, every_row=True)[0]


def cluster_named(rows: ModelRows, grouping: int, key: float) -> str:
    """By one more scan, since only keys were kept."""
    model = rows.model

    def of_frame(framed: ModelFrame) -> str:
        keys = (
            groupings(cluster_keys(model, framed))[grouping] if framed.frame.rows else np.zeros(0)
        )
        if not len(at := np.flatnonzero(keys == key)[:1]):
            return ""
        columns = model.clusters[grouping : grouping + 1] or model.clusters
        values = {x.label: as_levels(framed.rows.column(x.label).value[at]) for x in columns}
        return " and ".join(f"{k} = {level_name(x.levels[x.codes[0]])}" for k, x in values.items())

    return rows.fold(of_frame, lambda a, b: a or b, "")[0]


def _labels(model: Model) -> dict[str, str]:
    weights = model.weights or model.frequencies or model.response
    offsets = " + ".join(each.label for each in model.offsets)
    names = {RESPONSE: model.response, WEIGHTS: weights, FREQUENCIES: model.frequencies or weights}
    names |= dict(zip(TIMES, model.times, strict=False))
    zeros = " + ".join(each.label for each in model.zero_offsets)
    return {OFFSET: offsets, ZERO_OFFSET: zeros, **{key: each.label for key, each in names.items()}}


def _intervals(design: Design, frame: Frame) -> dict[str, Coded]:
    found = {}
    for label, basis in design.bases.items():
        if isinstance(basis, Spline) and label in frame.series:
            knots = basis.breaks[1:-1]
            codes = np.searchsorted(knots, as_numbers(frame.series[label], label), "right")
            ends = [-np.inf, *knots.tolist(), np.inf]
            names = (f"[{low!r}, {high!r})" for low, high in itertools.pairwise(ends))
            found[label] = Coded(codes.astype(np.int32), tuple(names))
    return found


def _categories(
    model: Model, framed: ModelFrame, names: list[str]
) -> Iterator[tuple[str, Counter[Level]]]:
    rows = KeptRows(model, framed.rows.batch) if names else framed.rows
    for name in names:
        values, missing = rows.column(name)
        if values is not None:
            coded = as_levels(values)
            counts = np.bincount(coded.codes if missing is None else coded.codes[~missing])
            yield name, +Counter(dict(zip(coded.levels, counts.tolist(), strict=False)))


def _values(column: Floats, least: int) -> Counter[float] | None:
    for some in (column[: 64 * least], column):  # mostly, a few rows settle it
        values, counts = np.unique(some, return_counts=True)
        if len(some) - counts.max() >= least:
            return None
    return Counter(dict(zip(values.tolist(), counts.tolist(), strict=True)))


def _if_narrow(values: Counter[float], least: int) -> Counter[float] | None:
    return values if values.total() - max(values.values()) < least else None


def _by_key(keys: Floats, counts: Floats) -> _Keyed:
    distinct, places = np.unique(keys, return_inverse=True)
    return distinct, np.bincount(places, counts).astype(np.float64)
