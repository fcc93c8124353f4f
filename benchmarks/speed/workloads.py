"""Data sets as Snappy Parquet shards, each with its model. No shard is like another."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.random import Generator
from scipy.special import expit, ndtri

from pilotglm_common.numerics.arrays import AnyArray, Floats

Columns = dict[str, AnyArray]


@dataclass(frozen=True)
class Workload:
    """Standard normal columns, with the rows sorted by their sum; and Zipf factors."""

    name: str
    rows: int
    numerics: int = 4
    levels: tuple[int, ...] = ()  # of each text factor
    shards: int = 2
    row_group: int = 500_000
    ids: tuple[int, ...] = ()  # clusters in each further column; with any, a count and a row number
    family: Mapping[str, Any] = field(default_factory=lambda: {"family": "binomial"})
    exposed: bool = False  # whether the log of a column `exposure` is an offset

    @property
    def numeric_columns(self) -> list[str]:
        return [f"x{j}" for j in range(self.numerics)]

    @property
    def factor_columns(self) -> list[str]:
        return [f"f{j}" for j in range(len(self.levels))]

    @property
    def formula(self) -> str:
        offset = ["offset(log(exposure))"] * self.exposed
        return "y ~ " + " + ".join(self.numeric_columns + self.factor_columns + offset)

    @property
    def arguments(self) -> list[str]:
        """Of `pilotglm fit`."""
        return [self.formula, *(f"--{name}={value}" for name, value in self.family.items())]

    def files(self, folder: Path) -> list[str]:
        """Written on first use."""
        paths = [folder / self.name / f"shard-{k}.parquet" for k in range(self.shards)]
        for k, path in enumerate(paths):
            if not path.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                start, stop = (self.rows * i // self.shards for i in (k, k + 1))
                with pq.ParquetWriter(
                    draft := path.with_suffix(".part"), self._rows(0, 1).schema
                ) as writer:
                    for first in range(start, stop, self.row_group):
                        table = self._rows(first, min(first + self.row_group, stop))
                        writer.write_table(table, self.row_group)
                draft.rename(path)
        return [str(path) for path in paths]

    def _rows(self, start: int, stop: int) -> pa.Table:
        """Standard normals whose sum is the next quantile of its law: sorted, with no sort."""
        truth, rng, count = np.random.default_rng(0), np.random.default_rng(start), stop - start
        x = rng.standard_normal((self.numerics, count))
        quantiles = (np.arange(start, stop) + rng.random(count)) / self.rows
        x += ndtri(quantiles) / np.sqrt(self.numerics) - x.mean(axis=0)
        columns, eta = self._numbers(x, truth)
        for name, size in zip(self.factor_columns, self.levels, strict=True):
            zipf = 1 / np.arange(1, size + 1)
            codes = rng.choice(size, count, p=zipf / zipf.sum())
            eta += truth.normal(0, 0.3, size)[codes]
            columns[name] = pa.array([f"{name}_{i:04}" for i in range(size)]).take(codes)
        if self.exposed:  # in hundredths of a year; a quarter of the policies last it all
            columns["exposure"] = np.minimum(rng.integers(1, 134, count), 100) / 100
            eta += np.log(columns["exposure"])
        y = self._response(eta, rng)
        if self.ids:
            columns |= {f"id{j}": rng.integers(size, size=count) for j, size in enumerate(self.ids)}
            counts = rng.poisson(np.exp(eta / 2) * rng.gamma(2, 0.5, count))
            columns |= {"count": counts, "row": np.arange(start, stop)}
        return pa.table({"y": y, **columns})

    def _numbers(self, x: Floats, truth: Generator) -> tuple[Columns, Floats]:
        """From standard normals: the numeric columns, and their linear predictor."""
        eta = truth.normal(0, 1.5 / np.sqrt(self.numerics), self.numerics) @ x - 0.5
        return dict(zip(self.numeric_columns, x, strict=True)), eta

    def _response(self, eta: Floats, rng: Generator) -> AnyArray:
        if self.family["family"] == "binomial":
            return (rng.random(len(eta)) < expit(eta)).astype(np.int8)
        if self.family["family"] == "gamma":
            return rng.gamma(2, 500 * np.exp(eta / 2))
        claims = rng.poisson(np.exp(eta))
        return claims if self.family["family"] == "poisson" else rng.gamma(claims, 1_000)


class Motor(Workload):
    """A car's age, its driver's, and a bonus-malus level that is mostly at its floor."""

    def _numbers(self, x: Floats, truth: Generator) -> tuple[Columns, Floats]:
        raw = 7 * np.exp(0.65 * x[0]) - 2, 43 * np.exp(0.3 * x[1]), 48 * np.exp(0.36 * x[2])
        ranges = (0, 100), (18, 100), (50, 230)
        whole = [np.clip(a, *ends).astype(np.int64) for a, ends in zip(raw, ranges, strict=True)]
        eta = np.array([-0.04, 0.006, 0.022]) @ whole - 4
        return dict(zip(self.numeric_columns, whole, strict=True)), eta


class Discrete(Workload):
    """Columns of ten values each, so that a thousand distinct rows say all."""

    def _numbers(self, x: Floats, truth: Generator) -> tuple[Columns, Floats]:
        whole = np.clip(2 * x + 5, 0, 9).astype(np.int64)
        return dict(zip(self.numeric_columns, whole, strict=True)), 0.05 * whole.sum(axis=0) - 0.5


_POISSON, _TWEEDIE = {"family": "poisson"}, {"family": "tweedie", "power": 1.5}
NARROW = Workload("narrow", 20_000_000)
WIDE = Workload("wide", 1_000_000, 100)
FACTORS = Workload("factors", 5_000_000, levels=(12, 20, 100, 300))
MOTOR = Motor("motor", 10_000_000, 3, (6, 11, 2, 22), family=_POISSON, exposed=True)
TWEEDIE = Motor("tweedie", 10_000_000, 3, MOTOR.levels, family=_TWEEDIE, exposed=True)
SEVERITY = Workload("severity", 20_000_000, family={"family": "gamma", "link": "log"})
LEVELS = Workload("levels", 5_000_000, levels=(4_996,))
DISCRETE = Discrete("discrete", 20_000_000, 3, family=_POISSON)
LOGISTIC = (NARROW, WIDE, FACTORS)
MAIN = (*LOGISTIC, MOTOR, TWEEDIE, SEVERITY, LEVELS)
