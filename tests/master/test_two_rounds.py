"""The second sample and the calibrated start on hard tables, and what a fit says of its errors."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

import pilotglm
from benchmarks.honesty.tables import MODELS, TROUBLES, hard_problem
from benchmarks.honesty.trials import fitted, on_all_rows, trial
from pilotglm.estimation.samples.sample import SampleRows
from pilotglm.estimation.solvers import pilot
from pilotglm.transports import local
from pilotglm_worker.answers.sums import Summer
from pilotglm_worker.worker import Worker
from tests.data import binomial, codes, distance, field, message, simulate, split, with_columns

UNBOUNDED = [
    "logit",
    "quasipoisson",
    "gamma, log",
    "probit",
    "tweedie",
    "negative-binomial",
    "gaussian",
    "cloglog",
    "poisson",
]


@pytest.fixture
def limit_rows(monkeypatch):
    """Gives local shards the limit that an operator gives a worker."""

    def limit(most):
        class Limited(Worker):
            def __init__(self, *given):
                super().__init__(*given, most)

        monkeypatch.setattr(local, "Worker", Limited)

    return limit


@pytest.mark.parametrize(("trouble", "model"), list(zip(TROUBLES, UNBOUNDED, strict=True)))
def test_a_hard_table_is_fitted_rightly_in_two_rounds_with_no_warning(trouble, model):
    problem = hard_problem(trouble, model, count=120_000)
    found = trial(problem, on_all_rows(problem))
    assert (found.rounds, found.warned) == (2, False)
    assert found.worst < 0.5


@pytest.mark.sweep
@pytest.mark.parametrize("model", MODELS)
def test_under_every_family_a_small_pilot_is_right_or_warns_and_more_rounds_are_exact(model):
    problem = hard_problem("heavy-tailed columns", model, count=30_000)
    truth = on_all_rows(problem)
    assert trial(problem, truth, pilot_size=400).silent_misses == []
    exact = trial(problem, truth, pilot_size=400, max_rounds=25)
    assert (exact.exact, exact.warned, exact.rounds <= 7) == (True, False, True)
    assert exact.worst < 1e-3


def test_rows_that_the_pilot_lacks_do_not_throw_the_calibrated_start():
    problem = hard_problem("a dozen hidden rows", "logit")
    truth = on_all_rows(problem)
    assert max(trial(problem, truth, seed=seed).worst for seed in range(3)) < 0.5


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ x1 + x2 + group", "binomial"),
        ("said ~ 0 + x1 + x2", "binomial"),
        ("count ~ x1 + x2 + offset(log(exposure))", "poisson"),
    ],
)
def test_calibration_starts_far_nearer_than_the_pilot_does(formula, family):
    table = simulate(200_000)
    shards = split(with_columns(table, said=np.where(table["y"], "yes", "no")), 3)
    exact, squares = pilotglm.fit(formula, family=family, data=shards, max_rounds=9), {}
    for method in ("corrected", "one-step"):
        fits = [
            pilotglm.fit(formula, family=family, data=shards, method=method, seed=s)
            for s in range(4)
        ]
        gaps = [field(fit, "pilot") - field(exact, "estimate") for fit in fits]
        squares[method] = np.mean(np.square(gaps / field(exact, "std_error")))
    assert squares["corrected"] < squares["one-step"] / 5


@pytest.mark.parametrize("options", [{"sampling": "simple"}, {"method": "one-step"}], ids=str)
def test_the_papers_sampling_and_estimator_draw_no_second_sample(table, options):
    assert binomial("y ~ x1", table, **options).to_dict()["accuracy"]["second_sample_rows"] == 0
    assert 15_000 < binomial("y ~ x1", table).to_dict()["accuracy"]["second_sample_rows"] < 25_000


@pytest.mark.slow
@pytest.mark.parametrize("cov", ["model", "robust"])
def test_the_reported_errors_are_about_the_true_ones(table, cov):
    options = {"family": "quasipoisson", "data": table, "tests": "x2", "cov": cov}
    exact, true, said = pilotglm.fit("count ~ x1 + x2", max_rounds=9, **options), [], []
    for seed in range(40):
        fit = pilotglm.fit("count ~ x1 + x2", pilot_size=300, seed=seed, **options)
        own = fit.to_dict()["accuracy"]
        said.append([fit.mle_distance, own["std_errors"], own["dispersion"], own["tests"][1]])
        errors = np.abs(field(fit, "std_error") / field(exact, "std_error") - 1).max()
        tests = fit.tests[1].statistic - exact.tests[1].statistic
        true.append([distance(fit, exact), errors, fit.dispersion / exact.dispersion - 1, tests])
    ratios = np.sqrt(np.mean(np.square(np.divide(true, said)), axis=0))
    assert ((ratios > 0.4) & (ratios < 2)).all()


def test_each_kind_of_error_has_its_warning():
    fit = fitted(hard_problem("34 columns", "gamma, log", count=40_000), pilot_size=300)
    assert "standard errors from the exact MLE" in message(fit, "inexact")
    assert "dispersion may be" in message(fit, "rough-errors")
    assert "'a' by" in message(fit, "test-inexact")
    assert not fit.exact


def test_a_limit_on_rows_bounds_both_samples_and_exact_mode_still_arrives(table, limit_rows):
    exact = binomial("y ~ x1 + x2", table, max_rounds=9)
    limit_rows(200)
    fit = binomial("y ~ x1 + x2", split(table, 2), max_rounds=9)
    assert (fit.pilot_rows, fit.to_dict()["accuracy"]["second_sample_rows"]) == (400, 400)
    assert (fit.exact, set(codes(fit))) == (True, {"pilot-limited"})
    assert distance(fit, exact) < 1e-4


def test_separation_that_only_the_second_sample_sees_is_named(table):
    few = np.isin(np.arange(len(table)), [11, 25_000, 48_000])
    data = with_columns(table, twin=np.array(table["x2"]) + few, y=np.maximum(table["y"], few))
    fit = binomial("y ~ x2 + twin", data, pilot_size=500)
    assert codes(fit) == ["separation"]
    assert "x2, twin" in message(fit, "separation")


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("is_separated", [False, True])
def test_the_pilots_fit_ends_early_only_near_a_finite_maximum(
    table, family, is_separated, monkeypatch
):
    x1, y = table["x1"].to_numpy(), table["y"].to_numpy()
    shards = split(with_columns(table, dose=(x1 > 1) * (1 - is_separated * y) * x1), 2)
    early = pilotglm.fit("y ~ x1 + dose + group", data=shards, family=family)
    monkeypatch.setattr(pilot, "_NEAR_MOVE", 0)
    late = pilotglm.fit("y ~ x1 + dose + group", data=shards, family=family)
    moves = np.abs(field(early, "pilot") - field(late, "pilot"))
    assert moves.any() != is_separated
    assert not (moves > 0.1 * field(late, "std_error")).any()


def test_a_plane_that_splits_only_the_pilot_is_no_separation():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((2, 200_000))
    data = pa.table({"a": x[0], "b": x[1], "y": rng.logistic(size=200_000) < 600 * x.sum(axis=0)})
    fit = binomial("y ~ a + b", data, pilot_size=300)
    assert field(fit, "pilot")[1] > 1_500
    assert "separation" not in codes(fit)


def test_advice_names_the_operators_limit_where_that_is_the_cause(limit_rows):
    limit_rows(60)
    fit = fitted(hard_problem("heavy-tailed responses", "gamma, log", count=40_000))
    assert "raise --max-pilot-rows" in message(fit, "rough-errors")
    with pytest.raises(pilotglm.DataError, match=r"than a worker may send.*--max-rounds"):
        fitted(hard_problem("none", "gamma", count=100_000))


@pytest.mark.parametrize("family", ["binomial", "gamma", "gaussian"])
def test_a_null_near_the_estimate_needs_no_point_of_its_own(family, monkeypatch):
    rng = np.random.default_rng(3)
    x, slopes = rng.normal(size=(6, 400_000)), [0, 0, 0.004, 0.02, 0.1, 1.2]
    y = rng.logistic(slopes @ x) > 0 if family == "binomial" else rng.gamma(2, np.exp(slopes @ x))
    data = pa.table({"y": y, **{f"x{j}": column for j, column in enumerate(x)}})
    options = {"family": family, "data": data, "anova": True, "tests": "x4 = 0.1, x0"}
    options["link"] = "log" if family == "gamma" else None
    exact, points, compute = pilotglm.fit("y ~ .", max_rounds=9, **options), [], Summer.__init__
    monkeypatch.setattr(
        Summer, "__init__", lambda *x: (points.append(len(x[1].points)), compute(*x))[1]
    )
    fit = pilotglm.fit("y ~ .", **options)
    assert points == [2 if family == "gaussian" else 3] and not fit.warnings
    errors = fit.to_dict()["accuracy"]["tests"]
    for ours, theirs, error in zip(fit.tests, exact.tests, errors, strict=True):
        assert (ours.hypothesis, ours.df) == (theirs.hypothesis, theirs.df)
        gap = abs(ours.statistic - theirs.statistic)
        assert gap < 4 * error + 1e-4 and gap < 0.01 + 0.002 * theirs.statistic


def test_many_tests_of_a_perfect_fit_divide_by_no_dispersion(monkeypatch):
    def without_residuals(*arguments, sums=SampleRows.sums):
        return replace(sums(*arguments), pearson=0.0)

    x = np.random.default_rng(0).normal(size=(4, 40_000))
    data = pa.table({"y": x[0], **{f"x{j}": column for j, column in enumerate(x)}})
    monkeypatch.setattr(SampleRows, "sums", without_residuals)  # rounding seldom leaves just 0
    fit = pilotglm.fit("y ~ .", family="gaussian", data=data, anova=True)
    assert fit.coefficients["x0"] == pytest.approx(1) and len(fit.tests) == 5
