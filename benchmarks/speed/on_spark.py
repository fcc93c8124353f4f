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
            cells, times = [], []
            for cache in (None, True, False):
                began = time.perf_counter()
                if cache is None:
                    found = measure.fit(workload, data=spark.read.parquet(*files)).coefficients
                else:
                    found = fit_with_mllib(spark, workload, files, cache)
                times.append(time.perf_counter() - began)
                ratio = "" if cache is None else f" ({times[-1] / times[0]:.1f}\u00d7)"
                cells.append(f"{times[-1]:.1f}{ratio}, {measure.distance(found, exact):.1g} SE")
            rows.append([workload.name, *cells])
    header = [
        "Workload",
        "pilotglm: seconds, distance",
        "MLlib, features cached",
        "MLlib, not cached",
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
