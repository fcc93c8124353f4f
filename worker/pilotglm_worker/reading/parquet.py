"""One Parquet file, streamed a row group at a time."""

import contextlib
import errno
import hashlib
import json
from collections.abc import Iterator, Sequence

import pyarrow as pa
import pyarrow.parquet as pq

from pilotglm_common.errors import DataError
from pilotglm_worker.reading.columns import Kind, kind_of
from pilotglm_worker.reading.files import File
from pilotglm_worker.reading.parts import INDEX, PIECE_ROWS, Part, Piece

# Two files this short can hold equal rows by chance, so only the very same file is a twin.
_ROWS_TO_BE_A_COPY = 100
_SAMPLED_BYTES = 1 << 14
_BUFFER_BYTES = 1 << 16
_REMOTE_BUFFER_BYTES = 1 << 20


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
        raise DataError(f"Cannot read {name}: {cause[:300]}. {remedy}") from None


class ParquetPart(Part):
    def __init__(self, file: File) -> None:
        self.file, self.name = file, file.name
        with reading(self.name):
            self.identity = file.identity()
            with file.open() as handle:
                reader = pq.ParquetFile(handle, coerce_int96_timestamp_unit="us")
                self._metadata, self.schema = reader.metadata, reader.schema_arrow
                contents = _sample(handle, self._metadata.serialized_size + 8)
        self.pieces = _pieces(self._metadata)
        self.rows = sum(piece.rows for piece in self.pieces)
        # Some writers keep the partition column in the file too, where it has its true type.
        self.from_path = {k: v for k, v in file.from_path.items() if k not in self.schema.names}
        self.columns = (*self.schema.names, *self.from_path)
        self.index_columns = pandas_index(self.schema)
        copy = contents + repr(self.from_path).encode()
        self.stamp = digest(copy + repr(self.identity).encode())
        self.mark = digest(copy) if self.rows >= _ROWS_TO_BE_A_COPY else self.stamp

    def _field(self, column: str) -> pa.Field:
        return self.schema.field(column)

    def is_all_missing(self, column: str) -> bool:
        groups = range(self._metadata.num_row_groups)
        chunks = self._chunks(column, groups)
        if all(c.is_stats_set and c.statistics.null_count == c.num_values for c in chunks):
            return True
        if not pa.types.is_floating(self.field(column).type):
            return False
        # Statistics do not count NaN.
        batches = (b for piece in self.pieces for b in self.read(piece, [column], PIECE_ROWS))
        return all(b.column(column).is_null(nan_is_null=True).false_count == 0 for b in batches)

    def has_changed(self) -> bool:
        with reading(self.name):
            return self.file.identity() != self.identity

    def read(
        self, piece: Piece, columns: Sequence[str], rows: int, threads: bool = False
    ) -> Iterator[pa.RecordBatch]:
        with reading(self.name), self.file.open() as handle:
            reader = pq.ParquetFile(
                handle,
                metadata=self._metadata,
                read_dictionary=[name for name in columns if self._is_coded(name, piece)],
                # Pre-buffering, or no buffer, would hold whole column chunks in memory.
                pre_buffer=False,
                buffer_size=_REMOTE_BUFFER_BYTES if self.file.filesystem else _BUFFER_BYTES,
                coerce_int96_timestamp_unit="us",
                page_checksum_verification=True,
            )
            seen = 0
            for batch in reader.iter_batches(rows, piece.span, columns, use_threads=threads):
                seen += batch.num_rows
                yield batch
            if seen != piece.rows:
                raise OSError(f"its footer promises {piece.rows:,} rows where it holds {seen:,}")

    def _is_coded(self, column: str, piece: Piece) -> bool:
        """Whether Arrow can hand over a text column as codes, without a string for each row."""
        return kind_of(self._field(column).type) is Kind.TEXT and all(
            chunk.physical_type == "BYTE_ARRAY" and not any("DELTA" in e for e in chunk.encodings)
            for chunk in self._chunks(column, piece.span)
        )

    def _chunks(self, column: str, groups: range) -> Iterator[pq.ColumnChunkMetaData]:
        leaves = self._metadata.schema
        for index in range(self._metadata.num_columns):
            if leaves.column(index).path == column:
                yield from (self._metadata.row_group(g).column(index) for g in groups)


def pandas_index(schema: pa.Schema) -> frozenset[str]:
    names = {name for name in schema.names if name.startswith("__index_level_")}
    with contextlib.suppress(KeyError, TypeError, ValueError):
        recorded = json.loads(schema.metadata[b"pandas"])["index_columns"]
        names.update(name for name in recorded if isinstance(name, str))
    with contextlib.suppress(KeyError, TypeError, ValueError):
        names.update(json.loads(schema.metadata[INDEX]))
    return frozenset(names)


def _pieces(metadata: pq.FileMetaData) -> list[Piece]:
    pieces, first, rows = [], 0, 0
    for group in range(metadata.num_row_groups):
        rows += metadata.row_group(group).num_rows
        if rows >= PIECE_ROWS or (rows and group + 1 == metadata.num_row_groups):
            pieces.append(Piece(rows, range(first, group + 1)))
            first, rows = group + 1, 0
    return pieces


def _sample(handle: pa.NativeFile, footer: int) -> bytes:
    """A digest of the footer and some of the data: cheap, and all but sure to differ."""
    size = handle.size()
    tail = max(size - footer - _SAMPLED_BYTES, 0)
    slabs = [handle.read_at(min(_SAMPLED_BYTES, tail), start) for start in (0, tail // 2)]
    return digest(b"".join([*slabs, handle.read_at(size - tail, tail)]))


def digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()[:16]
