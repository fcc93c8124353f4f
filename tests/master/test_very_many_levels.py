"""Absorbed factors and a random intercept whose levels are solved for apart.

Small tables are made to go that way, and are held to the model with dummies or to lme4.
"""

import numpy as np
import pyarrow as pa
import pytest
from scipy import sparse

import pilotglm
from benchmarks.honesty import groups
from benchmarks.honesty.trials import fitted
from pilotglm.estimation.solvers import level_system
from pilotglm.estimation.solvers.level_moves import Curve
from pilotglm_common import limits
from pilotglm_common.kernel.cells import CellSums
from pilotglm_common.kernel.rows import row_slopes, row_terms
from pilotglm_common.model.factors import factorise
from pilotglm_common.model.families import choose_family
from tests.commands import run
from tests.data import codes, distance, message, split, with_columns
from tests.r_groups import CASES, NEW, ROWS, assert_as_in_r

pytestmark = pytest.mark.filterwarnings("ignore::pilotglm.PilotGLMWarning")
TABLE = with_columns(
    ROWS,
    size=np.exp(np.array(ROWS["y"]) / 4),
    said=np.where(np.greater(ROWS["count"], 0), "yes", "no"),
)


def fit(formula, family="gaussian", data=TABLE, **options):
    return pilotglm.fit(formula, family=family, data=split(data, 2), **options)


@pytest.fixture
def both(monkeypatch):
    """Fits a model with its levels apart, and then with them among the coefficients."""

    def fits(formula, family="gaussian", **options):
        wanted = fit(formula, family, **options)
        with monkeypatch.context() as patched:
            patched.setattr(limits, "THIN_LEVELS", 2)
            rounds = (
                {}
                if family == "gaussian" and not {"cov", "cluster"} & {*options}
                else {"max_rounds": 25}
            )
            return fit(formula, family, **options | rounds), wanted

    return fits


def assert_alike(found, wanted, close=1e-5):
    # Random effects have effective degrees of freedom, which are rounded.
    assert abs(found.df_residual - wanted.df_residual) <= bool(found.random_effects)
    assert codes(found) == codes(wanted)
    assert found.coefficients == pytest.approx(wanted.coefficients, close, close, nan_ok=True)
    assert found.std_errors == pytest.approx(wanted.std_errors, close, nan_ok=True)
    for name in ("aic", "deviance", "null_deviance", "dispersion"):
        assert getattr(found, name) == pytest.approx(getattr(wanted, name), close), name
    for own, other in zip(*((*x.tests, *x.wald_tests) for x in (found, wanted)), strict=True):
        assert own.df == other.df and own.statistic == pytest.approx(
            other.statistic, 10 * close, 1e-3
        )
    assert found.predict(TABLE) == pytest.approx(wanted.predict(TABLE), 100 * close, 100 * close)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cov": "HC1"},
        {"cluster": "a"},
        {"cluster": ["small", "b"]},
        {"weights": "w", "offset": "z"},
        {"frequencies": "w", "cov": "robust"},
        {"tests": ["x = 0.1", "h"], "anova": True},
    ],
    ids=str,
)
@pytest.mark.parametrize("factors", ["a", "small + b^k", "b + a + k"])
@pytest.mark.parametrize(
    ("response", "family", "link"),
    [
        ("y", "gaussian", None),
        ("count", "poisson", None),
        ("size", "gamma", "log"),
        ("said", "binomial", "probit"),
    ],
)
def test_absorbed_factors_give_the_model_with_dummies(
    both, response, family, link, factors, options
):
    factors = factors.replace("small", "a") if family == "binomial" else factors
    found, wanted = both(f"{response} ~ x * h | {factors}", family, link=link, **options)
    assert_alike(found, wanted)
    assert found.exact and [x[:2] + x[3:] for x in found.absorbed] == [
        x[:2] + x[3:] for x in wanted.absorbed
    ]
    for own, other in zip(found.absorbed, wanted.absorbed, strict=True):
        assert np.array(own.effects, float) == pytest.approx(
            np.array(other.effects, float), abs=1e-3, nan_ok=True
        )


@pytest.mark.parametrize("terms", ["s(x) + h", "ns(x, 3) + z"])
@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("count", "poisson")])
def test_they_go_with_curves(both, response, family, terms):
    assert_alike(*both(f"{response} ~ {terms} | a + b", family), 1e-3)


def test_disconnected_sets_each_cost_a_degree_of_freedom_and_cannot_be_mixed(both):
    rows = with_columns(TABLE, firm=10 * (np.array(ROWS["a"]) % 3) + np.array(ROWS["k"]))
    found, wanted = both("y ~ x | a + firm", data=rows)
    assert found.df_residual == wanted.df_residual and found.absorbed[1].redundant == 2
    assert found.predict(rows) == pytest.approx(wanted.predict(rows))
    with pytest.warns(pilotglm.PilotGLMWarning, match="not estimable"):
        found.predict({"x": 1, "a": 1, "firm": 21})


@pytest.mark.parametrize("term", ["log(a)", "I(a + k)", "I(2 * x - k)"])
@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("count", "poisson")])
def test_a_slope_that_the_factors_absorb_is_named(both, response, family, term):
    found, wanted = both(f"{response} ~ x + {term} | k + a", family)
    assert_alike(found, wanted)
    assert f"No estimate for {term}." in message(found, "aliased")
    assert "a (absorbed)" in message(found, "aliased")


ONE_INTERCEPT = [
    k
    for k, x in CASES.items()
    if x["formula"].count("|") == x["formula"].count("(1 | ") == 1 and "/" not in x["formula"]
]


@pytest.mark.parametrize("name", ONE_INTERCEPT)
def test_a_random_intercept_is_lme4s(monkeypatch, name):
    wanted = fit(CASES[name]["formula"], **CASES[name]["options"])
    monkeypatch.setattr(limits, "THIN_LEVELS", 2)
    assert_as_in_r(found := fit(CASES[name]["formula"], **CASES[name]["options"]), name, 2e-4)
    assert found.rounds == 2 and found.exact
    assert_alike(found, wanted, 2e-3)


def test_a_variance_of_zero_is_reported_as_such(both):
    rows = with_columns(
        TABLE, even=np.arange(len(TABLE)) // 40 % 2, each=np.arange(len(TABLE)) % 40
    )
    for formula, family in (
        ("flat ~ x + (1 | a)", "gaussian"),
        ("even ~ x + (1 | each)", "binomial"),
    ):
        found, plain = (
            both(formula, family, data=rows)[0],
            fit(formula.split(" + ")[0], family, rows),
        )
        assert found.random_effects[0].std_dev == 0 and distance(found, plain) < 1e-4
        assert codes(found) == ["singular-fit"]


@pytest.mark.parametrize("formula", ["count ~ x + h | small + b", "count ~ x + h + (1 | a)"])
def test_it_is_saved_repeated_and_drawn(both, formula, tmp_path):
    (found := both(formula, "poisson")[0]).save(path := tmp_path / "m.json")
    loaded = pilotglm.load(path)
    assert loaded.summary() == found.summary() and loaded.to_dict() == found.to_dict()
    assert loaded.predict(TABLE) == pytest.approx(found.predict(TABLE))
    assert distance(pilotglm.fit(like=path, data=TABLE), found) < 1e-3
    assert len(loaded.group_effects()) >= 40
    run("report", path, "--out", tmp_path / "report.html")
    assert "|" in formula.split("(")[0] or len(found.predict(NEW)) == len(NEW["x"])


@pytest.mark.parametrize("steps", [1_500, 5])
def test_a_chain_of_levels_is_solved_by_many_steps_or_by_a_sparse_factor(monkeypatch, steps):
    monkeypatch.setattr(level_system, "_MOST_STEPS", steps)
    rng, workers = np.random.default_rng(0), np.repeat(np.arange(900), 2)
    firms, weights = (workers // 3 + np.arange(1_800) % 2), rng.uniform(0.1, 2, 1_800)
    rows = sparse.hstack(
        [sparse.csr_array((np.ones(1_800), (np.arange(1_800), x))) for x in (workers, firms)]
    )
    matrix, wanted = (
        rows.T * weights @ rows,
        rows.T @ (weights[:, None] * rng.normal(size=(1_800, 2))),
    )
    spans = slice(0, 900), slice(900, 1_201)
    system = level_system.LevelSystem(spans, matrix.diagonal(), (workers, firms), weights)
    np.testing.assert_allclose(
        matrix @ system.solve(wanted, np.zeros(1_201, bool)), wanted, atol=1e-6
    )


def test_lines_of_one_cell_are_merged_unless_few_would_be():
    rng = np.random.default_rng(0)
    few, many = (
        CellSums((*rng.integers(n, size=(2, 100_000), dtype="i4"),), rng.random((2, 100_000)))
        for n in (9, 9_999)
    )
    merged = few.merged()
    assert many.merged() is many and merged.lines == 81
    for before, after in zip(few.sums, merged.sums, strict=True):
        found = (sparse.coo_array(x).toarray() for x in ((before, few.keys), (after, merged.keys)))
        np.testing.assert_allclose(*found)


@pytest.mark.parametrize("kind", ["i4", "u4", "i8", "u8"])
@pytest.mark.parametrize("gap", [1, 7])
def test_whole_numbers_keep_their_values_as_levels(kind, gap):
    values = (
        np.random.default_rng(0).integers(9_000, size=30_000) * gap - 500 * (kind[0] == "i")
    ).astype(kind)
    coded = factorise(values)
    assert np.array(coded.levels)[coded.codes].tolist() == values.tolist()


def test_a_combination_of_two_factors_may_have_very_many_levels():
    rng = np.random.default_rng(0)
    rows = {"y": rng.normal(size=20_000), "x": rng.normal(size=20_000)}
    a, b = rng.integers(90, size=20_000), rng.integers(100, size=20_000)
    rows = pa.table(rows | {"a": a, "b": b, "both": 100 * a + b})
    found, wanted = (fit(f"y ~ x | {each}", data=rows) for each in ("a^b", "both"))
    assert found.std_errors == pytest.approx(wanted.std_errors)
    assert found.coefficients == pytest.approx(wanted.coefficients)


def _thin_logit(terms, slope, spread, mean=0.0, **options):
    rng = np.random.default_rng(0)
    g, x = rng.integers(9_000, size=36_000), rng.normal(size=36_000)
    y = rng.logistic(size=36_000) < mean + slope * x + rng.normal(0, spread, 9_000)[g]
    return fit(f"y ~ {terms}", "binomial", pa.table({"y": y, "x": x, "g": g}), **options)


def test_a_strong_slope_in_thin_levels_reaches_the_exact_fit():
    found = _thin_logit("x | g", 1.5, 0.5, max_rounds=25)
    assert found.exact and found.rounds <= 5


def test_rare_events_in_thin_random_levels_have_the_errors_of_the_maximum():
    found, wanted = (_thin_logit("x + (1 | g)", 0.8, 2.5, -6, max_rounds=x) for x in (2, 25))
    assert found.exact and found.std_errors == pytest.approx(wanted.std_errors, 3e-4)


def test_other_models_are_refused_beyond_a_hundred_thousand_levels():
    ids = np.arange(300_000) // 2
    rows = pa.table({"y": np.sin(np.arange(300_000)), "x": np.cos(ids), "g": ids})
    with pytest.raises(pilotglm.UsageError, match=r"g \(random\) has more than 100,000 levels"):
        fit("y ~ s(x) + (1 | g)", data=rows)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["binomial", "poisson"])
@pytest.mark.parametrize("trouble", ["absorbed, thin", "random, thin"])
def test_thin_levels_of_unequal_sizes_come_within_a_tenth_of_a_standard_error(trouble, model):
    problem = groups.hard_problem(trouble, model, count=600_000)
    found, exact = fitted(problem), fitted(problem, max_rounds=25)
    assert distance(found, exact) < 0.1 and not codes(found) and exact.rounds <= 5
    assert found.pilot_rows + found.to_dict()["accuracy"]["second_sample_rows"] < 300_000


@pytest.mark.slow
@pytest.mark.parametrize("model", ["binomial", "poisson", "gamma"])
def test_two_thin_factors_are_warned_of_and_a_few_more_rounds_reach_the_exact_fit(model):
    """Some of their levels are separated together, and must run off."""
    problem = groups.hard_problem("absorbed, two thin", model, count=100_000)
    rough, found = (fitted(problem, max_rounds=count) for count in (2, 25))
    assert codes(rough) and found.exact and found.rounds <= 4 + (model == "binomial")
    assert distance(rough, found) < 0.2 or "inexact" in codes(rough)


@pytest.mark.parametrize("model", ["binomial", "poisson"])
def test_levels_that_run_off_together_leave_the_model_with_dummies(monkeypatch, model):
    problem = groups.hard_problem("absorbed, two thin", model, count=4_000)
    wanted = fitted(problem, max_rounds=25)
    monkeypatch.setattr(limits, "THIN_LEVELS", 2)
    found = fitted(problem, max_rounds=25)
    assert distance(found, wanted) < 1e-3
    assert found.deviance == pytest.approx(wanted.deviance, abs=1e-3)


@pytest.mark.parametrize("name", ["poisson", "gamma", "binomial"])
def test_a_curve_is_exact_for_one_row(name):
    family = choose_family(name, "logit" if name == "binomial" else "log")
    eta, move = np.random.default_rng(0).normal(0, 2, (2, 50))
    y = np.resize([1.0, 1.0 if name == "gamma" else 0.0], 50)
    before, after = (row_terms(family, x, y, None) for x in (eta, eta + move))
    curve = Curve.of(row_slopes(family, eta, y, None)[0] / before.observed, family)
    lost, drops, information = (before.observed * each for each in curve.at(move))
    np.testing.assert_allclose(after.score, before.score - drops, 1e-5, 1e-5)
    np.testing.assert_allclose(after.observed, information, 1e-5)
    assert after.deviance == pytest.approx(before.deviance + 2 * (lost - before.score * move).sum())
    np.testing.assert_allclose(curve.move(drops / before.observed), move.clip(-4, 4), 1e-6)
