"""pilotglm beside its peers, each in a fresh process."""

import json
import os
import subprocess
import sys
from pathlib import Path

from benchmarks.document import DOCS, ROOT, table
from benchmarks.speed import measure
from benchmarks.speed.contenders import CONTENDERS
from benchmarks.speed.workloads import MAIN, Workload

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


def compare(folder: Path, write: bool) -> str:
    times: dict[str, dict[str, float]] = {}
    rows = []
    for workload in MAIN:
        files = workload.files(folder)
        exact = measure.fit(workload, data=files, max_rounds=25)
        names = [n for n in CONTENDERS if not (n == "scikit-learn" and workload.levels)]
        runs = {
            name: min(
                (_run(name, workload, files) for _ in range(_REPEATS.get(name, 1))),
                key=lambda run: run[0],
            )
            for name in names
        }
        times[workload.name] = {name: seconds for name, (seconds, _) in runs.items()}
        for name, (seconds, coefficients) in runs.items():
            gap = f"{measure.distance(coefficients, exact):.1g}" if coefficients else ""
            ratio = seconds / runs["pilotglm"][0]
            rows.append(
                [workload.name, name, f"{seconds:.2f}", f"{ratio:.{1 if ratio >= 1 else 2}f}", gap]
            )
            print(*rows[-1], file=sys.stderr)
    if write:
        _chart(times)
    return table(
        ["Workload", "Contender", "Seconds", "Over pilotglm's", "Distance from the MLE (SE)"], rows
    )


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
    seconds, coefficients = json.loads(done.stdout.split("\nRESULT ")[1].splitlines()[0])
    return seconds, coefficients


def _chart(times: dict[str, dict[str, float]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure((10, 2.8), layout="constrained")
    for axes, workload in zip(figure.subplots(1, len(MAIN)), MAIN, strict=True):
        seconds = times[workload.name]
        colours = ["#1f6fb2" if name == "pilotglm" else "#b0b6bd" for name in seconds]
        bars = axes.barh(list(seconds), list(seconds.values()), color=colours)
        axes.bar_label(bars, fmt="%.1f s", padding=3)
        axes.set(xticks=[], xlim=(0, 1.3 * max(seconds.values())))
        axes.set_title(f"{workload.name}: {workload.rows // 10**6}M rows", loc="left")
        axes.invert_yaxis()
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    figure.savefig(DOCS / "images" / "speed.png", dpi=110)
