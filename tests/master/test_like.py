"""`like` repeats a fit on today's rows, with coefficients that mean what they did."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import pilotglm
from tests.commands import run
from tests.data import binomial, codes, distance, simulate, write

TERMS = ["ns(x1, df = 3)", "bs(x1, 4)", "poly(x1, 2)", "scale(x1)", "cut(x1, 3)", "group * x1"]


@pytest.fixture(scope="module")
def yesterday():
    return simulate(8_000).to_pandas()


@pytest.fixture(scope="module")
def today():
    rows = simulate(6_000, seed=1).to_pandas()
    rows = rows.assign(x1=rows.x1 * 0.7 + 0.2)
    rows.loc[::150, "group"] = "A new one"
    return rows


@pytest.mark.parametrize("term", TERMS)
def test_each_term_keeps_its_coding(yesterday, today, term):
    earlier = binomial(f"y ~ {term}", yesterday)
    known = today[today.group != "A new one"]
    fit = pilotglm.fit(like=earlier, data=known)
    before, now = (each.to_dict()["design"] for each in (earlier, fit))
    for part in ("bases", "levels", "variables"):
        assert now[part] == before[part]
    assert distance(pilotglm.fit(like=earlier, data=yesterday), earlier) < 1e-6


def test_kept_knots_give_the_fit_that_naming_them_gives(yesterday, today):
    earlier = binomial("y ~ ns(x1, df = 3)", yesterday)
    low, a, b, high = earlier.to_dict()["design"]["bases"]["ns(x1, df=3)"]["knots"]
    named = binomial(f"y ~ ns(x1, knots = c({a}, {b}), Boundary.knots = c({low}, {high}))", today)
    for options in ({}, {"sampling": "none", "max_rounds": 25}):
        found = pilotglm.fit(like=earlier, data=today, **options).coefficients.values()
        assert list(found) == pytest.approx(list(named.coefficients.values()), abs=1e-5)


def test_a_new_level_gets_a_coefficient_and_the_moves_are_shown(yesterday, today):
    earlier = binomial("y ~ x1 + group", yesterday)
    fit = pilotglm.fit(like=earlier, data=today[today.group != "c"])
    wanted = binomial("y ~ x1 + C(group, ref='a')", today[today.group != "c"])
    assert list(fit.coefficients.values()) == pytest.approx(list(wanted.coefficients.values()))
    changes = {each.name: each for each in fit.changes}
    moved = (fit.coefficients["x1"] - earlier.coefficients["x1"]) / fit.std_errors["x1"]
    assert changes["x1"].std_errors == pytest.approx(moved)
    assert (
        codes(fit) == ["lost-coefficient"] and codes(pilotglm.fit(like=earlier, data=today)) == []
    )
    table = fit.summary().partition("Changes since")[2].splitlines()
    assert table[1].split()[::3] == ["x1", f"{moved:+.2f}"]
    assert table[5:7] == ["New: group[T.A new one].", "No longer estimated: group[T.c]."]


def test_a_reference_with_no_rows_is_warned_of_and_no_new_level_takes_its_place(yesterday, today):
    fit = pilotglm.fit(like=binomial("y ~ group", yesterday), data=today[today.group != "a"])
    assert codes(fit) == ["new-reference"] and "group[T.b]" not in fit.coefficients


def test_the_event_stays(yesterday):
    rows = yesterday.assign(y=pd.Categorical(np.where(yesterday.y, "a", "b"), ["b", "a"]))
    earlier = binomial("y ~ x1", rows, levels="stored")
    assert distance(pilotglm.fit(like=earlier, data=rows.astype({"y": str})), earlier) < 1e-9
    renamed = pilotglm.fit(like=earlier, data=rows.assign(y=np.where(yesterday.y, "A", "b")))
    assert distance(renamed, earlier) < 1e-9 and codes(renamed) == ["new-reference"]


def test_flags_for_csv_files_are_repeated_and_a_code_matches_any_spelling(yesterday, tmp_path):
    rows = yesterday.assign(x2=yesterday.x2.where(yesterday.index % 10 > 0, -999))
    rows.to_csv(data := tmp_path / "rows.csv")
    binomial("y ~ x2", data, na="-999").save(tmp_path / "m.json")
    assert "-999.0" in data.read_text()
    assert "7,200 in 1 shard" in run("fit", "--like", tmp_path / "m.json", "--data", data).stdout


def test_options_can_be_cleared_and_give_way_to_their_rivals(yesterday, tmp_path):
    data, model = write(pa.table(yesterday), tmp_path / "a.parquet"), tmp_path / "m.json"
    options = {"where": "x1 > 0", "cluster": "count", "select": "aic", "link": "probit"}
    binomial("y ~ x1 + group", data, **options).save(model)
    flags = ["--where=", "--cluster=", "--penalty=0.01", "--family=gaussian", "--json"]
    found = json.loads(run("fit", "y ~ x1", "--like", model, "--data", data, *flags).stdout)
    assert found["options"] == {"family": "gaussian", "penalty": "0.01"}


@pytest.mark.parametrize(
    "options",
    [
        {"family": "negative-binomial", "weights": "exposure", "where": "x2 < 2", "anova": True},
        {"family": "poisson", "cluster": "group", "tests": ["x1 = 0"], "seed": 3},
        {"family": "tweedie", "power": 1.5, "penalty": "bic", "l1_ratio": 0.5},
        {"family": "poisson", "select": "bic", "pilot_size": np.int64(500), "max_rounds": 9},
    ],
)
def test_every_option_is_repeated_from_the_file(yesterday, options, tmp_path):
    earlier = pilotglm.fit("count ~ x1 + x2 + I(x2^2)", data=yesterday, **options)
    earlier.save(tmp_path / "m.json")
    again = pilotglm.fit(like=tmp_path / "m.json", data=yesterday)
    for part in ("formula", "options", "coefficients", "tests", "path", "steps", "theta"):
        assert again.to_dict()[part] == earlier.to_dict()[part]


def test_a_given_option_replaces_the_saved_one_even_at_its_default(yesterday, tmp_path):
    data, model = write(pa.table(yesterday), tmp_path / "a.parquet"), tmp_path / "m.json"
    binomial("y ~ x1", yesterday, cov="robust", link="probit").save(model)
    in_python = pilotglm.fit("y ~ x2", like=model, data=data, cov="model").to_dict()
    flags = ["--like", model, "--data", data, "--cov=model", "--json", "--save", model]
    for found in (in_python, json.loads(run("fit", "y ~ x2", *flags).stdout)):
        assert (found["formula"], found["cov"], found["link"]) == ("y ~ x2", "model", "probit")
    assert "Changes since" in run("fit", *flags[:4]).stdout
    assert [each.name for each in pilotglm.load(model).changes] == ["Intercept", "x2", "x1"]


@pytest.mark.parametrize("options", [{"cluster": "group", "where": "x2 < 1"}, {"penalty": 0.01}])
def test_a_model_saved_without_its_options_is_repeated_too(yesterday, options, tmp_path):
    earlier = binomial("y ~ ns(x1, 2) + x2", yesterday, link="probit", **options).to_dict()
    stored = {k: x for k, x in earlier.items() if k not in ("options", "provenance", "changes")}
    (tmp_path / "m.json").write_text(json.dumps(stored))
    again = pilotglm.fit(like=tmp_path / "m.json", data=yesterday).to_dict()
    assert again["coefficients"] == earlier["coefficients"]
