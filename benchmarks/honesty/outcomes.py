"""Hard tables for the families of several predictors: the GLMs' troubles, and their own."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.random import Generator
from scipy.special import expit

from benchmarks.honesty import tables, without_rows
from benchmarks.honesty.tables import Problem, Rows, cut
from benchmarks.honesty.trials import EXACT, Trial, on_all_rows, trial
from pilotglm_common.numerics.arrays import AnyArray, Floats

_Columns = dict[str, AnyArray]
RARE, SEPARATED = "a rare outcome in one shard", "one outcome separated"
CENSORED, NO_EXCESS = "heavy censoring", "no excess zeros"


def _choices(rng: Generator, signal: Floats, trouble: str) -> _Columns:
    utilities = np.outer([0, 1, -0.5, 0.3], signal) + np.array([[0], [-1], [0], [-2]])
    return {"y": (utilities + rng.gumbel(size=utilities.shape)).argmax(axis=0)}


def _grades(rng: Generator, signal: Floats, trouble: str) -> _Columns:
    return {"y": np.searchsorted([-1, 0.5, 3], signal + rng.logistic(size=len(signal)))}


def _counts(rng: Generator, signal: Floats, trouble: str, theta: float = 1e9) -> _Columns:
    counts = rng.poisson(np.exp(signal / 2) * rng.gamma(theta, 1 / theta, len(signal)))
    is_extra = rng.random(len(signal)) < expit(-signal / 3 - 1) * (trouble != NO_EXCESS)
    return {"y": counts * ~is_extra}


def _times(rng: Generator, signal: Floats, trouble: str) -> _Columns:
    times = np.exp(signal / 2) * rng.weibull(1.3, len(signal))
    ends = np.quantile(times, 0.002 if trouble == CENSORED else 0.7) * rng.uniform(
        0.5, 1.5, len(times)
    )
    return {"y": np.minimum(times, ends), "event": times <= ends}


def _visits(rng: Generator, signal: Floats, trouble: str) -> _Columns:
    """A time is known only to lie between two visits, or after the last."""
    times, event = _times(rng, signal, trouble).values()
    gap = np.median(times) * rng.uniform(0.2, 1, len(times))
    last = np.floor(times / gap) * gap
    return {"y": np.where(event, last, times), "next": np.where(event, last + gap, np.inf)}


def _amounts(rng: Generator, signal: Floats, trouble: str) -> _Columns:
    amounts = 1e4 * (signal + rng.standard_normal(len(signal)))
    return {
        "y": np.maximum(amounts - np.quantile(amounts, 0.998 if trouble == CENSORED else 0.4), 0)
    }


_SPREAD, _TWO_PARTS = partial(_counts, theta=1.5), "y ~ {} | a + idle"
MODELS: dict[str, tuple[Callable[[Generator, Floats, str], _Columns], str, dict[str, Any]]] = {
    "multinomial": (_choices, "y ~ {}", {}),
    "ordinal": (_grades, "y ~ {}", {}),
    "ordinal, cloglog": (_grades, "y ~ {}", {"link": "cloglog"}),
    "zero-inflated-poisson": (_counts, _TWO_PARTS, {}),
    "zero-inflated-negative-binomial": (_SPREAD, _TWO_PARTS, {}),
    "hurdle-poisson": (_counts, "y ~ {}", {}),
    "hurdle-negative-binomial": (_SPREAD, _TWO_PARTS, {}),
    "weibull": (_times, "Surv(y, event) ~ {}", {}),
    "loglogistic": (_times, "Surv(y, event) ~ {}", {}),
    "lognormal": (_visits, "Surv(y, next, type = 'interval2') ~ {}", {}),
    "exponential": (_times, "Surv(y, event) ~ {}", {}),
    "tobit": (_amounts, "Surv(y, y > 0, type = 'left') ~ {}", {}),
}
_OWN_TROUBLES = {
    RARE: ("multinomial", "ordinal"),
    SEPARATED: ("multinomial",),
    NO_EXCESS: ("zero-inflated",),
    CENSORED: ("weibull", "log", "exponential", "tobit"),
}
CASES = [
    (trouble, model)
    for trouble in (*tables.TROUBLES, *_OWN_TROUBLES)
    for model in MODELS
    if model.startswith(_OWN_TROUBLES.get(trouble, ""))
]


def hard_problem(trouble: str, model: str, seed: int = 0, count: int = 200_000) -> Problem:
    rng, (draw, formula, options) = np.random.default_rng(seed), MODELS[model]
    rows: Rows = tables.TROUBLES.get(trouble, tables.TROUBLES["none"])(rng, count)
    columns = {**rows.columns, **draw(rng, rows.signal, trouble)}
    if trouble == RARE:
        columns["y"][count - 1 - rng.choice(count // 8, 40, replace=False)] = 4
    if trouble == SEPARATED:  # it never happens in the rows of one flag
        columns["c"] = 1.0 * ((rng.random(count) < 0.02) & (columns["y"] != 2))
    options = {"family": model.split(",")[0], **options, **rows.options, "tests": ["idle", "a"]}
    return Problem(formula.format(rows.terms), cut(pa.table(columns)), {**options, "threads": 1})


def with_rows(seeds: range, case: tuple[str, str]) -> dict[str, list[Trial]]:
    run = partial(trial, problem := hard_problem(*case, seeds.start), on_all_rows(problem))
    group = case[0].capitalize() if case[0] in _OWN_TROUBLES else _kind(case[1])
    return {group: [run(seed=x) for x in seeds], EXACT: [run(seed=seeds.start, max_rounds=25)]}


def with_no_rows(seeds: range, case: tuple[str, str]) -> dict[str, list[Trial]]:
    found = defaultdict(list)
    for problem in (hard_problem(*case, seed, 50_000) for seed in seeds):
        for name, own in without_rows.of_problems("Hard tables", [problem]).items():
            found[name] += own
    return found


def _kind(model: str) -> str:
    kinds = {"mu": "Multinomial", "or": "Ordinal", "ze": "Zero-inflated", "hu": "Hurdle"}
    return kinds.get(model[:2], "Censored")
