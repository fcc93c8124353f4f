"""What the reader needs of one file or table."""

import abc
import contextlib
import errno
import hashlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple

import pyarrow as pa

from pilotglm_common.errors import DataError, StorageError
from pilotglm_common.messages import Notice
from pilotglm_common.model.columns.types import ColumnType, Mark
from pilotglm_common.model.factors import Level
from pilotglm_worker.reading.column_types import type_of
from pilotglm_worker.reading.columns import Decoded
from pilotglm_worker.reading.remote_bytes import Span

# Small row groups are read together, up to this many rows.
PIECE_ROWS = 1 << 17


class Piece(NamedTuple):
    """Rows that can be read on their own: the unit of caching. The same for every model."""

    rows: int
    span: range  # of row groups, or of a table's rows
    fetched: Sequence[Span] = ()  # of its file's bytes, ahead of the reading


class Wanted(NamedTuple):
    """The requests to a store that reading a piece takes."""

    ranges: Sequence[range]
    fetch: Callable[[range], Span]

    @property
    def size(self) -> int:
        return sum(map(len, self.ranges))


class Bounds(NamedTuple):
    """Of a column's values in one piece, but for missing ones."""

    ends: Decoded  # two rows, between which all lie
    is_constant: bool
    is_complete: bool  # known to have no missing value


class Retyping(NamedTuple):
    """Columns of a text file that are not to be read as their cells alone suggest."""

    as_text: frozenset[str] = frozenset()  # just as written; only an empty cell is missing
    as_levels: frozenset[str] = frozenset()  # the same, but NA is missing too
    numerals: frozenset[str] = frozenset()  # if they are numbers, with their spelling
    written_dates: frozenset[str] = frozenset()  # as text, if they are dates in no ISO form
    with_offsets: frozenset[str] = frozenset()  # if their rows' offsets differ, with those


def pieces_of(counts: Sequence[int]) -> list[Piece]:
    """From the rows of each row group."""
    pieces, first, rows = [], 0, 0
    for group, count in enumerate(counts):
        rows += count
        if rows >= PIECE_ROWS or (rows and group + 1 == len(counts)):
            pieces.append(Piece(rows, range(first, group + 1)))
            first, rows = group + 1, 0
    return pieces


def is_large(piece: Piece, columns: int) -> bool:
    """Too large to be one thread's task: threads share its columns, then its batches."""
    return piece.rows * columns > 1 << 23


def digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()[:16]


@contextlib.contextmanager
def reading(name: str) -> Iterator[None]:
    """Blame what Arrow raises on the file."""
    try:
        yield
    except MemoryError:
        raise
    except (OSError, pa.ArrowException, UnicodeError) as error:
        cause = (getattr(error, "strerror", None) or str(error) or "?").splitlines()[0].rstrip(".")
        remedy = "Repair or replace it."
        if getattr(error, "errno", None) == errno.ENOSPC:
            remedy = "Text is parsed into a temporary folder; set TMPDIR to one with room."
        message = f"Cannot read {name}: {cause[:300]}. {remedy}"
        raise StorageError(message, may_pass(name, error)) from None


def may_pass(location: str, error: Exception) -> bool:
    """Whether trying again can help, as when an object store is out of reach."""
    is_lasting = isinstance(error, FileNotFoundError) or not isinstance(error, OSError)
    return "://" in location and not is_lasting


class Part(abc.ABC):
    name: str
    rows: int
    columns: tuple[str, ...]
    pieces: Sequence[Piece]
    stamp: bytes  # changes when the contents might have
    mark: bytes  # equal for copies
    from_path: Mapping[str, str | None] = MappingProxyType({})  # Hive partition values
    index_columns: frozenset[str] = frozenset()  # a pandas index, which `.` leaves out
    ranges: Mapping[str, range] = MappingProxyType({})  # a pandas index that is not stored
    reads_fields = False  # whether `read` takes a struct's one field, by a name such as car.age
    categories: Mapping[str, tuple[Mark, ...]] = MappingProxyType({})  # by pandas' metadata
    cacheable = True
    is_text = False
    is_remote = False
    is_logged = False  # in a table's log, which vouches that it belongs

    def field(self, column: str) -> pa.Field:
        if column in self._repeated:
            raise DataError(f"{self.name} has two columns named {column!r}. Rename one.")
        return self._field(column)

    @cached_property
    def _repeated(self) -> set[str]:
        return {name for name, count in Counter(self.columns).items() if count > 1}

    @abc.abstractmethod
    def _field(self, column: str) -> pa.Field: ...

    @abc.abstractmethod
    def read(
        self, piece: Piece, columns: Sequence[str], rows: int, threads: bool = False
    ) -> Iterator[pa.RecordBatch]:
        """Batches of at most `rows` rows, with at least these columns, which `threads` share."""

    def decoded(self, piece: Piece, columns: Sequence[str]) -> dict[str, list[Decoded]]:
        """Whole columns in runs of rows, for those that have a quicker way than `read`."""
        return {}

    def wanted(self, piece: Piece, columns: Sequence[str]) -> Wanted | None:
        """None unless its bytes can be fetched ahead."""
        return None

    def column_type(self, column: str) -> ColumnType:
        """Without reading any row, and so perhaps without its `dictionaries`."""
        found = type_of(self.field(column))
        return found.marked(*self.categories[column]) if column in self.categories else found

    def dictionaries(self, column: str) -> Iterable[tuple[Level, ...] | None]:
        """A category's stored lists of values. None for one that its writer did not keep."""
        return ()

    def is_all_missing(self, column: str) -> bool:
        batches = (b for piece in self.pieces for b in self.read(piece, [column], PIECE_ROWS))
        return all(b.column(column).is_null(nan_is_null=True).false_count == 0 for b in batches)

    def bounds(self, piece: Piece, column: str) -> Bounds | None:
        """Without reading any row."""
        return None

    def retyped(self, retyping: Retyping) -> "Part":
        return self

    def spellings(self, column: str) -> set[str]:
        """How a text file writes a column of numbers; none if in more ways than a factor could."""
        return set()

    def drops_zeros(self, column: str) -> bool:
        """Whether `read` turns 007 into 7."""
        return False

    def notices(self, columns: Sequence[str]) -> list[Notice]:
        """What had to be guessed in reading these columns."""
        return []

    def has_changed(self) -> bool:
        """Whether `read` may no longer give the rows that were there at first."""
        return False
