"""A table in memory: Arrow, pandas, Polars, or a dict of columns."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from pilotglm_common.errors import DataError, UsageError
from pilotglm_common.model.columns.names import folded
from pilotglm_common.model.factors import Level
from pilotglm_worker.reading.column_types import pandas_categories, pandas_index, pandas_ranges
from pilotglm_worker.reading.columns import dictionary_levels
from pilotglm_worker.reading.parts import PIECE_ROWS, Part, Piece

_REFUSED = (pa.ArrowException, OverflowError, TypeError, ValueError)


class TablePart(Part):
    """Columns are converted when they are used, since others may hold what Arrow refuses."""

    cacheable = False  # it is in memory already

    def __init__(self, source: Any, name: str) -> None:
        self.name = name
        self.stamp = self.mark = id(source).to_bytes(8, "little")
        self._source = source  # so that no other table can have its id
        self._converted: dict[str, pa.Table] = {}
        self._fetch: Callable[[int], Any]
        library = library_of(source)
        if (
            library in ("pandas", "polars")
            and type(source).__name__ != "LazyFrame"
            and hasattr(source, "columns")
        ):
            self.rows, self.columns = len(source), tuple(map(str, source.columns))
            self._fetch = source.to_series if library == "polars" else self._of_pandas
            self._levels = _named_levels(source) if library == "pandas" else []
            self.index_columns = frozenset(map(str, self._levels))
            self.columns += tuple(map(str, self._levels))
        elif isinstance(source, Mapping):
            values = [_settled(each) for each in source.values()]
            self.rows, self.columns = _common_length(values, name), tuple(map(str, source))
            self._fetch = lambda j: [values[j]] * self.rows if is_scalar(values[j]) else values[j]
        else:
            table = _to_arrow(source, name)
            self.rows, self.columns = table.num_rows, tuple(table.column_names)
            self._fetch = lambda j: table.select([j])
            self.index_columns = pandas_index(table.schema)
            self.ranges = pandas_ranges(table.schema, self.rows)
            self.categories = pandas_categories(table.schema)
        spans = (range(i, min(i + PIECE_ROWS, self.rows)) for i in range(0, self.rows, PIECE_ROWS))
        self.pieces = [Piece(len(span), span) for span in spans]

    def _of_pandas(self, j: int) -> Any:
        frame, level = self._source, j - len(self._source.columns)
        return frame.iloc[:, j] if level < 0 else frame.index.get_level_values(self._levels[level])

    def _field(self, column: str) -> pa.Field:
        return self._column(column).schema.field(0).with_name(column)

    def dictionaries(self, column: str) -> Iterable[tuple[Level, ...] | None]:
        field, previous = self._field(column), None
        for chunk in self._column(column).column(0).chunks * pa.types.is_dictionary(field.type):
            if previous is None or not chunk.dictionary.equals(previous):
                previous = chunk.dictionary
                yield dictionary_levels(chunk, field)

    def read(
        self, piece: Piece, columns: Sequence[str], rows: int, threads: bool = False
    ) -> Iterator[pa.RecordBatch]:
        arrays = [self._column(x).column(0).slice(piece.span.start, piece.rows) for x in columns]
        yield from pa.Table.from_arrays(arrays, list(columns)).to_batches(rows)

    def _column(self, name: str) -> pa.Table:
        if name not in self._converted:
            try:
                self._converted[name] = _as_table(self._fetch(self.columns.index(name)))
            except _REFUSED as error:
                raise DataError(
                    f"Column {name!r} of {self.name} is not all of one type that a model can use: "
                    f"{error}."
                ) from None
        return self._converted[name]


def _named_levels(frame: Any) -> list[Any]:
    """Of a pandas index, but for any whose name a column has too."""
    taken = {folded(str(name)) for name in frame.columns}
    return [x for x in frame.index.names if x is not None and folded(str(x)) not in taken]


def library_of(value: Any) -> str:
    """pandas or polars for one of their objects, or of a class derived from one."""
    modules = (each.__module__.split(".")[0] for each in type(value).__mro__)
    return next((name for name in modules if name in ("pandas", "polars")), "")


def is_scalar(value: Any) -> bool:
    sized = hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0
    return isinstance(value, str | bytes) or not (sized or isinstance(value, Iterator))


def _settled(value: Any) -> Any:
    if isinstance(value, np.ndarray) and not value.ndim:
        return value[()]
    return list(value) if isinstance(value, Iterator) else value


def _common_length(columns: list[Any], name: str) -> int:
    """A scalar stands for every row."""
    lengths = {len(each) for each in columns if not is_scalar(each)}
    if len(lengths) > 1:
        raise DataError(
            f"Cannot read {name} as a table: its columns have from {min(lengths):,} to "
            f"{max(lengths):,} values."
        )
    return lengths.pop() if lengths else int(bool(columns))


def _as_table(values: Any) -> pa.Table:
    """Of one column: a table, since a field's metadata says what a Polars enum is."""
    if isinstance(values, pa.Table):
        return values
    if library_of(values) == "polars":
        if str(values.dtype) not in ("Object", "Int128", "UInt128"):
            return pa.table(values.to_frame())
        values = values.to_list()
    if str(getattr(values, "dtype", "")).startswith("Sparse"):
        values = np.asarray(values)
    if not isinstance(values, pa.Array | pa.ChunkedArray):
        try:
            values = pa.array(values, from_pandas=True)
        except _REFUSED:
            values = pa.array(_from_objects(values), from_pandas=True)
    return pa.table({"": values})


def _from_objects(values: Any) -> Any:
    """Whole numbers beyond 64 bits, and pandas' periods and intervals, which Arrow cannot infer."""
    items = list(values)
    if all(each is None or type(each) is int for each in items):
        return [each if each is None else Decimal(each) for each in items]
    return sys.modules["pandas"].array(items) if "pandas" in sys.modules else values


def _to_arrow(source: Any, name: str) -> pa.Table:
    if isinstance(source, pa.Table):
        return source
    if not hasattr(source, "__arrow_c_stream__") or library_of(source):
        advice = "Give a path, an Arrow table, or a pandas or Polars DataFrame."
        lazy = type(source).__name__ == "LazyFrame"
        raise UsageError(
            f"{name} is a {type(source).__name__}. {'Call its collect().' if lazy else advice}"
        )
    try:
        return pa.table(source)
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise DataError(f"Cannot read {name} as a table: {error}.") from None
