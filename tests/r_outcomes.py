"""Models of several predictors as nnet, ordinal, pscl and survival fit them (outcomes.R)."""

import json
from pathlib import Path

import numpy as np
import pyarrow.csv
import pytest

FOLDER = Path(__file__).with_name("reference")
CASES = json.loads((FOLDER / "r_outcomes.json").read_text())
FEW = [
    "multinomial",
    "ordinal probit",
    "zero-inflated, clustered",
    "hurdle negative binomial",
    "weibull",
    "lognormal intervals",
    "tobit",
]
ROWS = pyarrow.csv.read_csv(FOLDER / "outcomes.csv")
NEW = ROWS.take([0, 199, 399, 599])


def assert_as_in_r(fit, name):
    """nnet and pscl stop short of the maximum, and pscl's information is a finite difference."""
    case, errors = CASES[name], np.array(CASES[name]["errors"])
    assert (
        np.abs(np.array([*fit.coefficients.values()]) - case["estimates"]) < 1e-3 * errors
    ).all()
    assert [*fit.std_errors.values()] == pytest.approx(errors, rel=1e-3)
    assert (fit.log_likelihood, fit.aic) == pytest.approx((case["log_likelihood"], case["aic"]))
    for test, statistic in zip(fit.tests, case.get("tests", ()), strict=False):
        assert statistic is None or test.statistic == pytest.approx(statistic, abs=1e-3)
    if "theta" in case:
        assert fit.theta == pytest.approx(case["theta"], rel=1e-4)
        assert fit.theta_std_error / fit.theta == pytest.approx(case["log_theta_error"], rel=1e-3)
    asked = {"times": {"times": case.get("times")}, "quantiles": {"quantiles": [0.1, 0.5]}}
    for kind, wanted in case["predicted"].items():
        found = fit.predict(NEW, **asked.get(kind, {"scale": kind}))
        if kind == "class":
            assert found.tolist() == wanted
        else:
            np.testing.assert_allclose(found, wanted, rtol=1e-3, atol=1e-5)
