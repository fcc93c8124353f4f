"""Tasks whose cost could grow faster than the data, at one size and at ten times that."""

import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from benchmarks.document import table
from benchmarks.speed import measure
from benchmarks.speed.workloads import FACTORS, Workload

_RUNS, _SLOW_SECONDS = 5, 10
_CLUSTERED = Workload("clustered", 1_000_000, levels=(3_000,))
_CSV_VALUES = 7_800_000  # in 50 MB

Call = Callable[[], object]
Pair = tuple[Call, Call]  # the task, and the plain one that it is measured by


def growth(folder: Path, write: bool) -> str:
    cases: dict[str, Callable[[int], Pair]] = {
        "10,000 clusters beside 3,000 levels, 1M rows": partial(_clusters, folder),
        "`--select bic`, 100 columns, 50,000 rows": partial(_choice, 100, "logit", select="bic"),
        "`--select bic`, 200 columns, 50,000 rows": partial(_choice, 200, "logit", select="bic"),
        "`--select bic` on a link's bound, 30 columns, 50,000 rows": partial(
            _choice, 30, "log", select="bic"
        ),
        "`--penalty bic`, the same": partial(_choice, 30, "log", penalty="bic"),
        "A CSV of 5,000 columns and 50 MB, against one of 5 columns": partial(_csv, folder),
        "`evaluate --effects` on `factors`": partial(_effects, folder),
    }
    rows = []
    for name, case in cases.items():
        rows.append([name, *_ratio(*case(1)), *_ratio(*case(10))])
        print(*rows[-1], file=sys.stderr)
    header = ["Seconds", "Over a plain fit"]
    return table(["Task", *header, "At ten times the rows: seconds", header[1]], rows)


def _ratio(task: Call, plain: Call) -> list[str]:
    def seconds(call: Call) -> float:
        began = time.perf_counter()
        call()
        return time.perf_counter() - began

    plain()
    runs = [(seconds(task), seconds(plain))]
    while len(runs) < _RUNS and runs[0][0] < _SLOW_SECONDS:
        runs.append((seconds(task), seconds(plain)))
    own, other = map(statistics.median, zip(*runs, strict=True))
    return [f"{own:.1f}", f"{own / other:.1f}"]


def _scaled(workload: Workload, times: int) -> Workload:
    name = workload.name + f"-{times}" * (times > 1)
    return replace(workload, name=name, rows=times * workload.rows)


def _clusters(folder: Path, times: int) -> Pair:
    workload = replace(_scaled(_CLUSTERED, times), ids=(10_000 * times,))
    plain = partial(measure.fit, workload, data=workload.files(folder))
    return partial(plain, cluster="id0"), plain


def _choice(columns: int, link: str, times: int, **choice: Any) -> Pair:
    """Five columns matter. Under the log link, some rows' chance is 1."""
    rng = np.random.default_rng(1)
    x = rng.uniform(-1, 1, (columns, 50_000 * times))
    rises = np.exp(np.array([0.5, -0.4, 0.3, 0.2, 0.1]) @ x[:5] - 0.6)
    y = rng.random(len(rises)) < (rises if link == "log" else rises / (1 + rises))
    workload = Workload("choice", len(y), columns)
    rows = pa.table({"y": y, **dict(zip(workload.numeric_columns, x, strict=True))})
    plain = partial(measure.fit, workload, data=rows, link=link)
    return partial(plain, **choice), plain


def _csv(folder: Path, times: int) -> Pair:
    def fit(columns: int) -> Call:
        if not (path := folder / f"{columns}-columns-{times}.csv").exists():
            x = np.random.default_rng(2).standard_normal((columns, times * _CSV_VALUES // columns))
            pyarrow.csv.write_csv(
                pa.table({f"x{j}": own for j, own in enumerate(x.round(3))}), path
            )
        return partial(
            measure.command, "fit", "x0 ~ x1 + x2", "--family=gaussian", "--data", str(path)
        )

    return fit(5_000), fit(5)


def _effects(folder: Path, times: int) -> Pair:
    workload = _scaled(FACTORS, times)
    plain = partial(measure.fit, workload, data=(files := workload.files(folder)))
    return partial(plain().evaluate, files, effects=True), plain
