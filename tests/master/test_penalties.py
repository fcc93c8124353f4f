"""Penalised fits, held to their optimality conditions on all rows by dense algebra."""

import json

import formulaic
import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.special import expit

import pilotglm
from pilotglm.estimation.solvers.penalised import within_bounds
from pilotglm.estimation.solvers.penalised.active_set import minimise_quadratic
from pilotglm.estimation.solvers.penalised.penalties import Penalty
from tests import r_analyses, r_choices
from tests.commands import run
from tests.data import binomial, codes, field, message, simulate, split, with_columns

MEANS = {
    "identity": lambda eta: (eta, 1),
    "log": lambda eta: (np.exp(eta), np.exp(eta)),
    "logit": lambda eta: (expit(eta), expit(eta) * expit(-eta)),
    "probit": lambda eta: (stats.norm.cdf(eta), stats.norm.pdf(eta)),
    "cloglog": lambda eta: (-np.expm1(-np.exp(eta)), np.exp(eta - np.exp(eta))),
    "inverse": lambda eta: (1 / eta, -(eta**-2)),
    "1/mu^2": lambda eta: (eta**-0.5, -(eta**-1.5) / 2),
    "sqrt": lambda eta: (eta**2, 2 * eta),
}
VARIANCES = {
    "gaussian": np.ones_like,
    "binomial": lambda mu: mu * (1 - mu),
    "poisson": lambda mu: mu,
    "negative-binomial": lambda mu: mu + mu**2 / 2,
    "gamma": np.square,
    "inverse-gaussian": lambda mu: mu**3,
    "tweedie": lambda mu: mu**1.5,
}
FAMILIES = [
    ("size", "gaussian", {}),
    ("amount", "gaussian", {"link": "log"}),
    *(("y", "binomial", {"link": link}) for link in ("logit", "probit", "cloglog")),
    ("y", "quasibinomial", {}),
    ("count", "poisson", {}),
    ("count", "quasipoisson", {}),
    ("many", "poisson", {"link": "sqrt"}),
    ("many", "poisson", {"link": "identity"}),
    ("count", "negative-binomial", {"theta": 2}),
    ("amount", "gamma", {}),
    ("amount", "gamma", {"link": "log"}),
    ("amount", "inverse-gaussian", {}),
    ("count", "tweedie", {"power": 1.5}),
]


@pytest.fixture(scope="module")
def rows(table):
    rng, count = np.random.default_rng(1), len(table)
    mean = 5 + np.tanh(table["x1"].to_numpy()) + (table["group"].to_numpy() == "b") / 2
    return with_columns(
        table,
        amount=rng.gamma(9, mean / 9),
        many=rng.poisson(4 * mean),
        w=rng.integers(1, 5, count),
        year=rng.integers(1990, 2020, count),
        **{f"n{j}": rng.standard_normal(count) for j in range(4)},
    )


def violation(fit, table, weights=None, offset=0, columns=None):
    """The worst breach of the optimality conditions, in standard deviations of that score."""
    response, terms = fit.formula.split(" ~ ")
    frame = table.to_pandas()
    if columns is None:
        matrix = formulaic.model_matrix(terms.split(" + offset")[0], frame)
        columns = matrix[list(fit.coefficients)].to_numpy()
    w = np.ones(len(frame)) if weights is None else frame[weights].to_numpy()
    beta = field(fit, "estimate")
    mu, slope = MEANS[fit.link](columns @ beta + offset)
    variance = np.maximum(VARIANCES[fit.family.removeprefix("quasi")](mu), 1e-16)
    scores = w * (frame[response].to_numpy() - mu) * slope / variance
    centred = columns - w @ columns / w.sum()
    spreads = np.sqrt(w @ centred**2 / w.sum())
    np.testing.assert_allclose(fit.to_dict()["spreads"], spreads, rtol=1e-9, atol=1e-12)
    strength = fit.penalty * w.sum()
    gradient = scores @ columns - strength * (1 - fit.l1_ratio) * spreads**2 * beta
    kinks = strength * fit.l1_ratio * spreads
    excess = np.where(
        beta == 0, np.maximum(abs(gradient) - kinks, 0), gradient - kinks * np.sign(beta)
    )
    unit = np.sqrt(w * slope**2 / variance @ columns**2 * (fit.dispersion or 1))
    return np.abs(excess[unit > 0] / unit[unit > 0]).max()


@pytest.mark.sweep
@pytest.mark.parametrize(("response", "family", "options"), FAMILIES)
@pytest.mark.parametrize("l1_ratio", [1, 0.4, 0])
def test_the_optimality_conditions_hold_on_all_rows(rows, response, family, options, l1_ratio):
    formula, offset = f"{response} ~ x1 * group + x2 + year + n0 + n1 + n2", 0
    if response == "count":
        formula, offset = f"{formula} + offset(log(exposure))", np.log(rows["exposure"].to_numpy())
    given = {"family": family, **options, "data": split(rows, 3), "weights": "w"}
    given |= {"l1_ratio": l1_ratio, "penalty": 0.003}
    two, exact = (pilotglm.fit(formula, **given, max_rounds=most) for most in (2, 25))
    assert (two.rounds, codes(two), exact.exact, exact.rounds <= 4) == (2, [], True, True)
    assert violation(two, rows, "w", offset) < 0.02
    assert violation(exact, rows, "w", offset) < 1e-4


@pytest.mark.sweep
@pytest.mark.parametrize("pilot", [{}, r_choices.SMALL_PILOT], ids=["whole", "small"])
@pytest.mark.parametrize("case", r_choices.CASES[:12])
def test_the_numbers_are_glmnets(case, pilot, tmp_path):
    r_choices.assert_equals_r(case, tmp_path, data=split(r_analyses.rows(), 3), **pilot)


@pytest.mark.sweep
@pytest.mark.parametrize("criterion", ["aic", "bic"])
@pytest.mark.parametrize("l1_ratio", [1, 0.5])
def test_a_path_has_every_fit_and_the_best_is_chosen(rows, criterion, l1_ratio):
    formula = "y ~ x1 + x2 + group + year + n0 + n1 + n2 + n3"
    given = {"data": split(rows, 3), "l1_ratio": l1_ratio}
    fit = binomial(formula, **given, penalty=criterion)
    assert (fit.rounds, len(fit.path), codes(fit)) == (2, 100, [])
    assert violation(fit, rows) < 0.02
    assert fit.path[-1].penalty / fit.path[0].penalty == pytest.approx(1e-4)
    assert (fit.path[0].nonzero, fit.path[1].nonzero) == (0, 1)
    cost = 2 if criterion == "aic" else np.log(len(rows))
    values = np.array([each.deviance + cost * each.df for each in fit.path])
    np.testing.assert_allclose([x.criterion for x in fit.path], values - values.min(), atol=1e-6)
    best = fit.path[values.argmin()]
    assert (best.penalty, best.coefficients) == (fit.penalty, list(fit.coefficients.values()))
    assert fit.aic == pytest.approx(fit.deviance + 2 * fit.effective_df)
    errors = field(binomial(formula, split(rows, 3)), "std_error")
    for each in fit.path[3::16]:
        own = binomial(formula, **given, penalty=each.penalty, pilot_fraction=1)
        assert np.abs((field(own, "estimate") - each.coefficients) / errors).max() < 0.02
        assert (own.deviance, own.effective_df) == pytest.approx((each.deviance, each.df), rel=1e-4)


def test_a_ridges_freedom_is_the_trace_of_its_hat_matrix(rows):
    fit = pilotglm.fit("size ~ x1 + x2 + n0", family="gaussian", data=rows, penalty=2, l1_ratio=0)
    sizes = np.linalg.eigvalsh(np.corrcoef([rows[x].to_numpy() for x in ("x1", "x2", "n0")]))
    assert fit.effective_df == pytest.approx(1 + (sizes / (sizes + 2)).sum())


def test_a_criterion_that_still_falls_at_the_end_is_named(rows):
    fit = binomial("y ~ x1 + x2", split(rows, 3), penalty="aic", l1_ratio=0)
    assert codes(fit) == ["path-end"] and fit.penalty == fit.path[-1].penalty


def test_noise_alone_gives_the_null(rows):
    fit = binomial("y ~ n0 + n1 + n2", split(rows, 3), penalty="bic")
    assert list(fit.coefficients.values())[1:] == [0, 0, 0]
    assert (fit.deviance, codes(fit)) == (pytest.approx(fit.null_deviance), [])


@pytest.mark.parametrize("l1_ratio", [1, 0])
@pytest.mark.parametrize("terms", ["x2 + group", "x2 + rule"])
def test_separation_gets_a_finite_answer(rows, terms, l1_ratio):
    y = np.where(rows["group"].to_numpy() == "late", 1, rows["y"].to_numpy())
    table = with_columns(rows, y=y, rule=(y - 0.5) * rows["exposure"].to_numpy())
    assert "separation" in codes(binomial(f"y ~ {terms}", split(table, 3)))
    fit = binomial(f"y ~ {terms}", split(table, 3), penalty=1e-4, l1_ratio=l1_ratio)
    assert (fit.rounds, codes(fit)) == (2, []) and violation(fit, table) < 0.05


def test_aliased_columns_share_a_ridge_and_the_first_takes_the_lasso(rows):
    x1 = rows["x1"].to_numpy()
    table = with_columns(rows, twin=-3 * x1, same=np.full(len(rows), 7.0), none=0 * x1)
    formula = "y ~ x1 + twin + x2 + same + none"
    ridge, lasso = (binomial(formula, split(table, 3), penalty=0.01, l1_ratio=x) for x in (0, 1))
    assert ridge.coefficients["x1"] == pytest.approx(-3 * ridge.coefficients["twin"])
    assert [lasso.coefficients[x] for x in ("twin", "same", "none")] == [0, 0, 0]
    assert (codes(ridge), lasso.effective_df) == ([], 3)
    assert "twin" in message(lasso, "not-unique")
    assert max(violation(ridge, table), violation(lasso, table)) < 0.01


@pytest.mark.sweep
@pytest.mark.parametrize(("count", "options"), [(80, {}), (6_000, {"pilot_size": 100})])
@pytest.mark.parametrize("l1_ratio", [1, 0])
def test_there_may_be_more_coefficients_than_rows_or_pilot_rows(count, options, l1_ratio):
    rng = np.random.default_rng(2)
    x = rng.standard_normal((200, count))
    columns = {f"x{j}": each for j, each in enumerate(x)}
    table = pa.table({"y": 1 * (rng.random(count) < expit(2 * x[0] - x[1])), **columns})
    formula = f"y ~ {' + '.join(columns)}"
    given = {"data": split(table, 2), "l1_ratio": l1_ratio, **options}
    two, exact = (binomial(formula, **given, penalty=0.03, max_rounds=x) for x in (2, 25))
    assert exact.exact and violation(exact, table) < 1e-4
    assert violation(two, table) < 0.2 or "inexact" in codes(two)
    path = binomial(formula, **given, penalty="bic").path
    assert path[-1].penalty / path[0].penalty == pytest.approx(1e-2 if count < 200 else 1e-4)


@pytest.mark.parametrize("terms", ["x2 + id", "0 + id + x2", "id + x2 * year"])
def test_a_large_factor_is_penalised_like_any_other(terms):
    table, rng = simulate(20_000), np.random.default_rng(3)
    ids = np.char.add("f", rng.integers(100, 300, len(table)).astype(str))
    table = with_columns(table, id=ids, year=rng.integers(1990, 2020, len(table)))
    fit = binomial(f"y ~ {terms}", split(table, 2), penalty=0.004, l1_ratio=0.8, max_rounds=9)
    assert fit.exact and violation(fit, table) < 1e-4
    assert 20 < sum(value == 0 for value in fit.coefficients.values()) < 195


def test_a_vast_mean_costs_no_digits(rows):
    moved = with_columns(rows, x1=rows["x1"].to_numpy() + 1e9)
    near, far = (binomial("y ~ x1 + x2 + n0", split(x, 3), penalty=0.01) for x in (rows, moved))
    np.testing.assert_allclose(field(far, "estimate")[1:], field(near, "estimate")[1:], atol=1e-5)
    np.testing.assert_allclose(far.predict(moved[:9]), near.predict(rows[:9]), atol=1e-5)


def test_a_maximum_on_the_links_bound_is_reached_or_given_up_with_a_warning(monkeypatch):
    rng = np.random.default_rng(4)
    x = rng.standard_normal((300, 2))
    y = rng.poisson(np.exp(x[:, 0] - 1))
    table = pa.table({"y": y, "a": x[:, 0], "b": x[:, 1]})
    fit = pilotglm.fit("y ~ a + b", family="poisson", link="identity", data=table, penalty=0.05)
    columns = np.column_stack([np.ones(300), x])

    def objective(beta):
        mu = np.maximum(columns @ beta, 1e-300)
        return np.mean(mu - y * np.log(mu)) + 0.05 * x.std(axis=0) @ np.abs(beta[1:])

    within = optimize.LinearConstraint(columns, 0)
    best = optimize.minimize(objective, [1, 0.1, 0], method="SLSQP", constraints=within, tol=1e-13)
    assert codes(fit) == ["boundary"] and objective(field(fit, "estimate")) < best.fun + 1e-7
    assert 0 < (columns @ field(fit, "estimate")).min() < 1e-5
    monkeypatch.setattr(within_bounds, "_ALL_TURNS", 1)
    fit = pilotglm.fit("y ~ a + b", family="poisson", link="identity", data=table, penalty=0.05)
    assert "not-converged" in codes(fit)


def test_a_poor_pilot_is_warned_of_and_more_rounds_mend_it(rows):
    given = {"data": split(rows, 3), "sampling": "simple", "pilot_size": 60, "penalty": 1e-3}
    ratios = []
    for seed in range(8):
        two = binomial("y ~ x1 + x2 + group", **given, seed=seed)
        exact = binomial("y ~ x1 + x2 + group", **given, seed=seed, max_rounds=25)
        assert exact.exact and violation(exact, rows) < 1e-4
        assert violation(two, rows) < 0.2 or "inexact" in codes(two)
        ratios.append((two.mle_distance or np.inf) / violation(two, rows))
    assert 0.5 < np.median(ratios) < 20


@settings(max_examples=150)
@given(st.integers(0, 2**32), st.integers(1, 40), st.integers(1, 40), st.sampled_from([0, 0.3]))
def test_the_quadratic_is_minimised_however_collinear(seed, count, size, ridge):
    rng = np.random.default_rng(seed)
    x = (rng.standard_normal((count, size)) + 3 * rng.standard_normal((count, 1))) * 10.0 ** (
        rng.uniform(-4, 4, size)
    )
    x[:, -1] = x[:, 0]
    y, sizes = rng.standard_normal(count), np.linalg.norm(x, axis=0)
    penalty = Penalty(sizes * 10 ** rng.uniform(-3, 0), ridge * sizes**2)
    start = rng.standard_normal(size) * rng.integers(2, size=size) / sizes
    found = minimise_quadratic(x.T @ x, x.T @ (y - x @ start), start, penalty)
    slopes = (x.T @ (y - x @ found) - penalty.ridges * found) / penalty.kinks
    assert np.abs(slopes).max() < 1 + 1e-5
    np.testing.assert_allclose(slopes[found != 0], np.sign(found[found != 0]), atol=1e-5)


def test_nothing_claims_a_standard_error(rows, tmp_path):
    fit = binomial("y ~ x1 + n0", split(rows, 3), penalty=0.02)
    stored = fit.to_dict()
    assert (stored["format"], stored["covariance"], stored["tests"]) == (4, None, [])
    assert {x[k] for x in stored["coefficients"] for k in ("std_error", "p_value", "ci_low")} == {
        None
    }
    assert np.isnan(fit.covariance()).all() and np.isnan(fit.confidence_intervals()["x1"]).all()
    assert "no standard errors" in str(fit) and "Pr(" not in str(fit)
    assert "no standard errors" in fit._repr_html_()
    assert "Odds ratio" in fit.summary(exponentiate=True)
    with pytest.raises(pilotglm.UsageError, match="no intervals"):
        fit.predict_intervals(rows)
    eta = fit.coefficients["Intercept"] + fit.coefficients["x1"] * rows["x1"].to_numpy()
    np.testing.assert_allclose(fit.predict(rows), expit(eta))
    (tmp_path / "m.json").write_text(json.dumps(stored | {"spreads": [1]}))
    with pytest.raises(pilotglm.DataError, match="damaged"):
        pilotglm.load(tmp_path / "m.json")


def test_a_penalty_of_zero_is_the_plain_fit(rows):
    plain, zero = (binomial("y ~ x1", rows, **x) for x in ({}, {"penalty": 0, "l1_ratio": 0.5}))
    assert (zero.std_errors, zero.penalty) == (plain.std_errors, None)


def test_the_command_prints_the_path_and_the_report_draws_it(shards, tmp_path):
    given = ["y ~ x1 + x2 + group", "--family", "binomial", "--data", *shards]
    text = run("fit", *given, "--penalty", "bic", "--save", tmp_path / "m.json").stdout
    assert "the best by BIC" in text and "(chosen)" in text
    assert max(map(len, text.splitlines())) <= 80
    run("report", tmp_path / "m.json", "--out", tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert page.count("<svg") == 5 and "<title>x1</title>" in page and "95% interval" not in page


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"penalty": -1}, "0 or more"),
        ({"penalty": "gcv"}, "aic, bic, cv"),
        ({"penalty": float("nan")}, "0 or more"),
        ({"penalty": [0.1, 0.2]}, "one number"),
        ({"penalty": True}, "one number"),
        ({"penalty": 1, "l1_ratio": 1.5}, "from 0 to 1"),
        ({"l1_ratio": 0.5}, "goes with --penalty"),
        ({"penalty": 1, "select": "aic"}, "--penalty cannot go with --select"),
        ({"penalty": 1, "anova": True}, "--anova cannot go"),
        ({"penalty": 1, "tests": "x1"}, "--test cannot go"),
        ({"penalty": 1, "cluster": "group"}, "--cluster cannot go"),
        ({"penalty": 1, "cov": "robust"}, "--cov robust cannot go"),
        ({"penalty": 1, "method": "one-step"}, "--method one-step"),
        ({"penalty": "aic", "sampling": "none"}, "--penalty cannot go with --sampling none"),
        ({"select": "aic", "sampling": "none"}, "--select cannot go with --sampling none"),
        ({"select": "aic", "data": None, "exchange": "x", "sites": "a"}, "--exchange"),
        ({"select": "cp"}, "aic, bic"),
    ],
)
def test_what_cannot_go_together_is_refused_by_name(rows, options, words):
    with pytest.raises(pilotglm.UsageError, match=words):
        pilotglm.fit("y ~ x1", **{"family": "binomial", "data": rows, **options})


def test_with_few_rows_a_path_is_not_judged_by_a_dispersion_fitted_to_noise():
    rng = np.random.default_rng(2)
    x = rng.standard_normal((200, 100))
    rows = pa.table(
        {"y": rng.poisson(np.exp(1 + 0.5 * x[0])), **{f"x{j}": x[j] for j in range(200)}}
    )
    fit = pilotglm.fit("y ~ .", family="quasipoisson", data=rows, penalty="aic")
    first, later = fit.path[0], fit.path[30]
    gain = first.criterion - later.criterion - 2 * (first.df - later.df)
    by_bic = pilotglm.fit("y ~ .", family="quasipoisson", data=rows, penalty="bic").dispersion
    assert (first.deviance - later.deviance) / gain == pytest.approx(by_bic, rel=1e-4)
    assert by_bic > 1  # the truth; a lasso's shrinkage errs on the side of more


def test_a_coefficient_that_the_bound_holds_at_zero_is_not_counted():
    rng = np.random.default_rng(0)
    u = rng.random(1500) * (rng.random(1500) < 0.7)
    noise = {"x": rng.standard_normal(1500), "h": rng.choice(list("pqr"), 1500)}
    table = pa.table({"y": rng.poisson(3 * u), "u": u, **noise})
    fit = pilotglm.fit("y ~ .", family="poisson", link="identity", penalty="bic", data=table)
    assert [name for name, value in fit.coefficients.items() if value] == ["Intercept", "u"]
    assert {each.df for each in fit.path} == {1, 2}
