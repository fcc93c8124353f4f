"""How Spark is asked for a DataFrame's rows. Turning them into Arrow is most of a round's time."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

from pyspark.sql.types import DoubleType

from pilotglm_worker.partition_rows import Shipped

# Spark moves a row at a time, so with more columns than this its batches outgrow the cache.
_WIDE = 32


def select(frame: Any, names: Sequence[str]) -> tuple[Any, Shipped]:
    """Only these columns, renamed, because mapInArrow misreads a dot or a backtick."""
    types = {field.name: field.dataType for field in frame.schema}
    doubles = [name for name in names if types[name] == DoubleType()]
    packed = dict.fromkeys(doubles if len(doubles) > _WIDE else ())
    plain = [name for name in names if name not in packed]
    columns = [_quoted(name) for name in plain]
    if packed:
        columns.append(f"array({', '.join(map(_quoted, packed))})")
    selected = frame.selectExpr(*(f"{column} AS c{j}" for j, column in enumerate(columns)))
    return selected, Shipped(plain, list(packed))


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


def _quoted(name: str) -> str:
    return f"`{name.replace('`', '``')}`"
