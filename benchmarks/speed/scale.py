"""Many rows, many coefficients and many workers; and what those costs imply for far more."""

import itertools
import math
import statistics
from dataclasses import replace
from functools import partial
from pathlib import Path

from benchmarks.document import table
from benchmarks.speed import measure
from benchmarks.speed.contenders import touch_memory
from benchmarks.speed.workloads import FACTORS, LEVELS, MOTOR, NARROW, SEVERITY, TWEEDIE, Workload
from pilotglm.demo.processes import running_workers

_FIXED_PILOT = ["--sampling", "simple", "--pilot-size", "200000"]


def rows(folder: Path, write: bool) -> str:
    lines = []
    for shape, millions in itertools.product((MOTOR, TWEEDIE, SEVERITY, LEVELS, NARROW), (12, 120)):
        workload = replace(shape, name=f"{shape.name}-{millions}", rows=millions * 10**6, shards=7)
        runs = []
        for _ in range(2):  # new workers each time, so that nothing is cached
            with running_workers(
                [[file, "--memory", "256MiB"] for file in workload.files(folder)]
            ) as workers:
                runs.append(measure.timed(partial(measure.fit, workload, workers)))
                peak = max(map(measure.peak_of, workers))
                exact = measure.fit(workload, workers, max_rounds=25) if len(runs) == 2 else None
        assert exact is not None
        seconds, fit = min(runs, key=lambda run: run[0])
        gap, per_row = measure.distance(fit.coefficients, exact), 1e9 * seconds / workload.rows
        lines.append(
            [
                shape.name,
                f"{millions}M",
                f"{seconds:.2f}",
                f"{per_row:.0f}",
                f"{fit.pilot_rows:,}",
                f"{peak:.0f}",
                f"{gap:.1g}",
            ]
        )
    header = [
        "Workload",
        "Rows",
        "Seconds",
        "ns a row",
        "Pilot rows",
        "Largest worker peak (MiB)",
        "Distance from the MLE (SE)",
    ]

    # The last run's unit costs, carried to 10^11 rows on 1,000 workers of two cores each.
    first, second = measure.rounds_of(fit)
    total, count = 10**11, 1_000
    pilot = fit.pilot_rows * math.sqrt(total / fit.rows)
    received = (first["bytes_received"] + second["bytes_received"]) / fit.pilot_rows * pilot
    both = pilot * (1 + fit.to_dict()["accuracy"]["second_sample_rows"] / fit.pilot_rows)
    master = (seconds - first["seconds"] - second["seconds"]) / fit.pilot_rows * pilot
    projection = [
        [
            "Each worker's two scans",
            f"{(first['seconds'] + second['seconds']) / fit.rows * total / count:.0f} s",
        ],
        ["Both samples", f"{both / 1e6:.1f}M rows, {received / 1e6:,.0f} MB"],
        ["Receiving them at 1 Gbit/s", f"{8 * received / 1e9:.1f} s"],
        ["The master's own work", f"{master:.0f} s"],
    ]
    title = (
        "**Projection, not a measurement:** 10^11 narrow rows on 1,000 workers of two cores each."
    )
    return f"{table(header, lines)}\n\n{title}\n\n{table(['Cost', 'Projected'], projection)}"


def coefficients(folder: Path, write: bool) -> str:
    lines = []
    for workload in (
        LEVELS,
        Workload("most-levels", 5_000_000, levels=(100_000,)),
        Workload("big-factors", 120_000_000, levels=FACTORS.levels, shards=7),
    ):
        files = workload.files(folder)
        call = "fit", *workload.arguments, "--data", *files
        seconds, peak = measure.command(*call)
        fit, exact = (measure.fit(workload, data=files, max_rounds=most) for most in (2, 25))
        sizes = [f"{each:,}" for each in (fit.rows, len(fit.coefficients), fit.pilot_rows)]
        gap = f"{measure.distance(fit.coefficients, exact):.2g}"
        warned = ", ".join(each.code for each in fit.warnings) or "none"
        lines.append([*sizes, f"{seconds:.1f}", f"{peak:,.0f}", gap, warned])
    header = [
        "Rows",
        "Coefficients",
        "Pilot rows",
        "Whole command (s)",
        "Peak (MiB)",
        "Distance from the MLE (SE)",
        "Warnings",
    ]
    return table(header, lines)


def workers(folder: Path, write: bool) -> str:
    # Two wide factors, so that every worker's reply is a matrix of 2 MB.
    workload = Workload("many-workers", 6_400_000, levels=(500, 500), shards=64)
    files, lines = workload.files(folder), []
    exact = measure.fit(workload, data=files, max_rounds=25)
    for count in (4, 64):
        share = len(files) // count
        arguments = [[*files[k * share : (k + 1) * share], "--threads", 1] for k in range(count)]
        with running_workers(arguments) as running:
            touch_memory(3_000)
            seconds, fit = measure.timed(partial(measure.fit, workload, running))
            again = statistics.median(
                measure.timed(partial(measure.fit, workload, running))[0] for _ in range(3)
            )
            addresses = ",".join(each.address for each in running)
            call = ["fit", *workload.arguments, "--workers", addresses]
            peaks = [f"{measure.command(*call, *more)[1]:.0f}" for more in ([], _FIXED_PILOT)]
        received = [f"{each['bytes_received'] / 2**20:.0f}" for each in measure.rounds_of(fit)]
        gap = measure.distance(fit.coefficients, exact)
        lines.append(
            [
                count,
                f"{seconds:.1f}",
                f"{again:.1f}",
                f"{fit.pilot_rows:,}",
                *received,
                *peaks,
                f"{gap:.1g}",
            ]
        )
    header = [
        "Workers",
        "First fit (s)",
        "Later fits (s)",
        "Pilot rows",
        "Round 1 (MiB)",
        "Round 2 (MiB)",
        "Master's peak (MiB)",
        "With a pilot of 200,000 rows",
    ]
    return table([*header, "Distance from the MLE (SE)"], lines)
