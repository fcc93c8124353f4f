"""Contrasts against least squares on patsy's columns. R's are in analyses.R."""

import numpy as np
import pandas as pd
import patsy
import pytest

import pilotglm
from tests.data import binomial, codes, field, message

_RNG = np.random.default_rng(0)
ROWS = pd.DataFrame({"g": _RNG.choice(list("abcde"), 900), "h": _RNG.choice(list("uvw"), 900)})
ROWS["x"] = _RNG.normal(50, 1, 900)
ROWS["y"] = ROWS["x"] * (ROWS["g"] == "b") / 50 + (ROWS["h"] == "u") + _RNG.normal(size=900)


def gaussian(formula, data=ROWS, **options):
    return pilotglm.fit(formula, family="gaussian", data=data, **options)


def squares(columns, y):
    return np.square(y - columns @ np.linalg.lstsq(columns, y)[0]).sum()


@pytest.mark.parametrize("contrast", ["Sum", "Helmert", "Poly", "Diff", "Sum()"])
def test_names_estimates_and_each_coefficients_test_are_patsys(contrast):
    terms = f"C(g, {contrast}) * x + C(h, {contrast})"
    columns = patsy.dmatrix(terms, ROWS, return_type="dataframe")
    fit = gaussian(f"y ~ {terms}", tests=[f"{name} = 0.5" for name in columns])
    wanted = dict(zip(columns, np.linalg.lstsq(columns, ROWS["y"])[0], strict=True))
    assert fit.coefficients == pytest.approx(wanted, abs=1e-6)
    nulls = [squares(columns.drop(columns=x), ROWS["y"] - columns[x] / 2) for x in columns]
    statistics = (np.array(nulls) - fit.deviance) / fit.dispersion
    np.testing.assert_allclose(
        [x.statistic for x in fit.tests[1:]], statistics, rtol=1e-5, atol=1e-6
    )


def test_polynomials_of_many_levels_stay_orthonormal():
    rows = pd.DataFrame({"k": np.arange(400) % 200, "y": _RNG.normal(size=400)})
    fit = gaussian("y ~ ordered(k)", rows)
    errors = field(fit, "std_error")[1:]
    np.testing.assert_allclose(errors, np.sqrt(fit.dispersion / 2), rtol=1e-6)
    line = (rows["k"] - 99.5) / np.linalg.norm(np.arange(200) - 99.5)
    assert fit.coefficients["ordered(k).Linear"] == pytest.approx(line @ rows["y"] / 2)


def test_ordered_follows_a_categorys_own_order():
    rows = ROWS.assign(h=pd.Categorical(ROWS["h"], list("wuv"), ordered=True))
    wanted = gaussian("y ~ ordered(h, levels = c('w', 'u', 'v'))")
    np.testing.assert_allclose(
        field(gaussian("y ~ ordered(h)", rows), "estimate"), field(wanted, "estimate")
    )


def test_an_empty_cell_aliases_the_last_coefficient_as_in_r():
    rows = ROWS[(ROWS["g"] != "b") | (ROWS["h"] != "v")]
    fit = gaussian("y ~ C(g, Sum) * C(h, Sum)", rows)
    columns = patsy.dmatrix("C(g, Sum) * C(h, Sum)", rows, return_type="dataframe")
    dropped = "C(g, Sum)[S.d]:C(h, Sum)[S.v]"
    assert dropped in message(fit, "aliased")
    wanted = np.linalg.lstsq(columns.drop(columns=dropped), rows["y"])[0]
    estimates = field(fit, "estimate")
    np.testing.assert_allclose(estimates[~np.isnan(estimates)], wanted, atol=1e-8)


def test_a_separated_level_takes_all_its_contrasts_along():
    rows = ROWS.assign(y=(ROWS["y"] > 0.5) & (ROWS["h"] != "v"))
    fit = binomial("y ~ x + C(h, Sum)", rows)
    assert codes(fit) == ["separation"]
    assert np.isnan(field(fit, "std_error")).tolist() == [True, False, True, True]


def test_predictions_and_effects_do_not_depend_on_the_contrasts(tmp_path):
    rows = ROWS.assign(y=ROWS["y"] > 0.5)
    binomial("y ~ C(g, Helmert) * x + C(h, Poly)", rows, cluster="g:h").save(tmp_path / "m.json")
    found, wanted = (
        pilotglm.load(tmp_path / "m.json"),
        binomial("y ~ g * x + h", rows, cluster="g:h"),
    )
    np.testing.assert_allclose(
        found.predict_intervals(rows), wanted.predict_intervals(rows), rtol=1e-5
    )
    effects = (x.evaluate(rows, effects=True).to_dict()["effects"] for x in (found, wanted))
    np.testing.assert_allclose(
        *([(x["estimate"], x["std_error"]) for x in each] for each in effects), rtol=1e-5
    )


def test_a_penalty_acts_on_the_contrasts_own_columns():
    columns = patsy.dmatrix("C(g, Sum) + x", ROWS)[:, 1:]
    plain = pd.DataFrame(columns, columns=list("abcde")).assign(y=ROWS["y"])
    found, wanted = (
        gaussian("y ~ C(g, Sum) + x", penalty=0.05),
        gaussian("y ~ .", plain, penalty=0.05),
    )
    np.testing.assert_allclose(field(found, "estimate"), field(wanted, "estimate"), atol=1e-7)


def test_selection_keeps_the_contrasts():
    found = gaussian("y ~ C(g, Sum) * x + C(h, Sum)", select="bic")
    assert found.coefficients == pytest.approx(gaussian(found.formula).coefficients, abs=1e-7)
    assert "C(h, Sum)[S.u]" in found.coefficients and len(found.coefficients) < 12


@pytest.mark.parametrize(
    ("formula", "options", "text"),
    [
        ("y ~ C(g, Sum)", {"method": "one-shot"}, "cannot go with --method one-shot"),
        ("y ~ g:x + g:C(h, Sum)", {}, "need the terms that it contains"),
    ],
)
def test_contrasts_that_cannot_be_honoured_are_refused(formula, options, text):
    with pytest.raises(pilotglm.UsageError, match=text):
        gaussian(formula, **options)


def test_joined_levels_are_ordered_by_their_parts_and_never_confused():
    rows = pd.DataFrame({"a": ["1.5", "1"] * 8, "b": ["2", "5.2"] * 8, "k": [10, 10, 2, None] * 4})
    rows["y"] = _RNG.normal(size=16)
    assert list(gaussian("y ~ addNA(k)", rows).coefficients)[1:] == [
        "addNA(k)[T.10]",
        "addNA(k)[T.<NA>]",
    ]
    assert list(gaussian("y ~ 0 + interaction(a, b)", rows).coefficients) == [
        r"interaction(a, b)[1\.5.2]",
        r"interaction(a, b)[1.5\.2]",
    ]
    fit = gaussian("y ~ factor(k, exclude = NULL)", rows)
    assert fit.predict({"k": [None]}) == pytest.approx([rows["y"][3::4].mean()])
