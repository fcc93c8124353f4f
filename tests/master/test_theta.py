"""The estimated theta. Its agreement with `glm.nb` is in test_against_r.py."""

import mpmath
import numpy as np
import pyarrow as pa
import pytest
from scipy import optimize, stats

import pilotglm
from benchmarks.honesty.analyses import hard_analysis
from benchmarks.honesty.trials import fitted, on_all_rows, trial
from pilotglm import UsageError
from pilotglm_common.model.distributions import negative_binomial_constants
from tests.data import codes, distance, field, message, simulate, split, with_columns


def counts(data, formula="count ~ x1 + x2 + offset(log(exposure))", **options):
    return pilotglm.fit(formula, **{"family": "negative-binomial", "data": data, **options})


@pytest.mark.parametrize("theta", [1e-6, 0.7, 29.5, 1e4, 1e12, 1e30])
def test_the_constant_keeps_its_digits_for_any_theta(theta):
    y = np.array([0.25, 1, 3, 31, 1e7])
    with mpmath.workdps(80):
        t, gamma = mpmath.mpf(theta), mpmath.loggamma
        wanted = [
            float(
                gamma(k + t)
                - gamma(t)
                - gamma(k + 1)
                + k * mpmath.log(k / (k + t))
                + t * mpmath.log(t / (k + t))
            )
            for k in map(mpmath.mpf, y)
        ]
    np.testing.assert_allclose(negative_binomial_constants(y, theta), wanted, rtol=0, atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("analysis", ["overdispersed", "large counts", "Poisson counts"])
def test_two_rounds_find_it_and_a_few_more_make_it_exact(analysis):
    problem = hard_analysis("one odd shard", analysis, count=100_000)
    truth = on_all_rows(problem)
    found, exact = (trial(problem, truth, max_rounds=most) for most in (2, 25))
    assert (found.rounds, found.warned, found.worst < 0.5) == (2, False, True)
    assert (exact.exact, exact.rounds <= 5, exact.worst < 1e-2) == (True, True, True)


def test_a_poor_pilot_is_warned_of_when_theta_is_off():
    problem = hard_analysis("heavy-tailed responses", "overdispersed", count=50_000)
    truth = on_all_rows(problem)
    found = [trial(problem, truth, sampling="simple", pilot_size=300, seed=k) for k in range(6)]
    assert max(each.worst for each in found) > 1
    assert not any(each.silent_misses for each in found)


def test_the_fit_is_that_of_a_given_theta_but_counts_it():
    problem = hard_analysis("none", "overdispersed", count=20_000)
    free = fitted(problem, max_rounds=9)
    problem.options["theta"] = free.theta
    given = fitted(problem, max_rounds=9)
    assert distance(free, given) < 1e-4
    assert (free.aic - given.aic, given.theta_std_error) == (pytest.approx(2, abs=1e-4), None)
    assert f"Theta:             {free.theta:.4f} (standard error" in str(free)


def test_counts_with_no_overdispersion_get_the_poisson_fit(tmp_path):
    data = simulate()
    data = split(with_columns(data, count=np.minimum(data["count"], 2)), 3)
    fit, poisson = counts(data), counts(data, family="poisson")
    assert "this is the Poisson fit" in message(fit, "no-overdispersion")
    assert (fit.family, fit.theta, fit.theta_std_error, fit.rounds) == ("poisson", None, None, 2)
    assert (fit.aic, distance(fit, poisson) < 0.01) == (pytest.approx(poisson.aic, abs=0.05), True)
    assert counts(data, max_rounds=9).exact
    fit.save(tmp_path / "fit.json")
    assert pilotglm.load(tmp_path / "fit.json").to_dict() == fit.to_dict()


def test_poisson_counts_are_told_so_on_whichever_side_chance_puts_them():
    fits = [
        counts(simulate(5_000, seed), "count ~ x1 + x2 + group + offset(log(exposure))")
        for seed in range(8)
    ]
    assert {each.theta is None for each in fits} == {True, False}
    assert all("no-overdispersion" in codes(each) for each in fits)


@pytest.mark.parametrize("method", ["one-step", "pilot", "global", "one-shot", "csl"])
def test_the_other_methods_refuse_by_name(method):
    with pytest.raises(UsageError, match=f"Estimating theta cannot go with --method {method}"):
        counts(simulate(100), method=method)
    with pytest.raises(UsageError, match=f"--cluster cannot go with --method {method}"):
        counts(simulate(100), method=method, theta=2, cluster="group")


def likeliest_theta(fit, rows):
    """By SciPy's own likelihood, at the fit's means."""
    y, mu = rows["y"].to_numpy(), fit.predict(rows)

    def loss(log_theta):
        return -stats.nbinom.logpmf(y, np.exp(log_theta), 1 / (1 + mu / np.exp(log_theta))).sum()

    found = optimize.minimize_scalar(loss, bounds=(-3, 6), options={"xatol": 1e-9})
    return np.exp(found.x), -found.fun


@pytest.mark.slow
@pytest.mark.parametrize(
    ("analysis", "options"),
    [
        ("overdispersed", {"penalty": 0.02}),
        ("overdispersed", {"penalty": "bic"}),
        ("large counts", {"penalty": 0.5, "l1_ratio": 0.5}),
        pytest.param("large counts", {"penalty": "aic"}, marks=pytest.mark.slow),
    ],
)
def test_under_a_penalty_it_is_the_likeliest_at_the_penalised_coefficients(analysis, options):
    problem = hard_analysis("none", analysis, count=50_000)
    problem.options.update(options, tests=[])
    two, exact = fitted(problem), fitted(problem, max_rounds=25)
    assert (two.rounds, set(codes(two)) <= {"path-end"}, exact.exact) == (2, True, True)
    theta, log_likelihood = likeliest_theta(exact, pa.concat_tables(problem.shards))
    assert (exact.theta, exact.theta_std_error) == (pytest.approx(theta, rel=1e-5), None)
    assert exact.log_likelihood == pytest.approx(log_likelihood, abs=1e-4)
    assert two.theta == pytest.approx(theta, rel=1e-3)

    problem.options["theta"] = exact.theta
    given = fitted(problem, max_rounds=25)
    assert exact.penalty == pytest.approx(given.penalty, rel=1e-5)
    assert exact.coefficients == pytest.approx(given.coefficients, abs=1e-6)
    assert two.coefficients == pytest.approx(given.coefficients, abs=2e-4)
    assert exact.aic - given.aic == pytest.approx(2, abs=1e-2)


def test_a_penalised_fit_of_counts_with_no_overdispersion_is_the_poisson_one(tmp_path):
    data = simulate(20_000)
    data = split(with_columns(data, count=np.minimum(data["count"], 2)), 3)
    fit, poisson = counts(data, penalty=0.01), counts(data, family="poisson", penalty=0.01)
    assert (fit.family, fit.theta, codes(fit)) == ("poisson", None, ["no-overdispersion"])
    assert fit.coefficients == pytest.approx(poisson.coefficients, abs=1e-4)
    fit.save(tmp_path / "fit.json")
    assert pilotglm.load(tmp_path / "fit.json").to_dict() == fit.to_dict()


def test_more_rounds_recover_from_a_pilot_that_would_send_it_to_zero():
    problem = hard_analysis("steep", "overdispersed", count=60_000)
    found = trial(problem, on_all_rows(problem), sampling="simple", pilot_size=400, max_rounds=25)
    assert found.exact and found.worst < 0.01


@pytest.mark.parametrize(("penalty", "nonzero"), [(0.9, 4), (1.1, 1)])
def test_of_a_penaltys_two_solutions_the_better_is_found(penalty, nonzero):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3, 500))
    y = rng.poisson(np.exp(4 + 0.6 * x.sum(axis=0)) * rng.gamma(50, 0.02, 500))
    rows = pa.table({"y": y, "a": x[0], "b": x[1], "c": x[2]})

    def objective(fit):
        sizes = np.abs(field(fit, "estimate")) @ fit.to_dict()["spreads"]
        return penalty * sizes - fit.log_likelihood / fit.rows

    given = [counts(rows, "y ~ .", penalty=penalty, theta=x) for x in np.geomspace(0.3, 100, 13)]
    fit = counts(rows, "y ~ .", penalty=penalty)
    assert objective(fit) < min(map(objective, given))
    assert np.count_nonzero(field(fit, "estimate")) == nonzero


@pytest.mark.slow
def test_a_path_settles_where_two_fits_are_each_best_at_the_others_theta():
    rng = np.random.default_rng(23)
    x = rng.normal(size=(30, 100))
    y = rng.poisson(np.exp(2 + 0.4 * x[:5].sum(axis=0)) * rng.gamma(10, 0.1, 100))
    rows = pa.table({"y": y, **{f"x{j}": each for j, each in enumerate(x)}})
    fit = counts(rows, "y ~ .", penalty="bic")
    assert fit.exact and fit.theta == pytest.approx(likeliest_theta(fit, rows)[0], rel=1e-5)
    assert counts(rows, "y ~ .", penalty="bic", theta=fit.theta).penalty < fit.penalty
