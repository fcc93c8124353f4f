"""Fetches the pieces that a scan will soon read from a store, within a number of bytes."""

import threading
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future

from pilotglm_worker.reading.parts import Part, Piece, Wanted, reading
from pilotglm_worker.reading.remote_bytes import Span
from pilotglm_worker.reading.remote_file import requests
from pilotglm_worker.scanning.memory import Key, Memory

_MOST_BYTES = 256 << 20


def wanted_pieces(
    parts: Sequence[Part],
    columns: Sequence[str],
    memory: Memory,
    skips: Callable[[Part, Piece], bool],
) -> dict[int, Wanted]:
    """What the cache lacks, by each piece's first row in the shard."""
    found, start = {}, 0
    for part in parts:
        for number, piece in enumerate(part.pieces):
            if part.is_remote and not skips(part, piece):
                stored = (name for name in columns if name not in part.from_path)
                absent = [x for x in stored if memory.get(Key(part.stamp, number, x)) is None]
                if (wanted := part.wanted(piece, absent)) is not None:
                    found[start] = wanted
            start += piece.rows
    return found


def budget_for(plan: Mapping[int, Wanted], memory: Memory, taken: int) -> int:
    """Beside the bytes that the scan has `taken` for its other needs."""
    spare = max(memory.ceiling - taken, 0) // 4
    return min(sum(each.size for each in plan.values()), spare, _MOST_BYTES)


class ReadAhead:
    """A piece that finds no room, or is needed before its turn, is streamed by its reader."""

    def __init__(self, plan: Mapping[int, Wanted], budget: int) -> None:
        self._waiting = deque(each for each in plan.items() if each[1].size <= budget)
        self._started: dict[int, tuple[int, list[Future[Span]]]] = {}
        self._room, self._taken = budget, set[int]()
        self._lock = threading.Lock()
        self.release(-1)

    def fetched(self, part: Part, piece: Piece, start: int) -> Piece:
        """The piece with its bytes, which count against the budget until its `release`."""
        with self._lock:
            self._taken.add(start)
            _, futures = self._started.get(start, (0, []))
        with reading(part.name):
            return piece._replace(fetched=tuple(each.result() for each in futures))

    def release(self, start: int) -> None:
        with self._lock:
            self._taken.add(start)
            self._room += self._started.pop(start, (0, []))[0]
            while self._waiting and self._waiting[0][1].size <= self._room:
                first, wanted = self._waiting.popleft()
                if first not in self._taken:
                    futures = [requests().submit(wanted.fetch, each) for each in wanted.ranges]
                    self._started[first] = wanted.size, futures
                    self._room -= wanted.size

    def close(self) -> None:
        with self._lock:
            for _, futures in self._started.values():
                for each in futures:
                    each.cancel()
            self._waiting.clear()
            self._started.clear()
