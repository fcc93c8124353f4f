"""One version of a file in an object store."""

import contextlib
import functools
import hashlib
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pyarrow as pa

from pilotglm_common.errors import ChangedError
from pilotglm_worker.reading.files import File, Place
from pilotglm_worker.reading.remote_bytes import SMALL_BYTES, Span, SpanReader, coalesced
from pilotglm_worker.reading.stores import Entry

REQUESTS_AT_ONCE = 16
# A listing's times are in whole seconds, by a clock that S3 lets differ from ours by 15 minutes.
# Only for a file older than this must any replacement show there.
_SETTLED_SECONDS = 16 * 60
_HEAD_BYTES, _TAIL_BYTES = 1 << 14, 1 << 18
_STATELESS = ("s3", "gcs", "abfs")  # their open files hold no socket


@functools.cache
def requests() -> ThreadPoolExecutor:
    """For tasks that wait on a store, and on no other task."""
    return ThreadPoolExecutor(REQUESTS_AT_ONCE, "store")


class RemoteFile(File):
    is_remote = True

    def __init__(self, place: Place, from_path: dict[str, str | None]) -> None:
        assert place.store is not None
        super().__init__(place.name, place.path, from_path)
        self._connection, self._settled = place.store.connection, _if_settled(place)
        handle = self._connection.open(self.path)
        self._handle = handle if self._connection.filesystem.type_name in _STATELESS else None
        self._identity, self.size = self._identity_of(handle), handle.size()
        self._fetching = threading.Lock()
        self._digest = b""  # of a small file, which proves each later fetch of it
        self._reads = self._proven_reads = 0  # of a large one's ranges
        self._ends: list[Span] = []

    def identity(self) -> tuple[object, ...]:
        return self._identity

    def is_still(self, place: Place) -> bool:
        """Whether a new look finds this version, by its listing alone if that is proof."""
        listed = _if_settled(place)
        if listed is None or listed != self._settled:
            if not self._is_current():
                return False
            self._settled = listed
        return True

    def has_changed(self, identity: tuple[object, ...]) -> bool:
        """Only a change while ranges were being fetched can have mixed two versions."""
        if (reads := self._reads) == self._proven_reads:
            return False
        if not self._is_current():
            self._settled = None
            return True
        self._proven_reads = reads
        return False

    def open(self, spans: Sequence[Span] = ()) -> pa.NativeFile:
        spans = [*spans, *self._ends]
        if self.size <= SMALL_BYTES:
            return pa.BufferReader(spans[0].data if spans else self.fetch(range(self.size)).data)
        reader = SpanReader(self.size, spans, lambda x: self.fetch(x).data)
        return pa.PythonFile(reader, "r")

    @contextlib.contextmanager
    def with_ends(self) -> Iterator[None]:
        """Meanwhile, its first bytes and its footer are at hand."""
        if self.size <= SMALL_BYTES:
            self._ends = [self.fetch(range(self.size))]
        else:
            tail = self.fetch(range(self.size - _TAIL_BYTES, self.size))
            self._ends = [self.fetch(range(_HEAD_BYTES)), tail]
            footer = int.from_bytes(tail.data[-8:-4], "little") + 8 + _HEAD_BYTES
            if tail.data.endswith(b"PAR1") and _TAIL_BYTES < footer <= self.size:
                self._ends.append(self.fetch(range(self.size - footer, tail.start)))
        try:
            yield
        finally:
            self._ends = []

    def requests_for(self, ranges: Iterable[range]) -> list[range]:
        if self.size <= SMALL_BYTES:
            return [range(self.size)]
        return coalesced(range(max(x.start, 0), min(x.stop, self.size)) for x in ranges)

    def fetch(self, wanted: range) -> Span:
        """One of its `requests_for` some ranges."""
        if self.size > SMALL_BYTES:
            span = Span(wanted.start, self._read(wanted))
            self._reads += 1
            return span
        with self._fetching:
            small_files = self._connection.small_files
            if (data := small_files.get(self._digest)) is None:
                data = self._read(wanted)
                digest = hashlib.sha256(data).digest()
                if self._digest not in (b"", digest):
                    raise self._changed()
                self._digest = digest
                small_files.keep(digest, data)
        return Span(0, data)

    def _read(self, wanted: range) -> bytes:
        handle = self._handle or self._connection.open(self.path)
        data: bytes = handle.read_at(len(wanted), wanted.start) if wanted else b""
        if len(data) != len(wanted):
            raise self._changed()
        return data

    def _changed(self) -> ChangedError:
        self._identity, self._settled = (*self._identity, "changed"), None
        return ChangedError(f"{self.name} changed while it was being read. Try again.")

    def _is_current(self) -> bool:
        with self._connection.open(self.path) as handle:
            return self._identity_of(handle) == self._identity

    def _identity_of(self, handle: Any) -> tuple[object, ...]:
        tags = handle.metadata()
        version = tags.get("ETag") or tags.get("generation")
        return self.name, handle.size(), version or self._connection.info(self.path).mtime_ns


def _if_settled(place: Place) -> Entry | None:
    """What the listing says of a file, if that would show any replacement."""
    listed = None if place.store is None else place.store.known(place.path)
    modified = listed and listed.modified
    return listed if modified and modified / 1e9 < time.time() - _SETTLED_SECONDS else None


def file_at(place: Place, from_path: dict[str, str | None]) -> File:
    if place.store is None:
        return File(place.name, place.path, from_path)
    return RemoteFile(place, from_path)
