"""Hard tables for smooth terms and constraints, under each kind of likelihood."""

import re
from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.random import Generator
from scipy.special import expit

from benchmarks.honesty import without_rows
from benchmarks.honesty.tables import Problem, cut
from benchmarks.honesty.trials import EXACT, Trial, on_all_rows, trial
from pilotglm_common.numerics.arrays import Floats

# The terms of each. The rows are sorted by x, so no shard sees a whole curve.
TROUBLES = {
    "a truth that is exactly linear": "s(x) + s(z, bs = 'ps')",
    "a sharp feature in one shard": "s(x, k = 30) + z",
    "a long tail with few rows": "s(x) + s(z, bs = 'ps')",
    "two smooths of nearly one column": "s(x) + s(z)",
    "a surface": "te(x, z)",
    "a curve for a rare level": "g + s(x, by = g, k = 6)",
    "a monotone curve that dips": "s(x, bs = 'mpi') + z",
    "ordered levels and a bound": "s(x) + g + z",
    "beside a large factor": "s(x) + z + f",
    "clusters": "s(x) + z",
}
MODELS: dict[str, dict[str, Any]] = {
    "gamma": {"link": "log"},
    "tweedie": {"power": 1.5},
    **{name: {} for name in ("gaussian", "binomial", "poisson", "negative-binomial", "cox")},
    **{name: {} for name in ("weibull", "multinomial", "ordinal", "hurdle-poisson")},
}
CASES = [(trouble, model) for trouble in TROUBLES for model in MODELS]


def hard_problem(trouble: str, model: str, seed: int = 0, count: int = 100_000) -> Problem:
    rng, options = np.random.default_rng(seed), {"family": model, **MODELS[model], "threads": 1}
    x, z = np.sort(rng.uniform(0, 1, count)), rng.uniform(0, 1, count)
    g = rng.choice(5, count, p=[0.3, 0.3, 0.2, 0.195, 0.005])
    columns, eta = {"g": np.array(list("abcde"))[g]}, 0.5 * np.sin(6 * x) + 0.3 * z
    if trouble == "a truth that is exactly linear":
        eta = x - 0.5 * z
    elif trouble == "a sharp feature in one shard":
        eta = 1.5 * np.exp(-(((x - 0.87) / 0.02) ** 2)) + 0.3 * z
    elif trouble == "a long tail with few rows":
        x, z = np.sort(rng.lognormal(0, 1.5, count)), rng.pareto(3, count)
        eta = 0.4 * np.log1p(x) - 0.5 * np.tanh(z)
    elif trouble == "two smooths of nearly one column":
        z = x + rng.normal(0, 0.005, count)
    elif trouble == "a surface":
        eta = np.sin(4 * x * z)
    elif trouble == "a curve for a rare level":
        eta = 0.5 * np.sin(6 * x + g)
    elif trouble == "a monotone curve that dips":
        eta = x + 0.25 * np.sin(8 * x) + 0.3 * z
    elif trouble == "ordered levels and a bound":
        eta, options["constrain"] = (
            eta + 0.1 * np.array([0, 0, 2, 1, 1])[g],
            ["g increasing", "z <= 0.3"],
        )
    elif trouble == "beside a large factor":
        levels = rng.integers(
            200 if model in ("gaussian", "binomial", "poisson") else 20, size=count
        )
        columns["f"], eta = np.char.add("f", levels.astype(str)), eta + 0.3 * np.sin(levels)
    elif trouble == "clusters":
        columns["id"], options["cluster"] = rng.integers(300, size=count), "id"
        eta = eta + 0.3 * x * np.sin(columns["id"])
    response = "Surv(y, seen)" if model in ("cox", "weibull") else "y"
    columns |= {"x": x, "z": z, "y": _response(model, eta, rng), "seen": rng.random(count) < 0.7}
    return Problem(f"{response} ~ {TROUBLES[trouble]}", cut(pa.table(columns)), options)


def _response(model: str, eta: Floats, rng: Generator) -> Any:
    mu, count = np.exp(eta), len(eta)
    draws = {
        "gaussian": lambda: eta + rng.normal(size=count),
        "binomial": lambda: rng.random(count) < expit(eta - 2),
        "poisson": lambda: rng.poisson(mu / 5),
        "gamma": lambda: rng.gamma(0.8, mu),
        "tweedie": lambda: rng.gamma(rng.poisson(mu / 3), 2),
        "cox": lambda: np.ceil(300 * rng.exponential(1 / mu)),
        "weibull": lambda: mu * rng.weibull(1.5, count),
        "multinomial": lambda: (np.outer(eta, [0, 1, 0.5]) + rng.gumbel(size=(count, 3))).argmax(1),
        "ordinal": lambda: np.digitize(eta + rng.logistic(size=count), [-1, 0.5, 2]),
    }
    return draws.get(model, lambda: rng.poisson(mu * rng.gamma(2, 0.5, count)))()


def with_rows(seeds: range, case: tuple[str, str]) -> dict[str, list[Trial]]:
    run = partial(trial, problem := hard_problem(*case, seeds.start), on_all_rows(problem))
    found = {case[0].capitalize(): [run(seed=x) for x in seeds]}
    return found | {EXACT: [run(seed=seeds.start, max_rounds=25)]}


def with_ranges(problem: Problem) -> Problem:
    """With the knots' ends given, as they must be where no rows leave."""
    ends = {name: max(np.max(each[name]) for each in problem.shards) for name in "xz"}

    def ranged(call: re.Match[str]) -> str:
        knots = ", ".join(f"0, {ends[name]:.3g}" for name in call[1].split(", "))
        return f"{call[0][:-1]}, knots = c({knots}))"

    return problem._replace(
        formula=re.sub(r"\b(?:s|te)\((x, z|x|z)[^)]*\)", ranged, problem.formula)
    )


def with_no_rows(seeds: range, case: tuple[str, str]) -> dict[str, list[Trial]]:
    found = defaultdict(list)
    for problem in (with_ranges(hard_problem(*case, seed, 20_000)) for seed in seeds):
        for name, own in without_rows.of_problems("Hard tables", [problem]).items():
            found[name] += own
    return found
