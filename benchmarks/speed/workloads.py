"""Logistic data sets as Snappy Parquet shards, the rows sorted by the sum of their columns."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.special import expit, ndtri


class Workload(NamedTuple):
    name: str
    rows: int
    numerics: int = 4
    levels: tuple[int, ...] = ()  # of each text factor
    shards: int = 2
    row_group: int = 500_000
    ids: tuple[int, ...] = ()  # clusters in each further column; with any, a count and a row number

    @property
    def numeric_columns(self) -> list[str]:
        return [f"x{j}" for j in range(self.numerics)]

    @property
    def factor_columns(self) -> list[str]:
        return [f"f{j}" for j in range(len(self.levels))]

    @property
    def formula(self) -> str:
        return "y ~ " + " + ".join(self.numeric_columns + self.factor_columns)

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
        eta = truth.normal(0, 1.5 / np.sqrt(self.numerics), self.numerics) @ x - 0.5
        columns = dict(zip(self.numeric_columns, x, strict=True))
        for name, size in zip(self.factor_columns, self.levels, strict=True):
            zipf = 1 / np.arange(1, size + 1)
            codes = rng.choice(size, count, p=zipf / zipf.sum())
            eta += truth.normal(0, 0.3, size)[codes]
            columns[name] = pa.array([f"{name}_{i:04}" for i in range(size)]).take(codes)
        y = (rng.random(count) < expit(eta)).astype(np.int8)
        if self.ids:
            columns |= {f"id{j}": rng.integers(size, size=count) for j, size in enumerate(self.ids)}
            counts = rng.poisson(np.exp(eta / 2) * rng.gamma(2, 0.5, count))
            columns |= {"count": counts, "row": np.arange(start, stop)}
        return pa.table({"y": y, **columns})


NARROW = Workload("narrow", 20_000_000)
WIDE = Workload("wide", 1_000_000, 100)
FACTORS = Workload("factors", 5_000_000, levels=(12, 20, 100, 300))
MAIN = (NARROW, WIDE, FACTORS)
