"""R's answers on one small table (see reference/reference.R), for every transport to match."""

import json
import re
from pathlib import Path

import numpy as np
import pyarrow.csv
import pytest

import pilotglm
from tests.data import field

FOLDER = Path(__file__).parent / "reference"
CASES = [
    pytest.param(case, id=f"{case['formula']} {' '.join(map(str, case['options'].values()))}")
    for case in json.loads((FOLDER / "r_fits.json").read_text())
]
FLIGHTS = json.loads((FOLDER / "r_flights.json").read_text())


def rows():
    options = pyarrow.csv.ConvertOptions(strings_can_be_null=True)
    return pyarrow.csv.read_csv(FOLDER / "rows.csv", convert_options=options)


def as_in_r(name):
    name = re.sub(r"C\((\w+), ref=('\w+')\)", r"relevel(factor(\1), \2)", name)
    name = re.sub(r"\[(T\.)?|\]", "", name.replace("C(", "factor(").replace("'", '"'))
    return sorted(name.replace("Intercept", "(Intercept)").replace(" ", "").split(":"))


def assert_equals_r(case, small_pilot=True, **where):
    """A pilot of a third of the rows and rounds to the exact MLE; or all the rows in two rounds."""
    options = {"sampling": "simple", "pilot_size": 300, "max_rounds": 25} if small_pilot else {}
    fit = pilotglm.fit(case["formula"], **case["options"], **options, anova=True, **where)

    names = [sorted(name.replace(" ", "").split(":")) for name in case["names"]]
    assert [as_in_r(name) for name in fit.coefficients] == names
    estimates, errors = np.array(case["estimates"], float), np.array(case["std_errors"], float)
    np.testing.assert_allclose(
        field(fit, "estimate") / errors, estimates / errors, rtol=0, atol=1e-4
    )
    np.testing.assert_array_equal(np.isnan(field(fit, "estimate")), np.isnan(estimates))
    np.testing.assert_allclose(field(fit, "std_error"), errors, rtol=1e-4)
    result = fit.to_dict()
    for name in ("deviance", "null_deviance", "aic", "df_residual", "df_null"):
        assert result[name] == (case[name] and pytest.approx(case[name], rel=1e-8)), name
    assert fit.dispersion == pytest.approx(case["dispersion"], rel=1e-5)
    assert [test.df for test in fit.tests[1:]] == case["drop1_df"]
    statistics = [test.statistic for test in fit.tests[1:]]
    assert statistics == pytest.approx(case["drop1"], rel=1e-5, abs=1e-5)
    assert {warning.code for warning in fit.warnings} <= {"aliased"}
