"""What each file gives to a model, by which one that is empty or delivered twice is found."""

import bisect
import itertools
import threading
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from pilotglm_common.kernel import loops
from pilotglm_common.kernel.portable import hashes_of
from pilotglm_common.messages import FileRows
from pilotglm_common.model.factors import Coded
from pilotglm_common.model.frame import RESPONSE, Frame
from pilotglm_common.numerics.arrays import AnyArray
from pilotglm_worker.reading.parts import Part, digest
from pilotglm_worker.reading.snapshot import Snapshot
from pilotglm_worker.scanning.model_frames import ModelFrame

_HASHED = 2  # numeric series, so that the cost does not grow with the model
_FIRST_ROWS = 256
_VARIED = 32  # of the first rows; with fewer distinct ones, two files could agree by chance


@dataclass
class _Tally:
    used: int = 0
    dropped: int = 0
    missing: Counter[str] = field(default_factory=Counter)
    checksum: int = 0  # the same for the same rows in any order
    beginning: bytes | None = None
    opening: bytes = b""


class FileTally:
    """`add` may run on many threads at once."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._parts, self._lock = snapshot.parts, threading.Lock()
        self._starts = [0, *itertools.accumulate(part.rows for part in self._parts)]
        self._tallies = [_Tally() for _ in self._parts]

    def add(self, framed: ModelFrame) -> None:
        frame, start = framed.frame, framed.rows.batch.start
        number = bisect.bisect_right(self._starts, start) - 1
        # Of each row's response and first number.
        labels = sorted(frame.numeric, key=lambda label: label != RESPONSE)[:_HASHED]
        hashed = [frame.stored_numbers(x) for x in labels] or [np.zeros(frame.rows, np.int8)]
        own, checksum = self._tallies[number], loops.sum_of_hashes(hashed)
        if start == self._starts[number] and frame.rows:
            first = frame.take(slice(_FIRST_ROWS))
            hashes = hashes_of([x[:_FIRST_ROWS] for x in hashed])
            own.beginning = _beginning(first, hashes)
            own.opening = _opening(first, hashes[: 2 * _VARIED])
        with self._lock:
            own.used += frame.rows
            own.dropped += framed.left_out.dropped
            own.missing.update(framed.left_out.missing)
            own.checksum = (own.checksum + checksum) % 2**64

    def finish(self) -> tuple[FileRows, ...]:
        return tuple(map(_file_rows, self._parts, self._tallies))


def _beginning(first: Frame, hashes: AnyArray) -> bytes | None:
    """What more must agree for two files to be copies: nothing, where the rows are varied enough.

    Otherwise it is their first rows, in order. None if even those could agree by chance.
    """
    y, distinct = first.series[RESPONSE], len(set(hashes.tolist()))
    if not isinstance(y, Coded) and distinct >= (3 if (y != np.rint(y)).any() else _VARIED):
        return b""
    columns = [
        [str(x.levels[code]) for code in x.codes.tolist()] if isinstance(x, Coded) else x.tolist()
        for x in first.series.values()
    ]
    responses = columns[list(first.series).index(RESPONSE)]
    changes = sum(a != b for a, b in itertools.pairwise(zip(*columns, strict=True)))
    is_varied = changes >= _VARIED and len(responses) - max(Counter(responses).values()) > 1
    return repr(columns).encode() if is_varied else None


def _opening(frame: Frame, hashes: AnyArray) -> bytes:
    """By which a file is known when it comes again with more rows. The response must vary."""
    if RESPONSE not in frame.numeric or len(hashes) < 2 * _VARIED:
        return b""
    counts = np.unique(frame.numbers(RESPONSE)[: len(hashes)], return_counts=True)[1]
    is_varied = len(set(hashes.tolist())) >= _VARIED and len(hashes) - counts.max() >= _VARIED // 4
    return digest(hashes.tobytes()) if is_varied else b""


def _file_rows(part: Part, own: _Tally) -> FileRows:
    likeness = b""
    if own.beginning is not None and not part.is_logged:
        likeness = digest(repr((part.rows, own.used, own.checksum)).encode() + own.beginning)
    cause = min(own.missing, key=lambda name: (-own.missing[name], name), default="")
    return FileRows(
        part.name, own.used, own.dropped, cause, likeness, b"" if part.is_logged else own.opening
    )
