"""Absorbed factors: the model with dummies, without its dummies in the table."""

import numpy as np
import pytest

import pilotglm
from tests.commands import run
from tests.data import codes, message, split, with_columns
from tests.r_groups import NEW, ROWS

pytestmark = pytest.mark.filterwarnings("ignore::pilotglm.PilotGLMWarning")


def fit(formula, family="gaussian", data=ROWS, **options):
    return pilotglm.fit(formula, family=family, data=split(data, 2), **options)


@pytest.mark.parametrize(
    "options", [{}, {"cov": "HC1"}, {"cluster": "a"}, {"weights": "w"}, {"offset": "z"}]
)
@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("count", "poisson")])
def test_it_is_the_model_with_dummies(response, family, options):
    slopes = f"{response} ~ x * C(h, Sum)"
    found = fit(f"{slopes} | a + b^k", family, **options, anova=True)
    wanted = fit(f"{slopes} + C(a) + interaction(b, k)", family, **options, anova=True)
    assert len(found.coefficients) == 5 and found.df_residual == wanted.df_residual
    for name, estimate in found.coefficients.items():
        assert estimate == pytest.approx(wanted.coefficients[name])
        assert found.std_errors[name] == pytest.approx(wanted.std_errors[name])
    assert found.tests[-1].statistic == pytest.approx(wanted.tests[-1].statistic)
    assert found.predict(ROWS) == pytest.approx(wanted.predict(ROWS))
    assert found.aic == pytest.approx(wanted.aic)


def test_the_within_r_squared_is_that_of_the_demeaned_columns():
    means = (
        np.bincount(ROWS["a"], ROWS[x])[ROWS["a"]] / np.bincount(ROWS["a"])[ROWS["a"]] for x in "xy"
    )
    x, y = (np.array(ROWS[name]) - own for name, own in zip("xy", means, strict=True))
    assert f"within R-squared is {np.corrcoef(x, y)[0, 1] ** 2:.4f}" in fit("y ~ x | a").summary()


def test_disconnected_sets_each_cost_one_degree_of_freedom():
    a = np.array(ROWS["a"])
    rows = with_columns(ROWS, firm=10 * (a % 3) + np.array(ROWS["k"]))
    found = fit("y ~ x | a + firm", data=rows)
    assert found.df_residual == len(rows) - 1 - (40 + 9 - 3) and not codes(found)
    assert [each.redundant for each in found.absorbed] == [0, 2]
    with pytest.warns(pilotglm.PilotGLMWarning, match="not estimable"):
        found.predict({"x": 1, "a": 1, "firm": 21})


def test_singletons_and_separated_levels_are_counted_and_change_no_slope():
    sizes, totals = (np.bincount(ROWS["small"], x) for x in (None, ROWS["count"]))
    found, tells = fit("count ~ x | small", "poisson"), (sizes > 1) & (totals > 0)
    wanted = fit("count ~ x | small", "poisson", ROWS.filter(tells[ROWS["small"]]))
    (own,) = found.absorbed
    assert own.singletons + own.separated_rows == found.rows - wanted.rows and not codes(found)
    assert own.effects.count(None) == np.count_nonzero((sizes > 0) & (totals == 0))
    assert found.coefficients == pytest.approx(wanted.coefficients)
    assert found.std_errors == pytest.approx(wanted.std_errors)


def test_a_slope_that_a_factor_absorbs_is_named():
    found = fit("y ~ log(a) + x | b + a")
    assert "No estimate for log(a). Each is determined by a (absorbed)" in message(found, "aliased")
    assert found.coefficients["x"] == pytest.approx(fit("y ~ x | b + a").coefficients["x"])


def test_the_effects_and_the_slopes_add_up_to_the_prediction():
    found = fit("y ~ x | a + b")
    a, b = (dict(zip(each.levels, each.effects, strict=True)) for each in found.absorbed)
    wanted = 2 * found.coefficients["x"] + a["7"] + b["c"]
    assert found.predict({"x": 2, "a": 7, "b": "c"}) == pytest.approx(wanted)


def test_a_dot_leaves_out_the_factors():
    assert [*fit("y ~ . | b", data=ROWS.select(["y", "x", "b"])).coefficients] == ["x"]


@pytest.mark.parametrize("terms", ["x + h", "s(x, bs = 'mpi') + h"])
def test_it_is_saved_repeated_and_drawn(terms, tmp_path):
    (found := fit(f"count ~ {terms} | small + b", "poisson")).save(path := tmp_path / "m.json")
    loaded = pilotglm.load(path)
    assert loaded.summary() == found.summary() and loaded.to_dict() == found.to_dict()
    assert loaded.predict(ROWS) == pytest.approx(found.predict(ROWS))
    assert pilotglm.fit(like=path, data=ROWS).coefficients == pytest.approx(
        found.coefficients, 1e-3
    )
    assert found.contrast("h = q vs p")["std_error"][0].as_py() == pytest.approx(
        found.std_errors["h[T.q]"]
    )
    assert "Intercept" not in pilotglm.compare([found, loaded]).summary()
    run("report", path, "--out", page := tmp_path / "report.html")
    assert "Singletons" in page.read_text()
    with pytest.raises(pilotglm.DataError, match="never saw: 'new'"):
        found.predict(NEW)


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("y ~ x | row", {}, "one row in each"),
        ("y ~ x | k", {"where": "k == 1"}, "only one level"),
        ("y ~ 1 | a", {}, "no coefficient besides"),
        ("y ~ x | a | z ~ w", {}, "only factors can follow the bar"),
        ("y ~ x | a", {"select": "aic"}, "An absorbed factor cannot go with --select"),
        ("y ~ x | a", {"tests": "Intercept"}, "no intercept"),
        ("h ~ x | a", {"family": "multinomial"}, "cannot absorb factors"),
    ],
)
def test_bad_input_is_named(formula, options, cause):
    with pytest.raises(pilotglm.PilotGLMError, match=cause):
        fit(formula, **options)


def test_a_separated_first_level_leaves_the_other_effects_finite():
    rows = with_columns(ROWS, count=np.where(np.equal(ROWS["b"], "a"), 0, ROWS["count"]))
    effects = [
        x for each in fit("count ~ x | k + b", "poisson", rows).absorbed for x in each.effects
    ]
    assert effects.count(None) == 1 and max(abs(x or 0) for x in effects) < 4
