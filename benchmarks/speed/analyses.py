"""What splines, a filter, an estimated theta, clusters and many tests cost beside a plain model."""

import functools
import statistics
from pathlib import Path
from typing import Any

from benchmarks.document import table
from benchmarks.speed import measure
from benchmarks.speed.workloads import MOTOR, WIDE, Workload
from pilotglm.demo.processes import running_workers

TEN = Workload("ten-columns", 10_000_000, 10, ids=(50, 1_000_000))
_SPLINES = "y ~ ns(x0, df = 5) + bs(x1, df = 5)"
_COUNTS = {"formula": TEN.formula.replace("y", "count"), "family": "negative-binomial"}
_RUNS = 5
_CASES: dict[str, dict[str, Any]] = {
    "Ten plain columns": {},
    "Two splines of five columns": {"formula": _SPLINES},
    "`--where` on a tenth of the row groups": {"where": f"row < {TEN.rows // 10}"},
    "`--cluster`, 50 clusters": {"cluster": "id0"},
    "`--cluster`, a million": {"cluster": "id1"},
    "Negative binomial, θ given": {**_COUNTS, "theta": 2},
    "The same, θ estimated": _COUNTS,
}


def costs(folder: Path, write: bool) -> str:
    files = TEN.files(folder)
    fits = [functools.partial(measure.fit, TEN, data=files, **each) for each in _CASES.values()]
    # In turns, so that all meet the same noise.
    runs = [[measure.timed(fit)[0] for fit in fits] for _ in range(_RUNS)]
    seconds, rows = list(map(statistics.median, zip(*runs, strict=True))), []
    for (name, options), fit, own in zip(_CASES.items(), fits, seconds, strict=True):
        with running_workers([[x, "--memory", "256MiB", "--threads", 1] for x in files]) as workers:
            found = measure.fit(TEN, workers, **options)
            peak = max(map(measure.peak_of, workers))
        exact = fit(max_rounds=25)
        error = max(abs(x / exact.std_errors[k] - 1) for k, x in found.std_errors.items())
        accuracy = f"{measure.distance(found.coefficients, exact):.1g}", f"{error:.2%}"
        rows.append([name, f"{own:.2f}", f"{own / seconds[0]:.2f}", *accuracy, f"{peak:.0f}"])
    header = ["Model", "Seconds", "Over the first", "Distance from the MLE (SE)"]
    return table([*header, "Worst standard error against exact mode", "Worker's peak (MiB)"], rows)


def anova(folder: Path, write: bool) -> str:
    rows = []
    for workload in (WIDE, MOTOR):
        fit = functools.partial(measure.fit, workload, data=workload.files(folder))
        tested = functools.partial(fit, anova=True)
        runs = [[measure.timed(each)[0] for each in (fit, tested)] for _ in range(_RUNS)]
        plain, own = map(statistics.median, zip(*runs, strict=True))
        ours, true = (
            [each.statistic or 0 for each in tested(max_rounds=most).tests] for most in (2, 25)
        )
        worst = max(abs(a - b) / (0.5 + 0.01 * b) for a, b in zip(ours, true, strict=True))
        rows.append(
            [workload.name, len(ours) - 1, f"{own:.2f}", f"{own / plain:.1f}", f"{worst:.2f}"]
        )
    header = ["Workload", "Terms", "Seconds", "Over a plain fit"]
    return table([*header, "Worst statistic's error, over its limit"], rows)
