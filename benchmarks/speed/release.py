"""This code against the last release, in fresh processes and in turns."""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks.document import ROOT, table
from benchmarks.speed import measure
from benchmarks.speed.contenders import stolen
from benchmarks.speed.workloads import MAIN, Workload

RELEASE = "ea5bcec"
_PAIRS, _TRIES = 5, 4
_MOST_STOLEN = 0.015  # seconds; Linux counts them in hundredths
_FLIGHTS = "I(arr_delay > 15) ~ hour + log(distance) + origin"
_STAGES = ("Decode", "Census", "Pilot", "Master", "Round 2", "Master again")

Environment = dict[str, str]
Run = Callable[[Environment], tuple[float, float]]  # its seconds, and those stolen by the host


def against_release(folder: Path, write: bool) -> str:
    released, speeds, stages = _installed(folder), [], []
    for workload in MAIN:
        files = workload.files(folder)
        old, new, ratio = _in_turns(partial(_fit_seconds, workload, files), released)
        speeds.append([workload.name, f"{old:.2f}", f"{new:.2f}", f"{ratio:.2f}"])
        runs = [_module("timeline", {}, workload.name, *files) for _ in range(_PAIRS)]
        own = [statistics.median(each) for each in zip(*map(json.loads, runs), strict=True)]
        stages.append([workload.name, *(f"{1000 * each:.0f}" for each in own)])

    shards = folder / "flights"
    if not shards.exists():
        measure.command("demo", "--write-shards", str(shards))
    call = "fit", _FLIGHTS, "--family=binomial", "--data", *map(str, sorted(shards.iterdir()))
    old, new, ratio = _in_turns(partial(_command_seconds, call), released)
    speeds.append(["A whole command, on the flights", f"{old:.2f}", f"{new:.2f}", f"{ratio:.2f}"])
    first = table(["Workload", "Version 0.1 (s)", "Now (s)", "Times faster"], speeds)
    return f"{first}\n\n{table(['Milliseconds', *_STAGES], stages)}"


def _installed(folder: Path) -> Environment:
    """With its own compiled kernel."""
    if not (target := folder / RELEASE).exists():
        source = f"git+{ROOT.as_uri()}@{RELEASE}"
        pip = sys.executable, "-m", "pip", "install", "--quiet", "--no-deps"
        subprocess.run([*pip, "--target", target, source], check=True)
    return {"PYTHONPATH": str(target)}


def _in_turns(run: Run, released: Environment) -> list[float]:
    """The medians of the release's time, of ours, and of their ratio. Each goes first in turn."""
    pairs = []
    for k in range(_PAIRS + 1):
        order = slice(None, None, 1 if k % 2 else -1)
        old, new = [_undisturbed(run, each) for each in [released, {}][order]][order]
        pairs.append((old, new, old / new))
    return [statistics.median(each) for each in zip(*pairs[1:], strict=True)]  # one warms the disk


def _undisturbed(run: Run, environment: Environment) -> float:
    """A run is repeated if the host stopped the machine during it, however fast it was."""
    for _ in range(_TRIES):
        seconds, lost = run(environment)
        if lost <= _MOST_STOLEN:
            break
    return seconds


def _fit_seconds(
    workload: Workload, files: list[str], environment: Environment
) -> tuple[float, float]:
    output = _module("contenders", environment, "pilotglm", workload.name, *files)
    seconds, lost, _ = json.loads(output.split("RESULT ")[1])
    return seconds, lost


def _module(name: str, environment: Environment, *arguments: str) -> str:
    command = [sys.executable, "-m", f"benchmarks.speed.{name}", *arguments]
    return subprocess.check_output(command, env=os.environ | environment, cwd=ROOT, text=True)


def _command_seconds(arguments: tuple[str, ...], environment: Environment) -> tuple[float, float]:
    command = [sys.executable, "-m", "pilotglm", *arguments]
    before, began = stolen(), time.perf_counter()
    subprocess.run(command, env=os.environ | environment, capture_output=True, check=True)
    return time.perf_counter() - began, stolen() - before
