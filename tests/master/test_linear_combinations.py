"""Contrasts from a saved fit, and tests of equations."""

import json

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.multitest import multipletests

import pilotglm
from pilotglm import UsageError
from tests.commands import run
from tests.data import binomial, simulate

ROWS = simulate(3_000).to_pandas().assign(far=lambda x: x.x2 + 1e6)


def gaussian(formula, **options):
    return pilotglm.fit(formula, family="gaussian", data=ROWS, **options)


def only(table):
    (row,) = table.to_pylist()
    return row


@pytest.mark.parametrize(
    ("text", "weights", "value"),
    [
        ("x1 - x2", {"x1": 1, "x2": -1}, 0),
        ("x1 + x2", {"x1": 1, "x2": 1}, 0),
        ("x1 == -2 * x2", {"x1": 1, "x2": 2}, 0),
        ("(x1 + x2) / 2 = 1e-1", {"x1": 0.5, "x2": 0.5}, 0.1),
        ("group[T.b] - group[T.c] + 1", {"group[T.b]": 1, "group[T.c]": -1}, -1),
    ],
)
def test_a_combination_equals_statsmodels(text, weights, value):
    theirs = smf.ols(formula := "size ~ x1 + x2 + group", ROWS).fit()
    wanted = theirs.t_test(([weights.get(x, 0) for x in theirs.params.index], value))
    found = only(gaussian(formula).contrast(text))
    assert found["estimate"] == pytest.approx(wanted.effect[0] - value)
    assert found["std_error"] == pytest.approx(wanted.sd[0, 0])
    assert found["p_value"] == pytest.approx(float(wanted.pvalue), rel=1e-6)


def test_equations_are_tested_together_and_a_redundant_one_counts_once():
    wanted = smf.ols(formula := "size ~ x1 + x2 + group", ROWS).fit()
    wanted = wanted.f_test("group[T.b] = group[T.c], group[T.c] = group[T.late]")
    text = "group[T.b] = group[T.c] = group[T.late], group[T.b] = group[T.late]"
    found = only(gaussian(formula).contrast(text))
    assert (found["df"], found["estimate"]) == (2, None)
    assert found["p_value"] == pytest.approx(float(wanted.pvalue))


@pytest.mark.parametrize(
    "term", ["ns(x1, df = 4)", "x1 + I(x1^2)", "poly(x1, 3) * group", "x1:far"]
)
def test_two_values_differ_as_their_predictions_do(term):
    fit, at = binomial(f"y ~ far + {term}", ROWS), {"far": 1e6 + 1}
    at |= {"group": "b"} if "group" in term else {}
    low, high = fit.predict({"x1": [-1, 1], **{k: [x, x] for k, x in at.items()}}, scale="link")
    at = at if "group" in term or "far" in term else None
    found = only(fit.contrast("x1 = 1 vs -1", at=at, exponentiate=True))
    assert found["estimate"] == pytest.approx(np.exp(high - low))
    assert found["ci_low"] < found["estimate"] < found["ci_high"]


def test_what_is_held_is_named():
    found = only(gaussian("size ~ x1 * group").contrast("x1 = 1 vs 0"))
    assert found["contrast"] == "x1 = 1 vs 0, at group = a"


@pytest.mark.slow
@pytest.mark.parametrize("term", ["group", "C(group, Sum)", "0 + group"])
def test_pairs_are_tukeys_under_any_coding(term):
    wanted = stats.tukey_hsd(*(own["size"] for _, own in ROWS.groupby("group")))
    found, pairs = gaussian(f"size ~ {term}").contrast("pairs(group)"), np.triu_indices(4, 1)
    np.testing.assert_allclose(found["estimate"], wanted.statistic.T[pairs])
    np.testing.assert_allclose(found["p_value"], wanted.pvalue[pairs], atol=1e-8)
    np.testing.assert_allclose(found["ci_low"], wanted.confidence_interval().low.T[pairs])


@pytest.mark.parametrize("how", ["holm", "bonferroni"])
def test_other_adjustments(how):
    fit = binomial("y ~ group + x1", ROWS)
    plain = fit.contrast("pairs(group)", "x1", adjust="none")["p_value"].to_numpy()
    found = fit.contrast("pairs(group)", "x1", adjust=how)["p_value"]
    np.testing.assert_allclose(found, multipletests(plain, method=how)[1])


def test_an_empty_cell_has_no_contrast():
    fit = gaussian("size ~ group * I(x1 > 0)")
    assert only(fit.contrast("group = late vs a", at={"x1": 2}))["std_error"] > 0
    empty = gaussian("size ~ group * factor(x1 > 0)").contrast("group = late vs a", at={"x1": -2})
    assert only(empty)["estimate"] is None


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x1 * x2", "not linear"),
        ("group - x1", "3 coefficients"),
        ("pairs(x1)", "needs a factor"),
        ("group = z vs a", "no level 'z'"),
        ("x3 = 1 vs 0", "No term"),
        ("x1 = a vs b", "holds numbers"),
        ("x1 = x1", "Cannot read"),
    ],
)
def test_a_bad_contrast_is_explained(text, words):
    with pytest.raises(UsageError, match=words):
        gaussian("size ~ x1 + x2 + group").contrast(text)


def test_the_command(tmp_path):
    binomial("y ~ x1 * group", ROWS).save(path := tmp_path / "m.json")
    shown = run("contrast", path, "pairs(group)", "group", "--at", "x1 = 1.5", "--exponentiate")
    assert all(x in shown.stdout for x in ("group = b vs a, at x1 = 1.5", "Tukey", "Wald test"))
    assert len(json.loads(run("contrast", path, "x1", "--json").stdout)["contrasts"]) == 1


@pytest.mark.parametrize("options", [{}, {"sampling": "none"}, {"select": "aic"}])
def test_an_equation_is_the_test_of_the_reduced_model(table, options):
    shards = [table.slice(0, 30_000), table.slice(30_000)]
    fit = binomial("y ~ x1 + x2 + group", shards, tests="x1 = -2 * x2", **options)
    reduced = binomial("y ~ I(x2 - 2 * x1) + group", table, max_rounds=25)
    assert fit.tests[1].df == 1
    assert fit.tests[1].statistic == pytest.approx(reduced.deviance - fit.deviance, abs=0.05)


def test_an_equations_wald_test_is_the_contrasts():
    fit = binomial("y ~ x1 + far", ROWS, tests=(text := "x1 + 2 * far = 0.1"), cov="robust")
    assert fit.wald_tests[1].statistic == pytest.approx(only(fit.contrast(text))["statistic"] ** 2)
    with pytest.raises(UsageError, match="contradict"):
        binomial("y ~ x1 + x2", ROWS, tests="x1 = x2, x1 = 1, x2 = 2")
