"""The families of several predictors, against a logit of the same columns and their peers."""

import functools
import json
import os
import statistics
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from benchmarks.document import ROOT, table
from benchmarks.speed import measure
from benchmarks.speed.contenders import touch_memory
from benchmarks.speed.workloads import Workload
from pilotglm import Fit
from pilotglm.demo.processes import running_workers

_RUNS = 5
_QUICK, _PATIENCE = 15, 45  # seconds: of a peer that is run again, and the most that one may take


class Several(Workload):
    """With a response of each kind."""

    def _rows(self, start: int, stop: int) -> pa.Table:
        rows, rng = super()._rows(start, stop), np.random.default_rng([start, 1])
        x = np.array([rows[name].to_numpy() for name in self.numeric_columns])
        first, second, *_ = signals = (
            np.random.default_rng(1).normal(0, 0.7, (5, len(x))) @ x / len(x) ** 0.5
        )
        times, ends = np.exp(first) * rng.weibull(1.3, len(first)), rng.uniform(0.1, 3, len(first))
        counts = rng.poisson(np.exp(0.5 + first / 2) * rng.gamma(2, 0.5, len(first)))
        responses = {
            "choice": (signals + rng.gumbel(size=signals.shape)).argmax(axis=0).astype(np.int8),
            "grade": np.searchsorted([-1.5, -0.3, 0.5, 2], first + rng.logistic(size=len(first))),
            "count": counts * (rng.logistic(size=len(first)) > second - 1),
            "time": np.minimum(times, ends),
            "event": times <= ends,
            "amount": np.maximum(first + rng.standard_normal(len(first)), 0),
        }
        return pa.table({**dict(zip(rows.column_names, rows.columns, strict=True)), **responses})


class Case(NamedTuple):
    workload: Workload
    response: str
    predictors: int
    peers: tuple[str, ...]


_CHOICES, _OTHERS = Several("choices", 5_000_000, 30), Several("outcomes", 2_000_000, 20)
_SURVIVAL = Case(_OTHERS, "Surv(time, event)", 2, ("lifelines",))
CASES = {
    "multinomial": Case(
        _CHOICES, "choice", 4, ("scikit-learn, lbfgs", "scikit-learn, newton-cholesky")
    ),
    "ordinal": Case(_OTHERS, "grade", 3, ("statsmodels",)),  # the slopes, and a row's two cuts
    "zero-inflated-poisson": Case(_OTHERS, "count", 2, ("statsmodels",)),
    "zero-inflated-negative-binomial": Case(_OTHERS, "count", 3, ("statsmodels",)),
    "hurdle-poisson": Case(_OTHERS, "count", 2, ("statsmodels",)),
    "hurdle-negative-binomial": Case(_OTHERS, "count", 3, ("statsmodels",)),
    "weibull": _SURVIVAL,
    "loglogistic": _SURVIVAL,
    "lognormal": _SURVIVAL,
    "exponential": _SURVIVAL._replace(predictors=1, peers=()),
    "tobit": Case(_OTHERS, "Surv(amount, amount > 0, type = 'left')", 2, ()),
}


def against_peers(folder: Path, write: bool) -> str:
    rows = []
    for family, case in CASES.items():
        files = case.workload.files(folder)
        seconds, ratio = beside_a_logit(family, files)
        peer = functools.partial(
            peer_seconds,
            family=family,
            response=case.response,
            workload=case.workload,
            folder=folder,
        )
        times = {name: peer(name) for name in case.peers}
        against = ["", ""]
        if times:
            name, best = min(times.items(), key=lambda pair: pair[1])
            if best < _QUICK:  # then in turns with ours, since the machine's speed drifts
                turns = [(beside_a_logit(family, files, 1), peer(name)) for _ in range(_RUNS)]
                seconds = statistics.median(own for (own, _), _ in turns)
                best = statistics.median(other for _, other in turns)
            over = "over " * (best >= _PATIENCE)
            against = [f"{name}: {over}{best:.1f}", f"{over}{best / seconds:.1f}"]
        rows.append([family, case.predictors, f"{seconds:.2f}", f"{ratio:.1f}", *against])
    header = [
        "Family",
        "Predictors",
        "Seconds",
        "Over a logit's",
        "Fastest peer (s)",
        "Times faster",
    ]
    files = _CHOICES.files(folder)
    half, whole = (_peak(each) for each in (files[:1], files))
    return (
        f"{table(header, rows)}\n\nWith `--memory 64MiB`, a worker's peak in the multinomial fit "
        f"was {half:.0f} MiB on half of the rows, and {whole:.0f} MiB on all.\n\n{_limits(folder)}"
    )


def _limits(folder: Path) -> str:
    """What the exponential cannot go below."""
    files, terms = _OTHERS.files(folder), _OTHERS.formula[1:]
    ratio = _over_a_logit(_OTHERS, files, f"event{terms} + offset(log(time))", "poisson")[1]
    return (
        "The exponential has the likelihood of a Poisson model with the offset log(time), which "
        f"costs {ratio:.2f} logits."
    )


def _peak(files: list[str]) -> float:
    with running_workers([[*files, "--memory", "64MiB"]]) as workers:
        measure.fit(
            _CHOICES, workers, formula="choice" + _CHOICES.formula[1:], family="multinomial"
        )
        return measure.peak_of(workers[0])


def beside_a_logit(family: str, files: list[str], runs: int = _RUNS) -> tuple[float, float]:
    """The medians of our time, and of its ratio to a logit's that is run in turns with it."""
    workload, response, *_ = CASES[family]
    return _over_a_logit(workload, files, response + workload.formula[1:], family, runs)


def _over_a_logit(
    workload: Workload, files: list[str], formula: str, family: str, runs: int = _RUNS
) -> tuple[float, float]:
    logit = functools.partial(measure.fit, workload, data=files)
    own = functools.partial(logit, formula=formula, family=family)

    def seconds(run: Callable[[], Fit]) -> float:
        touch_memory()  # as each peer does
        return measure.timed(run)[0]

    pairs = [[seconds(own), seconds(logit)] for _ in range(1 + runs)][1:]
    return statistics.median(a for a, _ in pairs), statistics.median(a / b for a, b in pairs)


def peer_seconds(
    name: str,
    family: str,
    response: str,
    workload: Workload,
    folder: Path,
    patience: int = _PATIENCE,
) -> float:
    environment = dict(os.environ)
    if name == "lifelines":  # apart, since it needs an older pandas
        if not (target := folder / name).exists():
            pip = sys.executable, "-m", "pip", "install", "--quiet", "--target", str(target), name
            subprocess.run(pip, check=True)
        environment["PYTHONPATH"] = str(target)
    asked = json.dumps([name, family, response, workload.numeric_columns, workload.files(folder)])
    command = sys.executable, "-m", "benchmarks.speed.outcome_peers", asked
    try:
        return float(
            subprocess.check_output(command, env=environment, cwd=ROOT, timeout=patience + 5)
        )
    except subprocess.TimeoutExpired:
        return patience
