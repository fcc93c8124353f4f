"""Hard tables: each kind of trouble, under each family and link. And models of the flights."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.random import Generator
from scipy.special import expit

from pilotglm.demo.flights import read_flights
from pilotglm_common.numerics.arrays import AnyArray, Floats

SHARDS = 4


class Problem(NamedTuple):
    formula: str
    shards: list[pa.Table]
    options: dict[str, Any]


@dataclass
class Rows:
    """Before a response is drawn. Its mean rises with `signal`, under whichever link is fitted."""

    columns: dict[str, AnyArray]
    signal: Floats
    terms: str = "a + b + c + idle"
    options: dict[str, Any] = field(default_factory=dict)


def _ordinary(rng: Generator, count: int) -> Rows:
    a, b, c, idle = rng.standard_normal((4, count))
    a = np.sort(a)  # so that no shard resembles the whole
    return Rows({"a": a, "b": b, "c": c, "idle": idle}, a - 0.6 * b + 0.3 * c)


def _heavy_columns(rng: Generator, count: int) -> Rows:
    rows = _ordinary(rng, count)
    b, c = rng.standard_t(1.5, count), rng.lognormal(0, 2, count)
    rows.columns |= {"b": b, "c": c, "idle": rng.standard_t(2, count)}
    rows.signal = rows.columns["a"] - 0.6 * np.arcsinh(b) + 0.3 * np.log1p(c)
    return rows


def _heavy_responses(rng: Generator, count: int) -> Rows:
    rows = _ordinary(rng, count)
    rows.signal = rows.signal + np.clip(1.2 * rng.standard_t(4, count), -16, 16)
    return rows


def _heavy_weights(rng: Generator, count: int) -> Rows:
    rows = _heavy_responses(rng, count)
    rows.columns["w"] = np.ceil(rng.pareto(1.05, count))
    rows.options = {"weights": "w", "cov": "robust"}
    return rows


def _rare_cells(rng: Generator, count: int) -> Rows:
    """Two factors that nearly always agree, and a slope for each level of one."""
    rows, shares = _ordinary(rng, count), 0.4 ** np.arange(6)
    first = rng.choice(6, count, p=shares / shares.sum())
    second = np.where(rng.random(count) < 0.03, rng.integers(3, size=count), first % 3)
    rows.columns |= {"f": first, "g": second, "c": rng.lognormal(0, 1, count)}
    rows.signal = rows.columns["a"] + rng.normal(0, 0.5, (6, 3))[first, second]
    rows.terms = "a + C(f) * C(g) + C(f) * c + idle"
    return rows


def _odd_shard(rng: Generator, count: int) -> Rows:
    """The last rows have other units, other slopes, and a column that is zero elsewhere."""
    rows, odd = _ordinary(rng, count), slice(-count // 200, None)
    rows.signal[odd] = -2 * rows.signal[odd]
    rows.columns["b"][odd] *= 25
    rows.columns["c"][: odd.start] = 0
    return rows


def _hidden_rows(rng: Generator, count: int) -> Rows:
    """Two columns agree but in a dozen rows, which are ordinary in each alone."""
    rows, few = _ordinary(rng, count), rng.choice(count, 12, replace=False)
    rows.columns["c"] = twin = rows.columns["b"] + 1e-3 * rng.standard_normal(count)
    twin[few] = rng.standard_normal(len(few))
    return rows


def _steep(rng: Generator, count: int) -> Rows:
    rows = _ordinary(rng, count)
    rows.signal = 4 * rows.signal - 9
    return rows


def _many_columns(rng: Generator, count: int) -> Rows:
    rows, more = _heavy_responses(rng, count), rng.exponential(size=(30, count))
    rows.columns |= {f"x{j}": each for j, each in enumerate(more)}
    rows.signal = rows.signal + (more[:8] - 1).sum(axis=0) / 3
    rows.terms = " + ".join(rows.columns)
    return rows


TROUBLES: dict[str, Callable[[Generator, int], Rows]] = {
    "none": _ordinary,
    "heavy-tailed columns": _heavy_columns,
    "heavy-tailed responses": _heavy_responses,
    "heavy-tailed weights": _heavy_weights,
    "rare cells": _rare_cells,
    "one odd shard": _odd_shard,
    "a dozen hidden rows": _hidden_rows,
    "steep": _steep,
    "34 columns": _many_columns,
}

_Draw = Callable[[Generator, Floats], AnyArray]
RESPONSES: dict[str, _Draw] = {
    "event": lambda rng, s: 1.0 * (rng.random(len(s)) < expit(s - 1)),
    "count": lambda rng, s: rng.poisson(np.exp(s / 2 - 1)),
    "amount": lambda rng, s: rng.gamma(2, 500 * np.exp(s / 2)),
    "loss": lambda rng, s: rng.gamma(rng.poisson(np.exp(s / 2 - 2)), 800),
}
MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "gaussian": ("amount", {"family": "gaussian", "cov": "robust"}),
    "gaussian, log": ("amount", {"family": "gaussian", "link": "log"}),
    "logit": ("event", {"family": "binomial"}),
    "probit": ("event", {"family": "binomial", "link": "probit"}),
    "cloglog": ("event", {"family": "binomial", "link": "cloglog"}),
    "binomial, log": ("event", {"family": "binomial", "link": "log"}),
    "quasibinomial": ("event", {"family": "quasibinomial"}),
    "poisson": ("count", {"family": "poisson"}),
    "poisson, identity": ("count", {"family": "poisson", "link": "identity"}),
    "poisson, sqrt": ("count", {"family": "poisson", "link": "sqrt"}),
    "quasipoisson": ("count", {"family": "quasipoisson"}),
    "negative-binomial": ("count", {"family": "negative-binomial", "theta": 1.5}),
    "gamma": ("amount", {"family": "gamma"}),
    "gamma, log": ("amount", {"family": "gamma", "link": "log"}),
    "inverse-gaussian": ("amount", {"family": "inverse-gaussian"}),
    "tweedie": ("loss", {"family": "tweedie", "power": 1.5}),
}


def hard_problem(trouble: str, model: str, seed: int = 0, count: int = 200_000) -> Problem:
    rng, (response, options) = np.random.default_rng(seed), MODELS[model]
    rows = TROUBLES[trouble](rng, count)
    table = pa.table({"y": RESPONSES[response](rng, rows.signal), **rows.columns})
    options = {**options, **rows.options, "tests": ["idle", "a"]}
    return Problem(f"y ~ {rows.terms}", cut(table), options)


FLIGHTS: list[tuple[str, dict[str, Any]]] = [
    ("I(arr_delay > 0) ~ dep_time + sched_arr_time + air_time + distance", {"family": "binomial"}),
    (
        "I(arr_delay > 0) ~ dep_time + distance + carrier + origin + C(month)",
        {"family": "binomial"},
    ),
    (
        "I(arr_delay > 120) ~ sched_dep_time + distance + origin",
        {"family": "binomial", "link": "probit"},
    ),
    ("I(abs(arr_delay)) ~ dep_delay + origin", {"family": "quasipoisson"}),
    ("air_time ~ log(distance) + origin + C(month)", {"family": "gamma", "link": "log"}),
    ("I(dep_delay > 15) ~ arr_delay + origin", {"family": "quasibinomial"}),
    ("air_time ~ distance + carrier", {"family": "inverse-gaussian"}),
]


def flights_problem(number: int) -> Problem:
    formula, options = FLIGHTS[number]
    return Problem(formula, _flights(), options)


@functools.cache
def _flights() -> list[pa.Table]:
    flights = read_flights().sort_by("month").combine_chunks()
    for name in ("carrier", "origin"):  # once, rather than in every fit
        place = flights.column_names.index(name)
        flights = flights.set_column(place, name, flights[name].dictionary_encode())
    return cut(flights)


def cut(table: pa.Table) -> list[pa.Table]:
    step = -(-len(table) // SHARDS)
    return [table.slice(start, step) for start in range(0, len(table), step)]
