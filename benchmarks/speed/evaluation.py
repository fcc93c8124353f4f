"""`evaluate` and `--cv`, against a fit of the same rows."""

import functools
import statistics
from pathlib import Path

from benchmarks.document import table
from benchmarks.speed import measure
from benchmarks.speed.workloads import MAIN

_RUNS = 5


def against_a_fit(folder: Path, write: bool) -> str:
    rows = []
    for workload in MAIN:
        files = workload.files(folder)
        fit = functools.partial(measure.fit, workload, data=files)
        by = (workload.factor_columns or workload.numeric_columns)[0]
        asked = ({}, {"by": by}, {"effects": True})
        calls = [fit, *(functools.partial(fit().evaluate, files, **x) for x in asked)]
        runs = [[measure.timed(each)[0] for each in calls] for _ in range(_RUNS)]
        plain, *others = map(statistics.median, zip(*runs, strict=True))
        # In pairs of their own, since a fit that follows an evaluation must regain its memory.
        both = fit, functools.partial(fit, cv=10)
        pairs = [[measure.timed(each)[0] for each in both] for _ in range(1 + _RUNS)][1:]
        ratios = [*(x / plain for x in others), statistics.median(b / a for a, b in pairs)]
        rows.append([workload.name, f"{plain:.2f}", *(f"{x:.2f}" for x in ratios)])
    header = [
        "Workload",
        "Seconds to fit",
        "`evaluate`, over that",
        "With `--by`",
        "With `--effects`",
        "A fit with `--cv 10`",
    ]
    return table(header, rows)
