"""What the reader needs of one file or table."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

import pyarrow as pa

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


class Part(Protocol):
    name: str
    rows: int
    columns: tuple[str, ...]
    pieces: Sequence[Piece]
    from_path: Mapping[str, str | None]  # Hive partition values
    index_columns: frozenset[str]  # a pandas index, which `.` leaves out
    stamp: bytes  # changes when the contents might have
    mark: bytes  # equal for copies
    cacheable: bool

    def field(self, column: str) -> pa.Field: ...

    def is_all_missing(self, column: str) -> bool: ...

    def notices(self, columns: Sequence[str]) -> list[Notice]:
        """What had to be guessed in reading these columns."""
        ...

    def read(
        self, piece: Piece, columns: Sequence[str], rows: int, threads: bool = False
    ) -> Iterator[pa.RecordBatch]:
        """Batches of at most `rows` rows, with at least these columns, which `threads` share."""
        ...
