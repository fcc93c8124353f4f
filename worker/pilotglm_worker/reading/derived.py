"""Columns that a part has without storing them: a struct's fields, an index, and crossings."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from pilotglm_common.messages import Notice
from pilotglm_common.model.arithmetic.joining import as_text, crossed
from pilotglm_common.model.arithmetic.operands import any_of
from pilotglm_common.model.columns.types import ColumnType, Kind
from pilotglm_common.model.factors import Level
from pilotglm_worker.reading.columns import Decoded, decode, from_path
from pilotglm_worker.reading.parts import Bounds, Part, Piece, Retyping, Wanted, reading
from pilotglm_worker.reading.renamed import Renamed


class Recipe(NamedTuple):
    field: pa.Field
    sources: Sequence[str]  # the columns to read
    make: Callable[[pa.RecordBatch, int], pa.Array]  # from those, and their first row's number


def field_of(part: Part, name: str, key: Callable[[str], str]) -> Recipe | None:
    """`car.age`, or one that is nested deeper. Names match where their `key` does."""
    root = next((x for x in part.columns if key(name).startswith(key(x) + ".")), None)
    if root is None or root in part.from_path:
        return None
    field, path, rest = part.field(root), list[str](), name[len(root) + 1 :]
    while rest:
        children = list(field.type) if pa.types.is_struct(field.type) else []
        own = [x for x in children if (key(rest) + ".").startswith(key(x.name) + ".")]
        if not own:
            return None
        field = max(own, key=lambda x: (len(x.name), rest.startswith(x.name)))
        path, rest = [*path, field.name], rest[len(field.name) + 1 :]

    def make(batch: pa.RecordBatch, first: int) -> pa.Array:
        array = batch.column(root)
        for step in path:  # which takes along the rows whose whole struct is missing
            array = array.flatten()[array.type.get_field_index(step)]
        return array

    return Recipe(field, [".".join([root, *path]) if part.reads_fields else root], make)


def index_of(values: range) -> Recipe:
    """pandas stores an evenly spaced index only as a note."""

    def make(batch: pa.RecordBatch, first: int) -> pa.Array:
        own = values[first : first + batch.num_rows]
        return pa.array(np.arange(own.start, own.stop, own.step))

    return Recipe(pa.field("", pa.int64()), [], make)


def crossing_of(part: Part, names: Sequence[str]) -> Recipe:
    """`g:k`, which is text, and is missing where either is."""
    kinds = [Kind.NUMBER if x in part.from_path else part.column_type(x).kind for x in names]

    def make(batch: pa.RecordBatch, first: int) -> pa.Array:
        columns = [
            from_path(part.from_path[x], batch.num_rows)
            if x in part.from_path
            else decode(batch.column(x), part.field(x))
            for x in names
        ]
        missing = any_of(each.missing for each in columns)
        if missing is not None and missing.all():
            return pa.nulls(batch.num_rows, pa.string())
        factors = [
            as_text(x.values, kind is Kind.NUMBER) for x, kind in zip(columns, kinds, strict=True)
        ]
        coded = crossed(factors, ":")
        return pa.DictionaryArray.from_arrays(
            pa.array(coded.codes, mask=missing), pa.array(coded.levels)
        )

    return Recipe(pa.field("", pa.string()), [x for x in names if x not in part.from_path], make)


class Derived(Renamed):
    """A part with further columns: some by their recipes, and some constant."""

    def __init__(
        self, part: Part, recipes: Mapping[str, Recipe], constants: Mapping[str, str]
    ) -> None:
        super().__init__(part, {})
        self._recipes, self._constants = recipes, constants
        self.columns, self.from_path = (
            (*part.columns, *recipes, *constants),
            {**part.from_path, **constants},
        )

    def _sources(self, columns: Sequence[str]) -> list[str]:
        own = (self._recipes[x].sources if x in self._recipes else [x] for x in columns)
        return list(dict.fromkeys(x for each in own for x in each)) or [self._part.columns[0]]

    def _field(self, column: str) -> pa.Field:
        own = self._recipes.get(column)
        return super()._field(column) if own is None else own.field.with_name(column)

    def read(
        self, piece: Piece, columns: Sequence[str], rows: int, threads: bool = False
    ) -> Iterator[pa.RecordBatch]:
        first = sum(each.rows for each in self.pieces if each.span.start < piece.span.start)
        for batch in self._part.read(piece, self._sources(columns), rows, threads):
            with reading(self.name):
                arrays = [
                    self._recipes[x].make(batch, first) if x in self._recipes else batch.column(x)
                    for x in columns
                ]
            yield pa.RecordBatch.from_arrays(arrays, list(columns))
            first += batch.num_rows

    def decoded(self, piece: Piece, columns: Sequence[str]) -> dict[str, list[Decoded]]:
        return super().decoded(piece, [name for name in columns if name not in self._recipes])

    def wanted(self, piece: Piece, columns: Sequence[str]) -> Wanted | None:
        return self._part.wanted(piece, self._sources(columns)) if columns else None

    def retyped(self, retyping: Retyping) -> Part:
        stored = Retyping(*(names.intersection(self._part.columns) for names in retyping))
        return Derived(self._part.retyped(stored), self._recipes, self._constants)

    def column_type(self, column: str) -> ColumnType:
        return (Part if column in self._recipes else Renamed).column_type(self, column)

    def dictionaries(self, column: str) -> Iterable[tuple[Level, ...] | None]:
        return () if column in self._recipes else super().dictionaries(column)

    def is_all_missing(self, column: str) -> bool:
        return (Part if column in self._recipes else Renamed).is_all_missing(self, column)

    def bounds(self, piece: Piece, column: str) -> Bounds | None:
        return None if column in self._recipes else super().bounds(piece, column)

    def spellings(self, column: str) -> set[str]:
        return set() if column in self._recipes else super().spellings(column)

    def notices(self, columns: Sequence[str]) -> list[Notice]:
        return self._part.notices([x for x in self._sources(columns) if x in self._part.columns])
