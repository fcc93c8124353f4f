"""One pass over a shard: batches from the cache or the files, shared among threads."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from pilotglm_common.errors import UsageError
from pilotglm_common.numerics.parallel import in_order, single_threaded_blas
from pilotglm_worker.reading.parts import PIECE_ROWS, Part, Piece, is_large
from pilotglm_worker.reading.snapshot import Snapshot
from pilotglm_worker.reading.wide import reader_bytes
from pilotglm_worker.scanning.batches import Batch, PieceReader, batch_rows
from pilotglm_worker.scanning.memory import Claim, Memory
from pilotglm_worker.scanning.read_ahead import ReadAhead, budget_for, wanted_pieces

_Result = TypeVar("_Result")

_TEMPORARIES = 8  # arrays of a batch's length that either round holds at once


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

    def __init__(
        self, memory: int, threads: int, prepare_thread: Callable[[], None] | None = None
    ) -> None:
        self.memory, self.threads = Memory(memory), threads
        self.at_once = 1  # scans that are known to run side by side, and so keep the threads fed
        self.pool = ThreadPoolExecutor(threads, "scan", prepare_thread) if threads > 1 else None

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
        skips: Callable[[Part, Piece], bool] = lambda part, piece: False,
    ) -> int:
        """Call `work` on runs of batches in parallel, and `absorb` its results in row order.

        The runs depend on the data and the model alone, so sums are the same to the last bit
        whatever the threads or the cache. Returns the number of rows skipped.
        """
        rows = batch_rows(max(needs.width, len(columns)))
        if not any(part.is_remote for part in snapshot.parts):
            self.memory.expect(snapshot.rows * len(columns))
        plan = wanted_pieces(snapshot.parts, columns, self.memory, skips)
        budget = budget_for(plan, self.memory, needs.overall + needs.per_task)
        needs = needs._replace(overall=needs.overall + budget)
        window, size = self._fit(snapshot, len(columns), rows, needs)
        watch.done, watch.total = 0, snapshot.rows

        def run(batches: Iterable[Batch], count: int) -> tuple[_Result, int]:
            watch.check()
            return work(batches), count

        def tasks(ahead: ReadAhead) -> Iterator[Callable[[], tuple[_Result, int]]]:
            reader, start = (
                PieceReader(self.memory, columns, rows, ahead, watch.check, self.pool),
                0,
            )
            for part in snapshot.parts:
                for number, piece in enumerate(part.pieces):
                    batches, start = reader.batches(part, number, start), start + piece.rows
                    if skips(part, piece):
                        watch.total -= piece.rows
                    elif is_large(piece, len(columns)):
                        yield from (functools.partial(run, [each], each.rows) for each in batches)
                    else:
                        yield functools.partial(run, batches, piece.rows)

        claim = Claim(size, {part.stamp for part in snapshot.parts}, set(columns))
        with (
            self.memory.claim(claim, watch.check),
            single_threaded_blas(),
            contextlib.closing(ReadAhead(plan, budget)) as ahead,
            contextlib.closing(in_order(tasks(ahead), self.pool, window)) as results,
        ):
            for result, count in results:
                absorb(result)
                watch.done += count
        snapshot.check_unchanged()
        return snapshot.rows - watch.total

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
        reader = reader_bytes(self.memory.reader_bytes, longest, columns)
        array, large = 8 * min(rows, longest), [is_large(piece, columns) for piece in pieces]
        # A task that waits, or is done, holds its result; and its batch, if that was read for it.
        waiting = needs.per_task + any(large) * array * columns
        running = array * (needs.width + _TEMPORARIES)
        running += 0 if all(large) else reader + array * columns

        def size(window: int) -> int:
            tasks = window * waiting + min(window, self.threads) * running
            return needs.overall + any(large) * reader + tasks

        few = snapshot.rows <= min(rows, PIECE_ROWS)  # done sooner than a thread wakes
        window = 1 if few or self.threads == 1 else 2 * self.threads
        if any(large) and self.at_once > 1:  # its waiting batches would only crowd out the cache
            window = min(window, self.threads)
        while window > 1 and size(window) > self.memory.ceiling:
            window -= 1
        return window, size(window)
