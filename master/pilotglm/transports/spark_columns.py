"""The columns that a DataFrame has without storing them, as `reading/derived.py` has for files."""

import functools
from collections.abc import Iterable
from typing import Any

from pyspark.sql import functions
from pyspark.sql.types import StructType

from pilotglm_common.model.columns.names import Names
from pilotglm_common.model.model import SHARD


def having(frame: Any, wanted: Iterable[str]) -> Any:
    """With those of these columns that can be derived. Others are left for the caller to miss."""
    key = Names([frame.columns]).key
    if not (absent := [x for x in dict.fromkeys(wanted) if key(x) not in map(key, frame.columns)]):
        return frame
    # By position, since Spark reads case, dots and `${}` into a name.
    places = {
        key(field.name): (functions.col(f"c{j}"), field.dataType)
        for j, field in enumerate(frame.schema.fields)
    }

    def column(name: str) -> Any:
        if key(name) in places:
            return places[key(name)][0]
        if name == SHARD:  # a DataFrame has no shards but its files
            return functions.input_file_name()
        if ":" in name:
            parts = [column(each.strip()) for each in name.split(":")]
            return None if any(x is None for x in parts) else _crossing(parts)
        root, *path = name.split(".")
        found, kind = places.get(key(root), (None, None))
        for step in path:
            fields = kind.fields if isinstance(kind, StructType) else []
            if (field := next((x for x in fields if key(x.name) == key(step)), None)) is None:
                return None
            found, kind = found.getField(field.name), field.dataType
        return found

    new = {name: own for name in absent if (own := column(name)) is not None}
    numbered = frame.toDF(*(f"c{j}" for j in range(len(frame.columns))))
    return numbered.select("*", *new.values()).toDF(*frame.columns, *new)


def _crossing(parts: list[Any]) -> Any:
    """It is missing where any part is."""
    escaped = (functions.regexp_replace(x.cast("string"), r"([\\:])", r"\\$1") for x in parts)
    return functools.reduce(lambda a, b: functions.concat(a, functions.lit(":"), b), escaped)
