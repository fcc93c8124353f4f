"""How Spark is asked for a DataFrame's rows. Turning them into Arrow is most of a round's time."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa
from pyspark.sql.types import DoubleType

from pilotglm_common.model.columns.names import Names
from pilotglm_common.model.columns.types import ColumnType, Kind
from pilotglm_worker.reading.column_types import of_plain
from pilotglm_worker.spark.partitions import PIECE_BYTES
from pilotglm_worker.spark.rows import Shipped

# Spark moves a row at a time, so with more columns than this its batches outgrow the cache.
_WIDE = 32
_RECORDS = "spark.sql.execution.arrow.maxRecordsPerBatch"
_SAFE_BATCH_BYTES = 64 << 20  # Spark's own default limit
_MOST_FIXED_BYTES = 17  # a decimal, and whether it is missing
_TEXT = ("string", "char", "varchar", "binary")
_ARROW = {
    "float": pa.float32(),
    **dict.fromkeys(("boolean", "byte", "short", "integer", "long", "double"), pa.float64()),
    **dict.fromkeys(_TEXT, pa.string()),
    "date": pa.date32(),
    "timestamp_ntz": pa.timestamp("us"),
    "time": pa.time64("ns"),
    "daytimeinterval": pa.duration("us"),
    "void": pa.null(),
}


def column_types(frame: Any, names: Sequence[str]) -> dict[str, ColumnType]:
    """Spark's timestamps are in the session's zone."""

    def of(spark_type: Any) -> ColumnType:
        name = spark_type.typeName()
        if name == "timestamp":
            return of_plain(pa.timestamp("us", _zone_of(frame.sparkSession)))
        if name == "decimal":
            return of_plain(pa.decimal128(spark_type.precision, spark_type.scale))
        return of_plain(_ARROW[name]) if name in _ARROW else ColumnType(Kind.OTHER)

    fields = frame.schema.fields
    return {name: of(fields[j].dataType) for name, j in _places(fields, names).items()}


def _places(fields: Sequence[Any], wanted: Sequence[str]) -> dict[str, int]:
    names = Names([[field.name for field in fields]])
    place = {names.key(field.name): j for j, field in enumerate(fields)}
    return {name: place[names.key(name)] for name in wanted}


def select(frame: Any, names: Sequence[str]) -> tuple[Any, Shipped]:
    """Only these columns. They go by position: Spark reads case, dots and `${}` into a name."""
    fields = frame.schema.fields
    place = _places(fields, names)
    doubles = [name for name in names if fields[place[name]].dataType == DoubleType()]
    packed = dict.fromkeys(doubles if len(doubles) > _WIDE else ())
    plain = [name for name in names if name not in packed]
    columns = [f"c{place[name]}" for name in plain]
    if packed:
        columns.append(f"array({', '.join(f'c{place[name]}' for name in packed)}) AS packed")
    numbered = frame.toDF(*(f"c{j}" for j in range(len(fields))))
    return numbered.selectExpr(*columns), Shipped(plain, list(packed))


@contextlib.contextmanager
def tuned(frame: Any, names: Sequence[str]) -> Iterator[None]:
    """Batch sizes for the time of a scan. Any that the user has set stands.

    Managed sessions refuse to show or change settings, with errors that share no base. A scan
    works without them.
    """
    conf, fields = frame.sparkSession.conf, frame.schema.fields

    def unset(name: str) -> None:
        with contextlib.suppress(Exception):
            conf.unset(name)

    def offer(name: str, value: int) -> None:
        with contextlib.suppress(Exception):
            if conf.get(name, None) is None:
                conf.set(name, str(value))
                stack.callback(unset, name)

    with contextlib.ExitStack() as stack:
        if len(names) > _WIDE:
            offer(_RECORDS, 1024)
            offer("spark.sql.parquet.columnarReaderBatchSize", 256)
        # Under a limit in bytes, Spark measures its whole batch after every row, which is slow.
        # But nothing else bounds a batch of text.
        if not any(fields[j].dataType.typeName() in _TEXT for j in _places(fields, names).values()):
            row_bytes = max(_MOST_FIXED_BYTES * len(names), PIECE_BYTES)
            with contextlib.suppress(Exception):
                if 0 < int(conf.get(_RECORDS)) * row_bytes <= _SAFE_BATCH_BYTES:
                    offer("spark.sql.execution.arrow.maxBytesPerBatch", 2**31 - 1)
        yield


def _zone_of(session: Any) -> str:
    try:
        return str(session.conf.get("spark.sql.session.timeZone"))
    except Exception:  # as in `tuned`
        return str(session.sql("SELECT current_timezone()").first()[0])
