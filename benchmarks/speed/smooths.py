"""Four smooth terms, against splines of the same size and against mgcv's `bam`."""

import functools
import re
import shutil
import statistics
from pathlib import Path

import numpy as np
from numpy.random import Generator

from benchmarks.document import table
from benchmarks.speed import measure
from benchmarks.speed.in_r import seconds_in_r
from benchmarks.speed.workloads import MOTOR, Columns, Motor
from pilotglm_common.numerics.arrays import Floats

_RUNS = 5


class _Curved(Motor):
    """With the log density of the driver's town too, and effects that bend."""

    def _numbers(self, x: Floats, truth: Generator) -> tuple[Columns, Floats]:
        columns, eta = Motor("", 0, 3)._numbers(x, truth)
        columns["x3"] = np.log(np.ceil(np.exp(6 + 1.8 * x[3]).clip(1, 27_000)))
        young, new = np.exp((18 - columns["x1"]) / 5), np.exp(-columns["x0"])
        return columns, eta + young + new / 2 + 0.2 * np.tanh(x[3])


_ROWS = _Curved("curved", 10_000_000, 4, MOTOR.levels, family=MOTOR.family, exposed=True)


def against_peers(folder: Path, write: bool) -> str:
    smooth, plain = (
        re.sub(r"\bx\d", x, _ROWS.formula) for x in (r"s(\g<0>, bs = 'cr')", r"ns(\g<0>, df = 9)")
    )
    plain = plain.replace("ns(x2, df = 9)", "ns(x2, knots = seq(55, 125, by = 10))")
    run = functools.partial(measure.fit, _ROWS, data=(files := _ROWS.files(folder)))
    runs = [functools.partial(run, formula=each) for each in (smooth, plain)]
    pairs = [[measure.timed(each)[0] for each in runs] for _ in range(1 + _RUNS)][1:]
    seconds, ratio = (
        statistics.median(x) for x in zip(*((a, a / b) for a, b in pairs), strict=True)
    )
    rows = [["pilotglm", f"{seconds:.2f}", ""]]
    if shutil.which("Rscript"):
        call = f"bam({smooth}, poisson, d, discrete = TRUE, nthreads = 2)"
        columns = ["y", "exposure", *_ROWS.numeric_columns, *_ROWS.factor_columns]
        time = seconds_in_r("mgcv", call, files, columns)
        rows.append(["`bam(discrete = TRUE)`", f"{time:.1f}", f"{time / seconds:.0f}"])
    distance = measure.distance(runs[0]().coefficients, runs[0](max_rounds=9))
    return (
        f"{table(['Program', 'Seconds', 'Times ours'], rows)}\n\nThe fit costs {ratio:.1f} fits of "
        f"splines with as many columns, and is {distance:.2g} standard errors from the exact one."
    )
