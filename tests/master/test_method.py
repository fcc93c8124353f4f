"""The method's claims, against dense algebra and statsmodels on the pooled rows."""

import numpy as np
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit

import pilotglm
from tests.data import binomial, codes, distance, field, simulate, split, with_columns

FORMULA = "y ~ x1 + x2 + group"


def model_matrix(table):
    group = np.array(table["group"])
    dummies = [group == level for level in ("b", "c", "late")]
    return np.column_stack([np.ones(len(table)), table["x1"], table["x2"], *dummies])


@pytest.fixture(scope="module")
def exact(table):
    return sm.GLM(np.array(table["y"]), model_matrix(table), sm.families.Binomial()).fit(tol=1e-12)


@pytest.mark.parametrize("options", [{"sampling": "simple"}, {"method": "one-step"}], ids=str)
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_one_step_is_the_papers_equation_2_4(table, link, options):
    fit = binomial(FORMULA, split(table, 4), link=link, pilot_size=2_000, **options)
    x, y, pilot = model_matrix(table), np.array(table["y"]), field(fit, "pilot")
    mu = expit(x @ pilot) if link == "logit" else stats.norm.cdf(x @ pilot)
    variance = mu * (1 - mu)
    mu_dot = x * (variance if link == "logit" else stats.norm.pdf(x @ pilot))[:, None]
    step = np.linalg.solve(mu_dot.T / variance @ mu_dot, mu_dot.T @ ((y - mu) / variance))
    assert np.abs(step).max() > 0.01
    np.testing.assert_allclose(field(fit, "one_step"), pilot + step, rtol=1e-9)


def test_two_rounds_give_the_pooled_table(table, exact):
    fit = binomial(FORMULA, split(table, 4))
    assert (fit.rounds, fit.warnings) == (2, ())
    assert fit.pilot_rows < len(table) / 2  # or the correction would have little to do
    assert np.abs((field(fit, "estimate") - exact.params) / exact.bse).max() < 0.01
    np.testing.assert_allclose(field(fit, "std_error"), exact.bse, rtol=1e-3)
    np.testing.assert_allclose(field(fit, "ci_low"), exact.conf_int()[:, 0], atol=1e-3)
    np.testing.assert_allclose(field(fit, "p_value"), exact.pvalues, atol=0.01)
    np.testing.assert_allclose(fit.covariance(), exact.cov_params(), atol=1e-5)
    assert fit.log_likelihood == pytest.approx(exact.llf, abs=0.01)


def test_each_method_reports_its_own_estimate(table):
    fits = {
        m: binomial(FORMULA, split(table, 4), method=m, sampling="simple")
        for m in ("corrected", "one-step", "pilot")
    }
    np.testing.assert_array_equal(
        field(fits["one-step"], "estimate"), field(fits["corrected"], "one_step")
    )
    np.testing.assert_array_equal(
        field(fits["pilot"], "estimate"), field(fits["corrected"], "pilot")
    )
    assert [fit.rounds for fit in fits.values()] == [2, 2, 1]
    assert codes(fits["pilot"]) == ["inexact"]
    assert fits["one-step"].mle_distance == pytest.approx(
        distance(fits["one-step"], fits["corrected"]), rel=0.2
    )


@pytest.mark.slow
def test_the_two_round_test_rejects_true_nulls_as_often_as_the_exact_one():
    rng, rows, rejections = np.random.default_rng(7), 100_000, []
    x = rng.standard_normal((rows, 3))
    x = np.column_stack([np.ones(rows), x[np.argsort(x.sum(axis=1))]])
    truth = np.array([0, 1.0, 2, 0])

    def log_likelihood(x, y, beta):
        for _ in range(3):  # from the truth, three Newton steps reach the MLE
            mu = expit(x @ beta)
            beta = beta + np.linalg.solve(x.T * (mu * (1 - mu)) @ x, x.T @ (y - mu))
        return y @ (x @ beta) - np.log1p(np.exp(x @ beta)).sum()

    for seed in range(200):
        y = (rng.random(rows) < expit(x @ truth)) * 1.0
        shards = split(pa.table({"y": y, "a": x[:, 1], "b": x[:, 2], "c": x[:, 3]}), 5)
        fit = binomial(
            "y ~ a + b + c",
            shards,
            tests="c",
            sampling="simple",
            pilot_size=1_000,
            seed=seed,
            threads=1,
        )
        assert (fit.rounds, fit.pilot_rows) == (2, 1_000)
        exact = 2 * (log_likelihood(x, y, truth) - log_likelihood(x[:, :3], y, truth[:3]))
        rejections.append([fit.tests[1].p_value < 0.05, stats.chi2.sf(exact, 1) < 0.05])
    ours, theirs = np.sum(rejections, axis=0)
    assert 3 <= theirs <= 19  # 10 expected, within three standard deviations
    assert abs(ours - theirs) <= 3


@pytest.mark.parametrize(
    "fixed",
    [
        {"x1": 0.8},
        {"Intercept": -0.5},
        {"Intercept": -0.5, "x2": -0.4},
        {"group[T.c]": 0, "group[T.late]": 0.1},
        {
            "Intercept": -0.5,
            "x1": 0.8,
            "x2": -0.4,
            "group[T.b]": 0.3,
            "group[T.c]": 0,
            "group[T.late]": 0,
        },
    ],
    ids=str,
)
def test_coefficients_can_be_tested_at_any_values(table, exact, fixed):
    text = ", ".join(f"{name} = {value}" for name, value in fixed.items())
    fit = binomial(FORMULA, split(table, 4), tests=[text])
    held = np.isin(list(fit.coefficients), list(fixed))
    x, y = model_matrix(table), np.array(table["y"])
    eta = x[:, held] @ list(fixed.values())
    if not held.all():
        eta += x[:, ~held] @ sm.GLM(y, x[:, ~held], sm.families.Binomial(), offset=eta).fit().params
    statistic = 2 * (exact.llf - y @ eta + np.logaddexp(0, eta).sum())
    assert fit.tests[1][:3] == (text, pytest.approx(statistic, abs=0.02), len(fixed))
    assert fit.tests[1].p_value == pytest.approx(stats.chi2.sf(fit.tests[1].statistic, len(fixed)))


def test_a_main_effect_is_tested_at_zero_of_its_partner_not_at_the_partners_mean(table):
    frame = with_columns(table, z=np.array(table["x2"]) + 5).to_pandas()
    fit = pilotglm.fit("size ~ x1 * z", family="gaussian", data=frame, tests=["x1"])
    full, null = (smf.ols(f, frame).fit() for f in ("size ~ x1 * z", "size ~ z + x1:z"))
    assert fit.tests[1].statistic == pytest.approx((null.ssr - full.ssr) / full.scale)
    np.testing.assert_allclose(field(fit, "p_value"), full.pvalues, rtol=1e-6)  # Student's t


@pytest.mark.slow
@settings(max_examples=25)
@given(
    seed=st.integers(0, 1000),
    cuts=st.lists(st.integers(0, 3_000), max_size=5),
    order=st.sampled_from(["y", "group", "x2", None]),
    model=st.sampled_from(
        [("y", "binomial", "probit"), ("count", "poisson", "log"), ("exposure", "gamma", "inverse")]
    ),
)
def test_the_converged_answer_ignores_how_rows_are_split_or_ordered(seed, cuts, order, model):
    table, (response, family, link) = simulate(3_000, 1), model
    moved = (
        table.sort_by(order)
        if order
        else table.take(np.random.default_rng(seed).permutation(3_000))
    )
    edges = [0, *sorted(cuts), 3_000]
    parts = [moved.slice(edges[k], edges[k + 1] - edges[k]) for k in range(len(cuts) + 1)]
    options = {"formula": f"{response} ~ x1 * group + x2", "family": family, "link": link}
    whole = pilotglm.fit(data=table, **options)
    fit = pilotglm.fit(
        data=parts, sampling="simple", pilot_size=600, seed=seed, max_rounds=25, **options
    )
    assert distance(fit, whole) < 1e-4
    assert fit.deviance == pytest.approx(whole.deviance, rel=1e-9)
    assert fit.warnings == ()


def test_further_rounds_stop_as_soon_as_the_mle_is_reached(table, exact):
    fit = binomial(FORMULA, split(table, 4), max_rounds=25)
    assert fit.rounds == 3
    assert np.abs((field(fit, "estimate") - exact.params) / exact.bse).max() < 1e-5
    assert pilotglm.fit("size ~ x1", family="gaussian", data=table, max_rounds=25).rounds == 2


def test_data_smaller_than_the_pilot_is_fitted_exactly(table):
    fit = binomial("y ~ x1", split(table.slice(30_000, 3_000), 3), max_rounds=25)
    assert (fit.pilot_rows, fit.rounds, fit.mle_distance) == (3_000, 2, 0)


def test_the_seed_alone_decides_the_answer(table):
    big = pa.concat_tables([table] * 8)
    first = binomial(FORMULA, big, threads=1).coefficients
    assert binomial(FORMULA, big, threads=4).coefficients == first
    assert binomial(FORMULA, big, seed=1).coefficients != first


def test_an_empty_shard_contributes_nothing(table):
    blank = with_columns(table.slice(0, 9), x1=pa.nulls(9))
    fit = binomial(FORMULA, [table.slice(0, 0), table, pa.table({}), blank], max_rounds=9)
    assert (fit.rows, fit.rows_dropped, codes(fit)) == (len(table), 9, ["many-dropped"])
    assert distance(fit, binomial(FORMULA, table, max_rounds=9)) < 1e-5
