"""One factor of many levels, whose block stays diagonal: against dense algebra, and at scale."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pilotglm
from pilotglm import UsageError
from pilotglm.estimation.setup import cluster_buckets
from pilotglm_common.model import design
from pilotglm_common.wire import zeros
from tests.commands import run
from tests.data import codes, distance, field, message

LEVELS, ROWS = 150, 12_000


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    f = np.sort(rng.integers(LEVELS, size=ROWS))
    x, z, effects = *rng.normal(size=(2, ROWS)), rng.normal(0, 0.4, LEVELS)
    eta = 0.5 * x - 0.2 * z + effects[f]
    y = rng.random(ROWS) < expit(eta)
    return pd.DataFrame(
        {
            "f": [f"L{k:03}" for k in f],
            "county": f // 30,  # the levels nest in it
            "size": np.sqrt(f + 1.0),  # constant within each
            "g": rng.choice(["a", "b", "c"], ROWS),
            "x": x + 50,
            "z": z,
            "y": y,
            "split": np.where(np.isin(f, [7, 80]), 0, np.where(f == 149, 1, y)),
            "first_split": np.where(np.isin(f, [0, 80]), 0, y),
            "count": rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, ROWS)),
            "few": np.where(f == 9, 0, rng.poisson(np.exp(effects[f]))),
            "price": rng.gamma(3, np.exp(eta / 3)),
            "week": rng.integers(20, size=ROWS),
            "household": rng.integers(3_000, size=ROWS),
        }
    )


CASES = {
    "plain": ("y ~ x + f + z + g", {"anova": True, "tests": ["Intercept = 1", "f[T.L005], z"]}),
    "no intercept": ("y ~ 0 + f + x + z", {"tests": ["f", "f[L003] = -20", "x"]}),
    "alone": ("y ~ 0 + f", {}),
    "probit": ("y ~ x * g + f", {"link": "probit", "tests": ["g"]}),
    "nested, before": ("y ~ C(county) + size + f + x", {"tests": ["f"]}),
    "nested, after": ("y ~ f + x + size + C(county) + I(2 * x)", {"anova": True}),
    "empty cells": ("y ~ 0 + f:C(county) + x", {}),
    "separated levels": ("split ~ x + f", {"tests": ["x"]}),
    "separated reference": ("first_split ~ x + f", {}),
    "robust": ("count ~ x + f + g", {"family": "poisson", "cov": "robust", "anova": True}),
    "few clusters": ("y ~ x + f", {"cluster": "week", "tests": ["x"]}),
    "many clusters": ("y ~ x + f", {"cluster": ["household", "week"], "tests": ["f"]}),
    "clusters that are the levels": ("count ~ x + f + g", {"family": "poisson", "cluster": "f"}),
    "the same, bare": ("y ~ 0 + f + x + z", {"cluster": "f", "tests": ["x"]}),
    "the same, separated": ("first_split ~ x + z + f + size", {"cluster": "f"}),
    "theta": ("count ~ x + f", {"family": "negative-binomial"}),
    "least squares": ("price ~ ns(x, df = 3) + f", {"family": "gaussian", "anova": True}),
    "inverse": ("price ~ z + f", {"family": "gamma"}),
    "on a bound": ("few ~ 0 + f + g", {"family": "poisson", "link": "identity"}),
}


def both(monkeypatch, formula, **options):
    ours = pilotglm.fit(formula, **{"family": "binomial", **options})
    assert ours._record.design.large
    with monkeypatch.context() as patched:
        patched.setattr(design, "_LARGE", 10**9)
        return ours, pilotglm.fit(formula, **{"family": "binomial", **options})


@pytest.mark.sweep
@pytest.mark.parametrize("case", CASES)
def test_the_exact_fit_equals_dense_algebras(rows, monkeypatch, case, tmp_path):
    formula, options = CASES[case]
    ours, dense = both(monkeypatch, formula, data=rows, pilot_size=ROWS, max_rounds=9, **options)
    assert ours.exact and ours.warnings == dense.warnings
    assert (ours.df_residual, ours.deviance) == pytest.approx((dense.df_residual, dense.deviance))
    errors = field(dense, "std_error")
    np.testing.assert_allclose(field(ours, "std_error"), errors, rtol=1e-5)
    np.testing.assert_array_equal(*(np.isnan(field(x, "estimate")) for x in (ours, dense)))
    assert np.nanmax(np.abs(field(ours, "estimate") - field(dense, "estimate")) / errors) < 1e-5
    np.testing.assert_allclose(ours.covariance(), dense.covariance(), rtol=1e-4, atol=1e-8)
    for a, b in zip(ours.tests + ours.wald_tests, dense.tests + dense.wald_tests, strict=True):
        wanted = b.statistic and pytest.approx(b.statistic, rel=1e-5, abs=1e-4)
        assert (a.df, a.statistic) == (b.df, wanted)
    ours.save(tmp_path / "model.json")
    assert ours.to_dict()["format"] == dense.to_dict()["format"]
    some = rows[rows.f.between("L010", "L070")]
    for each in (ours, pilotglm.load(tmp_path / "model.json")):
        found, wanted = (x.predict_intervals(some, scale="link") for x in (each, dense))
        np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [x for x in CASES if x != "on a bound" and CASES[x][1].get("cluster") != "f"]
)
def test_two_rounds_come_near_it(rows, case):
    formula, options = CASES[case]
    options = {"family": "binomial", "data": pd.concat([rows] * 20), **options}
    fit, exact = (pilotglm.fit(formula, max_rounds=most, **options) for most in (2, 9))
    assert (fit.rounds, exact.exact, codes(fit)) == (2, True, codes(exact))
    assert fit.pilot_rows < 0.6 * fit.rows
    gaps = (field(fit, "estimate") - field(exact, "estimate")) / field(exact, "std_error")
    assert np.nanmax(np.abs(gaps)) < 0.05
    np.testing.assert_allclose(field(fit, "std_error"), field(exact, "std_error"), rtol=0.01)
    for a, b in zip(fit.tests, exact.tests, strict=True):
        assert (a.df, a.statistic) == (b.df, pytest.approx(b.statistic, rel=0.004, abs=0.2))


@pytest.mark.parametrize("method", ["pilot", "one-step", "global", "one-shot", "csl"])
def test_the_papers_methods_equal_dense_algebras(rows, monkeypatch, method):
    data = [rows[::2], rows[1::2]]
    ours, dense = both(monkeypatch, "y ~ x + f", data=data, method=method, tests="x")
    assert distance(ours, dense) < 1e-4
    np.testing.assert_allclose(field(ours, "std_error"), field(dense, "std_error"), rtol=1e-5)
    assert ours.tests[1].statistic == pytest.approx(dense.tests[1].statistic, rel=1e-5)


@pytest.fixture(scope="module")
def firms():
    """Too many for any dense matrix."""
    rng = np.random.default_rng(1)
    firm = np.repeat(np.arange(9_000), 6)
    x = rng.normal(size=len(firm)) + np.sin(firm)
    y = 2 * x + np.cos(firm) + rng.normal(size=len(firm)) * (1 + (x > 0))
    counts = rng.poisson(np.exp(x / 3))
    return pd.DataFrame({"firm": firm, "x": x, "y": y, "count": counts, "year": firm % 60})


@pytest.mark.slow
def test_least_squares_equals_the_within_estimator(firms, serve, tmp_path):
    paths = tmp_path / "a.parquet", tmp_path / "b.parquet"
    for path, part in zip(paths, (firms[:9], firms[9:]), strict=True):
        part.to_parquet(path)
    workers = serve(*([path] for path in paths))
    formula, options = "y ~ x + C(firm)", {"family": "gaussian", "workers": workers}
    fit = pilotglm.fit(formula, tests="C(firm)", **options)
    means = firms.groupby("firm")[["x", "y"]].mean()
    x, y = (firms[name] - np.repeat(means[name].to_numpy(), 6) for name in "xy")
    slope = x @ y / (x @ x)
    residuals = y - slope * x
    variance = residuals @ residuals / (len(x) - 9_001)
    gap = means.loc[77] - means.loc[0]
    assert (fit.coefficients["x"], fit.dispersion) == pytest.approx((slope, variance))
    assert fit.coefficients["C(firm)[T.77]"] == pytest.approx(gap.y - slope * gap.x)
    wanted = np.array([[1, -gap.x], [-gap.x, gap.x**2 + (x @ x) / 3]]) * variance / (x @ x)
    np.testing.assert_allclose(fit.covariance("x", "C(firm)[T.77]"), wanted)
    pooled = np.polyfit(firms.x, firms.y, 1, full=True)[1][0]
    assert fit.tests[1][1:3] == pytest.approx(((pooled - fit.deviance) / variance, 8_999))
    robust = pilotglm.fit(formula, cov="robust", max_rounds=9, **options)
    assert robust.std_errors["x"] == pytest.approx(np.linalg.norm(x * residuals) / (x @ x))
    clustered = pilotglm.fit(formula, cluster="year", max_rounds=9, **options)
    by_year = np.linalg.norm((x * residuals).groupby(firms.year).sum()) * np.sqrt(60 / 59)
    assert clustered.std_errors["x"] == pytest.approx(by_year / (x @ x))
    clustered = pilotglm.fit(formula, cluster="firm", max_rounds=9, **options)
    by_firm = np.linalg.norm((x * residuals).groupby(firms.firm).sum()) * np.sqrt(9_000 / 8_999)
    assert clustered.std_errors["x"] == pytest.approx(by_firm / (x @ x))
    assert clustered.std_errors["C(firm)[T.77]"] == pytest.approx(abs(gap.x) * by_firm / (x @ x))


def test_its_model_is_saved_small_and_shown_short(firms, tmp_path):
    fit = pilotglm.fit("count ~ x + C(firm)", family="poisson", data=firms)
    empty = (firms.groupby("firm")["count"].sum() == 0).sum()
    assert codes(fit) == ["separation"] and np.isnan(field(fit, "std_error")).sum() == empty > 10
    assert len(message(fit, "separation")) < 2_000
    text = " ".join(fit.summary().split())
    assert len(text) < 6_000 and f"8,999 coefficients are shown; {empty} have no" in text
    assert len(fit._repr_html_()) < 10_000 and fit.table().num_rows == 9_001

    fit.save(path := tmp_path / "model.json")
    stored, loaded = json.loads(path.read_text()), pilotglm.load(path)
    assert (stored["format"], stored["covariance"]) == (3, None) and path.stat().st_size < 4e6
    assert loaded.to_dict() == stored
    np.testing.assert_array_equal(*(x.predict_intervals(firms[:99]) for x in (fit, loaded)))
    (eta, _, high), own = fit.predict_intervals(firms[6:7], scale="link")[0], [1, firms.x[6], 1]
    variance = own @ loaded.covariance("Intercept", "x", "C(firm)[T.1]") @ own
    assert high - eta == pytest.approx(1.959964 * np.sqrt(variance))
    run("report", path, "--out", tmp_path / "report.html")
    assert (tmp_path / "report.html").stat().st_size < 50_000
    with pytest.raises(UsageError, match="Name at most 8,192"):
        loaded.covariance()


@pytest.mark.parametrize(
    ("formula", "options", "text"),
    [
        ("count ~ x * C(firm)", {}, "cannot interact with a number"),
        ("count ~ C(firm)", {"method": "csl"}, "--method csl cannot go with over 8,192"),
        ("count ~ C(firm)", {"link": "sqrt"}, "--link sqrt cannot go with over 8,192"),
        ("count ~ C(firm)", {"cluster": "x"}, "--cluster takes at most 1,864 clusters"),
    ],
)
def test_what_cannot_go_with_it_is_refused_by_name(firms, formula, options, text):
    with pytest.raises(UsageError, match=text):
        pilotglm.fit(formula, family="poisson", data=firms, **options)


@pytest.mark.parametrize("household_size", [6, 75])  # the table is nearly empty, and then not
def test_clusters_sums_travel_sparse_and_give_dense_algebras_errors(
    rows, household_size, serve, tmp_path, monkeypatch
):
    rows = rows.assign(home=np.random.default_rng(2).permutation(ROWS) // household_size)
    paths = tmp_path / "a.parquet", tmp_path / "b.parquet"
    for path, part in zip(paths, (rows[:700], rows[700:]), strict=True):
        part.to_parquet(path)
    monkeypatch.setattr(cluster_buckets, "_FEW", 0)
    monkeypatch.setattr(zeros, "_LEAST_BYTES", 10**9)  # so that bytes sent are bytes held
    options = {"workers": serve(*([path] for path in paths)), "cluster": "home", "pilot_size": 3000}
    ours, dense = both(monkeypatch, "y ~ x + f + g", **options)
    np.testing.assert_allclose(ours.covariance(), dense.covariance(), rtol=0.02, atol=1e-3)
    sent = (x.to_dict()["communication"][1]["bytes_received"] for x in (ours, dense))
    assert household_size > 6 or next(sent) < next(sent) / 2
