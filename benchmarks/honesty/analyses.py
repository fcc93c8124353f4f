"""The hard tables again, under splines, an estimated theta, clustered errors, and many tests."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pyarrow as pa
from numpy.random import Generator

from benchmarks.honesty.tables import MODELS, RESPONSES, TROUBLES, Problem, Rows, cut

_Change = Callable[[Generator, Rows], None]


def _with_terms(terms: str, _: Generator, rows: Rows) -> None:
    rows.signal = rows.signal + np.sin(2 * rows.columns["a"]) / 2
    rows.terms = f"{terms} + {rows.terms} - a"


def _with_theta(shape: float | None, size: float, rng: Generator, rows: Rows) -> None:
    noise = 1 if shape is None else rng.gamma(shape, 1 / shape, len(rows.signal))
    rows.signal = rows.signal + 2 * np.log(size * noise + 1e-300)
    rows.options = {**rows.options, "theta": None}


def _with_clusters(counts: tuple[int, ...], rng: Generator, rows: Rows) -> None:
    """Of unequal sizes, each with its own level and slope."""
    names = [f"cluster{k}" for k in range(len(counts))]
    for name, count in zip(names, counts, strict=True):
        own = rows.columns[name] = (count * rng.random(len(rows.signal)) ** 2).astype(np.int64)
        level, slope = rng.normal(0, 0.2, (2, count))
        rows.signal = rows.signal + level[own] + slope[own] * rows.columns["a"]
    rows.options = {**rows.options, "cluster": names}


def _with_anova(rng: Generator, rows: Rows) -> None:
    """And skewed columns of faint to clear effect, whose nulls lie on both sides of "near"."""
    for k, slope in enumerate((0.003, 0.02, 0.08)):
        own = rows.columns[f"skewed{k}"] = rng.lognormal(0, 0.7, len(rows.signal))
        rows.signal, rows.terms = rows.signal - slope * own, f"{rows.terms} + skewed{k}"
    rows.options = {**rows.options, "anova": True}


# By name: the group that it is counted in, the model, and the change.
ANALYSES: dict[str, tuple[str, str, _Change]] = {
    "ns by df": ("splines", "logit", partial(_with_terms, "ns(a, df = 8)")),
    "bs by knots": ("splines", "poisson", partial(_with_terms, "bs(a, knots = c(-2.8, 0, 3))")),
    "poly": ("splines", "gamma, log", partial(_with_terms, "poly(a, 6)")),
    "overdispersed": ("estimated θ", "negative-binomial", partial(_with_theta, 1.5, 1)),
    "large counts": ("estimated θ", "negative-binomial", partial(_with_theta, 8, 500)),
    "Poisson counts": ("estimated θ", "negative-binomial", partial(_with_theta, None, 1)),
    "25 clusters": ("clusters", "logit", partial(_with_clusters, (25,))),
    "50,000 clusters": ("clusters", "poisson", partial(_with_clusters, (50_000,))),
    "two ways": ("clusters", "gamma, log", partial(_with_clusters, (60, 400))),
    "least squares": ("clusters", "gaussian", partial(_with_clusters, (200,))),
    **{f"anova, {x}": ("--anova", x, _with_anova) for x in ("logit", "poisson", "gamma, log")},
}


def hard_analysis(trouble: str, analysis: str, seed: int = 0, count: int = 200_000) -> Problem:
    rng, (_, model, change) = np.random.default_rng(seed), ANALYSES[analysis]
    rows, (response, options) = TROUBLES[trouble](rng, count), MODELS[model]
    change(rng, rows)
    table = pa.table({"y": RESPONSES[response](rng, rows.signal), **rows.columns})
    options = {**options, **rows.options, "tests": ["idle", rows.terms.split(" + ")[0]]}
    return Problem(f"y ~ {rows.terms}", cut(table), options)
