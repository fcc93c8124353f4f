"""Random effects: lme4's answers, what is shown and saved, and bad input."""

import numpy as np
import pyarrow as pa
import pytest

import pilotglm
from benchmarks.honesty import groups
from benchmarks.honesty.trials import on_all_rows, trial
from tests.commands import run
from tests.data import codes, distance, message, split, with_columns, write_shards
from tests.r_groups import CASES, NEW, ROWS, assert_as_in_r

pytestmark = pytest.mark.filterwarnings("ignore::pilotglm.PilotGLMWarning")


def fit(formula, family="gaussian", data=ROWS, **options):
    return pilotglm.fit(formula, family=family, data=split(data, 2), **options)


@pytest.mark.parametrize("name", CASES)
def test_as_in_lme4(name):
    assert_as_in_r(found := fit(CASES[name]["formula"], **CASES[name]["options"]), name, 2e-4)
    assert found.exact and found.rounds == 2


@pytest.mark.parametrize("name", ["slope", "nested"])
@pytest.mark.parametrize("way", [{"sampling": "none"}, {"sampling": "simple", "pilot_size": 200}])
def test_least_squares_needs_only_the_sums(name, way):
    assert_as_in_r(found := fit(CASES[name]["formula"], **way), name, 1e-4)
    assert found.rounds == 2


def test_with_no_rows_one_intercept_is_exact_and_more_are_warned_of():
    options = {"sampling": "none", "max_rounds": 20}
    found = fit(CASES["small_groups"]["formula"], "binomial", **options)
    estimates = [*found.coefficients.values()]
    assert estimates == pytest.approx(CASES["small_groups"]["estimates"], abs=1e-5)
    assert codes(fit(CASES["poisson_slope"]["formula"], "poisson", **options)) == ["rough-laplace"]


@pytest.mark.parametrize("name", ["each_row", "poisson_slope"])
def test_a_sample_that_is_far_too_small_is_warned_of(name):
    found = fit(CASES[name]["formula"], "poisson", sampling="simple", pilot_size=200)
    assert {"inexact", "not-converged", "rough-laplace"} & {*codes(found)}


def test_a_variance_of_zero_is_reported_as_such():
    found, plain = fit("flat ~ x + (1 | a)"), fit("flat ~ x")
    assert found.random_effects[0].std_dev == 0 and distance(found, plain) < 1e-6
    assert "the variance of Intercept by a is zero" in message(found, "singular-fit")


def test_a_perfect_correlation_is_reported_as_such():
    slopes = np.sin(ROWS["a"])
    rows = with_columns(ROWS, line=np.array(ROWS["flat"]) + 3 * slopes * np.add(ROWS["z"], 1))
    found = fit("line ~ x + (z | a)", data=rows)
    assert found.random_effects[1].correlations == pytest.approx([1], abs=1e-4)
    assert "perfectly correlated" in message(found, "singular-fit")


def test_the_units_of_a_slope_change_nothing():
    wanted, found = fit("y ~ x + (x | a)"), fit("y ~ x + (I(1e3 * x + 1e5) | a)")
    assert distance(found, wanted) < 1e-3
    assert found.log_likelihood == pytest.approx(wanted.log_likelihood, abs=1e-4)


def test_frequencies_stand_for_repeated_rows():
    repeated = ROWS.take(np.repeat(np.arange(len(ROWS)), ROWS["w"]))
    found, wanted = fit("y ~ x + (1 | a)", frequencies="w"), fit("y ~ x + (1 | a)", data=repeated)
    assert distance(found, wanted) < 1e-4
    assert found.log_likelihood == pytest.approx(wanted.log_likelihood)


def test_the_shard_has_an_effect_with_no_column(tmp_path):
    paths = write_shards(rows := ROWS.sort_by("a"), tmp_path, 12)
    found = pilotglm.fit("y ~ x + (1 | .shard)", family="gaussian", data=paths)
    wanted = fit("y ~ x + (1 | s)", data=with_columns(rows, s=np.arange(len(rows)) // 100))
    assert distance(found, wanted) < 1e-4 and len(found.random_effects[0].levels) == 12


def test_a_smooth_and_a_variance_are_chosen_together():
    """The figures are mgcv's for s(x, bs = "cr") + s(a, bs = "re"), by REML."""
    found = fit("I(y + sin(2 * x)) ~ s(x) + (1 | a)")
    assert (found.smooths[0].edf, found.random_effects[0].std_dev) == pytest.approx(
        (7.6186, 0.58068), rel=1e-3
    )


def test_terms_get_wald_tests():
    found = fit("count ~ x + h + (1 | a)", "poisson", anova=True)
    assert [(x.hypothesis, x.df) for x in found.wald_tests] == [("model", 3), ("x", 1), ("h", 2)]
    z = found.coefficients["x"] / found.std_errors["x"]
    assert found.wald_tests[1].statistic == pytest.approx(z * z) and not found.tests


def test_few_groups_are_warned_of():
    assert "under 10 levels of h" in message(fit("y ~ x + (1 | h) + (1 | a)"), "few-groups")


def test_only_reml_fits_of_the_same_fixed_terms_are_ranked():
    first, alike, other = (fit(f"y ~ {x}") for x in ("x + (1 | a)", "x + (x | a)", "z + (1 | a)"))
    assert pilotglm.compare([first, alike]).to_dict()["models"][1]["aic"] == alike.aic
    assert pilotglm.compare([first, other]).to_dict()["models"][1]["aic"] is None


def test_it_is_saved_repeated_drawn_and_exported(tmp_path):
    (found := fit("count ~ x + (h | b) + (1 | a)", "poisson")).save(path := tmp_path / "m.json")
    loaded = pilotglm.load(path)
    assert loaded.summary() == found.summary() and loaded.to_dict() == found.to_dict()
    assert loaded.predict(NEW) == pytest.approx(found.predict(NEW))
    assert distance(pilotglm.fit(like=path, data=ROWS), found) < 1e-3
    assert found.evaluate(pa.table(NEW)).rows == 6
    assert found.contrast("x = 4 vs 3")["estimate"][0].as_py() == pytest.approx(
        found.coefficients["x"]
    )
    run("report", path, "--out", page := tmp_path / "report.html")
    assert "h[T.r] | b" in page.read_text()
    lines = run("export", path, "--as", "effects").stdout.splitlines()
    assert len(lines) - 1 == len(found.group_effects()) == 3 * 15 + 40
    rates = found.rating_table()["relativity"]
    new = {"x": 0, "h": "p", "a": 99, "b": "new"}
    assert not rates.null_count and rates[0].as_py() == pytest.approx(found.predict(new)[0])
    assert found.predict_terms(NEW).to_pandas().sum(axis=1).tolist() == pytest.approx(
        found.predict(NEW, scale="link")
    )
    for contrast in ("a = 1 vs 2", "pairs(b)"):
        with pytest.raises(pilotglm.UsageError):
            found.contrast(contrast)
    with pytest.raises(pilotglm.UsageError, match="needs the covariance of every level"):
        found.predict_intervals(NEW)


def test_sql_gives_a_new_level_no_effect():
    duckdb = pytest.importorskip("duckdb")
    found, rows = fit("y ~ x + (x | a) + (h | b)"), {**NEW, "a": [*NEW["a"][:5], None]}
    scored = duckdb.from_arrow(pa.table(rows)).query("new", f"SELECT {found.to_sql()} FROM new")
    assert np.array(scored.fetchall(), float)[:, 0] == pytest.approx(
        found.predict(rows), nan_ok=True
    )


@pytest.mark.slow
@pytest.mark.parametrize("case", groups.CASES[1::3], ids=" ".join)
def test_no_hard_table_is_silently_off(case):
    truth = on_all_rows(problem := groups.hard_problem(*case, count=40_000))
    assert not trial(problem, truth).silent_misses


@pytest.mark.parametrize(
    ("terms", "options", "cause"),
    [
        ("x + (1 | row)", {}, "'row' has one row in each of its 1,200 levels"),
        ("x + (1 | k)", {"where": "k == 1"}, "'k' has only one level"),
        ("0 + (1 | a)", {}, "no coefficient besides"),
        ("x + (0 | a)", {}, "of the intercept or of plain terms"),
        ("x + (s(x) | a)", {}, "of the intercept or of plain terms"),
        ("x * (1 | a)", {}, "cannot be part of an interaction"),
        ("x + (1 | 2)", {}, "a column that groups the rows"),
        ("x + (x + I(2 * x) | a)", {}, "cannot be told apart"),
        ("x + C(a) + (1 | a)", {}, "already give each level of a its own Intercept"),
        ("x + (x | a)", {"where": "row <= 9 & a < 12"}, "effects for . rows"),
        ("I(count / 2) + (1 | a)", {}, "fit the response perfectly"),
        ("x + (b | a)", {}, "15 correlated effects"),
        ("x + (1 | a)", {"cluster": "a"}, "A random effect cannot go with --cluster"),
        ("x + (1 | a)", {"penalty": 1}, "cannot go with --penalty"),
        ("x + (1 | a) | b", {}, "cannot go with an absorbed factor"),
        ("x + (1 | a)", {"family": "negative-binomial"}, "Give --theta"),
        ("x + (1 | a)", {"family": "ordinal"}, "cannot go with --family ordinal"),
        ("s(x, bs = 'mpi') + (1 | a)", {}, "cannot go with a monotone curve"),
    ],
)
def test_bad_input_is_named(terms, options, cause):
    with pytest.raises(pilotglm.PilotGLMError, match=cause):
        fit(f"count ~ {terms}", **options)


def test_vast_intercepts_leave_the_slopes_as_they_were():
    near, far = (fit(f"I(y + {k} * (a %% 7)) ~ x + (x | a)") for k in (300, 1e5))
    assert far.random_effects[1].std_dev == pytest.approx(near.random_effects[1].std_dev, rel=2e-3)
    assert far.std_errors["x"] == pytest.approx(near.std_errors["x"], rel=2e-3)


@pytest.mark.parametrize(("family", "link"), [("inverse-gaussian", "log"), ("gamma", "identity")])
def test_a_likelihood_that_is_not_concave_everywhere(family, link):
    found = fit("exp(y / 2) ~ z + (1 | a)", family, link=link)
    assert found.exact and found.random_effects[0].std_dev > 0.1
