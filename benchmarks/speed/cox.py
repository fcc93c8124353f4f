"""Cox's model, against a Poisson fit of the same table and against R and lifelines."""

import functools
import shutil
import statistics
from pathlib import Path

from benchmarks.document import table
from benchmarks.speed import measure
from benchmarks.speed.in_r import seconds_in_r
from benchmarks.speed.outcomes import Several, peer_seconds
from pilotglm.demo.processes import running_workers

_ROWS, _RUNS, _PATIENCE = Several("cox", 5_000_000, 20), 5, 120
_FORMULA = "Surv(time, event)" + _ROWS.formula[1:]


def against_peers(folder: Path, write: bool) -> str:
    files = _ROWS.files(folder)
    run = functools.partial(measure.fit, _ROWS, data=files)
    own = functools.partial(run, formula=_FORMULA, family="cox")
    poisson = functools.partial(run, formula="count" + _ROWS.formula[1:], family="poisson")
    pairs = [[measure.timed(each)[0] for each in (own, poisson)] for _ in range(1 + _RUNS)][1:]
    seconds = statistics.median(a for a, _ in pairs)
    ratio = statistics.median(a / b for a, b in pairs)
    peers = {"lifelines": peer_seconds("lifelines", "cox", "", _ROWS, folder, _PATIENCE)}
    if shutil.which("Rscript"):
        call, columns = "coxph(Surv(time, event) ~ ., d)", [*_ROWS.numeric_columns, "time", "event"]
        peers["R's `coxph`"] = seconds_in_r("survival", call, files, columns)
    rows = [["pilotglm", f"{seconds:.2f}", ""]]
    for name, time in peers.items():
        over = "over " * (time == _PATIENCE)
        rows.append([name, f"{over}{time:.1f}", f"{over}{time / seconds:.0f}"])
    half, whole = (_peak(each) for each in (files[:1], files))
    return (
        f"{table(['Program', 'Seconds', 'Times ours'], rows)}\n\nThe fit costs {ratio:.1f} Poisson "
        f"fits of the same columns. With `--memory 64MiB`, a worker's peak was {half:.0f} MiB on "
        f"half of the rows, and {whole:.0f} MiB on all."
    )


def _peak(files: list[str]) -> float:
    with running_workers([[*files, "--memory", "64MiB"]]) as workers:
        measure.fit(_ROWS, workers, formula=_FORMULA, family="cox")
        return measure.peak_of(workers[0])
