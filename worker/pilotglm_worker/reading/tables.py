"""A table in memory: Arrow, pandas, Polars, or a dict of columns."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa

from pilotglm_common.errors import DataError, UsageError
from pilotglm_worker.reading.parquet import pandas_index
from pilotglm_worker.reading.parts import PIECE_ROWS, Part, Piece


class TablePart(Part):
    cacheable = False  # it is in memory already

    def __init__(self, source: Any, name: str) -> None:
        self.name = name
        self.stamp = self.mark = id(source).to_bytes(8, "little")
        self._converted: dict[str, pa.ChunkedArray] = {}
        if type(source).__module__.split(".")[0] == "pandas" and hasattr(source, "columns"):
            # A column at a time, since an unused one may hold objects that Arrow refuses.
            self._frame, self.rows = source, len(source)
            self.columns = tuple(map(str, source.columns))
        else:
            table = _to_arrow(source, name)
            self.rows, self.columns = table.num_rows, tuple(table.column_names)
            self._converted = dict(zip(self.columns, table.columns, strict=True))
            self.index_columns = pandas_index(table.schema)
        spans = (range(i, min(i + PIECE_ROWS, self.rows)) for i in range(0, self.rows, PIECE_ROWS))
        self.pieces = [Piece(len(span), span) for span in spans]

    def _field(self, column: str) -> pa.Field:
        return pa.field(column, self._column(column).type)

    def is_all_missing(self, column: str) -> bool:
        return bool(self._column(column).null_count == self.rows)

    def read(
        self, piece: Piece, columns: Sequence[str], rows: int, threads: bool = False
    ) -> Iterator[pa.RecordBatch]:
        arrays = [self._column(name).slice(piece.span.start, piece.rows) for name in columns]
        yield from pa.Table.from_arrays(arrays, list(columns)).to_batches(rows)

    def _column(self, name: str) -> pa.ChunkedArray:
        if name not in self._converted:
            try:
                array = pa.array(self._frame.iloc[:, self.columns.index(name)], from_pandas=True)
            except (pa.ArrowException, OverflowError) as error:
                raise DataError(
                    f"Column {name!r} of {self.name} is not all of one type: {error}."
                ) from None
            self._converted[name] = pa.chunked_array(getattr(array, "chunks", [array]), array.type)
        return self._converted[name]


def _to_arrow(source: Any, name: str) -> pa.Table:
    if isinstance(source, pa.Table):
        return source
    if not (isinstance(source, Mapping) or hasattr(source, "__arrow_c_stream__")):
        raise UsageError(
            f"{name} is a {type(source).__name__}. Give a path, an Arrow table, "
            "or a pandas or Polars DataFrame."
        )
    try:
        return pa.table(dict(source) if isinstance(source, Mapping) else source)
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise DataError(f"Cannot read {name} as a table: {error}.") from None
