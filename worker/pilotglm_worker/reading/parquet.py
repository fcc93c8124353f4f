"""One Parquet file, streamed a row group at a time."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import takewhile

import pyarrow as pa
import pyarrow.parquet as pq

from pilotglm_common.model.columns.types import Kind
from pilotglm_common.model.factors import Level
from pilotglm_worker.reading.column_types import type_of
from pilotglm_worker.reading.columnar import ColumnarFile
from pilotglm_worker.reading.columns import Decoded, dictionary_levels
from pilotglm_worker.reading.pages import Pages, decode_pages, pages_of
from pilotglm_worker.reading.parts import Bounds, Piece, Wanted, reading
from pilotglm_worker.reading.remote_file import RemoteFile
from pilotglm_worker.reading.statistics import bounds_of

_BUFFER_BYTES = 1 << 16
_REMOTE_BUFFER_BYTES = 1 << 20


class ParquetPart(ColumnarFile):
    reads_fields = True

    def _open(self, handle: pa.NativeFile) -> tuple[pa.Schema, Sequence[int], int]:
        reader = pq.ParquetFile(handle, coerce_int96_timestamp_unit="us")
        self._metadata = metadata = reader.metadata
        counts = [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]
        return reader.schema_arrow, counts, metadata.serialized_size + 8

    def dictionaries(self, column: str) -> Iterable[tuple[Level, ...] | None]:
        """Each row group has its own. Only those of text keep the writer's order."""
        field = self.field(column)
        for group, count in enumerate(self.counts if type_of(field).kind is Kind.TEXT else ()):
            piece = Piece(count, range(group, group + 1))
            if count and all(x.has_dictionary_page for x in self._chunks(column, piece.span)):
                first = next(self.read(piece, [column], 1)).column(column)
                yield (
                    dictionary_levels(first, field) if pa.types.is_dictionary(first.type) else None
                )
            elif count:
                yield None

    def is_all_missing(self, column: str) -> bool:
        groups = range(self._metadata.num_row_groups)
        chunks = self._chunks(column, groups)
        if all(c.is_stats_set and c.statistics.null_count == c.num_values for c in chunks):
            return True
        # Statistics may be absent, and do not count NaN.
        return super().is_all_missing(column)

    def bounds(self, piece: Piece, column: str) -> Bounds | None:
        return bounds_of(self._chunks(column, piece.span), self.field(column))

    def wanted(self, piece: Piece, columns: Sequence[str]) -> Wanted | None:
        if not isinstance(self.file, RemoteFile) or not columns:
            return None
        chunks = (each for name in columns for each in self._chunks(name, piece.span))
        return Wanted(self.file.requests_for(map(_bytes_of, chunks)), self.file.fetch)

    def read(
        self, piece: Piece, columns: Sequence[str], rows: int, threads: bool = False
    ) -> Iterator[pa.RecordBatch]:
        with reading(self.name), self._handle_for(piece) as handle:
            reader = pq.ParquetFile(
                handle,
                metadata=self._metadata,
                read_dictionary=[name for name in columns if self._is_coded(name, piece)],
                # Pre-buffering, or no buffer, would hold whole column chunks in memory.
                pre_buffer=False,
                buffer_size=_REMOTE_BUFFER_BYTES if self.is_remote else _BUFFER_BYTES,
                coerce_int96_timestamp_unit="us",
                page_checksum_verification=True,
            )
            seen = 0
            for batch in reader.iter_batches(rows, piece.span, columns, use_threads=threads):
                seen += batch.num_rows
                yield batch
            if seen != piece.rows:
                raise OSError(f"its footer promises {piece.rows:,} rows where it holds {seen:,}")

    def decoded(self, piece: Piece, columns: Sequence[str]) -> dict[str, list[Decoded]]:
        wanted, found = {x: own for x in columns if (own := self._as_pages(x, piece))}, {}
        if not wanted:
            return {}
        with reading(self.name), self._handle_for(piece) as handle:
            for name, chunks in wanted.items():
                runs = [*takewhile(bool, (decode_pages(handle, each) for each in chunks))]
                if len(runs) == len(chunks):
                    found[name] = [*filter(None, runs)]
        return found

    def _as_pages(self, column: str, piece: Piece) -> list[Pages] | None:
        if (
            len(leaves := self._leaves.get(column, ())) != 1
            or self.schema.get_field_index(column) < 0
        ):
            return None
        levels, field = (
            self._metadata.schema.column(*leaves).max_definition_level,
            self.field(column),
        )
        pairs = zip(self._chunks(column, piece.span), piece.span, strict=True)
        found = [pages_of(x, _bytes_of(x), self.counts[group], field, levels) for x, group in pairs]
        return [*filter(None, found)] if all(found) else None

    def _is_coded(self, column: str, piece: Piece) -> bool:
        """Whether Arrow can hand over a text column as codes, without a string for each row."""
        is_field = self.schema.get_field_index(column) < 0
        return (
            not is_field
            and type_of(self._field(column)).kind is Kind.TEXT
            and all(
                chunk.physical_type == "BYTE_ARRAY"
                and not any("DELTA" in e for e in chunk.encodings)
                for chunk in self._chunks(column, piece.span)
            )
        )

    def _chunks(self, column: str, groups: range) -> Iterator[pq.ColumnChunkMetaData]:
        for index in self._leaves.get(column, ()):
            yield from (self._metadata.row_group(g).column(index) for g in groups)

    @cached_property
    def _leaves(self) -> dict[str, list[int]]:
        found, schema = defaultdict(list), self._metadata.schema
        for index in range(self._metadata.num_columns):
            found[schema.column(index).path].append(index)
        return found


def _bytes_of(chunk: pq.ColumnChunkMetaData) -> range:
    start = min(chunk.data_page_offset, chunk.dictionary_page_offset or chunk.data_page_offset)
    return range(start, start + chunk.total_compressed_size)
