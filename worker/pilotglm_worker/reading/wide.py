"""Reads many columns in bounded memory.

Each open Parquet column holds its dictionary and a page, compressed and not: up to 4 MiB. Where
that is too much for all at once, a few are read at a time and parked until the rest catch up.
"""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from typing import IO

import pyarrow as pa

from pilotglm_common.errors import DataError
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
            places = [
                _park(spool, part.read(piece, g, rows, threads), piece, rows, check)
                for g in column_groups(columns)
            ]
            for spans in zip(*places, strict=True):
                tables = [_fetch(spool, span) for span in spans]
                arrays = [column for table in tables for column in table.columns]
                names = [name for table in tables for name in table.column_names]
                yield from pa.Table.from_arrays(arrays, names).to_batches()
    except OSError as error:
        raise DataError(
            f"{part.name} has too many columns to stream within --memory, and a row group could "
            f"not be parked in {tempfile.gettempdir()} ({error.strerror}). Raise --memory, or "
            "set TMPDIR."
        ) from None


def _open_bytes(rows: int, columns: int) -> int:
    return columns * min(4 << 20, 24 * rows)


def _park(
    spool: IO[bytes],
    source: Iterator[pa.RecordBatch],
    piece: Piece,
    rows: int,
    check: Callable[[], None],
) -> list[range]:
    """Write runs of exactly `rows` rows, so that all groups' runs line up. Returns where."""
    places, held = [], pa.Table.from_batches([next(source)])
    for first in range(0, piece.rows, rows):
        check()
        count = min(rows, piece.rows - first)
        while len(held) < count:
            held = pa.concat_tables([held, pa.Table.from_batches([next(source)])])
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, held.schema) as writer:
            writer.write_table(held.slice(0, count))
        start, held = spool.tell(), held.slice(count)
        places.append(range(start, start + spool.write(sink.getvalue())))
    return places


def _fetch(spool: IO[bytes], span: range) -> pa.Table:
    spool.seek(span.start)
    return pa.ipc.open_stream(pa.py_buffer(spool.read(len(span)))).read_all()
