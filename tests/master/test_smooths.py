"""Smooth terms: mgcv's answers, what is shown and saved, and bad input."""

import numpy as np
import pyarrow as pa
import pytest

import pilotglm
from benchmarks.honesty import smooths
from benchmarks.honesty.trials import on_all_rows, trial
from tests.commands import run
from tests.data import codes, distance, message, split, with_columns
from tests.r_smooths import CASES, NEW, ROWS, assert_as_in_r

pytestmark = pytest.mark.filterwarnings("ignore::pilotglm.PilotGLMWarning")


def fit(formula, family="gaussian", data=ROWS, **options):
    return pilotglm.fit(formula, family=family, data=split(data, 2), **options)


@pytest.mark.sweep
@pytest.mark.parametrize("name", CASES)
def test_as_in_mgcv(name):
    case = CASES[name]
    found = fit(case["formula"], **case["options"], pilot_size=200, max_rounds=12)
    assert_as_in_r(found, name)
    assert found.exact
    for ours, theirs in zip(found.smooths, case["p_values"], strict=True):
        assert ours.p_value == pytest.approx(theirs, rel=0.15, abs=1e-6)


def test_the_intercept_and_the_aic_are_mgcvs():
    found, case = fit(CASES["cr"]["formula"]), CASES["cr"]
    assert found.coefficients["Intercept"] == pytest.approx(case["intercept"], rel=1e-5)
    assert found.deviance == pytest.approx(case["deviance"], rel=1e-6)
    assert found.aic == pytest.approx(2 * (case["df"] + 1 - found.log_likelihood), rel=1e-6)


def test_the_summary_has_a_line_for_each_smooth_and_none_for_its_basis():
    text = fit("y ~ g + s(x, by = g, k = 12) + te(z, v)").summary()
    assert all(name in text for name in ("s(x):g[a]", "s(x):g[c]", "te(z, v)", "g[T.b]"))
    assert "[1]" not in text and "Knots" not in text


def test_a_straight_line_has_one_degree_of_freedom():
    rows = with_columns(ROWS, line=2 * np.array(ROWS["x"]) + np.resize([1.0, -1.0], len(ROWS)))
    found, plain = (fit(f"line ~ {x}", data=rows.sort_by("x")) for x in ("s(x)", "x"))
    assert found.smooths[0].edf < 1.01
    assert found.predict(NEW) == pytest.approx(plain.predict(NEW), abs=1e-3)


def test_a_small_k_is_pointed_out_unless_no_larger_one_exists():
    assert "s(x) (2.9 of 3)" in message(fit("y ~ s(x, k = 4)"), "small-basis")
    assert not codes(fit("y ~ s(x, k = 20)"))
    assert not codes(fit("y ~ s(round(x / 3), k = 4)"))


def test_the_curve_does_not_depend_on_the_units():
    wanted = fit("count ~ s(x)", "poisson")
    for term in ("s(x * 1e-6)", "s(x * 1e3 + 1e9)", "s(-x)", "s(x - mean(x))"):
        found = fit(f"count ~ {term}", "poisson")
        assert found.smooths[0].edf == pytest.approx(wanted.smooths[0].edf, abs=1e-4), term
        assert found.predict(NEW) == pytest.approx(wanted.predict(NEW), rel=1e-4)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_frequencies_stand_for_repeated_rows(family):
    repeated = ROWS.take(np.repeat(np.arange(len(ROWS)), ROWS["w"]))
    found = fit("count ~ s(x)", family, frequencies="w")
    assert distance(found, fit("count ~ s(x)", family, repeated)) < 1e-4


def test_knots_among_very_many_values_are_their_quantiles():
    x = np.random.default_rng(0).lognormal(size=40_000)
    x[:15_000] = 1  # which counts once
    found = fit("y ~ s(x)", data=pa.table({"x": x, "y": np.sin(x) + np.resize([1, -1], len(x))}))
    knots = found.to_dict()["design"]["bases"]["s(x)"]["knots"]
    assert knots == pytest.approx(np.quantile(np.unique(x), np.linspace(0, 1, 10)), rel=0.01)


def test_robust_errors_are_the_sandwich_with_the_penaltys_bias():
    model, robust, clustered = (
        fit("count ~ s(x) + z", "poisson", **x) for x in ({}, {"cov": "robust"}, {"cluster": "id"})
    )
    bread, mu = model.covariance(), model.predict(ROWS)
    x = np.column_stack(
        [mu**0, ROWS["z"], model._record.design.bases["s(x)"].at(np.array(ROWS["x"])).T]
    )
    scores, bias = x * (ROWS["count"] - mu)[:, None], bread - bread @ (x.T * mu) @ x @ bread
    sums = np.array([scores[np.equal(ROWS["id"], k)].sum(axis=0) for k in range(1, 61)])
    for found, meat in ((robust, scores.T @ scores), (clustered, sums.T @ sums * 60 / 59)):
        assert found.covariance() == pytest.approx(bread @ meat @ bread + bias, rel=1e-4, abs=1e-8)


def test_other_terms_get_wald_tests():
    found = fit("y ~ s(x) + z + g", anova=True, tests="s(x)")
    curve, z, g = found.wald_tests
    assert z.statistic == pytest.approx((found.coefficients["z"] / found.std_errors["z"]) ** 2)
    assert (curve.df, g.df, g.hypothesis) == (np.ceil(found.smooths[0].edf), 2, "g")


@pytest.mark.slow
def test_the_test_of_an_idle_smooth_keeps_its_size():
    rng, p_values = np.random.default_rng(1), []
    for x, y in rng.normal(size=(60, 2, 200)):
        p_values += [fit("y ~ s(x)", data=pa.table({"x": x, "y": y})).smooths[0].p_value]
    assert np.mean(np.less(p_values, 0.05)) < 0.12 and 0.35 < np.mean(p_values) < 0.6


def test_cross_validation_charges_about_what_the_aic_does():
    found = fit("count ~ s(x) + s(month)", "poisson", cv=10)
    assert 1 < (found.cv.deviance - found.deviance) / found.effective_df < 4


def test_each_linear_predictor_has_a_smooth_of_its_own():
    names = [each.name for each in fit("g ~ s(x)", "multinomial").smooths]
    assert names == ["b:s(x)", "c:s(x)"]
    found = fit("over ~ s(x) | s(month)", "zero-inflated-negative-binomial", max_rounds=9)
    assert [each.name for each in found.smooths] == ["count_s(x)", "zero_s(month)"]


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ s(month, bs = 'cc') + te(x, z, by = w) + s(v, by = g, bs = 'mpi') + g", "gaussian"),
        ("Surv(time, status) ~ s(x)", "cox"),
        ("over ~ s(x) | te(z, v, month, k = 3)", "hurdle-negative-binomial"),
    ],
)
def test_it_is_saved_repeated_and_drawn(formula, family, tmp_path):
    (found := fit(formula, family)).save(path := tmp_path / "model.json")
    loaded = pilotglm.load(path)
    assert loaded.summary() == found.summary() and loaded.to_dict() == found.to_dict()
    assert loaded.predict(NEW) == pytest.approx(found.predict(NEW))
    assert distance(pilotglm.fit(like=path, data=ROWS), found) < 1e-3
    run("report", path, "--out", page := tmp_path / "report.html")
    assert all(f"{x.name}, edf {x.edf:.1f}" in page.read_text() for x in found.smooths)


def test_sql_scores_a_cyclic_curve_and_a_surface():
    duckdb = pytest.importorskip("duckdb")
    found = fit("y ~ s(month, bs = 'cc') + te(x, z, k = 3)")
    scored = duckdb.from_arrow(pa.table(NEW)).query("new", f"SELECT {found.to_sql()} FROM new")
    assert np.ravel(scored.fetchall()) == pytest.approx(found.predict(NEW))


@pytest.mark.slow
@pytest.mark.parametrize("case", smooths.CASES[::4], ids=" ".join)
def test_no_hard_table_is_silently_off(case):
    truth = on_all_rows(problem := smooths.hard_problem(*case, count=30_000))
    assert not trial(problem, truth).silent_misses
    last = trial(problem, truth, max_rounds=25)
    assert last.exact and last.worst < 0.01


@pytest.mark.sweep
@pytest.mark.parametrize("case", smooths.CASES[1::6], ids=" ".join)
def test_nor_is_one_with_no_rows(case):
    truth = on_all_rows(problem := smooths.with_ranges(smooths.hard_problem(*case, count=8_000)))
    assert not trial(problem, truth, 0.05, sampling="none").silent_misses
    last = trial(problem, truth, sampling="none", max_rounds=25)
    assert last.exact and last.worst < 0.01


def test_the_error_estimate_is_of_the_size_of_the_curves_error():
    truth = on_all_rows(problem := smooths.hard_problem("a surface", "binomial", count=30_000))
    trials = [trial(problem, truth, seed=seed, pilot_size=2_000) for seed in range(7)]
    assert 0.4 < np.median([each.reported / each.distance for each in trials]) < 2.5


@pytest.mark.parametrize(
    ("terms", "options", "cause"),
    [
        ("s(w)", {}, "w has only 3 distinct values, which is too few for s.w."),
        ("s(month, k = 20)", {}, "only 12 distinct values, .* Give k = 12"),
        ("s(yes, bs = 'ps')", {}, "only 2 distinct values"),
        ("s(g)", {}, "'g'"),
        ("s(x, z)", {}, r"for two, write te\(x, z\)"),
        ("s(x, 5)", {}, "takes one column"),
        ("te(x, x)", {}, "needs different columns"),
        ("s(x, bs = 'tp')", {}, "has no basis 'tp'. Use cr, cc, ps"),
        ("s(x, k = 2)", {}, "from 3 to 200"),
        ("s(x, knots = c(1, 1))", {}, "needs different 'knots'"),
        ("s(x, knots = c(20, 30))", {}, "miss the data"),
        ("s(x):g", {}, "cannot be part of an interaction"),
        ("log(s(x))", {}, "a term of its own"),
        ("s(x, by = ordered(g))", {}, r"write factor\(\)"),
        ("s(x)", {"sampling": "none"}, "No site sends a quantile.* the range's two ends"),
        ("s(x)", {"penalty": 0.1}, r"s\(x\) cannot go with --penalty"),
        ("s(x)", {"select": "aic"}, r"s\(x\) cannot go with --select"),
    ],
)
def test_bad_input_is_named(terms, options, cause):
    with pytest.raises(pilotglm.PilotGLMError, match=cause):
        fit(f"y ~ {terms}", **options)


@pytest.mark.parametrize("basis", ["cr", "mpi"])
def test_a_perfect_line_is_found(basis):
    found = fit(f"I(2 * x + 1) ~ s(x, bs = '{basis}')")
    assert found.smooths[0].edf < 1.1 and not codes(found)


def test_the_test_of_a_curve_is_not_of_its_level():
    earlier = fit("y ~ s(x)")
    moved = with_columns(ROWS, x=np.add(ROWS["x"], 20), y=np.add(ROWS["x"], ROWS["z"]))
    assert pilotglm.fit(like=earlier, data=moved).smooths[0].p_value < 1e-10


@pytest.mark.parametrize(
    "terms", ["x + s(x)", "s(x) + te(x, z)", "g + s(x) + s(x, by = g)", "s(x, by = cut(z, 2))"]
)
def test_terms_that_share_a_line_have_a_whole_rating_table(terms):
    assert not fit(f"count ~ {terms}", "poisson").rating_table()["relativity"].null_count


def test_a_comparison_shows_no_basis():
    text = pilotglm.compare([fit("y ~ z"), curved := fit("y ~ z + s(x, k = 12)")]).summary()
    assert "[1]" not in text and f"edf {curved.smooths[0].edf:.1f}" in text


def test_a_curve_that_the_pilot_bent_by_chance_is_straightened():
    problem = smooths.hard_problem("a truth that is exactly linear", "weibull", 120, 100_000)
    assert not trial(problem, on_all_rows(problem), seed=120).silent_misses
