"""One replication of each of the paper's experiments. All are seeded by their arguments."""

import warnings
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

import pilotglm

Floats = NDArray[np.float64]
FAMILIES = ("binomial", "poisson")
LAYOUTS = ("random", "sorted")
PERCENTS = (5, 10, 20)
SLOPES = {"binomial": np.array([1.0, 2.0, 1.0]), "poisson": np.array([1.0, -1.0, -0.5])}
FORMULA = "y ~ x1 + x2 + x3"
# The paper gives the intercepts. It omits the alternative; its printed powers imply these slopes.
TEST_INTERCEPTS = {"binomial": 0.2, "poisson": 0.5}
TEST_SLOPES = {"binomial": 0.12, "poisson": 0.05}


class Cell(NamedTuple):
    """The global estimator is the same in every layout, and is filed under each."""

    layout: str
    shards: int
    percent: float  # 0 for a method that the pilot does not affect
    method: str


def estimation_errors(
    family: str, rows: int, replication: int, shard_counts: Sequence[int] = (2, 5, 10)
) -> dict[Cell, Floats]:
    """Tables 1 and 2: every estimator's error in the three slopes, on one data set."""
    rng = _generator("estimation", family, rows, replication)
    tables, truth = _estimation_data(family, rows, rng), SLOPES[family]
    exact = _slopes(_fit(FORMULA, family, [tables["random"]], rng, method="global")) - truth
    errors = {}
    for layout in LAYOUTS:
        for count in shard_counts:
            shards = _split(tables[layout], count)
            errors[Cell(layout, count, 0, "global")] = exact
            # The paper leaves CSL out where shards are sorted.
            for method in ("one-shot", "csl") if layout == "random" else ("one-shot",):
                fit = _fit(FORMULA, family, shards, rng, method=method)
                errors[Cell(layout, count, 0, method)] = _slopes(fit) - truth
            for percent in PERCENTS:
                fit = _fit(FORMULA, family, shards, rng, pilot_fraction=percent / 100)
                for method, field in (
                    ("pilot", "pilot"),
                    ("one-step", "one_step"),
                    ("corrected", "estimate"),
                ):
                    errors[Cell(layout, count, percent, method)] = _slopes(fit, field) - truth
    return errors


def p_values(family: str, rows: int, measure: str, replication: int) -> dict[Cell, Floats]:
    """Tables 3 and 4: every test's p-value for the slope, under the null ("size") or not."""
    rng = _generator("testing", family, rows, measure, replication)
    x = rng.random((rows, 1))
    slope = 0.0 if measure == "size" else TEST_SLOPES[family]
    tables = _tables(family, x, TEST_INTERCEPTS[family] + slope * x[:, 0], rng)

    def p_value(shards: list[pa.Table], **options: Any) -> Floats:
        return np.array([_fit("y ~ x1", family, shards, rng, **options).tests[0].p_value], float)

    found, exact = {}, p_value([tables["random"]], method="global")
    for layout in LAYOUTS:
        shards = _split(tables[layout], 5)
        found[Cell(layout, 5, 0, "global")] = exact
        found[Cell(layout, 5, 0, "one-shot")] = p_value(shards, method="one-shot")
        for percent in PERCENTS:
            seed = int(rng.integers(2**31))  # one pilot for the three
            for method in ("pilot", "one-step", "corrected"):
                options = {"method": method, "pilot_fraction": percent / 100, "seed": seed}
                found[Cell(layout, 5, percent, method)] = p_value(shards, **options)
    return found


def pilot_size_sweep(rows: int, percents: Sequence[float], replication: int) -> dict[Cell, Floats]:
    """Past the paper. For each slope: its error, its distance from the MLE, and 1 if covered."""
    rng = _generator("sweep", rows, replication)
    shards, truth = _split(_estimation_data("binomial", rows, rng)["sorted"], 5), SLOPES["binomial"]
    exact = _fit(FORMULA, "binomial", shards, rng, max_rounds=25)

    def figures(fit: pilotglm.Fit) -> Floats:
        distance = (_slopes(fit) - _slopes(exact)) / _slopes(exact, "std_error")
        covered = (_slopes(fit, "ci_low") <= truth) & (truth <= _slopes(fit, "ci_high"))
        return np.array([_slopes(fit) - truth, distance, covered])

    found = {Cell("sorted", 5, 0, "global"): figures(exact)}
    for percent in percents:
        seed = int(rng.integers(2**31))
        for method in ("pilot", "one-step", "corrected"):
            fit = _fit(
                FORMULA,
                "binomial",
                shards,
                rng,
                method=method,
                pilot_fraction=percent / 100,
                seed=seed,
            )
            found[Cell("sorted", 5, percent, method)] = figures(fit)
    return found


def _generator(*key: object) -> np.random.Generator:
    return np.random.default_rng([zlib.crc32(str(part).encode()) for part in key])


def _estimation_data(family: str, rows: int, rng: np.random.Generator) -> dict[str, pa.Table]:
    x = rng.standard_normal((rows, 3)) if family == "binomial" else rng.random((rows, 3))
    return _tables(family, x, x @ SLOPES[family], rng)


def _tables(family: str, x: Floats, eta: Floats, rng: np.random.Generator) -> dict[str, pa.Table]:
    """The same rows as drawn, and sorted by the sum of their covariates."""
    binary = family == "binomial"
    y = rng.random(len(eta)) < 1 / (1 + np.exp(-eta)) if binary else rng.poisson(np.exp(eta))
    columns = {f"x{j + 1}": np.ascontiguousarray(column) for j, column in enumerate(x.T)}
    table = pa.table({"y": y.astype(float), **columns})
    return {"random": table, "sorted": table.take(np.argsort(x.sum(axis=1)))}


def _split(table: pa.Table, count: int) -> list[pa.Table]:
    return [table.slice(k * len(table) // count, len(table) // count) for k in range(count)]


def _fit(
    formula: str, family: str, shards: list[pa.Table], rng: np.random.Generator, **options: Any
) -> pilotglm.Fit:
    options.setdefault("seed", int(rng.integers(2**31)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pilotglm.PilotGLMWarning)  # poor fits are the subject
        return pilotglm.fit(
            formula, family=family, data=shards, sampling="simple", threads=1, **options
        )


def _slopes(fit: pilotglm.Fit, field: str = "estimate") -> Floats:
    return np.array(fit.table()[field].to_pylist()[1:], float)
