"""Ways to split rows. Each yields every row once, as (shard number, rows), shard after shard."""

import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pilotglm.formula.levels import arranged
from pilotglm_common.errors import UsageError
from pilotglm_common.message_text import counted
from pilotglm_common.model.columns import orders
from pilotglm_common.model.columns.types import ColumnType, Kind, Mark
from pilotglm_common.model.factors import level_name
from pilotglm_common.numerics.arrays import Indices
from pilotglm_worker.reading.column_types import type_of
from pilotglm_worker.reading.columns import levels_by_row
from pilotglm_worker.reading.snapshot import Snapshot
from pilotglm_worker.reading.wide import fetch, park
from pilotglm_worker.writing.copying import tables

MOST_SHARDS = 10_000
_MOST_VALUES = 1_000_000
_BUFFER_BYTES = 48 << 20

Runs = Iterator[tuple[int, pa.Table]]
Advance = Callable[[str, int], None]  # a stage, and rows done since the last call


class Split(NamedTuple):
    labels: list[str]  # for each shard's file name; may be empty
    runs: Runs


def evenly(snapshot: Snapshot, schema: pa.Schema, count: int) -> Split:
    if count > snapshot.rows:
        raise UsageError(f"Cannot make {count:,} shards of {counted(snapshot.rows, 'row')}.")

    def runs() -> Runs:
        shard, done = 0, 0
        for table in tables(snapshot, schema):
            while len(table):
                room = snapshot.rows * (shard + 1) // count - done
                yield shard, (taken := table.slice(0, room))
                table, done, shard = (
                    table.slice(len(taken)),
                    done + len(taken),
                    shard + (len(taken) == room),
                )

    return Split([""] * count, runs())


def by_value(
    snapshot: Snapshot,
    schema: pa.Schema,
    column: str,
    count: int | None,
    scratch: Path,
    advance: Advance,
) -> Split:
    """Shards take equally many values, in order. Missing values come last."""
    snapshot.having([column])
    stored = [x for x in schema.names if snapshot.names.key(x) == snapshot.names.key(column)]
    if not stored:
        raise UsageError(f"Cannot shard by {column!r}: it must be one whole column of the files.")
    field = schema.field(column := stored[0])
    if (own := type_of(field)).kind is Kind.OTHER:
        raise UsageError(f"Cannot shard by {column!r}: its values have no order.")
    values = _in_order(_distinct(snapshot, field, advance), own)
    if count is None and len(values) > MOST_SHARDS:
        raise UsageError(f"{column!r} has {len(values):,} values. Group them with --shards.")
    if count is not None and count > len(values):
        raise UsageError(
            f"Cannot make {count:,} shards: {column!r} has {counted(len(values), 'value')}."
        )
    # A missing value is not one of the run, unless it is needed to fill the last shard.
    present = len(values) - values.null_count
    shards = count or len(values)
    shard_of = np.minimum(np.arange(len(values)) * shards // max(present, shards), shards - 1)
    labels = []

    def value_at(i: int) -> Any:
        if own.kind in (Kind.PERIOD, Kind.UUID):
            return levels_by_row(values[i : i + 1], field)[0]
        value = values[i].as_py()
        return value if value is None or not own.narrow else np.dtype(own.narrow).type(value)

    for k in range(shards):
        ends = np.searchsorted(shard_of, k), np.searchsorted(shard_of, k, "right") - 1
        names = ("missing" if (v := value_at(int(i))) is None else level_name(v) for i in ends)
        labels.append("-to-".join(dict.fromkeys(names)))

    def assigned(table: pa.Table) -> Indices:
        advance("Sorting", len(table))
        return np.asarray(shard_of[pc.index_in(_keys(table[column], field), values).to_numpy()])

    return Split(labels, _regrouped(tables(snapshot, schema), assigned, scratch))


def _in_order(values: pa.Array, column: ColumnType) -> pa.Array:
    """Of sorted values: intervals and ordered categories have their own."""
    ordered = Mark.ORDERED in column.marks and column.kind is Kind.TEXT
    if column.kind is not Kind.INTERVAL and not (ordered and column.orders):
        return values
    levels = tuple(values.drop_null().to_pylist())
    arrangement = arranged("", levels, column, not orders.conflict(column.orders))
    return pa.array([*arrangement, *[None] * values.null_count], values.type)


def _keys(values: pa.ChunkedArray, field: pa.Field) -> pa.ChunkedArray:
    if type_of(field).kind is Kind.INTERVAL:
        labels = [label for chunk in values.chunks for label in levels_by_row(chunk, field)]
        return pa.chunked_array([labels], pa.string())
    if isinstance(values.type, pa.BaseExtensionType):
        values = pa.chunked_array([x.storage for x in values.chunks], values.type.storage_type)
    if pa.types.is_floating(values.type):  # NaN is missing, and -0 is 0
        values = pc.add(values.cast(pa.float64()), 0.0)
        return pc.if_else(pc.is_nan(values), None, values)
    return values.cast(pa.string()) if pa.types.is_null(values.type) else values


def _distinct(snapshot: Snapshot, field: pa.Field, advance: Advance) -> pa.Array:
    found: list[pa.Array] = []
    for table in tables(snapshot, pa.schema([field])):
        found = [pc.unique(pa.chunked_array([*found, *_keys(table.column(0), field).chunks]))]
        if len(found[0]) > _MOST_VALUES:
            raise UsageError(
                f"{field.name!r} has over {_MOST_VALUES:,} values. Shard by a coarser column."
            )
        advance("Counting", len(table))
    return found[0].sort()


def _regrouped(
    source: Iterable[pa.Table], assigned: Callable[[pa.Table], Indices], scratch: Path
) -> Runs:
    """By way of one spool file, so that neither memory nor open files grow with the shards."""
    places: dict[int, list[range]] = defaultdict(list)
    with tempfile.TemporaryFile(dir=scratch) as spool:
        for table in buffered(source):
            shards = assigned(table)
            order = np.argsort(shards, kind="stable")
            for rows in np.split(order, np.flatnonzero(np.diff(shards[order])) + 1):
                places[int(shards[rows[0]])].append(park(spool, table.take(rows)))
        for shard in sorted(places):
            yield from ((shard, fetch(spool, span)) for span in places[shard])


def buffered(source: Iterable[pa.Table], most_rows: int = 500_000) -> Iterator[pa.Table]:
    """The same rows in fewer, larger tables."""
    held: list[pa.Table] = []
    rows = size = 0
    for table in source:
        held.append(table)
        rows, size = rows + len(table), size + table.nbytes
        if rows >= most_rows or size >= _BUFFER_BYTES:
            yield pa.concat_tables(held).combine_chunks()
            held, rows, size = [], 0, 0
    if rows:
        yield pa.concat_tables(held).combine_chunks()
