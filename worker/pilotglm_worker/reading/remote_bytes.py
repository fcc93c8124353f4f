"""Bytes that were fetched from a store, in few requests, for a reader that asks for many."""

import io
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

SMALL_BYTES = 2 << 20  # such a file is fetched whole
_KEPT_BYTES = 32 << 20
_GAP_BYTES = 1 << 20  # about what arrives in the time of a round trip
_REQUEST_BYTES = 8 << 20  # longer ranges arrive sooner over several connections
_ONWARD_BYTES = 4 << 20

Fetch = Callable[[range], bytes]


class Span(NamedTuple):
    start: int
    data: bytes


class SmallFiles:
    """The last few that were fetched whole, by their digests."""

    def __init__(self) -> None:
        self._kept: OrderedDict[bytes, bytes] = OrderedDict()
        self._size, self._lock = 0, threading.Lock()

    def get(self, key: bytes) -> bytes | None:
        return self._kept.get(key)

    def keep(self, key: bytes, data: bytes) -> None:
        with self._lock:
            self._size += len(data) - len(self._kept.pop(key, b""))
            self._kept[key] = data
            while self._size > _KEPT_BYTES:
                self._size -= len(self._kept.popitem(last=False)[1])


def coalesced(ranges: Iterable[range]) -> list[range]:
    """The requests that cover them."""
    joined: list[range] = []
    for each in sorted(filter(None, ranges), key=lambda each: each.start):
        if joined and each.start - joined[-1].stop <= _GAP_BYTES:
            joined[-1] = range(joined[-1].start, max(joined[-1].stop, each.stop))
        else:
            joined.append(each)
    return [
        each[i : i + _REQUEST_BYTES] for each in joined for i in range(0, len(each), _REQUEST_BYTES)
    ]


class SpanReader(io.RawIOBase):
    """A file of which some spans are at hand. The rest is fetched as it is read."""

    def __init__(self, size: int, spans: Sequence[Span], fetch: Fetch) -> None:
        self._size, self._spans, self._fetch = size, spans, fetch
        self._position, self._last = 0, Span(0, b"")

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def read(self, size: int = -1) -> bytes:
        stop = self._size if size < 0 else min(self._position + size, self._size)
        parts = []
        while self._position < stop:
            start, data = self._span_here(stop)
            parts.append(memoryview(data)[self._position - start : stop - start])
            self._position += len(parts[-1])
        return b"".join(parts)

    def _span_here(self, stop: int) -> Span:
        here, spans = self._position, (*self._spans, self._last)
        for span in spans:
            if span.start <= here < span.start + len(span.data):
                return span
        ended = self._last.start + len(self._last.data)
        if self._last.data and 0 <= here - ended <= _GAP_BYTES:  # text, or small row groups
            stop = max(stop, min(here + _ONWARD_BYTES, self._size))
        stop = min([stop, *(span.start for span in spans if span.start > here)])
        self._last = Span(here, self._fetch(range(here, stop)))
        return self._last
