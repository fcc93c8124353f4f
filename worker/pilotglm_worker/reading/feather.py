"""One Feather (Arrow IPC) file, streamed a record batch at a time."""

from collections.abc import Iterable, Iterator, Sequence

import pyarrow as pa

from pilotglm_common.errors import DataError
from pilotglm_common.model.factors import Level
from pilotglm_worker.reading.column_types import pandas_categories
from pilotglm_worker.reading.columnar import ColumnarFile
from pilotglm_worker.reading.columns import dictionary_levels
from pilotglm_worker.reading.parts import Piece, Wanted, reading
from pilotglm_worker.reading.remote_file import RemoteFile

_PANDAS_FAULT = (
    "holds a category of pandas intervals or periods, which Arrow misreads once pandas is loaded. "
    "Fit the DataFrame itself, or use the command line."
)


class FeatherPart(ColumnarFile):
    def _open(self, handle: pa.NativeFile) -> tuple[pa.Schema, Sequence[int], int]:
        try:
            schema = pa.ipc.open_file(handle).schema
        except TypeError:
            raise DataError(f"{self.name} {_PANDAS_FAULT}") from None
        categories = pandas_categories(schema)
        if any(x.name in categories and isinstance(x.type, pa.ExtensionType) for x in schema):
            raise DataError(f"{self.name} {_PANDAS_FAULT}")
        # The footer does not say how long each batch is, so one plain column is read.
        plain = [j for j, each in enumerate(schema) if pa.types.is_primitive(each.type)]
        reader = _reader(handle, plain[:1] or [0] * bool(len(schema)), False)
        return schema, [reader.get_batch(i).num_rows for i in range(reader.num_record_batches)], 0

    def wanted(self, piece: Piece, columns: Sequence[str]) -> Wanted | None:
        """Where its columns lie is not known, so only a small file is fetched ahead."""
        file = self.file
        ranges = file.requests_for(()) if isinstance(file, RemoteFile) and columns else []
        return Wanted(ranges, file.fetch) if isinstance(file, RemoteFile) and ranges else None

    def read(
        self, piece: Piece, columns: Sequence[str], rows: int, threads: bool = False
    ) -> Iterator[pa.RecordBatch]:
        with reading(self.name), self._handle_for(piece) as handle:
            reader = _reader(handle, sorted(map(self.schema.names.index, columns)), threads)
            for number in piece.span:
                batch = reader.get_batch(number)
                batch.validate(full=True)  # unlike Parquet's, these buffers were never decoded
                if batch.num_rows != self.counts[number]:
                    raise OSError("it changed while it was being read")
                yield from (batch.slice(i, rows) for i in range(0, batch.num_rows, rows))

    def dictionaries(self, column: str) -> Iterable[tuple[Level, ...] | None]:
        """A file has one for all its batches."""
        if not pa.types.is_dictionary(self.field(column).type):
            return ()
        first = next(self.read(self.pieces[0], [column], 1)).column(column)
        return [dictionary_levels(first, self.field(column))]


def _reader(handle: pa.NativeFile, fields: list[int], threads: bool) -> pa.RecordBatchFileReader:
    options = pa.ipc.IpcReadOptions(included_fields=fields, use_threads=threads)
    return pa.ipc.open_file(handle, options=options)
