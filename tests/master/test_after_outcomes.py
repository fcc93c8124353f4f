"""What is made from a model of several predictors: predictions, measures, summaries and reports."""

import functools
import json
import re
from pathlib import Path

import numpy as np
import pyarrow.csv
import pytest

import pilotglm
from tests.commands import run
from tests.data import with_columns, write
from tests.r_outcomes import CASES, FEW, ROWS

pytestmark = pytest.mark.filterwarnings("ignore::pilotglm.PilotGLMWarning")


@functools.cache
def fitted(formula, family):
    return pilotglm.fit(formula, family=family, data=ROWS)


CHOICE = functools.partial(fitted, "choice ~ x + g", "multinomial")
COUNT = functools.partial(fitted, "count ~ x | z", "zero-inflated-negative-binomial")
TIME = functools.partial(fitted, "Surv(time, status) ~ x + g", "weibull")


@pytest.mark.parametrize("name", FEW)
def test_each_is_summarised_evaluated_and_drawn(name, tmp_path):
    fit = pilotglm.fit(CASES[name]["formula"], data=ROWS, **CASES[name]["options"])
    assert fit.evaluate(ROWS).log_likelihood == pytest.approx(fit.log_likelihood)
    assert max(map(len, fit.summary().splitlines())) <= 100
    fit.save(model := tmp_path / "model.json")
    run("report", model, "--out", tmp_path / "fit.html")
    rows = write(ROWS, tmp_path / "rows.parquet")
    run("evaluate", model, "--data", rows, "--report", tmp_path / "scores.html")
    for page in map(Path.read_text, tmp_path.glob("*.html")):
        assert "<svg" in page and not re.search(r"\bnan\b", page)


@pytest.mark.parametrize(
    ("fit", "flags", "columns"),
    [
        (CHOICE, [], ["prediction", *(f"probability:{x}" for x in ("bus", "car", "foot", "rail"))]),
        (
            TIME,
            ["--times=1,2.5", "--quantiles=0.5"],
            ["survival:1", "survival:2.5", "quantile:0.5"],
        ),
    ],
)
def test_the_command_writes_a_column_for_each(fit, flags, columns, tmp_path):
    rows = with_columns(ROWS, x=[None, *ROWS["x"].to_pylist()[1:]])
    fit().save(model := tmp_path / "model.json")
    source, out = write(rows, tmp_path / "rows.parquet"), tmp_path / "out.csv"
    run("predict", model, "--data", source, "--out", out, *flags)
    found = pyarrow.csv.read_csv(
        out, convert_options=pyarrow.csv.ConvertOptions(strings_can_be_null=True)
    )
    assert found.column_names[-len(columns) :] == columns
    assert all(found[name].null_count == 1 for name in columns)


def test_log_loss_and_confusion_are_those_of_the_predictions():
    fit, happened = CHOICE(), np.array(ROWS["choice"])[:, None] == np.array(CHOICE().outcomes)
    found, chances = fit.evaluate(ROWS).to_dict(), fit.predict(ROWS)
    likeliest = chances == chances.max(axis=1, keepdims=True)
    assert found["log_loss"] == pytest.approx(-np.log(chances[happened]).mean())
    assert found["accuracy"] == pytest.approx(likeliest[happened].mean())
    assert [x["by_likeliest"] for x in json.loads(json.dumps(found))["outcomes"]] == (
        1 * happened.T @ likeliest
    ).tolist()
    assert [x["expected"] for x in found["outcomes"]] == pytest.approx(chances.sum(axis=0))


def test_counts_are_set_against_those_expected():
    zeros, *rest = COUNT().evaluate(ROWS).outcomes
    assert (zeros.outcome, zeros.observed) == ("0", (np.array(ROWS["count"]) == 0).sum())
    assert zeros.expected == pytest.approx(COUNT().predict(ROWS, scale="zero").sum())
    assert zeros.expected + sum(x.expected for x in rest) == pytest.approx(len(ROWS))


def test_a_weibulls_cumulative_hazards_add_up_to_its_events():
    found = TIME().evaluate(ROWS)
    assert found.observed == (np.array(ROWS["status"]) == 2).sum() == pytest.approx(found.expected)


def test_a_summary_is_grouped_as_rs_is():
    assert all(f"\n{x} against bus" in CHOICE().summary() for x in ("car", "foot", "rail"))
    assert "Count model" in COUNT().summary() and "Zero" in COUNT().summary()


@pytest.mark.parametrize("fit", [TIME, functools.partial(fitted, "grade ~ x + g", "ordinal")])
def test_two_values_are_compared_where_one_predictor_has_the_term(fit):
    found, own = fit().contrast("x = 3 vs 1", "g = c vs b"), fit().coefficients
    assert found["estimate"].to_pylist() == pytest.approx(
        [2 * own["x"], own["g[T.c]"] - own["g[T.b]"]]
    )
    assert found["std_error"][0].as_py() == pytest.approx(2 * fit().std_errors["x"])


def test_a_contrast_between_outcomes():
    fit = CHOICE()
    (found,) = fit.contrast("car:x - rail:x")["estimate"].to_pylist()
    assert found == pytest.approx(fit.coefficients["car:x"] - fit.coefficients["rail:x"])


@pytest.mark.parametrize(
    ("use", "words"),
    [
        (lambda: CHOICE().predict(ROWS, times=[1]), "need a model of Surv"),
        (lambda: CHOICE().contrast("pairs(g)"), "Name the coefficients, such as rail:g"),
        (lambda: TIME().predict(ROWS, quantiles=[1.5]), "between 0 and 1"),
        (lambda: TIME().predict(ROWS, scale="class"), "class"),
        (lambda: COUNT().predict_intervals(ROWS), "generalized linear"),
        (lambda: COUNT().evaluate(ROWS, effects=True), "generalized linear"),
        (lambda: CHOICE().evaluate(with_columns(ROWS, choice=["boat"] * len(ROWS))), "boat"),
    ],
)
def test_what_has_no_meaning_is_refused(use, words):
    with pytest.raises(pilotglm.PilotGLMError, match=words):
        use()
