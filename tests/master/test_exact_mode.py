"""More rounds end at the MLE, in few of them, and say so: far out, on a bound, and in rounding."""

import json

import numpy as np
import pyarrow as pa
import pytest
from scipy import optimize
from scipy.special import xlogy

import pilotglm
from tests.data import codes, distance, field, message, split

ROWS = 60_000
RNG = np.random.default_rng(0)
X, Z = RNG.random(ROWS) * (RNG.random(ROWS) > 0.1), RNG.standard_normal(ROWS)
SAMPLINGS = pytest.mark.parametrize("sampling", ["guarded", "simple"])


def fitted(y, terms="x", columns=(), **options):
    shards = split(pa.table({"y": y, "x": X, "z": Z, **dict(columns)}), 3)
    return pilotglm.fit(f"y ~ {terms}", data=shards, **{"max_rounds": 25, **options})


def assert_arrived(fit, warnings=(), rounds=5):
    assert (fit.exact, codes(fit), fit.rounds <= rounds) == (True, list(warnings), True)
    assert "this is the exact MLE" in fit.summary()


@SAMPLINGS
@pytest.mark.parametrize("far", [150, 900])
def test_a_row_far_out_under_the_log_link(far, sampling, tmp_path):
    y, z = np.random.default_rng(1).gamma(2, np.exp(Z)), Z.copy()
    z[7] = far
    fit = fitted(y, "z", {"z": z}, family="gamma", link="log", sampling=sampling)
    assert_arrived(fit)
    x = np.column_stack([np.ones(ROWS), z])
    eta = x @ field(fit, "estimate")
    assert eta[7] > 0.9 * far
    assert np.abs(x.T @ (y * np.exp(-eta) - 1)).max() < 1e-2
    assert fit.deviance == pytest.approx(2 * np.sum(y * np.exp(-eta) - 1 - np.log(y) + eta))
    fit.save(tmp_path / "m.json")
    mean = pilotglm.load(tmp_path / "m.json").predict({"z": [150]})
    assert np.log(mean) == pytest.approx(field(fit, "estimate") @ [1, 150])
    assert fit.to_dict()["format"] == 2  # a reader of format 1 would stop at exp(100)


def test_a_model_saved_when_the_log_link_stopped_at_100_keeps_to_that(tmp_path):
    stored = fitted(np.random.default_rng(1).poisson(np.exp(Z)), "z", family="poisson").to_dict()
    assert stored["format"] == 1
    del stored["design"]["log_range"], stored["accuracy"]
    (tmp_path / "m.json").write_text(json.dumps(stored))
    pilotglm.load(tmp_path / "m.json").save(tmp_path / "again.json")
    again = pilotglm.load(tmp_path / "again.json")
    assert (again.predict({"z": [150]}), again.exact) == (pytest.approx(np.exp(100)), False)


@pytest.mark.parametrize("units", [1e-60, 1e60])
def test_the_responses_units_move_only_the_intercept(units):
    y = np.random.default_rng(1).gamma(2, np.exp(Z))
    plain, scaled = (fitted(each, "z", family="gamma", link="log") for each in (y, y * units))
    assert_arrived(scaled)
    np.testing.assert_allclose(
        field(scaled, "estimate") - [np.log(units), 0], field(plain, "estimate"), 1e-7
    )


@SAMPLINGS
def test_counts_that_are_zero_where_x_is_put_the_intercept_on_the_bound(sampling):
    y = np.random.default_rng(2).poisson(3 * X)
    fit = fitted(y, family="poisson", link="identity", sampling=sampling)
    assert_arrived(fit, ["boundary"])
    assert "The bound determines Intercept" in message(fit, "boundary")
    slope = y.sum() / X.sum()
    np.testing.assert_allclose(field(fit, "estimate"), [0, slope], atol=1e-8)
    np.testing.assert_allclose(field(fit, "std_error"), [np.nan, np.sqrt(slope / X.sum())], 1e-5)
    assert fit.predict({"x": [0]}) == pytest.approx(0, abs=1e-8)
    assert codes(fitted(y, family="poisson", link="identity", max_rounds=2)) == ["boundary"]


BOUNDED = {
    "poisson, identity": (lambda eta: eta, lambda rng: rng.poisson(np.exp(2 * X + Z / 2 - 2))),
    "poisson, sqrt": (np.square, lambda rng: rng.poisson(np.exp(2 * X + 1.5 * Z - 2))),
    "binomial, log": (np.exp, lambda rng: rng.logistic(size=ROWS) < X + Z),
    "binomial, identity": (lambda eta: eta, lambda rng: rng.logistic(size=ROWS) < X + Z),
}


@pytest.mark.parametrize("name", BOUNDED)
def test_a_maximum_held_by_a_few_rows_meets_the_conditions_for_one(name):
    (family, link), (mean, draw) = name.split(", "), BOUNDED[name]
    y, x = 1.0 * draw(np.random.default_rng(3)), np.column_stack([np.ones(ROWS), X, Z])
    fit = fitted(y, "x + z", family=family, link=link, pilot_size=1_000, anova=True)
    assert_arrived(fit, ["boundary"], rounds=6)
    eta = x @ field(fit, "estimate")
    mu = mean(eta)
    slack = {"log": -eta, "identity": eta, "sqrt": eta}[link]
    inward = np.full(ROWS, -1.0 if link == "log" else 1.0)
    if name == "binomial, identity":
        slack, inward = np.minimum(eta, 1 - eta), np.sign(0.5 - eta)
    assert 0 < slack.min() < 1e-8
    # Karush, Kuhn and Tucker: the score is the push of the rows on the bound, and nothing else.
    slope = {"log": mu, "identity": 1, "sqrt": 2 * eta}[link]
    score = x.T @ (slope * (y / mu - ((1 - y) / (1 - mu) if family == "binomial" else 1)))
    assert optimize.nnls((x * inward[:, None])[slack < 1e-8].T, -score)[1] < 0.01
    rest = xlogy(1 - y, 1 - mu) if family == "binomial" else y - mu - xlogy(y, y)
    assert fit.deviance == pytest.approx(-2 * np.sum(xlogy(y, mu) + rest))


def test_the_inverse_link_finishes_in_two_rounds_though_the_start_gives_rows_no_mean():
    rng = np.random.default_rng(4)
    y = rng.gamma(5, 200 * np.exp(0.5 * Z + X))
    options = {"family": "gamma", "pilot_size": 3_000}
    fit, exact = (fitted(y, "x + z", max_rounds=most, **options) for most in (2, 25))
    assert (np.column_stack([np.ones(ROWS), X, Z]) @ field(fit, "pilot")).min() < 0
    assert (fit.rounds, fit.warnings) == (2, ())
    assert distance(fit, exact) < 0.05
    assert_arrived(exact, rounds=4)


@SAMPLINGS
def test_rounding_in_the_sums_keeps_no_fit_from_being_exact(sampling):
    counts = np.random.default_rng(5).poisson(1e12 * np.exp(X))
    fit = fitted(counts, "x + z", family="poisson", tests="z", sampling=sampling)
    assert_arrived(fit)
    assert fit.tests[1].statistic == pytest.approx(field(fit, "statistic")[2] ** 2, abs=1e-3)
    for noise, family in ((1e-11, "gamma"), (0, "gaussian")):
        fit = fitted(np.exp(X + noise * Z), family=family, link="log", sampling=sampling)
        assert_arrived(fit)
        np.testing.assert_allclose(field(fit, "estimate"), [0, 1], atol=1e-12)


def test_a_fit_that_is_only_close_does_not_call_itself_exact():
    y = np.random.default_rng(6).poisson(np.exp(Z))
    fit = fitted(y, "z", family="quasipoisson", max_rounds=2, pilot_size=500)
    assert (fit.exact, fit.warnings, "exact" in fit.summary()) == (False, (), False)


@pytest.mark.parametrize("tests", [(), "x = -1"])
def test_a_null_that_gives_no_row_a_mean_does_not_crowd_the_second_sample(tests):
    y, columns = np.random.default_rng(7).gamma(3, 1 + X), {"x": 1 + X}
    options = {"family": "gamma", "link": "identity", "tests": tests}
    fit, exact = (fitted(y, "0 + x", columns, max_rounds=most, **options) for most in (2, 25))
    assert_arrived(exact)
    assert (fit.warnings, {test.statistic for test in fit.tests}) == ((), {None})
    assert fit.to_dict()["accuracy"]["second_sample_rows"] < 26_000  # 25,000 are planned


@pytest.mark.parametrize("options", [{"pilot_fraction": 1}, {}, {"max_rounds": 2}], ids=str)
def test_a_response_so_tiny_that_it_swamps_the_deviance_does_not_end_the_search(options):
    y = np.random.default_rng(8).wald(np.exp(Z / 3), 2)
    y[5] = 1e-19
    fit = fitted(y, "z + x", family="inverse-gaussian", link="log", tests="x", **options)
    x = np.column_stack([np.ones(ROWS), Z, X])
    mu = np.exp(x @ field(fit, "estimate"))
    left = np.linalg.solve(x.T / mu @ x, x.T @ ((y - mu) / mu**2)) / field(fit, "std_error")
    assert np.abs(left).max() < (1e-4 if fit.exact else 0.02)
    assert fit.exact or options == {"max_rounds": 2}
    assert fit.dispersion == pytest.approx(np.sum((y - mu) ** 2 / mu**3) / (ROWS - 3), rel=2e-3)
    assert codes(fit) == ["test-inexact"]
    assert "rounding" in message(fit, "test-inexact")
