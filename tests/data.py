"""Seeded tables, and ways to cut and store them."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.special import expit

import pilotglm


def simulate(rows=60_000, seed=0):
    """Sorted by x1, so that no slice resembles the whole. The level "late" is in the last rows."""
    rng = np.random.default_rng(seed)
    x1, x2 = np.sort(rng.standard_normal(rows)), rng.standard_normal(rows)
    group = rng.choice(["a", "b", "c", "late"], rows, p=[0.5, 0.3, 0.15, 0.05])
    group[(group == "late") & (x1 < 1)] = "a"
    eta = -0.5 + 0.8 * x1 - 0.4 * x2 + 0.3 * (group == "b")
    exposure = rng.uniform(0.1, 1, rows)
    return pa.table(
        {
            "y": (rng.random(rows) < expit(eta)).astype(np.int8),
            "count": rng.poisson(exposure * np.exp(eta / 2)),
            "size": eta + rng.standard_normal(rows),
            "x1": x1,
            "x2": x2,
            "group": group,
            "exposure": exposure,
        }
    )


def split(table, count):
    cuts = [len(table) * k // count for k in range(count + 1)]
    return [table.slice(cuts[k], cuts[k + 1] - cuts[k]) for k in range(count)]


def write(table, path, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(table, path, **options)
    return path


def write_shards(table, folder, count, **options):
    parts = split(table, count)
    return [write(part, folder / f"shard-{k}.parquet", **options) for k, part in enumerate(parts)]


def with_columns(table, **columns):
    kept = table.drop_columns([name for name in columns if name in table.column_names])
    return pa.table({**dict(zip(kept.column_names, kept.columns, strict=True)), **columns})


def binomial(formula, data=None, **options):
    return pilotglm.fit(formula, family="binomial", data=data, **options)


def field(fit, name):
    return np.array([row[name] for row in fit.to_dict()["coefficients"]], float)


def codes(fit):
    return [warning.code for warning in fit.warnings]


def message(fit, code):
    (found,) = [warning.message for warning in fit.warnings if warning.code == code]
    return found


def distance(fit, other):
    """The largest gap between two fits' estimates, in the second's standard errors."""
    assert list(fit.coefficients) == list(other.coefficients)
    gaps = field(fit, "estimate") - field(other, "estimate")
    return np.nanmax(np.abs(gaps / field(other, "std_error")))


def assert_evaluations_agree(found, wanted, rel=1e-9):
    """Of two `Evaluation`s of the same rows, however those were split."""

    def flat(value):
        if isinstance(value, dict):
            value = [x for pair in sorted(value.items()) for x in pair]
        return [x for each in value for x in flat(each)] if isinstance(value, list) else [value]

    found, wanted = (
        {k: x for k, x in each.to_dict().items() if k not in ("seconds", "communication")}
        for each in (found, wanted)
    )
    for name, value in wanted.items():
        near = [pytest.approx(x, rel=rel) if isinstance(x, float) else x for x in flat(value)]
        assert flat(found[name]) == near, name
