"""Robust and clustered errors where the design cannot support them, and their remedies."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import pilotglm
from pilotglm import UsageError
from tests.data import binomial, codes, field, message, simulate, split, with_columns
from tests.meanings import fit

RNG, FIRM = np.random.default_rng(0), np.arange(1_200) // 20
X = RNG.standard_normal(1_200) + RNG.standard_normal(60)[FIRM]
Y = X + RNG.standard_normal(60)[FIRM] + RNG.standard_normal(1_200)
ROWS = pd.DataFrame({"y": Y, "x": X, "firm": FIRM, "year": np.arange(1_200) % 20})
SHARDS = [ROWS[:610], ROWS[610:]]


def treated(firms):
    return ROWS.assign(treated=1.0 * ((ROWS["firm"] < firms) & (ROWS["year"] >= 10)))


@pytest.mark.parametrize("sampling", ["guarded", "none"])
@pytest.mark.parametrize("formula", ["y ~ x + treated", "y ~ x + I(1 - treated)"])
def test_a_coefficient_that_rests_on_few_clusters_is_named(formula, sampling):
    one, four, half = (
        fit(formula, treated(k), cluster="firm", sampling=sampling) for k in (1, 4, 30)
    )
    assert "treated" in (said := message(one, "few-effective-clusters")) and " x" not in said
    assert "one cluster" in said and "jackknife" not in said
    assert ("jackknife" in message(four, "few-effective-clusters")) == (sampling != "none")
    assert codes(half) == []


def test_so_it_is_from_a_sample_beside_fixed_effects_and_under_robust_errors():
    firm = np.arange(220_000) % 220
    rows = with_columns(
        simulate(220_000), firm=firm, treated=1.0 * (firm == 7) * (np.arange(220_000) % 7 > 2)
    )
    found = binomial("y ~ x1 + treated + C(firm)", split(rows, 3), cluster="firm")
    assert codes(found) == ["few-effective-clusters"]
    assert "of treated rests on one cluster" in found.warnings[0].message
    alone = fit("y ~ x + odd", ROWS.assign(odd=np.arange(1_200) < 2), cov="robust")
    assert "odd rests on fewer than 8 rows" in message(alone, "few-effective-clusters")


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["y ~ x + treated", "y ~ x + treated + C(firm) + C(year)"])
def test_the_jackknife_equals_leaving_each_cluster_out(formula, tmp_path):
    rows, names = treated(4), ["x", "treated"]
    found = fit(formula, [rows[:610], rows[610:]], cluster="firm", cov="jackknife")
    whole = smf.ols(formula, rows).fit().params[names]
    moves = np.array(
        [smf.ols(formula, rows[k != FIRM]).fit().params[names] - whole for k in range(60)]
    )
    np.testing.assert_allclose(found.covariance(*names), moves.T @ moves * 59 / 60, rtol=1e-6)
    assert (found.rounds, codes(found), found.to_dict()["cov"]) == (2, [], "jackknife")
    found.save(tmp_path / "m.json")
    assert "jackknife standard errors" in " ".join(str(pilotglm.load(tmp_path / "m.json")).split())


def test_the_jackknife_of_a_logit_comes_from_two_rounds_on_workers(table, workers):
    formula, options = "y ~ x1 + x2", {"cluster": "count", "cov": "jackknife"}
    found = binomial(formula, workers=[each.address for each in workers], **options)
    x, ids = (
        np.column_stack([np.ones(len(table)), table["x1"], table["x2"]]),
        table["count"].to_numpy(),
    )
    mu = binomial(formula, table, max_rounds=9).predict(table)
    scores, weighted = x.T * (table["y"].to_numpy() - mu), x.T * (mu * (1 - mu))
    moves = np.array(
        [
            np.linalg.solve(weighted[:, ids != k] @ x[ids != k], scores[:, ids == k].sum(axis=1))
            for k in set(ids)
        ]
    )
    wanted = np.sqrt(np.diag(moves.T @ moves) * (len(moves) - 1) / len(moves))
    np.testing.assert_allclose(field(found, "std_error"), wanted, rtol=0.02)
    assert found.rounds == 2


def test_the_jackknife_gives_no_error_where_one_cluster_alone_gives_the_estimate():
    found = fit("y ~ x + treated", treated(1), cluster="firm", cov="jackknife")
    assert np.isnan(field(found, "std_error")).tolist() == [False, False, True]
    assert "treated is not defined" in message(found, "no-variance")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "needs --cluster"),
        ({"cluster": "firm", "sampling": "none"}, "cannot go with --sampling none"),
        ({"cluster": "x"}, r"takes at most 1,\d+ clusters"),
    ],
)
def test_a_jackknife_that_cannot_be_made_is_refused(options, words):
    with pytest.raises(UsageError, match=words):
        fit("y ~ C(firm):x + C(firm)", ROWS, cov="jackknife", **options)


def test_a_clustered_t_has_one_less_degree_of_freedom_than_the_clusters(tmp_path):
    found = fit("y ~ x + year", ROWS.assign(k=FIRM % 8), cluster=["k", "firm"], tests="year")
    t = found.coefficients["year"] / found.std_errors["year"]
    assert found.p_values["year"] == pytest.approx(2 * stats.t.sf(abs(t), 7))
    assert found.wald_tests[1].p_value == pytest.approx(found.p_values["year"])
    found.save(tmp_path / "m.json")
    low, high = pilotglm.load(tmp_path / "m.json").confidence_intervals()["x"]
    assert (high - low) / 2 == pytest.approx(stats.t.ppf(0.975, 7) * found.std_errors["x"])


@pytest.mark.parametrize("sampling", ["guarded", "none"])
def test_hc1_equals_statsmodels_and_is_advised_where_it_matters(sampling):
    rows, formula = ROWS[:400].assign(pair=np.arange(400) // 2), "y ~ x + C(pair)"
    plain, scaled = (fit(formula, rows, cov=x, sampling=sampling) for x in ("robust", "hc1"))
    assert "29% too small. --cov HC1" in message(plain, "small-sample") and codes(scaled) == []
    assert scaled.std_errors["x"] == pytest.approx(
        smf.ols(formula, rows).fit(cov_type="HC1").bse["x"]
    )
    clustered = fit("y ~ x + year", SHARDS, cluster="firm", cov="HC1", sampling=sampling)
    wanted = smf.ols("y ~ x + year", ROWS).fit(cov_type="cluster", cov_kwds={"groups": FIRM})
    np.testing.assert_allclose(field(clustered, "std_error"), wanted.bse, rtol=1e-6)
    assert codes(fit("y ~ x", ROWS, cov="robust")) == []


def test_a_plain_fixed_effects_model_gets_a_note_and_no_warning():
    rng, row = np.random.default_rng(1), np.arange(300_000)
    rows = with_columns(simulate(300_000), firm=rng.integers(60, size=len(row)), day=row % 55)
    formula = "size ~ x1 + C(firm) + C(day)"
    for cluster in ("firm", ["firm", "day"]):
        found = fit(formula, split(rows, 3), cluster=cluster, anova=False)
        text = " ".join(str(found).split())
        assert codes(found) == [] and "The standard errors of C(firm) and" in text
        assert text.index("Wald tests") < text.index("Likelihood ratio") < text.index("Rely on")
    asked = fit(formula, split(rows, 3), cluster="firm", tests="C(firm)")
    assert "no-wald-test" in codes(asked)


def test_rough_errors_names_the_coefficients():
    rows = with_columns(simulate(), rare=np.random.default_rng(0).standard_t(2, 60_000))
    options = {"cov": "robust", "sampling": "simple", "pilot_size": 1_000, "seed": 1}
    formula = "y ~ x1 + x2 + group + rare"
    rough, exact = (binomial(formula, rows, **options, max_rounds=n) for n in (2, 25))
    worst = max(exact.std_errors, key=lambda x: abs(rough.std_errors[x] / exact.std_errors[x] - 1))
    assert re.match(f"The standard errors of .*{re.escape(worst)}", message(rough, "rough-errors"))


@pytest.mark.parametrize("levels", [4, 300])
def test_aliasing_names_every_term_that_it_involves(levels):
    rows = ROWS.assign(g=np.arange(1_200) % levels, none=0.0)
    rows = rows.assign(treated=1e6 + (rows["g"] >= levels // 2))
    for formula in ("y ~ treated + x + C(g)", "y ~ C(g) + x + treated"):
        said = message(fit(formula, rows), "aliased")
        assert (
            "treated" in said and "C(g)" in said and " x" not in said and "not affected" not in said
        )
    assert "not affected" in message(fit("y ~ x + none", rows), "aliased")


def test_an_event_study_of_one_cluster_is_not_taken_for_fixed_effects():
    unit, period = np.divmod(np.arange(1_200), 30)
    rows = ROWS.assign(unit=unit, period=period, event=period * (unit == 0))
    found = fit("y ~ C(event) + C(unit) + C(period)", rows, cluster="unit")
    assert "C(event)" in message(found, "few-effective-clusters")


@pytest.mark.filterwarnings("ignore::pilotglm.PilotGLMWarning")
@pytest.mark.parametrize(("spread", "is_rough"), [(0.0, False), (1.5, True)])
def test_a_jackknife_whose_steps_are_long_says_so(spread, is_rough):
    rng, firm = np.random.default_rng(0), np.minimum(FIRM // 3, FIRM // 15 + 8)
    rows = ROWS.assign(firm=firm, y=rng.poisson(np.exp(spread * rng.standard_normal(60)[firm])))
    found = pilotglm.fit("y ~ x", data=rows, family="poisson", cluster="firm", cov="jackknife")
    assert ("rough-jackknife" in codes(found)) == is_rough
