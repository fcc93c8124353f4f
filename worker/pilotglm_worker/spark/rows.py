"""A Spark partition's Arrow batches as the kernel's, which are longer."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from pilotglm_worker.reading.columns import Decoded, decode, from_floats, numbers_of
from pilotglm_worker.scanning.batches import Batch

PARTITION = "partition"  # a last column, where a task has several
_JOINED_BYTES = 1 << 25
_TRANSPOSED_ROWS = 256  # at a time, so that they stay in cache


class LongTextError(Exception):
    """Some text was withheld for its length, so the scan must be made again in smaller batches."""


class Shipped(NamedTuple):
    """The columns as Spark sends them: each `plain` one, then any `packed` doubles as one array."""

    plain: Sequence[str]
    packed: Sequence[str]
    flags_long_text: bool = False  # in a last column

    def floats(self, schema: pa.Schema) -> list[str]:
        plain = zip(self.plain, schema.types, strict=False)
        return [*(name for name, kind in plain if pa.types.is_floating(kind)), *self.packed]


def by_partition(
    records: Iterator[pa.RecordBatch], task: int
) -> Iterator[tuple[int, Iterator[pa.RecordBatch]]]:
    """Each of a task's partitions that has rows, with its number."""

    def runs(record: pa.RecordBatch) -> Iterator[tuple[int, pa.RecordBatch]]:
        if record.schema.names[-1] != PARTITION:
            yield task, record
            return
        numbers, rest = numbers_of(record.columns[-1]), record.remove_column(record.num_columns - 1)
        edges = [0, *(np.flatnonzero(np.diff(numbers)) + 1).tolist(), len(numbers)]
        for start, stop in itertools.pairwise(edges):
            yield int(numbers[start]), rest.slice(start, stop - start)

    pieces = (run for record in records if record.num_rows for run in runs(record))
    for number, own in itertools.groupby(pieces, key=lambda pair: pair[0]):
        yield number, (record for _, record in own)


def joined(records: Iterator[pa.RecordBatch], shipped: Shipped, rows: int) -> Iterator[Batch]:
    """Joins records until they have just `rows` rows, or many bytes."""
    start, left = 0, list[pa.RecordBatch]()
    while True:
        held, count, size = [], 0, 0
        for record in itertools.chain([left.pop()] if left else [], records):
            if count + record.num_rows > rows:
                left, record = [record.slice(rows - count)], record.slice(0, rows - count)
            if shipped.flags_long_text and record.columns[-1].true_count:
                raise LongTextError
            held.append(record)
            count, size = count + record.num_rows, size + record.nbytes
            if count >= rows or size >= _JOINED_BYTES:
                break
        if not count:
            return
        columns = {
            name: decode(pa.concat_arrays([record.column(j) for record in held]), held[0].field(j))
            for j, name in enumerate(shipped.plain)
        }
        if shipped.packed:
            lists = [record.column(len(shipped.plain)) for record in held if record.num_rows]
            columns |= zip(shipped.packed, _unpack(lists, len(shipped.packed)), strict=True)
        yield Batch(columns, start, count)
        start += count


def _unpack(lists: Sequence[pa.ListArray], width: int) -> list[Decoded]:
    columns, done = np.empty((width, sum(map(len, lists)))), 0
    for each in lists:
        values = each.flatten()
        rows = numbers_of(values.fill_null(np.nan) if values.null_count else values)
        for first in range(0, len(each), _TRANSPOSED_ROWS):
            block = rows.reshape(-1, width)[first : first + _TRANSPOSED_ROWS]
            columns[:, done : (done := done + len(block))] = block.T
    return [from_floats(column) for column in columns]
