"""Crossed random intercepts against `lmer`, and absorbed factors against pyfixest."""

import functools
import shutil
import statistics
from pathlib import Path

from numpy.random import Generator

from benchmarks.document import table
from benchmarks.speed import measure
from benchmarks.speed.in_r import seconds_in_r
from benchmarks.speed.workloads import Workload
from pilotglm_common.numerics.arrays import AnyArray, Floats

_RUNS = 3


class _Normal(Workload):
    def _response(self, eta: Floats, rng: Generator) -> AnyArray:
        return eta + rng.standard_normal(len(eta))


_CROSSED = _Normal("crossed", 2_000_000, levels=(5_000, 500), family={"family": "gaussian"})
_MIXED = _CROSSED.formula.replace("f0 + f1", "(1 | f0) + (1 | f1)")


def against_peers(folder: Path, write: bool) -> str:
    run = functools.partial(measure.fit, _CROSSED, data=_CROSSED.files(folder), formula=_MIXED)
    seconds = statistics.median([measure.timed(run)[0] for _ in range(1 + _RUNS)][1:])
    rows = [["pilotglm", f"{seconds:.2f}", ""]]
    if shutil.which("Rscript"):
        columns = ["y", *_CROSSED.numeric_columns, *_CROSSED.factor_columns]
        time = seconds_in_r("lme4", f"lmer({_MIXED}, d)", _CROSSED.files(folder), columns)
        rows.append(["`lmer`", f"{time:.1f}", f"{time / seconds:.0f}"])
    return table(["Program", "Seconds", "Times ours"], rows)
