"""Rows copied from many files into one, under one type for each column."""

from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from pilotglm_common.errors import DataError
from pilotglm_common.model.columns.types import NO_ZONE, NULL_WORDS, Kind
from pilotglm_common.model.factors import spelled_numbers
from pilotglm_worker.reading.column_types import DOUBT, EXTENSION, meaning_of, type_of, value_type
from pilotglm_worker.reading.columns import levels_by_row
from pilotglm_worker.reading.parts import Part
from pilotglm_worker.reading.records import records
from pilotglm_worker.reading.snapshot import Snapshot
from pilotglm_worker.scanning.batches import batch_rows

_LABELLED = (Kind.DATE, Kind.CLOCK, Kind.PERIOD, Kind.INTERVAL, Kind.UUID)


def common_schema(snapshot: Snapshot, columns: Sequence[str]) -> pa.Schema:
    """Categories are stored as plain values, and their fields' metadata says what they are."""
    return pa.schema([_common_field(snapshot, name) for name in columns])


def tables(snapshot: Snapshot, schema: pa.Schema) -> Iterator[pa.Table]:
    """All the rows in order. A value that its common type cannot hold exactly is an error."""
    for part, record in records(snapshot, schema.names, batch_rows(4 * len(schema))):
        columns = [_converted(part, record.column(field.name), field) for field in schema]
        yield pa.Table.from_arrays(columns, schema=schema)


def _common_field(snapshot: Snapshot, name: str) -> pa.Field:
    column = snapshot.column_type(name, orders=True)
    kind, stored = column.kind, [part for part in snapshot.parts if name not in part.from_path]
    if not stored:
        numbers = spelled_numbers(sorted(snapshot.folder_values(name) - NULL_WORDS))
        return pa.field(name, pa.array(numbers).type if kind is Kind.NUMBER else pa.string())
    found = {_plain(part.field(name).type) for part in stored}
    if len(found) > 1:
        found = {_plain(p.field(name).type) for p in stored if not p.is_all_missing(name)} or found
    try:
        schemas = [pa.schema([(name, each)]) for each in sorted(found, key=str)]
        common = pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    except pa.ArrowException:
        if kind is Kind.OTHER:
            raise DataError(
                f"The column {name!r} has types that do not combine: {found}."
            ) from None
        common = pa.float64() if kind is Kind.NUMBER else pa.string()
        if kind is Kind.DATE:
            unit = "ns" if any(getattr(each, "unit", "") == "ns" for each in found) else "us"
            common = pa.timestamp(unit, None if column.zone == NO_ZONE else column.zone or "UTC")
    if len(found) > 1 and types.is_floating(common):
        common = pa.float64()  # Arrow would put integers into a float32
    metadata: dict[bytes, Any] = meaning_of(column)
    if doubt := snapshot.doubt(name):
        metadata[DOUBT] = doubt
    if kind in (Kind.PERIOD, Kind.INTERVAL):  # without pandas imported, they are only metadata
        own = next(p.field(name) for p in stored if p.column_type(name).kind is kind)
        metadata |= {k: v for k, v in (own.metadata or {}).items() if k in EXTENSION}
    return pa.field(name, common, metadata=metadata or None)


def _plain(arrow_type: pa.DataType) -> pa.DataType:
    arrow_type = value_type(arrow_type)
    if types.is_struct(arrow_type):  # views cannot be taken from, at any depth
        return pa.struct([each.with_type(_plain(each.type)) for each in arrow_type])
    if types.is_list(arrow_type) or types.is_large_list(arrow_type):
        like = pa.list_ if types.is_list(arrow_type) else pa.large_list
        return like(arrow_type.value_field.with_type(_plain(arrow_type.value_type)))
    if types.is_string_view(arrow_type) or types.is_large_string(arrow_type):
        return pa.string()
    return pa.binary() if types.is_binary_view(arrow_type) else arrow_type


def _converted(part: Part, values: pa.Array, field: pa.Field) -> pa.Array:
    if values.null_count == len(values):
        return pa.nulls(len(values), field.type)
    if types.is_dictionary(values.type):
        entries = values.dictionary
        values = entries.cast(_plain(entries.type)).take(values.indices)
    words = field.name in part.from_path or part.is_text
    if words and types.is_string(values.type) and not types.is_string(field.type):
        values = pc.if_else(pc.is_in(values, pa.array(NULL_WORDS)), None, values)
    elif (
        not words
        and types.is_string(field.type)
        and type_of(own := part.field(field.name)).kind in _LABELLED
    ):
        values = pa.array(levels_by_row(values, own), pa.string())
    if types.is_floating(values.type) and not types.is_floating(field.type):
        return pa.nulls(len(values), field.type)  # it is all NaN, or it would have had a say
    try:
        if types.is_float64(field.type) and (
            types.is_decimal(values.type) or types.is_float32(values.type)
        ):
            values = values.cast(pa.string())  # by way of text, 0.1 stays the level 0.1
        return values.cast(field.type)
    except pa.ArrowException as error:
        raise DataError(
            f"The column {field.name!r} of {part.name} does not fit {field.type}, which the "
            f"other files need: {error}."
        ) from None
