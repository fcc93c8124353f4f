"""pilotglm beside its peers, each in a fresh process."""

import json
import os
import subprocess
import sys
from pathlib import Path

from benchmarks.document import DOCS, ROOT, table
from benchmarks.speed import measure
from benchmarks.speed.contenders import CONTENDERS, WORKLOADS, contenders_for
from benchmarks.speed.workloads import Workload

# Quick contenders run several times, and the best counts. A JVM's minute evens out its own noise.
_REPEATS = {"Decode only": 5, "pilotglm": 5, "glum": 3, "scikit-learn": 2}
# H2O looks for other nodes, so it gets a network namespace that has only loopback.
_ISOLATED = [
    "unshare",
    "--map-root-user",
    "--net",
    "sh",
    "-c",
    'ip link set lo up && exec "$@"',
    "-",
]


Run = tuple[float, str]  # seconds, and the distance from the MLE


def compare(folder: Path, write: bool) -> str:
    runs = {workload.name: _runs(workload, workload.files(folder)) for workload in WORKLOADS}
    if write:
        _chart({k: {name: x[0] for name, x in own.items()} for k, own in runs.items()})

    def cell(own: dict[str, Run], name: str) -> str:
        return f"{own[name][0]:.2f}{own[name][1]}" if name in own else ""

    first, others = list(CONTENDERS)[:3], list(CONTENDERS)[3:]
    ratios = {"pilotglm / decode": ("pilotglm", "Decode only"), "glum / ours": ("glum", "pilotglm")}
    main = [
        [
            k,
            *(cell(own, x) for x in first),
            *(f"{own[a][0] / own[b][0]:.1f}" for a, b in ratios.values()),
        ]
        for k, own in runs.items()
    ]
    rest = [
        [k, *(cell(own, x) for x in others)] for k, own in runs.items() if len(own) > len(first)
    ]
    return f"{table(['Workload', *first, *ratios], main)}\n\n{table(['Workload', *others], rest)}"


def _runs(workload: Workload, files: list[str]) -> dict[str, Run]:
    exact, found = measure.fit(workload, data=files, max_rounds=25), {}
    for name in contenders_for(workload):
        repeats = (_run(name, workload, files) for _ in range(_REPEATS.get(name, 1)))
        seconds, coefficients = min(repeats, key=lambda run: run[0])
        gap = f" ({measure.distance(coefficients, exact):.1g})" if coefficients else ""
        found[name] = seconds, gap
        print(workload.name, name, f"{seconds:.2f}{gap}", file=sys.stderr)
    return found


def _run(name: str, workload: Workload, files: list[str]) -> tuple[float, dict[str, float]]:
    command = [sys.executable, "-m", "benchmarks.speed.contenders", name, workload.name, *files]
    environment = {**os.environ, "DO_NOT_TRACK": "1", "SPARK_LOCAL_IP": "127.0.0.1"}
    done = subprocess.run(
        _ISOLATED + command if name == "H2O" else command,
        capture_output=True,
        text=True,
        env=environment,
        cwd=ROOT,
    )
    if done.returncode:
        raise SystemExit(f"{name} failed on {workload.name}:\n{done.stderr[-2000:]}")
    seconds, _, coefficients = json.loads(done.stdout.split("\nRESULT ")[1].splitlines()[0])
    return seconds, coefficients


def _chart(times: dict[str, dict[str, float]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure((11, 5), layout="constrained")
    for axes, workload in zip(figure.subplots(2, 4).flat, WORKLOADS, strict=True):
        seconds = times[workload.name]
        colours = ["#1f6fb2" if name == "pilotglm" else "#b0b6bd" for name in seconds]
        bars = axes.barh(list(seconds), list(seconds.values()), color=colours)
        axes.bar_label(bars, fmt="%.3g s", padding=3)
        axes.set(
            xticks=[], xlim=(0, 1.4 * max(seconds.values())), ylim=(-0.6, len(CONTENDERS) - 0.4)
        )
        axes.set_title(f"{workload.name}: {workload.rows // 10**6}M rows", loc="left")
        axes.invert_yaxis()
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    figure.savefig(DOCS / "images" / "speed.png", dpi=110)
