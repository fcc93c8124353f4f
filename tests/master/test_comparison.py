"""Several fits in one table."""

import json
import shutil
import subprocess

import numpy as np
import pytest
import statsmodels.formula.api as smf

import pilotglm
from pilotglm import UsageError
from tests.commands import run
from tests.data import binomial, codes, simulate

ROWS = simulate(2_000).to_pandas()
ODD = ROWS.assign(group=ROWS.group.map({"a": "0", "b": "5%_|&$", "c": "\\input{x}", "late": "[*"}))


def gaussian(formula, rows=ROWS, **options):
    return pilotglm.fit(formula, family="gaussian", data=rows, **options)


def test_the_figures_equal_statsmodels():
    formulas = "size ~ x1", "size ~ x1 + x2 + group"
    found, theirs = (
        pilotglm.compare(list(map(gaussian, formulas))),
        [smf.ols(x, ROWS).fit() for x in formulas],
    )
    for own, other in zip(found.models, theirs, strict=True):
        assert (own.r_squared, own.adjusted_r_squared) == pytest.approx(
            (other.rsquared, other.rsquared_adj)
        )
        assert own.bic == pytest.approx(other.bic + np.log(len(ROWS)))  # R counts the variance
    f_value, _, df = theirs[1].compare_f_test(theirs[0])
    assert (found.tests[0].statistic, found.tests[0].df) == pytest.approx((f_value * df, df))


@pytest.mark.parametrize(
    "other",
    [
        {"rows": ROWS[:1_500]},
        {"rows": ROWS.assign(size=ROWS["size"] + 1)},
        {"rows": ROWS.assign(x1=ROWS.x1 * 2)},
        {"weights": "exposure"},
        {"formula": "exp(size) ~ x1 + x2"},
    ],
)
def test_models_of_different_rows_are_shown_and_not_ranked(other):
    found = pilotglm.compare(
        [gaussian("size ~ x1"), gaussian(**{"formula": "size ~ x1 + x2", **other})]
    )
    assert codes(found) == ["not-ranked"] and not found.tests
    assert [x.aic for x in found.models] == [None, None]
    assert "x2" in found.summary() and "AIC" not in found.summary()


def test_only_nested_models_with_classical_errors_are_tested():
    pairs = {
        ("y ~ x1", "y ~ x2 + group"): 0,
        ("y ~ ns(x1, 2)", "y ~ ns(x1, 4)"): 0,
        ("y ~ ns(x1, 2) + x2", "y ~ ns(x1, df = 2)"): 1,
    }
    for pair, count in pairs.items():
        assert len(pilotglm.compare([binomial(x, ROWS) for x in pair]).tests) == count
    assert not pilotglm.compare(
        [binomial(x, ROWS, cov="robust") for x in ("y ~ 1", "y ~ x1")]
    ).tests
    with pytest.raises(UsageError, match="two or more"):
        pilotglm.compare(gaussian("size ~ x1"))


def test_cross_validation_is_compared_on_the_same_folds_alone():
    small, large = (binomial(x, ROWS, cv=5) for x in ("y ~ x1", "y ~ x1 + x2"))
    first, second = pilotglm.compare([small, large]).models
    assert first.cv_excess == pytest.approx(small.cv.deviance - large.cv.deviance)
    assert first.cv_excess > 2 * first.cv_excess_std_error > second.cv_excess == 0
    assert codes(pilotglm.compare([small, binomial("y ~ x2", ROWS, cv=4)])) == ["not-ranked"]


def test_the_command_escapes_users_text(tmp_path):
    paths = [tmp_path / f"{name}.json" for name in ("one_a", "two")]
    for path, formula in zip(paths, ("y ~ x1", "y ~ x1 + group"), strict=True):
        binomial(formula, ODD).save(path)
    assert len(json.loads(run("compare", *paths, "--json").stdout)["tests"]) == 1
    assert r"5%\_\|\&\$" in run("compare", *paths, "--as", "markdown").stdout
    latex = run("compare", *paths, "--as", "latex", "--exponentiate").stdout
    assert r"5\%\_\textbar{}\&\$" in latex and r"\input" not in latex
    if shutil.which("pdflatex"):
        page = rf"\documentclass{{article}}\begin{{document}}{latex}\end{{document}}"
        (tmp_path / "t.tex").write_text(page)
        subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, check=True)


def test_coefficients_with_different_references_have_different_lines():
    fits = [gaussian("size ~ group", x) for x in (ROWS, ROWS[ROWS.group != "a"])]
    shown = pilotglm.compare(fits).summary()
    assert "group[T.c] (against a)" in shown and "group[T.c] (against b)" in shown
