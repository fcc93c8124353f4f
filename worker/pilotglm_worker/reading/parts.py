"""What the reader needs of one file or table."""

import abc
from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import pyarrow as pa

from pilotglm_common.errors import DataError
from pilotglm_common.messages import Notice

# Small row groups are read together, up to this many rows.
PIECE_ROWS = 1 << 17
# Field metadata: why a text column, perhaps meant as numbers, may be used only inside C().
DOUBT = b"pilotglm.doubt"
# Schema metadata: a JSON list of the columns that were a pandas index.
INDEX = b"pilotglm.index"


class Piece(NamedTuple):
    """Rows that can be read on their own: the unit of caching. The same for every model."""

    rows: int
    span: range  # of row groups, or of a table's rows


def is_large(piece: Piece, columns: int) -> bool:
    """Too large to be one thread's task: threads share its columns, then its batches."""
    return piece.rows * columns > 1 << 23


class Part(abc.ABC):
    name: str
    rows: int
    columns: tuple[str, ...]
    pieces: Sequence[Piece]
    stamp: bytes  # changes when the contents might have
    mark: bytes  # equal for copies
    from_path: Mapping[str, str | None] = MappingProxyType({})  # Hive partition values
    index_columns: frozenset[str] = frozenset()  # a pandas index, which `.` leaves out
    cacheable = True
    is_text = False

    def field(self, column: str) -> pa.Field:
        if self.columns.count(column) > 1:
            raise DataError(f"{self.name} has two columns named {column!r}. Rename one.")
        return self._field(column)

    @abc.abstractmethod
    def _field(self, column: str) -> pa.Field: ...

    @abc.abstractmethod
    def is_all_missing(self, column: str) -> bool: ...

    @abc.abstractmethod
    def read(
        self, piece: Piece, columns: Sequence[str], rows: int, threads: bool = False
    ) -> Iterator[pa.RecordBatch]:
        """Batches of at most `rows` rows, with at least these columns, which `threads` share."""

    def retyped(self, as_text: Sequence[str], as_levels: Sequence[str]) -> "Part":
        """The same rows. Of a text file, these columns are no longer taken for numbers."""
        return self

    def drops_zeros(self, column: str) -> bool:
        """Whether `read` turns 007 into 7."""
        return False

    def notices(self, columns: Sequence[str]) -> list[Notice]:
        """What had to be guessed in reading these columns."""
        return []

    def has_changed(self) -> bool:
        """Whether `read` may no longer give the rows that were there at first."""
        return False
