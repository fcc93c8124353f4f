"""One Parquet file as its table sees it: under today's columns, and without its deleted rows."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from pilotglm_common.errors import StorageError
from pilotglm_common.message_text import counted
from pilotglm_common.messages import Notice
from pilotglm_common.numerics.arrays import Indices
from pilotglm_worker.reading.column_types import value_type
from pilotglm_worker.reading.columns import Decoded, decode
from pilotglm_worker.reading.files import Place
from pilotglm_worker.reading.parquet import ParquetPart
from pilotglm_worker.reading.parts import Bounds, Part, Piece, Wanted, digest


class TableColumn(NamedTuple):
    field: pa.Field
    stored_names: Sequence[str]  # that a file may have for it
    field_id: int | None = None  # which decides instead, in a file that has such ids
    default: pa.Scalar | None = None  # for files written before it was added
    ignores_case: bool = False


class Listed(NamedTuple):
    """What a log says of one file."""

    table_id: str
    place: Place
    columns: Sequence[TableColumn]
    partition: Mapping[str, pa.Scalar]
    deleted: Indices  # positions in the file, ascending and distinct
    size: int | None  # in bytes; this and the rows are None where the log does not say
    rows: int | None


class Current(NamedTuple):
    """A table's files at one snapshot, and any reason to doubt that it is the right one."""

    files: list[Listed]
    snapshot: str  # its version or id
    modified: float  # in seconds since 1970
    notices: Sequence[Notice] = ()


def check_as_logged(name: str, unit: str, logged: int | None, found: int) -> None:
    """A file that was replaced behind the log's back holds rows that are not the table's."""
    if logged is not None and logged != found:
        raise StorageError(
            f"{name} has {counted(found, unit)}, but its table's log says {logged:,}. It was "
            "changed after it was committed. Restore it, or write the table again."
        )


class DataFile(Part):
    is_logged = True

    def __init__(self, listed: Listed, stored: ParquetPart) -> None:
        check_as_logged(stored.name, "row", listed.rows, stored.rows)
        check_as_logged(stored.name, "byte", listed.size, stored.size)
        self._file, self.is_remote = stored, stored.is_remote
        self._deleted = listed.deleted[listed.deleted < stored.rows]
        self._fields = {each.field.name: each.field for each in listed.columns}
        self._sources = dict(_sources(listed, stored.schema))
        self._starts = [0, *itertools.accumulate(stored.counts)]
        self.name, self.columns = stored.name, tuple(self._fields)
        self.index_columns = frozenset(x for x in self.columns if x.startswith("__index_level_"))
        pieces = (
            Piece(x.rows - len(self._deleted_in(*self._span_of(x))), x.span) for x in stored.pieces
        )
        self.pieces = [piece for piece in pieces if piece.rows]
        self.rows = sum(piece.rows for piece in self.pieces)
        self.stamp = digest(stored.stamp + repr(self._sources).encode() + self._deleted.tobytes())
        # A table may hold the same rows twice; it may not be listed twice.
        own = listed.table_id, stored.mark, listed.place.path.split("/")[-1], listed.partition
        self.mark = digest(repr(own).encode())

    def _field(self, column: str) -> pa.Field:
        """The file's own type, unless the table's would give other values."""
        field, source = self._fields[column], self._sources[column]
        if not isinstance(source, str):
            return pa.field(column, source.type)
        stored = value_type(self._file.field(source).type)
        if pa.types.is_timestamp(stored) and pa.types.is_timestamp(field.type):
            stored = pa.timestamp(stored.unit, field.type.tz)
        elif pa.types.is_floating(stored) and pa.types.is_floating(field.type):
            stored = field.type
        elif pa.types.is_string_view(stored) or pa.types.is_binary_view(stored):
            stored = field.type  # views cannot be filtered
        return pa.field(column, stored)

    def read(
        self, piece: Piece, columns: Sequence[str], rows: int, threads: bool = False
    ) -> Iterator[pa.RecordBatch]:
        start, stop = self._span_of(piece)
        stored = self._stored(columns)
        batches = self._file.read(piece._replace(rows=stop - start), stored, rows, threads)
        for batch in batches if stored else [None] * -((start - stop) // rows):
            count = min(rows, stop - start) if batch is None else batch.num_rows
            arrays = [self._array(name, batch, count) for name in columns]
            whole = pa.RecordBatch.from_arrays(arrays, list(columns))
            kept = np.ones(count, bool)
            kept[self._deleted_in(start, start + count) - start] = False
            start += count
            if kept.all():
                yield whole
            elif kept.any():
                bits = pa.py_buffer(np.packbits(kept, bitorder="little"))
                yield whole.filter(pa.Array.from_buffers(pa.bool_(), count, [None, bits]))

    def decoded(self, piece: Piece, columns: Sequence[str]) -> dict[str, list[Decoded]]:
        stored = {
            name: source
            for name in columns
            if isinstance(source := self._sources[name], str)
            and self._file.field(source).type == self._field(name).type
        }
        has_all = not len(self._deleted_in(*self._span_of(piece)))
        found = self._file.decoded(piece, [*stored.values()] * has_all)
        return {name: found[source] for name, source in stored.items() if source in found}

    def wanted(self, piece: Piece, columns: Sequence[str]) -> Wanted | None:
        return self._file.wanted(piece, self._stored(columns))

    def bounds(self, piece: Piece, column: str) -> Bounds | None:
        source, field = self._sources[column], self._field(column)
        if not isinstance(source, str):
            return Bounds(decode(pa.repeat(source, 2), field), True, True)
        is_as_stored = value_type(self._file.field(source).type) == field.type
        return self._file.bounds(piece, source) if is_as_stored else None

    def has_changed(self) -> bool:
        return self._file.has_changed()

    def _stored(self, columns: Sequence[str]) -> list[str]:
        return [x for name in columns if isinstance(x := self._sources[name], str)]

    def _array(self, column: str, batch: pa.RecordBatch | None, rows: int) -> pa.Array:
        source = self._sources[column]
        if not isinstance(source, str):
            return pa.repeat(source, rows)
        assert batch is not None
        array, wanted = batch.column(source), self._field(column).type
        return (
            array
            if pa.types.is_dictionary(array.type) or array.type == wanted
            else array.cast(wanted)
        )

    def _span_of(self, piece: Piece) -> tuple[int, int]:
        return self._starts[piece.span.start], self._starts[piece.span.stop]

    def _deleted_in(self, start: int, stop: int) -> Indices:
        return self._deleted[slice(*np.searchsorted(self._deleted, [start, stop]))]


def _sources(listed: Listed, schema: pa.Schema) -> Iterator[tuple[str, str | pa.Scalar]]:
    """For each column: its name in the file, or its one value for all the file's rows."""
    ids = {(each.metadata or {}).get(b"PARQUET:field_id"): each.name for each in schema}
    exact, folded = set(schema.names), {name.casefold(): name for name in schema.names}
    for field, stored_names, field_id, default, ignores_case in listed.columns:
        if field.name in listed.partition:
            found = listed.partition[field.name]
        elif field_id is not None and ids.keys() != {None}:
            found = ids.get(str(field_id).encode())
        else:
            found = next((name for name in stored_names if name in exact), None)
            if found is None and ignores_case:
                found = folded.get(stored_names[0].casefold())
        if found is None:
            found = pa.nulls(1, field.type)[0] if default is None else default
        yield field.name, found
