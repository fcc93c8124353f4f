"""What Parquet and Feather files share: a schema, and a footer by which a copy is known."""

from collections.abc import Sequence

import pyarrow as pa

from pilotglm_worker.reading.column_types import pandas_categories, pandas_index, pandas_ranges
from pilotglm_worker.reading.files import File
from pilotglm_worker.reading.parts import Part, Piece, digest, pieces_of, reading
from pilotglm_worker.reading.remote_file import RemoteFile

# Two files this short can hold equal rows by chance, so only the very same file is a twin.
_ROWS_TO_BE_A_COPY = 100
_SAMPLED_BYTES = 1 << 14


class ColumnarFile(Part):
    def __init__(self, file: File) -> None:
        self.file, self.name, self.is_remote = file, file.name, file.is_remote
        with reading(self.name):
            self.identity = file.identity()
            with file.open() as handle:
                self.schema, self.counts, footer = self._open(handle)
                contents, self.size = _sample(handle, footer), handle.size()
        self.pieces, self.rows = pieces_of(self.counts), sum(self.counts)
        # Some writers keep the partition column in the file too, where it has its true type.
        stored = {name.casefold() for name in self.schema.names}
        self.from_path = {k: v for k, v in file.from_path.items() if k.casefold() not in stored}
        self.columns = (*self.schema.names, *self.from_path)
        self.index_columns = pandas_index(self.schema)
        self.ranges = pandas_ranges(self.schema, self.rows)
        self.categories = pandas_categories(self.schema)
        copy = contents + repr(self.from_path).encode()
        self.stamp = digest(copy + repr(self.identity).encode())
        self.mark = digest(copy) if self.rows >= _ROWS_TO_BE_A_COPY else self.stamp

    def _open(self, handle: pa.NativeFile) -> tuple[pa.Schema, Sequence[int], int]:
        """Its schema, the rows of each of its groups, and the bytes of its footer."""
        raise NotImplementedError

    def _handle_for(self, piece: Piece) -> pa.NativeFile:
        file = self.file
        return file.open(piece.fetched) if isinstance(file, RemoteFile) else file.open()

    def _field(self, column: str) -> pa.Field:
        return self.schema.field(column)

    def has_changed(self) -> bool:
        with reading(self.name):
            return self.file.has_changed(self.identity)


def _sample(handle: pa.NativeFile, footer: int) -> bytes:
    """A digest of the footer and some of the data: cheap, and all but sure to differ."""
    size = handle.size()
    tail = max(size - footer - _SAMPLED_BYTES, 0)
    slabs = [handle.read_at(min(_SAMPLED_BYTES, tail), start) for start in (0, tail // 2)]
    return digest(b"".join([*slabs, handle.read_at(size - tail, tail)]))
