"""How Spark is asked for a DataFrame's rows. Turning them into Arrow is most of a round's time."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa
from pyspark.sql.types import DoubleType

from pilotglm_common.model.columns.names import Names
from pilotglm_common.model.columns.types import ColumnType, Kind
from pilotglm_worker.reading.column_types import of_plain
from pilotglm_worker.spark.partitions import PIECE_BYTES
from pilotglm_worker.spark.rows import PARTITION, Shipped

# Spark moves a row at a time, so with more columns than this its batches outgrow the cache.
_WIDE = 32
_RECORDS = "spark.sql.execution.arrow.maxRecordsPerBatch"
_BYTES = "spark.sql.execution.arrow.maxBytesPerBatch"
_SAFE_BATCH_BYTES = 64 << 20  # Spark's own default limit
_MOST_FIXED_BYTES = 17  # a decimal, and whether it is missing
_TASKS_PER_CORE, _PARTITION_BYTES = 4, 8 << 20
_USERS_CODE = re.compile("Python|Pandas|InArrow|UDF|MapPartitions")  # it may ask for its task's id
_SHORT_TEXT = 256  # bytes; with less room than this, ordinary text would not fit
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


def select(frame: Any, names: Sequence[str], longest: int | None) -> tuple[Any, Shipped]:
    """Only these columns. They go by position: Spark reads case, dots and `${}` into a name.

    Text of over `longest` bytes is withheld, and its row flagged.
    """
    fields = frame.schema.fields
    place = _places(fields, names)
    doubles = [name for name in names if fields[place[name]].dataType == DoubleType()]
    packed = dict.fromkeys(doubles if len(doubles) > _WIDE else ())
    plain = [name for name in names if name not in packed]
    columns = [f"c{place[name]}" for name in plain]
    text = [f"c{j}" for j in _text(fields, names)] if longest else []
    long = {column: f"octet_length({column}) > {longest}" for column in text}
    columns = [f"IF({long[x]}, NULL, {x}) AS {x}" if x in long else x for x in columns]
    if packed:
        columns.append(f"array({', '.join(f'c{place[name]}' for name in packed)}) AS packed")
    if long:
        columns.append(f"{' OR '.join(long.values())} AS long")
    numbered = frame.toDF(*(f"c{j}" for j in range(len(fields))))
    return numbered.selectExpr(*columns), Shipped(plain, list(packed), bool(long))


def _text(fields: Sequence[Any], names: Sequence[str]) -> list[int]:
    return [j for j in _places(fields, names).values() if fields[j].dataType.typeName() in _TEXT]


def merged(frame: Any) -> Any:
    """With tiny partitions sharing a task, since each task costs Spark a call into Python.

    That lowers the parallelism of whatever makes the rows. So it needs the cores and the size to be
    known, which only a session with its own JVM tells. Which partitions share a task depends on
    where their data lies, so each row names its own.
    """
    with contextlib.suppress(Exception):
        context = frame.sparkSession.sparkContext
        plan = frame._jdf.queryExecution().optimizedPlan()
        is_elastic = context.getConf().get("spark.dynamicAllocation.enabled", "").lower() == "true"
        if not (is_elastic or _USERS_CODE.search(plan.toString())):
            least = int(str(plan.stats().sizeInBytes())) // _PARTITION_BYTES
            count = max(_TASKS_PER_CORE * context.defaultParallelism, least)
            named = frame.selectExpr("*", f"spark_partition_id() AS {PARTITION}")
            return named.coalesce(count) if count < 2**31 else frame
    return frame


@contextlib.contextmanager
def tuned(frame: Any, names: Sequence[str], has_long_text: bool) -> Iterator[int | None]:
    """Batch sizes for the time of a scan. Any that the user has set stands.

    If the limit on a batch's bytes is lifted, it yields the length that text must keep within.

    Managed sessions refuse to show or change settings, with errors that share no base. A scan
    works without them.
    """
    conf, fields = frame.sparkSession.conf, frame.schema.fields

    def unset(name: str) -> None:
        with contextlib.suppress(Exception):
            conf.unset(name)

    def offer(name: str, value: int) -> bool:
        with contextlib.suppress(Exception):
            if conf.get(name, None) is None:
                conf.set(name, str(value))
                stack.callback(unset, name)
                return True
        return False

    with contextlib.ExitStack() as stack:
        if len(names) > _WIDE:
            offer(_RECORDS, 1024)
            offer("spark.sql.parquet.columnarReaderBatchSize", 256)
        records, longest, texts = 0, None, len(_text(fields, names))
        with contextlib.suppress(Exception):
            records = int(conf.get(_RECORDS))
        # Under a limit in bytes, Spark measures its whole batch after every row, which is slow.
        if records > 0 and records * PIECE_BYTES <= _SAFE_BATCH_BYTES and not has_long_text:
            room = (_SAFE_BATCH_BYTES // records - _MOST_FIXED_BYTES * len(names)) // max(texts, 1)
            if room >= _SHORT_TEXT * bool(texts) and offer(_BYTES, 2**31 - 1):
                longest = room
        yield longest


def _zone_of(session: Any) -> str:
    try:
        return str(session.conf.get("spark.sql.session.timeZone"))
    except Exception:  # as in `tuned`
        return str(session.sql("SELECT current_timezone()").first()[0])
