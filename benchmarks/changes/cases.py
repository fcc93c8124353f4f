"""The fits to record: the hard tables under every feature, and awkward small tables."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from scipy.special import expit

from benchmarks.honesty.analyses import ANALYSES, hard_analysis
from benchmarks.honesty.choices import with_noise
from benchmarks.honesty.tables import (
    FLIGHTS,
    MODELS,
    TROUBLES,
    Problem,
    cut,
    flights_problem,
    hard_problem,
)
from benchmarks.honesty.without_rows import with_knots

_ROWS = 60_000
_WAYS: dict[str, dict[str, Any]] = {
    "default": {},
    "exact": {"max_rounds": 25},
    "simple": {"sampling": "simple"},
    "simple, exact": {"sampling": "simple", "pilot_size": 400, "max_rounds": 25},
    "no rows": {"sampling": "none"},
    "no rows, exact": {"sampling": "none", "max_rounds": 12},
}
_UNTESTED: dict[str, Any] = {"tests": [], "anova": False}
_PLAIN = {**_UNTESTED, "cov": "model", "cluster": []}
_CHOICES: dict[str, dict[str, Any]] = {
    "select": {"select": "aic"},
    "select, exact": {"select": "aic", "max_rounds": 25},
    "lasso": {**_PLAIN, "penalty": 0.003},
    "elastic net, exact": {**_PLAIN, "penalty": 0.01, "l1_ratio": 0.5, "max_rounds": 25},
    "path": {**_PLAIN, "penalty": "bic"},
    "path, exact": {**_PLAIN, "penalty": "bic", "max_rounds": 25},
}
_CHOSEN_AMONG = ("gaussian", "logit", "poisson, identity", "gamma, log", "gamma")
_RIVALS = {x: {"method": x} for x in ("one-step", "pilot", "global", "one-shot", "csl")}
_AWKWARD: dict[str, tuple[str, dict[str, Any]]] = {
    "aliased": ("count ~ x + twice + g + z", {"family": "poisson", "anova": True}),
    "separated level": ("event ~ x + rare + z", {"family": "binomial", "anova": True}),
    "separated plane": ("I(x + z > 0) ~ x + z + g", {"family": "binomial", "tests": "g"}),
    "no intercept": ("count ~ 0 + g + x", {"family": "poisson", "tests": "x = 0.3"}),
    "offset": ("count ~ x + g + offset(z / 4)", {"family": "negative-binomial", "cluster": "id"}),
    "large factor": ("event ~ x + z + C(id)", {"family": "binomial", "tests": "z"}),
    "its levels cluster": ("count ~ x + C(id)", {"family": "poisson", "cluster": "id"}),
    "jackknife": ("count ~ x + z", {"family": "poisson", "cluster": "g", "cov": "jackknife"}),
    "interaction": ("event ~ x * g + z", {"family": "quasibinomial", "cov": "HC1", "anova": True}),
    "perfect": ("twice ~ x + z", {"family": "gaussian", "tests": "z"}),
}


class Case(NamedTuple):
    name: str
    problem: Callable[[], Problem]
    ways: dict[str, dict[str, Any]]  # by name, the options that each fit adds to the problem's


def cases() -> Iterator[Case]:
    for trouble, name in product(TROUBLES, [*MODELS, *ANALYSES]):
        make = hard_problem if name in MODELS else hard_analysis
        table = partial(make, trouble, name, 0, _ROWS)
        rivals = _RIVALS if name in ("logit", "gamma") else {}
        yield Case(f"{trouble}; {name}", table, _WAYS | rivals)
        if name in (*_CHOSEN_AMONG, "overdispersed", "25 clusters") and trouble != "34 columns":
            yield Case(f"{trouble}; {name}; noise", partial(_noisy, table), _CHOICES)
    for number in range(len(FLIGHTS)):
        yield Case(f"flights; {number}", partial(flights_problem, number), _WAYS)
    for name in _AWKWARD:
        over = {x: {"transport": x, "max_rounds": 4} for x in ("workers", "exchange")}
        yield Case(f"awkward; {name}", partial(_awkward, name), _WAYS | _CHOICES | _RIVALS | over)


def changed(problem: Problem, options: dict[str, Any]) -> Problem:
    problem = problem._replace(options={**problem.options, **options, "threads": 1})
    has_knots = "s(a, " in problem.formula and options.get("sampling") == "none"
    return with_knots(problem) if has_knots else problem


def _noisy(table: Callable[[], Problem]) -> Problem:
    return with_noise(table(), 0)


def _awkward(name: str) -> Problem:
    rng, (formula, options) = np.random.default_rng(0), _AWKWARD[name]
    x, z = np.sort(rng.standard_normal(_ROWS)), rng.standard_normal(_ROWS)
    g, ids = rng.choice(list("abcdefgh"), _ROWS), rng.integers(200, size=_ROWS)
    eta = 0.3 * x + 0.2 * (g == "b") + rng.normal(0, 0.3, 200)[ids]
    event, count = 1.0 * (rng.random(_ROWS) < expit(eta)), rng.poisson(np.exp(eta))
    rare = np.where((event == 0) & (rng.random(_ROWS) < 0.004), "never", "common")
    columns = {"x": x, "twice": 2 * x, "z": z, "g": g, "id": ids, "rare": rare}
    return Problem(formula, cut(pa.table({"event": event, "count": count, **columns})), options)
