"""One piece of a shard as batches of decoded columns, from the cache where it has them."""

import functools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import closing
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from pilotglm_common.model.factors import Coded
from pilotglm_common.numerics.parallel import in_order
from pilotglm_worker.reading.columns import Decoded, concatenate, decode, from_path, narrowed
from pilotglm_worker.reading.parts import Part, is_large, reading
from pilotglm_worker.reading.wide import column_groups, read_within, reader_bytes
from pilotglm_worker.scanning.memory import Entry, Key, Memory
from pilotglm_worker.scanning.read_ahead import ReadAhead

# Each batch costs about a millisecond of Python, under the GIL, whatever its length.
_BATCH_VALUES, _BATCH_ROWS = 1 << 23, 1 << 19
_AT_ONCE = 16  # groups of columns


class Batch(NamedTuple):
    columns: dict[str, Decoded]
    start: int  # the first row's position in the shard
    rows: int

    def of(self, names: Iterable[str]) -> "Batch":
        return self._replace(columns={name: self.columns[name] for name in names})


def batch_rows(width: int) -> int:
    """A power of two, so that one model's cached chunks split or join into another's batches."""
    return min(_BATCH_ROWS, 1 << max(_BATCH_VALUES // max(width, 1), 256).bit_length() - 1)


class PieceReader:
    def __init__(
        self,
        memory: Memory,
        columns: Sequence[str],
        rows: int,
        ahead: ReadAhead,
        check: Callable[[], None],
        pool: Executor | None,  # for a large piece, which none of its own threads reads
    ) -> None:
        self._memory, self._columns, self._rows, self._check = memory, columns, rows, check
        self._ahead, self._pool = ahead, pool

    def batches(self, part: Part, number: int, start: int) -> Iterator[Batch]:
        piece, memory = part.pieces[number], self._memory
        keys = {x: Key(part.stamp, number, x) for x in self._columns if x not in part.from_path}
        cached = {name: memory.get(key) if part.cacheable else None for name, key in keys.items()}
        fields = {name: part.field(name) for name, chunks in cached.items() if chunks is None}
        queues = {name: deque(chunks or ()) for name, chunks in cached.items()}
        absent = list(fields)
        filling, reserved = (
            {name: Entry() for name in absent if part.cacheable and memory.keeps},
            Entry(),
        )

        def add(name: str, chunk: Decoded) -> None:
            memory.count_decoded(len(chunk.values))
            queues[name].append(chunk)
            if name in filling and not memory.extend(filling[name], chunk, reserved):
                del filling[name]

        def decode_next(source: Iterator[pa.RecordBatch], names: Sequence[str]) -> int:
            self._check()
            record = next(source)
            with reading(part.name):
                chunks = [_narrowed(decode(record.column(x), fields[x])) for x in names]
            for name, chunk in zip(names, chunks, strict=True):
                add(name, chunk)
            return int(record.num_rows)

        try:
            piece = self._ahead.fetched(part, piece, start) if part.is_remote and absent else piece
            whole, threads = 8 * piece.rows * len(absent), is_large(piece, len(self._columns))
            fits = whole <= reader_bytes(memory.reader_bytes, piece.rows, len(absent))
            is_wide = len(column_groups(absent)) > 1
            is_reserved = (
                bool(filling) and (is_wide or not fits) and memory.reserve(reserved, whole)
            )
            if fits or is_reserved:
                tasks = [functools.partial(part.decoded, piece, x) for x in column_groups(absent)]
                with closing(in_order(tasks, self._pool if threads else None, _AT_ONCE)) as groups:
                    for found in groups:
                        self._check()
                        for name, chunk in ((k, x) for k, own in found.items() for x in own):
                            add(name, chunk)
                absent = [name for name in absent if not queues[name]]
            if is_reserved and is_wide:
                # All will be cached, so read a few columns at a time and reuse the buffers.
                for group in column_groups(absent):
                    source, read = part.read(piece, group, _BATCH_ROWS, threads), 0
                    while read < piece.rows:
                        read += decode_next(source, group)
                absent = []
            source = read_within(memory.reader_bytes, part, piece, absent, self._rows, self._check)
            read = 0 if absent else piece.rows
            for first in range(0, piece.rows, self._rows):
                self._check()
                count = min(self._rows, piece.rows - first)
                while read < first + count:
                    read += decode_next(source, absent)
                batch = {name: _take(queue, count) for name, queue in queues.items()}
                for name in self._columns:
                    if name in part.from_path:
                        batch[name] = from_path(part.from_path[name], count)
                yield Batch(batch, start + first, count)
            while filling:
                name, entry = filling.popitem()
                memory.keep(keys[name], entry)
        finally:
            self._ahead.release(start)
            for entry in (reserved, *filling.values()):
                memory.discard(entry)


def _narrowed(chunk: Decoded) -> Decoded:
    values = chunk.values
    return chunk._replace(values=narrowed(values)) if isinstance(values, np.ndarray) else chunk


def _take(chunks: deque[Decoded], count: int) -> Decoded:
    taken = []
    while count:
        chunk = chunks.popleft()
        if len(chunk.values) > count:
            chunks.appendleft(chunk.rows(slice(count, None)))
            chunk = chunk.rows(slice(count))
        elif isinstance(chunk.values, Coded):  # a view, or the cache would keep widened codes
            chunk = chunk.rows(slice(None))
        taken.append(chunk)
        count -= len(chunk.values)
    return concatenate(taken)
