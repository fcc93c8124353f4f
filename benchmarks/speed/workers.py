"""Threads, and workers that are already running."""

import json
import statistics
import subprocess
import sys
from functools import partial
from pathlib import Path

from benchmarks.document import table
from benchmarks.speed import measure
from benchmarks.speed.workloads import LOGISTIC, MAIN
from pilotglm.demo.processes import running_workers


def cores(folder: Path, write: bool) -> str:
    rows = []
    for workload in MAIN:
        files = workload.files(folder)
        with running_workers([[*files, "--threads", threads] for threads in (1, 2)]) as workers:
            # In turns, so that both meet the same noise.
            runs = [
                [measure.rounds_of(measure.fit(workload, [each]))[1]["seconds"] for each in workers]
                for _ in range(15)
            ]
        one, two = map(statistics.median, zip(*runs, strict=True))
        rows.append([workload.name, f"{one:.3f}", f"{two:.3f}", f"{one / two:.2f}"])
    return table(["Workload", "One thread (s)", "Two threads (s)", "Speed-up"], rows)


def warm(folder: Path, write: bool) -> str:
    rows = []
    for workload in LOGISTIC:
        files = workload.files(folder)
        second = partial(measure.fit, workload, formula=f"{workload.formula} - x0 + I(x0 ** 2)")
        with running_workers([[file, "--threads", 1] for file in files]) as workers:
            addresses = ",".join(each.address for each in workers)
            cold, _ = measure.timed(partial(measure.fit, workload, workers))
            before = _decoded(addresses)
            again = min(measure.timed(partial(second, workers))[0] for _ in range(3))
            decoded = _decoded(addresses) - before
            fit = ["fit", *workload.arguments]
            whole = [
                min(measure.command(*fit, *where)[0] for _ in range(3))
                for where in (["--workers", addresses], ["--data", *files])
            ]
        rows.append(
            [workload.name, f"{cold:.2f}", f"{again:.2f}", decoded, *(f"{s:.2f}" for s in whole)]
        )
    header = ["Workload", "First model (s)", "Second model (s)", "Values decoded again"]
    header += ["Whole command, warm workers (s)", "Whole command, `--data` (s)"]
    helping = statistics.median(measure.command("--help")[0] for _ in range(9))
    return f"{table(header, rows)}\n\n`pilotglm --help` takes {helping:.2f} s."


def _decoded(addresses: str) -> int:
    command = [sys.executable, "-m", "pilotglm", "status", "--json", "--workers", addresses]
    return sum(each["values_decoded"] for each in json.loads(subprocess.check_output(command)))
