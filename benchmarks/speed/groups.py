"""Crossed random intercepts against `lmer`, and absorbed factors against pyfixest."""

import functools
import shutil
import statistics
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.random import Generator

from benchmarks.document import table
from benchmarks.speed import measure
from benchmarks.speed.in_r import seconds_in_r
from benchmarks.speed.workloads import Workload
from pilotglm.demo.processes import running_workers
from pilotglm_common.numerics.arrays import AnyArray, Floats

_RUNS = 3


class _Normal(Workload):
    def _response(self, eta: Floats, rng: Generator) -> AnyArray:
        return eta + rng.standard_normal(len(eta))


_CROSSED = _Normal("crossed", 2_000_000, levels=(5_000, 500), family={"family": "gaussian"})
_MIXED = _CROSSED.formula.replace("f0 + f1", "(1 | f0) + (1 | f1)")


_ABSORBED = "y ~ x0 + x1 + x2 + x3 | f + g"


class _Panel(Workload):
    """Levels of about equal sizes, on which two of the numbers depend."""

    def _rows(self, start: int, stop: int) -> pa.Table:
        truth, rng, count = np.random.default_rng(0), np.random.default_rng(start + 1), stop - start
        f, g = (rng.integers(size, size=count) for size in self.levels)
        effects = [truth.normal(0, 0.5, n)[x] for n, x in zip(self.levels, (f, g), strict=True)]
        x = rng.standard_normal((self.numerics, count))
        x[:2] += effects
        eta = np.array([0.3, -0.2, 0.1, 0.2]) @ x + sum(effects) - 0.5
        is_count = self.family["family"] == "poisson"
        y = rng.poisson(np.exp(eta)) if is_count else eta + rng.standard_normal(count)
        return pa.table({"y": y, "f": f, "g": g, **dict(zip(self.numeric_columns, x, strict=True))})


def absorbed(folder: Path, write: bool) -> str:
    import pyarrow.parquet as pq
    import pyfixest

    rows = []
    for family, peer in (("gaussian", pyfixest.feols), ("poisson", pyfixest.fepois)):
        own = _Panel(f"panel-{family}", 10_000_000, 4, (100_000, 1_000), family={"family": family})
        files, options = own.files(folder), {"vcov": "iid", "copy_data": False, "lean": True}
        run = functools.partial(measure.fit, own, data=files, formula=_ABSORBED, max_rounds=25)
        seconds, fit = min((measure.timed(run) for _ in range(2)), key=lambda pair: pair[0])
        with running_workers([[each] for each in files]) as workers:
            where = "--workers", ",".join(each.address for each in workers)
            peak = measure.command("fit", _ABSORBED, "--family", family, "--max-rounds=25", *where)
        peer(_ABSORBED, pq.read_table(files[0])[:300_000].to_pandas(), **options)  # to warm it up
        began = time.perf_counter()
        found = peer(_ABSORBED, pq.read_table(files).to_pandas(), **options).coef()
        other = time.perf_counter() - began
        if not (fit.exact and measure.distance(dict(found), fit) < 0.01):
            raise SystemExit(f"The {family} fits differ.")
        figures = f"{seconds:.1f}", f"{other:.1f}", f"{other / seconds:.1f}", f"{peak[1]:.0f}"
        rows.append([family, fit.rounds, *figures])
    header = ["Family", "Rounds", "Seconds", "pyfixest (s)", "Times faster", "Master's peak (MiB)"]
    return table(header, rows)


def against_peers(folder: Path, write: bool) -> str:
    run = functools.partial(measure.fit, _CROSSED, data=_CROSSED.files(folder), formula=_MIXED)
    seconds = statistics.median([measure.timed(run)[0] for _ in range(1 + _RUNS)][1:])
    rows = [["pilotglm", f"{seconds:.2f}", ""]]
    if shutil.which("Rscript"):
        columns = ["y", *_CROSSED.numeric_columns, *_CROSSED.factor_columns]
        other = seconds_in_r("lme4", f"lmer({_MIXED}, d)", _CROSSED.files(folder), columns)
        rows.append(["`lmer`", f"{other:.1f}", f"{other / seconds:.0f}"])
    return table(["Program", "Seconds", "Times ours"], rows)
