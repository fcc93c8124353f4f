"""Average marginal effects and the report's curves, held to statsmodels and to `predict`."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import pilotglm
from pilotglm.scoring.curves import curves_of, numbers_of
from pilotglm_common.model.arithmetic.evaluation import evaluate
from pilotglm_common.model.arithmetic.functions import FUNCTIONS
from pilotglm_common.model.arithmetic.operands import Result
from pilotglm_common.model.arithmetic.slopes import slope
from pilotglm_common.model.expressions import Column, Literal, call
from pilotglm_common.numerics.low_rank import dense
from pilotglm_worker.answers.evaluation import additive
from tests.data import binomial, codes, message

ROWS = 4_000


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(8)
    x, z, many = rng.standard_normal(ROWS), rng.uniform(1, 3, ROWS), rng.integers(40, size=ROWS)
    eta = 0.5 * x - 0.3 * z + np.sin(many) * 1.5
    return pd.DataFrame(
        {
            "y": (rng.random(ROWS) < 1 / (1 + np.exp(-eta))).astype(int),
            "n": rng.poisson(np.exp(eta / 3)),
            "cost": rng.gamma(8, (4 + eta / 3) / 8),
            "x": x,
            "z": z,
            "far": 1e4 + rng.standard_normal(ROWS),
            "g": rng.choice(list("abc"), ROWS),
            "many": [f"m{k:02}" for k in many],
            "month": rng.integers(1, 5, ROWS),
            "d": rng.integers(2, size=ROWS),
            "flag": rng.random(ROWS) < 0.3,
            "firm": rng.integers(80, size=ROWS),
            "w": rng.uniform(0.5, 2, ROWS),
        }
    )


@pytest.mark.parametrize("cluster", [(), "firm"])
@pytest.mark.parametrize(
    ("response", "model", "options"),
    [
        ("y", smf.logit, {"family": "binomial"}),
        ("n", smf.poisson, {"family": "poisson"}),
    ],
)
def test_effects_are_statsmodels(rows, response, model, options, cluster):
    formula = f"{response} ~ x + z + d"
    fit = pilotglm.fit(formula, data=rows, cluster=cluster, max_rounds=25, **options)
    kind = {"cov_type": "cluster", "cov_kwds": {"groups": rows.firm}} if cluster else {}
    theirs = model(formula, rows).fit(disp=0, tol=1e-12, **kind)
    wanted, found = theirs.get_margeff(dummy=True), fit.evaluate(rows, effects=True).effects
    assert [(x.name, x.kind) for x in found] == [("x", "slope"), ("z", "slope"), ("d", "contrast")]
    np.testing.assert_allclose([x.estimate for x in found], wanted.margeff, rtol=1e-6)
    # The two scale a clustered covariance differently for its degrees of freedom.
    scale = fit.std_errors["x"] / theirs.bse["x"]
    assert scale == pytest.approx(1, abs=1e-3 if cluster else 1e-6)
    np.testing.assert_allclose([x.std_error for x in found], scale * wanted.margeff_se, rtol=1e-5)


def by_differences(fit, rows, name, weights):
    """An effect and its error, from predictions alone."""
    column, _, level = name.removesuffix("]").partition("[T.")
    if level:
        levels = sorted(set(rows[column]))
        pair, step = (levels[0], next(x for x in levels if str(x) == level)), 1
    elif rows[column].nunique() == 2:
        pair, step = sorted(set(rows[column])), 1
    else:
        pair, step = (rows[column] - 1e-4, rows[column] + 1e-4), 2e-4
    both, record = [rows.assign(**{column: x}) for x in pair], fit._record

    def effect(shift):
        moved = pilotglm.Fit(replace(record, centred_estimate=record.centred_estimate + shift))
        low, high = map(moved.predict, both)
        return np.average(high - low, weights=weights) / step

    values, vectors = np.linalg.eigh(dense(record.centred_covariance()))
    axes = (vectors * np.sqrt(np.maximum(values, 0))).T / 100
    return effect(0), 50 * np.linalg.norm([effect(each) - effect(-each) for each in axes])


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("formula", "options", "names"),
    [
        ("y ~ x * g + I(x^2) + log(z):x", {}, ["x", "g[T.b]", "g[T.c]", "z"]),
        ("y ~ ns(z, 3) * flag + poly(far, 2)", {"link": "probit"}, ["z", "flag", "far"]),
        ("y ~ bs(log(z), df = 4) + scale(x):d + d", {"cluster": "firm"}, ["z", "d", "x"]),
        ("y ~ 0 + g + I(x * (g == 'b')) + pmax(x, 0.3)", {}, ["g[T.b]", "g[T.c]", "x"]),
        ("y ~ 0 + g + far", {"link": "cloglog", "cov": "robust"}, ["g[T.b]", "g[T.c]", "far"]),
        ("n ~ x + z + offset(log(z)) + d", {"family": "poisson", "weights": "w"}, ["x", "z", "d"]),
        ("n ~ d + offset(d / 2) + I(x / z)", {"family": "quasipoisson"}, ["d", "x", "z"]),
        ("cost ~ sqrt(z) + g", {"family": "gamma"}, ["z", "g[T.b]", "g[T.c]"]),
        ("cost ~ x + flag", {"family": "gamma", "link": "sqrt"}, ["x", "flag"]),
        (
            "cost ~ factor(month) + month:x",
            {"family": "gaussian"},
            ["month[T.2]", "month[T.3]", "month[T.4]", "x"],
        ),
    ],
)
def test_an_effect_goes_through_every_term_that_its_column_enters(rows, formula, options, names):
    fit = pilotglm.fit(formula, data=rows, **{"family": "binomial", **options})
    later = rows[rows.z.between(1.01, 2.99) & (rows.x > -1) & ((rows.x - 0.3).abs() > 1e-3)]
    found = fit.evaluate([later[:900], later[900:]], effects=True)
    assert [each.name for each in found.effects] == names and not found.warnings
    for each in found.effects:
        wanted = by_differences(fit, later, each.name, later.w if "weights" in options else None)
        assert (each.estimate, each.std_error) == pytest.approx(wanted, rel=2e-5), each.name


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("response", "family", "link"),
    [
        *(("y", "binomial", link) for link in ("logit", "probit", "cloglog")),
        ("n", "poisson", "log"),
        ("cost", "gaussian", "identity"),
    ],
)
def test_many_levels_are_interpolated_without_loss(rows, response, family, link):
    fit = pilotglm.fit(f"{response} ~ x + many", family=family, link=link, data=rows)
    found = fit.evaluate(rows, effects=True).effects
    assert len(found) == 40
    for each in found[1::13]:
        wanted = by_differences(fit, rows, each.name, None)
        assert (each.estimate, each.std_error) == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ x + many + g + factor(month) + flag", "binomial"),
        ("y ~ 0 + g + many + x * z + factor(month) * flag", "binomial"),
        ("n ~ g + many + factor(month) + offset(log(month))", "poisson"),
    ],
)
def test_factors_summed_together_have_the_effects_that_each_has_alone(
    rows, formula, family, monkeypatch
):
    fit = pilotglm.fit(formula, family=family, data=rows, weights="w")
    together = fit.evaluate(rows, effects=True).effects
    monkeypatch.setattr(additive, "_LARGEST", 0)
    for ours, alone in zip(together, fit.evaluate(rows, effects=True).effects, strict=True):
        wanted = pytest.approx((alone.estimate, alone.std_error), rel=1e-9)
        assert (ours.estimate, ours.std_error) == wanted


def test_a_large_factor_has_every_effect_unless_it_interacts(rows):
    wide = rows.assign(shop=[f"s{k % 300:03}" for k in range(ROWS)])
    fit = pilotglm.fit("cost ~ x + shop", family="gaussian", data=wide)
    found = fit.evaluate(wide, effects=True).effects
    for name, wanted in (("estimate", fit.coefficients), ("std_error", fit.std_errors)):
        assert [getattr(x, name) for x in found] == pytest.approx(list(wanted.values())[1:])
    found = pilotglm.fit("cost ~ x * shop", family="gaussian", data=wide).evaluate(
        wide, effects=True
    )
    assert [x.name for x in found.effects] == ["x"] and "shop" in message(found, "no-effect")


def test_a_date_has_a_slope_by_the_day(rows):
    dated = rows.assign(days=(rows.z * 300).astype(int))
    dated["day"] = (pd.Timestamp("2020-01-01") + pd.to_timedelta(dated.days, "D")).dt.date
    dated["instant"] = pd.to_datetime(dated.day)
    of_date, of_instant, of_days = (
        binomial(f"y ~ ns({x}, 3)", dated).evaluate(dated, effects=True).effects[0]
        for x in ("day", "instant", "days")
    )
    assert of_date.name == "day" and of_date[2:] == pytest.approx(of_days[2:], rel=1e-6)
    assert of_instant[2:] == pytest.approx(of_days[2:], rel=1e-6)


def test_what_has_no_sound_effect_is_named(rows):
    odd = rows.assign(twice=2 * rows.x, lone=np.where((rows.y == 1) & (rows.firm == 0), "b", "a"))
    found = binomial("y ~ x + twice + lone + I(z * (far > 1e4))", odd).evaluate(odd, effects=True)
    effects = {each.name: each for each in found.effects}
    assert effects["twice"].estimate is None and effects["lone[T.b]"].std_error is None
    told = " ".join(each.message for each in found.warnings)
    assert "for twice: the coefficient is aliased" in told and "for far: a slope cannot" in told
    found = binomial("y ~ x * lone", odd).evaluate(odd, effects=True)
    assert "doubtful-effect" in codes(found)
    chosen = binomial("y ~ x + far", rows, select="bic").evaluate(rows, effects=True)
    assert "chose the terms" in message(chosen, "fit-warned")
    lasso = binomial("y ~ x + far", rows, penalty=0.03).evaluate(rows, effects=True)
    assert [(x.estimate > 0, x.std_error) for x in lasso.effects] == [(True, None), (False, None)]


def test_a_curve_is_the_difference_of_predictions_with_its_interval(rows):
    fit = binomial("y ~ x + I(x^2) + ns(z, 3) * g + far:x + w * d + I(w * x)", rows, cluster="firm")
    curves = list(curves_of(fit._record, numbers_of(fit._record)))
    shapes = [(x.number.covariate.name, x.factor, list(x.held)) for x in curves]
    assert shapes == [
        ("x", None, ["w", "far"]),
        ("z", "g", []),
        ("w", "d", ["x"]),
        ("far", None, ["x"]),
    ]
    usual = {**rows[["x", "z", "far", "w"]].mean(), "g": "a", "d": 0}
    for (covariate, *_), grid, factor, lines, _, left_out in curves:
        assert rows[covariate.name].min() <= grid[0] < grid[-1] <= rows[covariate.name].max()
        assert not left_out and len(lines) == (rows[factor].nunique() if factor else 1)
        for level, line in zip(sorted(set(rows[factor or "g"])), lines, strict=False):
            new = pd.DataFrame({**usual, covariate.name: grid, factor or "g": level})
            wanted = fit.predict(new, scale="link") - fit.predict(usual, scale="link")
            np.testing.assert_allclose(line[1], wanted, atol=1e-9)
    stepped = binomial("y ~ x + cut(x, c(-9, 0, 9)) + I(x * z)", rows)._record
    assert len(next(curves_of(stepped, numbers_of(stepped))).left_out) == 2
    plain = binomial("y ~ x", rows)
    ((_, grid, _, ((low, _, high),), *_),) = curves_of(plain._record, numbers_of(plain._record))
    half = 1.959964 * plain.std_errors["x"] * np.abs(grid - rows.x.mean())
    np.testing.assert_allclose((high - low) / 2, half, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("name", [k for k, x in FUNCTIONS.items() if x.apply and not x.step])
def test_every_smooth_function_has_its_derivative(name):
    node = call(name, Column("x"), *[Literal(1.0)] * (FUNCTIONS[name].arity - 1))

    def at(node, x):
        return evaluate(node, lambda _: Result(x), len(x), {}).value

    x = np.array([0.31, 1.23])
    wanted = (at(node, x + 1e-6) - at(node, x - 1e-6)) / 2e-6
    np.testing.assert_allclose(at(slope(node, Column("x")), x), wanted, rtol=1e-7)
