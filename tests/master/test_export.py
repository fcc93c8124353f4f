"""SQL and rating tables give what `predict` does; and `predict` gives residuals and parts."""

import csv
import io
import sqlite3

import duckdb
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import pilotglm
from pilotglm import UsageError
from tests.commands import run
from tests.data import binomial, simulate

ODD = ["it's", '"); DROP TABLE t; --', "=1+1", "a\\b"]
ROWS = simulate(2_000).to_pandas()
ROWS = ROWS.assign(
    k=np.arange(2_000) % 3,
    flag=ROWS.x2 > 0,
    far=ROWS.x2 + 1e9,
    narrow=(np.arange(2_000) % 4 / 10).astype(np.float32),
    gap=ROWS.x2.where(ROWS.index % 7 > 0),
    amount=np.exp(ROWS["size"] / 3),
    **{'o"dd': np.resize(ODD, 2_000)},
)
NEW = ROWS.iloc[::20].reset_index(drop=True)
NEW.loc[:5, "x1"], NEW.loc[6:8, "group"] = [np.nan, -9, 9, 0, 1, -1], ["new", None, "a"]
NEW.loc[9, "exposure"], NEW.loc[10, "k"] = 0, 7


def assert_sql_predicts(fit, scale="response"):
    wanted, query = fit.predict(NEW, unseen="missing", scale=scale), fit.to_sql(scale=scale)
    lite, duck = sqlite3.connect(":memory:"), duckdb.connect()
    NEW.to_sql("t", lite)
    duck.register("t", NEW)
    for database in (lite, duck):
        found = [x for (x,) in database.execute(f"SELECT {query} FROM t").fetchall()]
        np.testing.assert_allclose(np.array(found, float), wanted, rtol=1e-9, atol=1e-12)
        database.close()


@pytest.mark.parametrize(
    "terms",
    [
        "x1 * group + far + flag + factor(k) + offset(log(exposure))",
        "ns(x1, df = 4) * group + bs(x2, df = 5) + poly(far, 3)",
        "ns(x1, 2):poly(x2, 2) + scale(gap) + C(group, Sum):factor(k)",
        '`o"dd` + I(`o"dd` == "it\'s"):x1',
        "cut(x1, c(-2, -1, 0, 1, 2), include.lowest = TRUE) + cut(x2, 3, right = FALSE)",
        "addNA(cut(gap, c(-Inf, 0, Inf))) + interaction(group, k) + I(x1 - mean(x1))",
        "factor(group, levels = c('b', 'a')) + ifelse(is.na(gap), 0, gap) + I(k %in% c(0, 2))",
        "pmin(x1, 1, x2) + I(k / 2) + I(x2 %% 0.3) + round(k / 2) + tanh(x1) + sqrt(abs(x2))",
        "factor(narrow) + I(narrow > 0.1):x1 + ifelse(x1 > 0 & !flag, 'up', 'down')",
        "1",
    ],
)
def test_sql_predicts(terms):
    assert_sql_predicts(pilotglm.fit(f"count ~ {terms}", family="poisson", data=ROWS))


@pytest.mark.parametrize(
    ("response", "family", "link"),
    [
        *(("y", "binomial", link) for link in ("logit", "probit", "cloglog")),
        *(("amount", "gamma", link) for link in ("inverse", "identity", "sqrt", "1/mu^2")),
    ],
)
def test_sql_under_each_link(response, family, link):
    fit = pilotglm.fit(f"{response} ~ x1 + group", family=family, link=link, data=ROWS)
    assert_sql_predicts(fit)
    assert_sql_predicts(fit, "link")


def test_what_sql_cannot_say_is_refused_by_name():
    rows = ROWS.assign(day=pd.date_range("2020-01-01", periods=len(ROWS)))
    with pytest.raises(UsageError, match=r"month\(day\) as SQL"):
        binomial("y ~ month(day)", rows).to_sql()


@pytest.mark.parametrize(
    "terms", ["group * factor(k)", "C(group, Sum) * factor(k)", "group:factor(k)"]
)
def test_a_rating_table_multiplies_out_to_the_prediction(terms):
    formula = f"count ~ {terms} + ns(x1, 3) + x2 + offset(log(exposure))"
    fit = pilotglm.fit(formula, family="poisson", data=ROWS)
    table = {(x["term"], x["level"]): x["relativity"] for x in fit.rating_table().to_pylist()}
    base, *_ = table.values()
    assert table["group", "a"] == table["factor(k)", "0"] == table["group:factor(k)", "a : 2"] == 1
    keys = ("group", "c"), ("factor(k)", "2"), ("group:factor(k)", "c : 2"), ("x1", "1.5")
    rate = base * np.prod([table[key] for key in keys]) * table["x2", "per unit"] ** 2
    row = {"group": "c", "k": 2, "x1": 1.5, "x2": 2, "exposure": 1}
    assert rate == pytest.approx(fit.predict(row)[0])


def test_the_command_keeps_text_as_text(tmp_path):
    binomial('y ~ `o"dd`', ROWS).save(path := tmp_path / "m.json")
    lines = list(csv.DictReader(io.StringIO(run("export", path, "--as", "table").stdout)))
    assert {x["level"] for x in lines[1:]} == {*ODD[:2], "'=1+1", ODD[3]}
    run("export", path, "--as", "sql", "--out", out := tmp_path / "m.sql")
    assert out.read_text().strip() == pilotglm.load(path).to_sql()
    run("export", path, "--as", "table", "--out", tmp_path / "m.xlsx", expect=2)


@pytest.mark.parametrize("kind", ["response", "pearson", "deviance", "working"])
@pytest.mark.parametrize(
    ("response", "family", "theirs"),
    [("y", "binomial", sm.families.Binomial()), ("count", "poisson", sm.families.Poisson())],
)
def test_residuals_equal_statsmodels(kind, response, family, theirs):
    formula, rows = f"{response} ~ x1 + group", ROWS.assign(w=ROWS.k + 1)
    other = smf.glm(formula, rows, family=theirs, var_weights=rows.w).fit(tol=1e-12)
    wanted = getattr(other, f"resid_{kind}")
    fit = pilotglm.fit(formula, family=family, data=rows, weights="w")
    np.testing.assert_allclose(fit.residuals(rows, kind), wanted, atol=1e-6)


def test_a_row_with_no_response_has_a_prediction_and_no_residual(tmp_path):
    binomial("y ~ x1", ROWS).save(path := tmp_path / "m.json")
    pd.DataFrame({"x1": [0, 0, None], "y": [1, None, 1]}).to_parquet(data := tmp_path / "d.parquet")
    out = tmp_path / "p.parquet"
    run("predict", path, "--data", data, "--out", out, "--residuals", "response", "--terms")
    found = pd.read_parquet(out)
    assert list(found) == ["prediction", "part:Intercept", "part:x1", "residual"]
    assert found.notna().to_numpy()[:, [0, 3]].tolist() == [[1, 1], [1, 0], [0, 0]]


def test_the_terms_parts_add_up_and_are_the_users_own():
    formula = "count ~ x2 * C(group, Sum) + ns(x1, 3) + offset(log(exposure))"
    fit = pilotglm.fit(formula, family="poisson", data=ROWS)
    parts = fit.predict_terms(ROWS).to_pandas()
    np.testing.assert_allclose(parts.sum(axis=1), fit.predict(ROWS, scale="link"), atol=1e-10)
    np.testing.assert_allclose(parts["x2"], fit.coefficients["x2"] * ROWS.x2, atol=1e-10)


def test_workers_write_residuals_and_parts(shards, start, tmp_path):
    (worker,) = start([shards[0], "--output", tmp_path])
    fit = binomial("y ~ x1 + C(group, Sum)", shards)
    fit.residuals(workers=[worker.address], out="r")
    fit.predict_terms(workers=[worker.address], out="t")
    np.testing.assert_allclose(pd.read_parquet(tmp_path / "r").residual, fit.residuals(shards[0]))
    wanted = fit.predict_terms(shards[0])["C(group, Sum)"]
    np.testing.assert_allclose(pd.read_parquet(tmp_path / "t")["part:C(group, Sum)"], wanted)
