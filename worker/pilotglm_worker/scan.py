"""One pass over a shard: batches from the cache or the files, shared among threads."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from pilotglm_common.errors import UsageError
from pilotglm_common.parallel import in_order, single_threaded_blas
from pilotglm_worker.memory import Claim, Entry, Key, Memory
from pilotglm_worker.reading.columns import Decoded, concatenate, decode, from_path
from pilotglm_worker.reading.parquet import is_large, reading
from pilotglm_worker.reading.parts import Part, Piece
from pilotglm_worker.reading.shard import Snapshot

_Result = TypeVar("_Result")

_MOST_BATCH_ROWS = 1 << 17
_BATCH_VALUES = 1 << 21
_TEMPORARIES = 12  # arrays of a batch's length that a family's arithmetic holds at once
_READER_BYTES = 2 << 20  # of one open column: a page, its compressed form and its dictionary


class Batch(NamedTuple):
    columns: dict[str, Decoded]
    start: int  # the first row's position in the shard
    rows: int


class CancelledError(Exception):
    """Nobody is waiting for the answer any more."""


@dataclass
class Watch:
    """How a call's owner follows it and stops it."""

    done: int = 0
    total: int = 0
    cancelled: threading.Event = field(default_factory=threading.Event)

    def check(self) -> None:
        if self.cancelled.is_set():
            raise CancelledError


class Needs(NamedTuple):
    """What a scan holds besides its batches."""

    width: int  # arrays that it makes of each batch
    per_task: int = 0  # bytes
    overall: int = 0


class Scanner:
    """The threads and the memory that all of a process's scans share."""

    def __init__(self, memory: int, threads: int) -> None:
        self.memory, self.threads = Memory(memory), threads
        self.pool = ThreadPoolExecutor(threads, "scan") if threads > 1 else None

    def close(self) -> None:
        if self.pool is not None:
            self.pool.shutdown()

    def scan(
        self,
        snapshot: Snapshot,
        columns: Sequence[str],
        work: Callable[[Iterable[Batch]], _Result],
        absorb: Callable[[_Result], None],
        needs: Needs,
        watch: Watch,
    ) -> None:
        """Call `work` on runs of batches in parallel, and `absorb` its results in row order.

        The runs depend on the data and the model alone, so sums are the same to the last bit
        whatever the threads or the cache.
        """
        rows = batch_rows(max(needs.width, len(columns)))
        window, size = self._fit(snapshot, len(columns), rows, needs)
        watch.done, watch.total = 0, snapshot.rows

        def run(batches: Iterable[Batch], count: int) -> tuple[_Result, int]:
            watch.check()
            return work(batches), count

        def tasks() -> Iterator[Callable[[], tuple[_Result, int]]]:
            for piece, batches in pieces_of(snapshot, columns, rows, self.memory, watch):
                if is_large(piece, len(columns)):
                    yield from (functools.partial(run, [each], each.rows) for each in batches)
                else:
                    yield functools.partial(run, batches, piece.rows)

        claim = Claim(size, {part.stamp for part in snapshot.parts}, set(columns))
        with self.memory.claim(claim, watch.check), single_threaded_blas():
            # A few rows are done sooner than a thread wakes.
            pool = self.pool if snapshot.rows > rows else None
            with contextlib.closing(in_order(tasks(), pool, window)) as results:
                for result, count in results:
                    absorb(result)
                    watch.done += count
        snapshot.check_unchanged()

    def _fit(self, snapshot: Snapshot, columns: int, rows: int, needs: Needs) -> tuple[int, int]:
        """How many tasks may be under way at once, and the bytes that the scan then holds."""
        if needs.overall + needs.per_task > self.memory.ceiling:
            raise UsageError(
                f"This request needs {(needs.overall + needs.per_task) >> 20:,} MiB of working "
                f"memory, and --memory is {self.memory.budget >> 20:,} MiB. Raise it, or ask for "
                "fewer coefficients, tests or pilot rows."
            )
        pieces = [piece for part in snapshot.parts for piece in part.pieces]
        longest = max((piece.rows for piece in pieces), default=0)
        reader = columns * min(_READER_BYTES, 16 * longest)
        task = 8 * min(rows, longest) * (columns + needs.width + _TEMPORARIES) + needs.per_task
        overall = needs.overall
        if all(is_large(piece, columns) for piece in pieces):
            overall += reader
        else:
            task += reader
        most = self.threads + 1 if self.threads > 1 and snapshot.rows > rows else 1
        window = max(1, min(most, (self.memory.ceiling - overall) // max(task, 1)))
        return window, overall + window * task


def batch_rows(width: int) -> int:
    """A power of two, so that one model's cached chunks split or join into another's batches."""
    return min(_MOST_BATCH_ROWS, 1 << max(_BATCH_VALUES // max(width, 1), 256).bit_length() - 1)


def pieces_of(
    snapshot: Snapshot, columns: Sequence[str], rows: int, memory: Memory, watch: Watch
) -> Iterator[tuple[Piece, Iterator[Batch]]]:
    """Each piece with its batches, which are not read until they are asked for."""
    start = 0
    for part in snapshot.parts:
        for number, piece in enumerate(part.pieces):
            yield piece, _batches(part, number, columns, start, rows, memory, watch)
            start += piece.rows


def _batches(
    part: Part,
    number: int,
    columns: Sequence[str],
    start: int,
    rows: int,
    memory: Memory,
    watch: Watch,
) -> Iterator[Batch]:
    piece = part.pieces[number]
    stored = {name: Key(part.stamp, number, name) for name in columns if name not in part.from_path}
    cached = {name: memory.get(key) if part.cacheable else None for name, key in stored.items()}
    queues = {name: _Queue(chunks or []) for name, chunks in cached.items()}
    absent = [name for name, chunks in cached.items() if chunks is None]
    filling = {name: Entry() for name in absent if part.cacheable}
    source, read = part.read(piece, absent, rows), 0 if absent else piece.rows
    try:
        for first in range(0, piece.rows, rows):
            watch.check()
            count = min(rows, piece.rows - first)
            while read < first + count:
                record = next(source)
                read += record.num_rows
                memory.count_decoded(record.num_rows * len(absent))
                with reading(part.name):
                    chunks = [decode(record.column(name)) for name in absent]
                for name, chunk in zip(absent, chunks, strict=True):
                    queues[name].chunks.append(chunk)
                    if name in filling and not memory.extend(filling[name], chunk):
                        del filling[name]
            batch = {name: queue.take(count) for name, queue in queues.items()}
            for name in columns:
                if name in part.from_path:
                    batch[name] = from_path(part.from_path[name], count)
            yield Batch(batch, start + first, count)
        while filling:
            name, entry = filling.popitem()
            memory.keep(stored[name], entry)
    finally:
        for entry in filling.values():
            memory.discard(entry)


class _Queue:
    """One column's chunks, handed out in batches of another length."""

    def __init__(self, chunks: list[Decoded]) -> None:
        self.chunks = list(chunks)

    def take(self, count: int) -> Decoded:
        taken = []
        while count:
            chunk = self.chunks.pop(0)
            if len(chunk.values) > count:
                self.chunks.insert(0, chunk.rows(slice(count, None)))
                chunk = chunk.rows(slice(count))
            taken.append(chunk)
            count -= len(chunk.values)
        return concatenate(taken)
