"""Hard tables for absorbed factors and random effects: thin levels of very unequal sizes."""

from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.special import expit

from benchmarks.honesty import without_rows
from benchmarks.honesty.tables import Problem, cut
from benchmarks.honesty.trials import EXACT, Trial, on_all_rows, trial

# The terms, and the mean number of rows in a level of g. The factor h has 100 levels, and k has
# a fifth as many as g.
TROUBLES = {
    "absorbed, thin": ("x + z | g", 10),
    "absorbed, two factors": ("x + z | g + h", 200),
    "absorbed, thin beside another": ("x + z | g + h", 10),
    "absorbed, two thin": ("x + z | g + k", 10),
    "random, thin": ("x + z + (1 | g)", 10),
    "random, crossed": ("x + z + (1 | g) + (1 | h)", 200),
    "random, with slopes": ("x + z + (1 + x | h)", 200),
    "random, beside a smooth": ("s(x) + z + (1 | h)", 200),
}
MODELS: dict[str, dict[str, Any]] = {
    "gaussian": {},
    "binomial": {},
    "poisson": {},
    "gamma": {"link": "log"},
}
CASES = [(trouble, model) for trouble in TROUBLES for model in MODELS]


def hard_problem(trouble: str, model: str, seed: int = 0, count: int = 900_000) -> Problem:
    """The covariates are skewed, and z differs mostly between levels."""
    rng, (terms, size) = np.random.default_rng(seed), TROUBLES[trouble]
    shares = [rng.lognormal(0, 1.5, levels) for levels in (count // size, 100)]
    g, h = (rng.choice(len(each), count, p=each / each.sum()) for each in shares)
    x, z = (
        np.sort(rng.gamma(2, 0.5, count)),
        rng.exponential(size=g.max() + 1)[g] + rng.exponential(0.3, count),
    )
    eta = 0.5 * x - 0.3 * z - 1
    moves = np.random.default_rng([seed, 1]).geometric(0.7, count) ** 3  # most rows stay put
    k = (g // 5 + moves) % (g.max() // 5)
    for levels in (each for name, each in (("g", g), ("h", h), ("k", k)) if f" {name}" in terms):
        eta += rng.normal(0, 0.7, levels.max() + 1)[levels]
    eta += x * rng.normal(0, 0.2, 100)[h] * ("x | h" in terms)
    draws = {
        "gaussian": lambda: eta + rng.normal(size=count),
        "binomial": lambda: rng.random(count) < expit(eta),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "gamma": lambda: rng.gamma(2, np.exp(eta)),
    }
    table = pa.table({"y": draws[model](), "x": x, "z": z, "g": g, "h": h, "k": k})
    return Problem(f"y ~ {terms}", cut(table), {"family": model, **MODELS[model], "threads": 1})


def with_rows(seeds: range, case: tuple[str, str]) -> dict[str, list[Trial]]:
    run = partial(trial, problem := hard_problem(*case, seeds.start), on_all_rows(problem))
    found = {case[0].capitalize(): [run(seed=x) for x in seeds]}
    return found | {EXACT: [run(seed=seeds.start, max_rounds=25)]}


def with_no_rows(seeds: range, case: tuple[str, str]) -> dict[str, list[Trial]]:
    found = defaultdict(list)
    for problem in (
        hard_problem(*case, seed, 20_000) for seed in seeds if "s(x)" not in TROUBLES[case[0]][0]
    ):
        for name, own in without_rows.of_problems("Hard tables", [problem]).items():
            found[name] += own
    return found
