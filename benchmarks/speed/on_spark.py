"""pilotglm on Spark: against MLlib in one session, and over many partitions."""

import json
import os
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.document import ROOT, table
from benchmarks.speed import measure
from benchmarks.speed.contenders import Coefficients, fit_with_mllib, spark_session
from benchmarks.speed.workloads import FACTORS, LOGISTIC, Workload
from pilotglm.demo.flights import write_quarters

_WARM_UP = Workload("warm-up", 200_000, levels=(3, 4))
_R_FLIGHTS = ROOT / "tests" / "reference" / "r_flights.json"
os.environ.update(PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1")


def _with_pilotglm(spark: Any, workload: Workload, files: list[str]) -> Coefficients:
    return dict(measure.fit(workload, data=spark.read.parquet(*files)).coefficients)


def _with_nothing(spark: Any, workload: Workload, files: list[str]) -> Coefficients:
    """The floor for any method that sees every row twice in Python."""
    from pilotglm.transports import spark_scan

    frame = spark.read.parquet(*files)
    with spark_scan.tuned(frame, frame.columns, False) as longest:
        for _ in range(2):
            used, _ = spark_scan.select(frame, frame.columns, longest)
            used.mapInArrow(lambda batches: (x for x in batches if False), used.schema).collect()
    return {}


_CONTENDERS = {
    "pilotglm": _with_pilotglm,
    "Two scans that do nothing": _with_nothing,
    "MLlib": partial(fit_with_mllib, cache=False),
    "MLlib, features cached": partial(fit_with_mllib, cache=True),
}


def against_mllib(folder: Path, write: bool) -> str:
    rows = []
    with spark_session() as spark:
        for contender in _CONTENDERS.values():
            contender(spark, _WARM_UP, _WARM_UP.files(folder))
        for workload in LOGISTIC:
            files = workload.files(folder)
            exact = measure.fit(workload, data=files, max_rounds=25)
            times: dict[str, list[float]] = {name: [] for name in _CONTENDERS}
            gaps = {}
            for name, contender in 2 * list(_CONTENDERS.items()):  # in turns, for the JIT's sake
                began = time.perf_counter()
                found = contender(spark, workload, files)
                times[name].append(time.perf_counter() - began)
                gaps[name] = f"{measure.distance(found, exact):.1g}" if found else ""
            for name, seconds in times.items():
                both = ", ".join(f"{each:.1f}" for each in seconds)
                ratio = min(seconds) / min(times["pilotglm"])
                rows.append([workload.name, name, both, f"{ratio:.1f}", gaps[name]])
                print(*rows[-1], file=sys.stderr)
    header = ["Workload", "Contender", "Seconds", "Best over pilotglm's best"]
    return table([*header, "Distance from the MLE (SE)"], rows)


def partitions(folder: Path, write: bool) -> str:
    shards, rows = [str(path) for path in write_quarters(folder / "flights")], []
    r = json.loads(_R_FLIGHTS.read_text())
    fit = partial(measure.fit, FACTORS, formula=r["formula"])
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
            estimates, errors = (
                np.array(list(each.values())) for each in (found.coefficients, found.std_errors)
            )
            gap = np.abs((estimates - r["estimates"]) / r["std_errors"]).max()
            rows.append(
                [
                    f"{frame.rdd.getNumPartitions():,}",
                    f"{seconds:.0f}",
                    f"{found.pilot_rows:,}",
                    *received,
                    f"{gap:.1g}",
                    f"{np.abs(errors / r['std_errors'] - 1).max():.2%}",
                ]
            )
    header = ["Partitions", "Seconds", "Pilot rows", "Round 1 to the driver (KiB)", "Round 2 (KiB)"]
    return table([*header, "Distance from R (SE)", "Worst standard error against R's"], rows)
