"""What Parquet's statistics prove of a column in some row groups."""

import json
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from pilotglm_common.model.columns.times import UNITS, Times
from pilotglm_common.model.columns.types import Kind
from pilotglm_common.model.columns.values import Values
from pilotglm_common.model.factors import Coded
from pilotglm_worker.reading.column_types import STRINGS, storage_type, type_of
from pilotglm_worker.reading.columns import Decoded
from pilotglm_worker.reading.parts import Bounds

_UNITS = {"milliseconds": UNITS["ms"], "microseconds": UNITS["us"], "nanoseconds": UNITS["ns"]}


def bounds_of(chunks: Iterable[pq.ColumnChunkMetaData], field: pa.Field) -> Bounds | None:
    found = [chunk.statistics for chunk in chunks if chunk.num_values]
    if not found or not all(each is not None and each.has_min_max for each in found):
        return None
    try:
        ends = _ends(found, field)
    except UnicodeError:  # a bound cut short within a character
        return None
    if ends is None:
        return None
    values, is_constant = ends
    # NaN is missing too, and is not counted.
    is_complete = not pa.types.is_floating(storage_type(field.type)) and all(
        each.has_null_count and not each.null_count for each in found
    )
    return Bounds(Decoded(values), is_constant, is_complete)


def _ends(found: list[pq.Statistics], field: pa.Field) -> tuple[Values, bool] | None:
    stored, column = storage_type(field.type), type_of(field)
    if column.kind is Kind.TEXT and any(test(stored) for test in STRINGS):
        text = {end for each in found for end in (each.min, each.max)}
        return (Coded(np.zeros(2, np.int32), tuple(text)), True) if len(text) == 1 else None
    if column.kind is Kind.DATE:
        logical = json.loads(found[0].logical_type.to_json())
        unit = UNITS["D"] if logical["Type"] == "Date" else _UNITS.get(logical.get("timeUnit"))
        if unit is None:
            return None
        low, high = min(each.min_raw for each in found), max(each.max_raw for each in found)
        return Times(Kind.DATE, np.array([low, high]), unit, column.zone or ""), low == high
    plain = pa.types.is_integer(stored) or stored in (pa.float32(), pa.float64(), pa.bool_())
    if column.kind is not Kind.NUMBER or not plain:
        return None
    lows, highs = [each.min for each in found], [each.max for each in found]
    if any(end != end for end in lows + highs):  # NaN, from a careless writer
        return None
    dtype = {"float": "float32", "double": "float64"}.get(str(stored), str(stored))
    return np.array([min(lows), max(highs)], dtype), min(lows) == max(highs)
