"""Bounds, ordered levels and monotone curves, against direct solutions."""

import numpy as np
import pyarrow as pa
import pytest
from scipy.optimize import isotonic_regression, lsq_linear

import pilotglm
from tests.data import codes, split, with_columns
from tests.r_smooths import ROWS

pytestmark = pytest.mark.filterwarnings("ignore::pilotglm.PilotGLMWarning")
WAYS = [{}, {"pilot_size": 150, "max_rounds": 15}, {"sampling": "none", "max_rounds": 15}]


def fit(formula, family="gaussian", data=ROWS, **options):
    return pilotglm.fit(formula, family=family, data=split(data, 2), **options)


def binding(found):
    return [each.constraint for each in found.constraints if each.binds]


@pytest.mark.parametrize("seed", range(6))
def test_bounds_give_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(300, 5)) @ rng.normal(size=(5, 5)) + 50
    y = x @ rng.normal(size=5) + rng.normal(size=300)
    rules = "a >= 0, 0 <= b, -0.2 <= c <= 0.3, d < 0.1"
    found = fit("y ~ .", data=pa.table([*x.T, y], list("abcdey")), constrain=rules)
    bounds = [-np.inf, 0, 0, -0.2, -np.inf, -np.inf], [np.inf, np.inf, np.inf, 0.3, 0.1, np.inf]
    wanted = lsq_linear(np.column_stack([y**0, x]), y, bounds, "bvls", tol=1e-14)
    assert [*found.coefficients.values()] == pytest.approx(wanted.x, rel=1e-7)
    assert np.isnan([*found.std_errors.values()]).tolist() == (wanted.active_mask != 0).tolist()


@pytest.mark.sweep
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("family", ["poisson", "negative-binomial", "cox", "ordinal"])
def test_a_bound_that_binds_is_the_model_without_that_term(family, way):
    response = "Surv(time, status)" if family == "cox" else "pmin(over, 6)"
    found = fit(f"{response} ~ sin(x) + z + v", family, constrain=["sin(x) <= 0", "z < 9"], **way)
    wanted = fit(f"{response} ~ z + v", family)
    assert found.coefficients["sin(x)"] == 0 and np.isnan(found.std_errors["sin(x)"])
    for name, error in wanted.std_errors.items():
        assert found.coefficients[name] == pytest.approx(
            wanted.coefficients[name], abs=1e-3 * error
        )
        assert found.std_errors[name] == pytest.approx(error, rel=1e-3)
    assert found.aic == pytest.approx(wanted.aic) and found.exact and not codes(found)
    assert binding(found) == ["sin(x) <= 0"] and "Binding: sin(x) <= 0" in found.summary()


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    "term",
    ["factor(month)", "relevel(factor(month), ref = '7')", "C(month, Sum)", "ordered(month)"],
)
def test_ordered_levels_give_isotonic_regression(term, way):
    month, count = np.array(ROWS["month"]) - 1, np.array(ROWS["count"])
    sizes = np.bincount(month)
    wanted = isotonic_regression(np.bincount(month, count) / sizes, weights=sizes, increasing=False)
    found = fit(f"count ~ {term}", "poisson", constrain=f"{term} decreasing", **way)
    assert found.predict({"month": list(range(1, 13))}) == pytest.approx(wanted.x, rel=1e-5)
    assert found.effective_df == len(wanted.blocks) - 1 == 12 - len(binding(found))


@pytest.mark.parametrize("way", WAYS)
def test_an_order_gives_a_separated_level_an_estimate(way):
    rows = with_columns(ROWS, yes=np.where(np.equal(ROWS["g"], "c"), 0, ROWS["yes"]))
    found = fit("yes ~ g", "binomial", rows, constrain="g increasing", **way)
    assert found.predict({"g": "c"}) == pytest.approx(found.predict({"g": "b"}))
    assert found.predict({"g": "c"}) > 0.1 and "separation" not in codes(found)
    assert "separation" in codes(fit("yes ~ g", "binomial", rows, constrain="g decreasing", **way))


def test_a_constraint_that_does_not_bind_changes_nothing():
    found, plain = (
        fit("count ~ sin(x) * z", "poisson", **x) for x in ({"constrain": "sin(x) >= z"}, {})
    )
    assert found.coefficients == pytest.approx(plain.coefficients)
    assert found.std_errors == pytest.approx(plain.std_errors)
    assert "Binding: none" in found.summary()


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(("basis", "sign"), [("mpi", 1), ("mpd", -1)])
def test_a_monotone_curve_never_turns(basis, sign, way):
    found = fit(f"count ~ s(x, bs = '{basis}', k = 14, knots = c(0, 10))", "poisson", **way)
    rises = sign * np.diff(found.predict({"x": np.linspace(-3, 13, 500)}, scale="link"))
    assert rises.min() > -1e-9 and rises.sum() > 0.1 and found.exact
    assert binding(found) == ["s(x) is monotone"]


def test_a_monotone_truth_gets_the_plain_p_spline():
    found, plain = (fit(f"I(y + 2 * x) ~ s(x, bs = '{x}')") for x in ("mpi", "ps"))
    assert found.predict(ROWS) == pytest.approx(plain.predict(ROWS)) and not binding(found)


def test_a_curve_that_goes_the_other_way_is_flat():
    found = fit("I(y + 2 * x) ~ s(x, bs = 'mpd')")
    assert np.ptp(found.predict(ROWS)) < 1e-9 and found.smooths[0].edf < 1e-3
    assert found.smooths[0].p_value is None and not codes(found)


@pytest.mark.parametrize(
    ("rules", "cause"),
    [
        ("x >= 1, x <= 0", "'x >= 1', 'x <= 0' contradict each other"),
        (["x >= z", "z >= 1", "x <= 0.5", "v >= 0"], "'z >= 1', 'x <= 0.5' contradict"),
        (["g increasing", "g[T.b] <= -1"], "contradict each other"),
        ("x = 1", "Cannot read the constraint"),
        ("x >=", "Cannot read the constraint"),
        ("size >= 0", "'size'.* not a term or a coefficient"),
        ("ns(month, df = 3) increasing", "write s.x, bs = 'mpi'."),
    ],
)
def test_bad_constraints_are_named(rules, cause):
    with pytest.raises(pilotglm.UsageError, match=cause):
        fit("y ~ x + z + v + g + ns(month, df = 3)", constrain=rules)


def test_a_column_names_its_bands_and_a_bound_may_be_arithmetic():
    found = fit("y ~ cut(x, c(-1, 2, 5, 11)) + z", constrain="x increasing, z >= log(3)")
    assert binding(found) == ["x: (-1,2] <= (2,5]", "z >= log(3)"]
    assert found.coefficients["z"] == pytest.approx(np.log(3))


@pytest.mark.parametrize(
    ("terms", "rules"), [("s(x, bs = 'mpi') + te(x, z)", ()), ("x + I(2 * x)", "x >= 0")]
)
def test_a_constraint_that_an_aliased_column_could_undo_is_refused(terms, rules):
    with pytest.raises(pilotglm.DataError, match=r"has no meaning, since .* is aliased"):
        fit(f"y ~ {terms} + v", constrain=rules)
    assert codes(fit("y ~ x + I(2 * x) + v", constrain="v >= 1")) == ["aliased"]
