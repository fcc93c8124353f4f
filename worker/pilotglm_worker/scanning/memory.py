"""One budget for a process: the cache of decoded columns, and the working memory of its scans."""

import contextlib
import threading
from collections import OrderedDict, deque
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from pilotglm_worker.reading.columns import Decoded

# Working memory that scans may take beyond the budget, before the cache has to give way.
ALLOWANCE = 128 << 20


class Key(NamedTuple):
    stamp: bytes
    piece: int
    column: str


class Claim(NamedTuple):
    """What a scan needs: working memory, and that its own cached columns stay."""

    size: int
    stamps: Collection[bytes]
    columns: Collection[str]


@dataclass
class Entry:
    chunks: list[Decoded] = field(default_factory=list)
    size: int = 0


class Memory:
    """A scan never evicts a column in use, so a shard too large to cache keeps a fixed part of
    itself cached. Plain least-recently-used eviction would never hit on such a shard."""

    def __init__(self, budget: int) -> None:
        self.budget = budget
        self.keeps = True  # unless no later scan will come
        self.shards_read_twice = 0  # their number, where just one later scan of each will come
        self._most_cached = budget
        self.cached = 0  # bytes, those of entries still being filled included
        self.decoded = 0  # values read from files so far
        self._entries: OrderedDict[Key, Entry] = OrderedDict()
        self._claims: list[Claim] = []
        self._waiting: deque[object] = deque()
        self._nothing_to_evict = False
        self._changed = threading.Condition()

    @property
    def ceiling(self) -> int:
        return self.budget + ALLOWANCE

    @property
    def reader_bytes(self) -> int:
        """What the open columns of one file may hold."""
        return self.ceiling // 4

    def expect(self, values: int) -> None:
        """Of one shard. A cache that holds part of the rows, for one use, saves little time."""
        if 8 * values * self.shards_read_twice > self.budget:
            self._most_cached = self.budget // 5

    @contextlib.contextmanager
    def claim(self, claim: Claim, check_cancelled: Callable[[], None]) -> Iterator[None]:
        """Wait, in order of arrival, until the claim fits. A lone scan always runs."""
        with self._changed:
            self._waiting.append(turn := object())
            try:
                while self._waiting[0] is not turn or not self._admit(claim):
                    self._changed.wait(0.1)
                    check_cancelled()
            finally:
                self._waiting.remove(turn)
                self._changed.notify_all()
            self._claims.append(claim)
        try:
            yield
        finally:
            with self._changed:
                self._claims.remove(claim)
                self._nothing_to_evict = False
                self._changed.notify_all()

    def get(self, key: Key) -> list[Decoded] | None:
        with self._changed:
            if key not in self._entries:
                return None
            self._entries.move_to_end(key)
            return self._entries[key].chunks

    def reserve(self, entry: Entry, size: int) -> bool:
        """Set room aside in the cache, if there is any to be had."""
        with self._changed:
            room = self._room(0) - size
            if 0 <= room < self.cached and not self._nothing_to_evict:
                self._nothing_to_evict = not self._evict(room, self._claims)
            if self.cached > room:
                return False
            entry.size += size
            self.cached += size
            return True

    def extend(self, entry: Entry, chunk: Decoded, reserved: Entry) -> bool:
        """Add to an entry being filled, out of `reserved` first. With no room, empty it."""
        size = chunk.nbytes
        with self._changed:
            released = min(size, reserved.size)
            reserved.size -= released
            self.cached -= released
            if not self.reserve(entry, size):
                self.discard(entry)
                return False
            entry.chunks.append(chunk)
            return True

    def keep(self, key: Key, entry: Entry) -> None:
        with self._changed:
            if self._entries.setdefault(key, entry) is not entry:
                self.discard(entry)

    def discard(self, entry: Entry) -> None:
        with self._changed:
            self.cached -= entry.size
            entry.chunks, entry.size = [], 0

    def clear(self) -> None:
        with self._changed:
            self._evict(0, self._claims)

    def count_decoded(self, values: int) -> None:
        with self._changed:
            self.decoded += values

    def cached_columns(self) -> list[str]:
        with self._changed:
            return sorted({key.column for key in self._entries})

    def _room(self, extra: int) -> int:
        """How large the cache may be, beside the scans under way and `extra` bytes."""
        return min(self._most_cached, self.ceiling - extra - sum(x.size for x in self._claims))

    def _admit(self, claim: Claim) -> bool:
        room = self._room(claim.size)
        if room < 0 and self._claims:
            return False
        if self._evict(room, [*self._claims, claim]):
            return True
        # Waiting for a turn costs less than decoding again what this scan would evict.
        if not self._claims:
            self._evict(room, [])
        return not self._claims

    def _evict(self, room: int, spared: list[Claim]) -> bool:
        for key in list(self._entries) if self.cached > room else ():
            if not any(key.column in c.columns and key.stamp in c.stamps for c in spared):
                self.discard(self._entries.pop(key))
                if self.cached <= room:
                    break
        return self.cached <= room
