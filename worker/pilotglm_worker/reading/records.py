"""A shard's rows in their stored types, in order and uncached, for commands that copy rows."""

from collections.abc import Iterator, Sequence

import pyarrow as pa

from pilotglm_worker.reading.columns import Decoded, decode, from_path
from pilotglm_worker.reading.parts import PIECE_ROWS, Part, reading
from pilotglm_worker.reading.snapshot import Snapshot
from pilotglm_worker.reading.wide import read_within

_READER_BYTES = 96 << 20


def records(
    snapshot: Snapshot, columns: Sequence[str], rows: int
) -> Iterator[tuple[Part, pa.RecordBatch]]:
    """Batches that hold at least `columns`. Those from folder names come as text."""
    rows = min(rows, PIECE_ROWS)  # longer ones pay off only in a fit's scans
    for part in snapshot.parts:
        # A batch needs some column to have a length.
        stored = [name for name in columns if name not in part.from_path] or part.columns[:1]
        for piece in part.pieces:
            for record in read_within(_READER_BYTES, part, piece, stored, rows, lambda: None):
                for name in columns:
                    if name in part.from_path:
                        value = pa.scalar(part.from_path[name], pa.string())
                        record = record.append_column(name, pa.repeat(value, record.num_rows))
                yield part, record
    snapshot.check_unchanged()


def decoded(part: Part, record: pa.RecordBatch, columns: Sequence[str]) -> dict[str, Decoded]:
    with reading(part.name):
        return {
            name: from_path(part.from_path[name], record.num_rows)
            if name in part.from_path
            else decode(record.column(name), part.field(name))
            for name in columns
        }
