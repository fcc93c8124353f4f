"""Clocks and gauges. Peak memory is read from /proc, so these need Linux."""

import re
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pilotglm
from benchmarks.speed.workloads import Workload
from pilotglm.demo.processes import WorkerProcess

# Runs the command, then reports this process's own peak: getrusage would inherit the parent's.
_GAUGED = (
    "import atexit, sys; from pilotglm.cli.main import main; "
    "atexit.register(lambda: print(open('/proc/self/status').read(), file=sys.stderr)); main()"
)


def fit(
    workload: Workload, workers: Sequence[WorkerProcess | str] = (), **options: Any
) -> pilotglm.Fit:
    if workers:
        options["workers"] = [each if isinstance(each, str) else each.address for each in workers]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pilotglm.PilotGLMWarning)
        return pilotglm.fit(**{"formula": workload.formula, **workload.family, **options})


def timed(function: Callable[[], pilotglm.Fit]) -> tuple[float, pilotglm.Fit]:
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result


def rounds_of(result: pilotglm.Fit) -> list[dict[str, Any]]:
    return list(result.to_dict()["communication"])


def distance(coefficients: Mapping[str, float], exact: pilotglm.Fit) -> float:
    """Of the worst coefficient from the MLE, in standard errors. A separated one has none."""
    errors, wanted = exact.std_errors, exact.coefficients
    return max(abs(x - wanted[k]) / errors[k] for k, x in coefficients.items() if errors[k] > 0)


def command(*arguments: str) -> tuple[float, float]:
    """The whole command's seconds, and its peak MiB."""
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", _GAUGED, *arguments], capture_output=True, text=True
    )
    if done.returncode:
        raise SystemExit(done.stderr)
    return time.perf_counter() - began, _peak(done.stderr)


def peak_of(worker: WorkerProcess) -> float:
    return _peak(Path(f"/proc/{worker.process.pid}/status").read_text())


def _peak(status: str) -> float:
    return int(re.findall(r"VmHWM:\s+(\d+)", status)[0]) / 1024
