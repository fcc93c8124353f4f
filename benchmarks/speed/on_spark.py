"""pilotglm on Spark: against MLlib in one session, and over many partitions."""

import os
import sys
import time
from functools import partial
from pathlib import Path

from benchmarks.document import table
from benchmarks.speed import measure
from benchmarks.speed.contenders import fit_with_mllib, spark_session
from benchmarks.speed.workloads import FACTORS, MAIN, Workload
from pilotglm.demo.flights import write_quarters

_WARM_UP = Workload("warm-up", 200_000, levels=(3, 4))
_FLIGHTS = "I(arr_delay > 0) ~ dep_time + air_time + distance + carrier + origin + C(month)"
os.environ.update(PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1")


def against_mllib(folder: Path, write: bool) -> str:
    rows = []
    with spark_session() as spark:
        for workload in (_WARM_UP, *MAIN):
            files = workload.files(folder)
            exact = measure.fit(workload, data=files, max_rounds=25)
            began = time.perf_counter()
            ours = measure.fit(workload, data=spark.read.parquet(*files)).coefficients
            middle = time.perf_counter()
            theirs = fit_with_mllib(spark, workload, files)
            seconds = middle - began, time.perf_counter() - middle
            gaps = [f"{measure.distance(each, exact):.1g}" for each in (ours, theirs)]
            rows.append(
                [
                    workload.name,
                    *(f"{s:.1f}" for s in seconds),
                    f"{seconds[1] / seconds[0]:.1f}",
                    *gaps,
                ]
            )
    header = [
        "Workload",
        "pilotglm (s)",
        "MLlib (s)",
        "Ratio",
        "pilotglm's distance (SE)",
        "MLlib's",
    ]
    return table(header, rows[1:])


def partitions(folder: Path, write: bool) -> str:
    shards, rows = [str(path) for path in write_quarters(folder / "flights")], []
    fit = partial(measure.fit, FACTORS, formula=_FLIGHTS)
    exact = fit(data=shards, max_rounds=25)
    with spark_session() as spark:
        for count in (1, 40, 2_000):
            frame = (
                spark.read.parquet(*shards)
                .repartitionByRange(count, "month", "day", "sched_dep_time")
                .localCheckpoint()
            )
            seconds, found = measure.timed(partial(fit, data=frame))
            received = [
                f"{each['bytes_received'] / 1024:,.0f}" for each in measure.rounds_of(found)
            ]
            gap = measure.distance(found.coefficients, exact)
            rows.append(
                [
                    f"{frame.rdd.getNumPartitions():,}",
                    f"{seconds:.0f}",
                    f"{found.pilot_rows:,}",
                    *received,
                    f"{gap:.1g}",
                ]
            )
    header = ["Partitions", "Seconds", "Pilot rows", "Round 1 to the driver (KiB)", "Round 2 (KiB)"]
    return table([*header, "Distance from the MLE (SE)"], rows)
