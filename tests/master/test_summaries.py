"""Summaries such as mean(x) in a formula, on more rows than the pilot has."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pilotglm
from pilotglm import DataError, UsageError
from pilotglm_worker.worker import Worker
from tests.data import binomial, codes, field, simulate, write

ROWS = simulate(60_000).to_pandas()
_RNG = np.random.default_rng(1)
ROWS["age"] = _RNG.integers(18, 70, len(ROWS))
ROWS["gappy"] = ROWS["x2"].where(_RNG.random(len(ROWS)) > 0.2)
ROWS["tied"] = np.where(_RNG.random(len(ROWS)) < 0.3, 0.7, ROWS["x2"] + 0.7)
SHARDS = [ROWS[k * 20_000 : (k + 1) * 20_000] for k in range(3)]


def bands(x, lowest=True):
    return pd.cut(
        x, x.quantile([0, 0.25, 0.5, 0.75, 1]).unique(), include_lowest=lowest
    ).cat.codes.replace(-1, np.nan)


def assert_alike(found, wanted, within=0.05):
    assert (found.rounds, found.rows, found.rows_dropped) == (2, wanted.rows, wanted.rows_dropped)
    gaps = (field(found, "estimate") - field(wanted, "estimate")) / field(wanted, "std_error")
    assert np.abs(gaps).max() < within
    np.testing.assert_allclose(field(found, "std_error"), field(wanted, "std_error"), rtol=2e-3)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I(x1 - x1.mean())", ROWS["x1"] - ROWS["x1"].mean()),
        (
            "standardize(exposure)",
            (ROWS["exposure"] - ROWS["exposure"].mean()) / ROWS["exposure"].std(ddof=0),
        ),
        ("I(age / np.std(age))", ROWS["age"] / ROWS["age"].std(ddof=0)),
        (
            "ifelse(is.na(gappy), median(gappy), gappy)",
            ROWS["gappy"].fillna(ROWS["gappy"].median()),
        ),
        ("I(x1 * mean(gappy + 1) * pi)", ROWS["x1"] * (ROWS["gappy"].mean() + 1) * np.pi),
        ("I(tied >= median(tied))", ROWS["tied"] >= 0.7),
        ("pd.qcut(age, 4, labels=False)", bands(ROWS["age"])),
        ("pd.qcut(x1, 4)", bands(ROWS["x1"]).astype("category")),
        ("cut(age, quantile(age))", bands(ROWS["age"], False).astype("category")),
        ("cut(-scale(age), 3)", pd.cut(-ROWS["age"], 3).cat.codes.astype("category")),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_term_is_the_column_that_it_computes(term, values):
    found = binomial(f"y ~ {term} + group", SHARDS)
    wanted = binomial("y ~ known + group", ROWS.assign(known=values), max_rounds=25)
    assert_alike(found, wanted)
    assert codes(found) == []


def test_the_rows_and_the_likelihood_are_counted_again_in_round_two():
    options = {"family": "gamma", "link": "log", "cluster": "age"}
    found = pilotglm.fit(
        "I(exposure / max(exposure)) ~ x1",
        data=SHARDS,
        weights="age / mean(age)",
        where="x2 > -2 & age < np.percentile(age, 90)",
        **options,
    )
    known = ROWS.assign(
        share=ROWS["exposure"] / ROWS["exposure"].max(), w=ROWS["age"] / ROWS["age"].mean()
    )
    where = f"x2 > -2 & age < {ROWS['age'].quantile(0.9)}"
    wanted = pilotglm.fit(
        "share ~ x1",
        data=[known[:20_000], known[20_000:40_000], known[40_000:]],
        weights="w",
        where=where,
        max_rounds=25,
        **options,
    )
    assert_alike(found, wanted)
    assert found.aic == pytest.approx(wanted.aic, abs=0.01)
    for name in ("rows_excluded", "clusters", "df_residual"):
        assert found.to_dict()[name] == wanted.to_dict()[name]
    assert [x["rows"] for x in found.to_dict()["shards"]] == [
        x["rows"] for x in wanted.to_dict()["shards"]
    ]


def test_summaries_are_frozen_for_prediction_evaluation_and_a_refit(tmp_path):
    binomial("y ~ I(x1 - mean(x1)) + (age > median(age))", SHARDS).save(path := tmp_path / "m.json")
    fit = pilotglm.load(path)
    np.testing.assert_allclose(fit.predict(ROWS[:5]), fit.predict(ROWS)[:5])
    assert f"median(age) = {ROWS['age'].median():g}" in str(fit)
    again = pilotglm.fit(like=path, data=SHARDS[0]).to_dict()
    assert again["design"]["summaries"] == fit.to_dict()["design"]["summaries"]
    older = fit.evaluate(SHARDS[0], where="age > median(age)")
    assert older.rows == (SHARDS[0]["age"] > ROWS["age"].median()).sum()
    with pytest.raises(UsageError, match="must be one that a fit used"):
        fit.evaluate(ROWS, where="x2 > mean(x2)")


@pytest.mark.parametrize(
    "options", [{"penalty": 0.003}, {"select": "bic"}, {"tests": "I(x1-mean(x1))"}]
)
def test_other_goals_take_summaries(options):
    found = binomial("y ~ I(x1 - mean(x1)) + x2 + exposure", SHARDS, **options)
    known = {k: "known" if k == "tests" else x for k, x in options.items()}
    wanted = binomial(
        "y ~ known + x2 + exposure", ROWS.assign(known=ROWS["x1"] - ROWS["x1"].mean()), **known
    )
    np.testing.assert_allclose(field(found, "estimate"), field(wanted, "estimate"), atol=5e-4)
    assert [x.statistic for x in found.tests] == pytest.approx(
        [x.statistic for x in wanted.tests], rel=1e-3
    )


def test_rows_that_change_between_the_rounds_are_noticed(tmp_path, monkeypatch):
    path, table = tmp_path / "a.parquet", simulate(30_000)
    sample, compute = Worker.sample_pilot, Worker.compute_derivatives

    def with_checksum(worker, request, watch):
        return sample(worker, replace(request, checksum=True), watch)

    def rewritten(worker, request, watch):
        write(later, path)
        return compute(
            worker, replace(request, expect=replace(request.expect, file_keys=b"")), watch
        )

    monkeypatch.setattr(Worker, "sample_pilot", with_checksum)
    monkeypatch.setattr(Worker, "compute_derivatives", rewritten)
    later = table.take(np.arange(30_000)[::-1])  # as a replica may have them
    assert binomial("y ~ cut(x1, quantile(x1))", write(table, path)).rows == 29_999
    later = simulate(30_000, seed=1)
    with pytest.raises(DataError, match="rows differ"):
        binomial("y ~ cut(x1, quantile(x1))", write(table, path))


def test_a_quantile_among_many_ties_is_called_rough():
    rng = np.random.default_rng(0)
    x = np.append(1 + rng.integers(5, size=40_000) * 1e-9, rng.normal(1, 1, 20_000))
    assert codes(binomial("y ~ (x > median(x))", ROWS.assign(x=x))) == ["rough-quantile"]


@pytest.mark.parametrize(
    ("formula", "options", "text"),
    [
        ("y ~ log(x1 - mean(x1))", {}, "undefined in some rows"),
        ("y ~ I(x1 - mean(group))", {}, "holds text"),
        ("y ~ cut(count, quantile(count))", {}, r"unique\(\)"),
        ("y ~ ns(abs(scale(x1)), 3)", {}, "linear"),
        ("scale(size) ~ x1", {}, "between 0 and 1"),
        ("I(size > max(size)) ~ x1", {}, "is constant"),
        ("y ~ x1", {"where": "x1 > max(x1)"}, "No sampled row is left"),
        ("y ~ I(x1 - mean(x1))", {"method": "csl"}, r"mean\(x1\) cannot go with --method csl"),
    ],
)
def test_what_cannot_be_computed_says_why(formula, options, text):
    with pytest.raises((DataError, UsageError), match=text):
        binomial(formula, SHARDS, **options)
