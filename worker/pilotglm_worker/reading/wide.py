"""Reads many columns in bounded memory.

Each open Parquet column holds its dictionary and a page, compressed and not: up to 4 MiB. Where
that is too much for all at once, a few are read at a time and parked until the rest catch up.
"""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from typing import IO

import pyarrow as pa

from pilotglm_common.errors import StorageError
from pilotglm_worker.reading.parts import Part, Piece, is_large

_GROUP = 8


def column_groups(columns: Sequence[str]) -> list[Sequence[str]]:
    return [columns[i : i + _GROUP] for i in range(0, len(columns), _GROUP)]


def reader_bytes(budget: int, rows: int, columns: int) -> int:
    """The most that `read_within` holds."""
    return min(_open_bytes(rows, columns), budget + _open_bytes(rows, _GROUP))


def read_within(
    budget: int,
    part: Part,
    piece: Piece,
    columns: Sequence[str],
    rows: int,
    check: Callable[[], None],
) -> Iterator[pa.RecordBatch]:
    """As `Part.read`. `check` is called often, and may raise to stop it."""
    threads = is_large(piece, len(columns))
    if (
        len(columns) <= _GROUP
        or not part.cacheable
        or _open_bytes(piece.rows, len(columns)) <= budget
    ):
        yield from part.read(piece, columns, rows, threads)
        return
    try:
        small = 8 * piece.rows * len(columns) <= budget
        with tempfile.SpooledTemporaryFile(0 if small else 1) as spool:  # 0: never to disk
            places: dict[str, list[range]] = {}
            for group in column_groups(columns):
                for run in _even_runs(part.read(piece, group, rows, threads), piece.rows, rows):
                    check()
                    for name in group:  # apart, or a cached one would pin its neighbours
                        places.setdefault(name, []).append(park(spool, run.select([name])))
            for spans in zip(*places.values(), strict=True):
                arrays = [fetch(spool, span).column(0) for span in spans]
                yield from pa.Table.from_arrays(arrays, list(places)).to_batches()
    except OSError as error:
        raise StorageError(
            f"{part.name} has too many columns to stream within --memory, and a row group could "
            f"not be written to {tempfile.gettempdir()} ({error.strerror}). Raise --memory, or "
            "set TMPDIR."
        ) from None


def _open_bytes(rows: int, columns: int) -> int:
    return columns * min(4 << 20, 24 * rows)


def _even_runs(source: Iterator[pa.RecordBatch], total: int, rows: int) -> Iterator[pa.Table]:
    """Exactly `rows` at a time, so that all groups' runs line up."""
    held = pa.Table.from_batches([next(source)])
    for first in range(0, total, rows):
        count = min(rows, total - first)
        while len(held) < count:
            held = pa.concat_tables([held, pa.Table.from_batches([next(source)])])
        yield held.slice(0, count)
        held = held.slice(count)


def park(spool: IO[bytes], table: pa.Table) -> range:
    sink, start = pa.BufferOutputStream(), spool.tell()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return range(start, start + spool.write(sink.getvalue()))


def fetch(spool: IO[bytes], span: range) -> pa.Table:
    spool.seek(span.start)
    return pa.ipc.open_stream(pa.py_buffer(spool.read(len(span)))).read_all()
