"""A row with a frequency is that many rows. R's answers are in analyses.R."""

import numpy as np
import pytest

import pilotglm
from tests.data import codes, field, simulate

ROWS = simulate(3_000).to_pandas()
ROWS["n"], ROWS["firm"] = np.random.default_rng(0).integers([[5], [80]], size=(2, len(ROWS)))
REPEATED = ROWS.loc[ROWS.index.repeat(ROWS["n"])]
FIGURES = (
    "rows",
    "df_residual",
    "df_null",
    "deviance",
    "dispersion",
    "aic",
    "total_weight",
    "penalty",
)


@pytest.mark.parametrize(
    "options",
    [
        {"cov": "HC1", "anova": True},
        {"cov": "jackknife", "cluster": "firm"},
        {"cov": "robust", "sampling": "none"},
        {"select": "bic"},
        {"penalty": "bic"},
    ],
    ids=str,
)
@pytest.mark.parametrize(("response", "family"), [("y", "binomial"), ("size", "gaussian")])
def test_every_figure_is_that_of_the_repeated_rows(response, family, options):
    options = {"family": family, "max_rounds": 25, **options}
    formula = f"{response} ~ poly(x1, 2) + x2 + exposure + group"
    found = pilotglm.fit(formula, data=ROWS, frequencies="n", **options)
    wanted = pilotglm.fit(formula, data=REPEATED, **options)
    for name in ("estimate", "std_error", "p_value"):
        np.testing.assert_allclose(field(found, name), field(wanted, name), rtol=1e-4, atol=1e-6)
    for name in FIGURES:
        assert (found.to_dict().get(name) or 0) == pytest.approx(wanted.to_dict().get(name) or 0)
    for name in ("tests", "wald_tests"):
        assert [x.statistic for x in getattr(found, name)] == pytest.approx(
            [x.statistic for x in getattr(wanted, name)], rel=1e-4
        )
    assert codes(found) == codes(wanted)


def test_a_table_of_counts_is_not_too_small_to_fit():
    table = {"y": [0, 1, 0, 1], "g": list("aabb"), "n": [400, 100, 200, 300]}
    fit = pilotglm.fit("y ~ g", family="binomial", data=table, frequencies="n", cov="robust")
    assert (fit.rows, codes(fit)) == (1_000, [])
    assert fit.coefficients["g[T.b]"] == pytest.approx(np.log(6))
    assert fit.std_errors["g[T.b]"] == pytest.approx(np.sqrt((1 / np.array(table["n"])).sum()))


def test_a_saved_model_is_evaluated_with_its_frequencies(tmp_path):
    options = {"family": "gaussian", "weights": "exposure"}
    pilotglm.fit("size ~ x1", data=ROWS, frequencies="n", **options).save(tmp_path / "m.json")
    fit = pilotglm.load(tmp_path / "m.json")
    found = fit.evaluate(ROWS).to_dict()
    wanted = pilotglm.fit("size ~ x1", data=REPEATED, **options).evaluate(REPEATED).to_dict()
    for name in ("rows", "deviance", "log_likelihood", "rmse", "expected", "ci_low"):
        assert found[name] == pytest.approx(wanted[name])
    assert len(fit.predict({"x1": [0, 1]})) == 2


@pytest.mark.parametrize("bad", [-1, 0.5])
def test_a_frequency_is_a_count(bad):
    rows = ROWS.assign(n=np.where(ROWS.index == 7, bad, 1))
    with pytest.raises(pilotglm.DataError, match=r"not whole in 1 row .* use --weights"):
        pilotglm.fit("y ~ x1", family="binomial", data=rows, frequencies="n")
