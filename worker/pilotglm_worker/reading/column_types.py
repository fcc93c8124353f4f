"""What an Arrow field means: from its type, and from what pandas, Polars or we wrote beside it."""

import contextlib
import functools
import json
from dataclasses import replace
from typing import Any

import pyarrow as pa
from pyarrow import types

from pilotglm_common.model.columns import periods, zones
from pilotglm_common.model.columns.types import NO_ZONE, ColumnType, Kind, Mark
from pilotglm_common.model.factors import Level

# Field metadata: why a text column, perhaps meant as numbers, may be used only inside C().
DOUBT = b"pilotglm.doubt"
# Field metadata: as JSON, the marks and orders of a `ColumnType` that Arrow's type does not show.
MEANING = b"pilotglm.meaning"
# Schema metadata: a JSON list of the columns that were a pandas index.
INDEX = b"pilotglm.index"
EXTENSION = (b"ARROW:extension:name", b"ARROW:extension:metadata")
DOUBLE_DIGITS = 15

STRINGS = (types.is_string, types.is_large_string, types.is_string_view)
_BYTES = (types.is_binary, types.is_large_binary, types.is_binary_view, types.is_fixed_size_binary)
_KINDS = {
    Kind.NUMBER: (types.is_floating, types.is_integer, types.is_boolean, types.is_decimal),
    Kind.TEXT: STRINGS + _BYTES,
    Kind.DATE: (types.is_date, types.is_timestamp),
    Kind.CLOCK: (types.is_time,),
    Kind.DURATION: (types.is_duration,),
    Kind.MISSING: (types.is_null,),
}
_KEPT_MARKS = {Mark.CATEGORY, Mark.ORDERED, Mark.ORDER_LOST, Mark.LONG}
_FAULTS = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError)  # in metadata


def type_of(field: pa.Field) -> ColumnType:
    """With only those orders that its metadata lists."""
    arrow_type, metadata = field.type, field.metadata or {}
    if not metadata and type(arrow_type) is pa.DataType:  # asked for each column of each file
        return of_plain(arrow_type)
    found = _of_values(field)
    if types.is_dictionary(arrow_type):
        found = found.marked(Mark.CATEGORY, *[Mark.ORDERED] * arrow_type.ordered)
    with contextlib.suppress(*_FAULTS):
        if listed := metadata.get(b"_PL_ENUM_VALUES2") or metadata.get(b"_PL_ENUM_VALUES"):
            return replace(found, orders=(_polars_enum(listed),)).marked(
                Mark.CATEGORY, Mark.ORDERED
            )
        if MEANING in metadata:
            kept = ColumnType.from_json(json.loads(metadata[MEANING]))
            if kept.kind is found.kind:
                return replace(found, orders=kept.orders).marked(*kept.marks & _KEPT_MARKS)
    return found


def meaning_of(column: ColumnType) -> dict[bytes, str]:
    """Field metadata from which `type_of` restores it."""
    kept = ColumnType(column.kind, column.marks & _KEPT_MARKS, orders=column.orders)
    return {MEANING: json.dumps(kept.to_json())} if kept.marks else {}


def has_listed_categories(field: pa.Field) -> bool:
    """Whether its dictionary's order was chosen. That of a Polars Categorical is not."""
    return not any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or ())


def extension_of(field: pa.Field) -> tuple[str, dict[str, Any]]:
    """Its name and parameters. Without pandas imported, those of pandas' types are metadata."""
    arrow_type = value_type(field.type)
    if isinstance(arrow_type, pa.BaseExtensionType):
        name = arrow_type.extension_name
        stored = getattr(arrow_type, "__arrow_ext_serialize__", bytes)()
    else:
        named, stored = ((field.metadata or {}).get(key, b"") for key in EXTENSION)
        name = named.decode(errors="replace")
    with contextlib.suppress(*_FAULTS):
        return name, dict(json.loads(stored)) if name.startswith("pandas.") else {}
    return name, {}


def value_type(arrow_type: pa.DataType) -> pa.DataType:
    encoded = types.is_dictionary(arrow_type) or types.is_run_end_encoded(arrow_type)
    return value_type(arrow_type.value_type) if encoded else arrow_type


def storage_type(arrow_type: pa.DataType) -> pa.DataType:
    return getattr(value_type(arrow_type), "storage_type", value_type(arrow_type))


def pandas_index(schema: pa.Schema) -> frozenset[str]:
    names = {name for name in schema.names if name.startswith("__index_level_")}
    with contextlib.suppress(*_FAULTS):
        recorded = json.loads(schema.metadata[b"pandas"])["index_columns"]
        names.update(name for name in recorded if isinstance(name, str))
    with contextlib.suppress(*_FAULTS):
        names.update(json.loads(schema.metadata[INDEX]))
    return frozenset(names)


def pandas_ranges(schema: pa.Schema, rows: int) -> dict[str, range]:
    """The note outlives a change of the rows, and is then passed over."""
    with contextlib.suppress(*_FAULTS):
        recorded = json.loads(schema.metadata[b"pandas"])["index_columns"]
        notes = (each for each in recorded if isinstance(each, dict) and each["name"] is not None)
        ranges = {str(x["name"]): range(x["start"], x["stop"], x["step"]) for x in notes}
        return {name: own for name, own in ranges.items() if len(own) == rows}
    return {}


def pandas_categories(schema: pa.Schema) -> dict[str, tuple[Mark, ...]]:
    """Parquet keeps only text as a dictionary. For the rest, this metadata alone tells."""
    with contextlib.suppress(*_FAULTS):
        return {
            each["field_name"]: (Mark.CATEGORY, *[Mark.ORDERED] * bool(each["metadata"]["ordered"]))
            for each in json.loads(schema.metadata[b"pandas"])["columns"]
            if each["pandas_type"] == "categorical"
        }
    return {}


def _of_values(field: pa.Field) -> ColumnType:
    (name, parameters), stored = extension_of(field), storage_type(field.type)
    if name == "pandas.period" and types.is_int64(stored):
        frequency = periods.canonical(str(parameters.get("freq")))
        return ColumnType(Kind.PERIOD, frequency=frequency) if frequency else ColumnType(Kind.OTHER)
    if name == "pandas.interval" and types.is_struct(stored):
        return ColumnType(Kind.INTERVAL)
    if name == "arrow.uuid" and stored == pa.binary(16):
        return ColumnType(Kind.UUID)
    return ColumnType(Kind.OTHER) if stored.num_fields else of_plain(stored)


@functools.lru_cache(maxsize=256)
def of_plain(arrow_type: pa.DataType) -> ColumnType:
    kind = next((k for k, tests in _KINDS.items() if any(t(arrow_type) for t in tests)), Kind.OTHER)
    if kind is Kind.DATE:
        zone = getattr(arrow_type, "tz", None)
        found = ColumnType(kind, zones=frozenset([zones.canonical(zone) if zone else NO_ZONE]))
        return found.marked(Mark.DAYS if types.is_date(arrow_type) else Mark.INSTANTS)
    if kind is not Kind.NUMBER:
        return ColumnType(kind)
    width = {pa.float16(): Mark.FLOAT16, pa.float32(): Mark.FLOAT32}.get(arrow_type, Mark.WIDE)
    long = types.is_decimal(arrow_type) and arrow_type.precision > DOUBLE_DIGITS
    return ColumnType(kind).marked(
        width, *[Mark.LONG] * long, *[Mark.BOOLEAN] * types.is_boolean(arrow_type)
    )


def _polars_enum(listed: bytes) -> tuple[Level, ...]:
    """Each is its length in bytes, a semicolon, and its text."""
    levels, at = [], 0
    while at < len(listed):
        start = listed.index(b";", at) + 1
        at = start + abs(int(listed[at : start - 1]))
        levels.append(listed[start:at].decode())
    return tuple(levels)
