"""How Spark is asked for a DataFrame's rows. Turning them into Arrow is most of a round's time."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

from pyspark.sql.types import DoubleType, NumericType

from pilotglm_worker.reading.columns import Kind
from pilotglm_worker.spark.rows import Shipped

# Spark moves a row at a time, so with more columns than this its batches outgrow the cache.
_WIDE = 32
_KINDS = {
    "boolean": Kind.NUMBER,
    **dict.fromkeys(("string", "char", "varchar", "binary"), Kind.TEXT),
    **dict.fromkeys(("date", "time", "timestamp", "timestamp_ntz"), Kind.DATE),
    "void": Kind.MISSING,
}


def kinds(frame: Any) -> dict[str, Kind]:
    """Of each column, as `reading.columns` will find it in Arrow."""
    return {
        field.name: Kind.NUMBER
        if isinstance(field.dataType, NumericType)
        else _KINDS.get(field.dataType.typeName(), Kind.OTHER)
        for field in frame.schema
    }


def select(frame: Any, names: Sequence[str]) -> tuple[Any, Shipped]:
    """Only these columns. They go by position: Spark reads case, dots and `${}` into a name."""
    fields = frame.schema.fields
    place = {field.name: j for j, field in enumerate(fields)}
    doubles = [name for name in names if fields[place[name]].dataType == DoubleType()]
    packed = dict.fromkeys(doubles if len(doubles) > _WIDE else ())
    plain = [name for name in names if name not in packed]
    columns = [f"c{place[name]}" for name in plain]
    if packed:
        columns.append(f"array({', '.join(f'c{place[name]}' for name in packed)}) AS packed")
    numbered = frame.toDF(*(f"c{j}" for j in range(len(fields))))
    return numbered.selectExpr(*columns), Shipped(plain, list(packed))


@contextlib.contextmanager
def tuned(session: Any, columns: int) -> Iterator[None]:
    """Batch sizes for the time of a scan. Any that the user has set stands."""
    # Under a limit in bytes, Spark measures its whole batch after every row: nearly twice the time.
    settings = {"spark.sql.execution.arrow.maxBytesPerBatch": 2**31 - 1}
    if columns > _WIDE:
        settings["spark.sql.execution.arrow.maxRecordsPerBatch"] = 1024
        settings["spark.sql.parquet.columnarReaderBatchSize"] = 256
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            if session.conf.get(name, None) is None:
                session.conf.set(name, str(value))
                stack.callback(session.conf.unset, name)
        yield
