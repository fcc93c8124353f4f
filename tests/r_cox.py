"""Cox models as the survival package fits them (cox.R)."""

import json
from pathlib import Path

import numpy as np
import pyarrow.csv
import pytest

FOLDER = Path(__file__).with_name("reference")
CASES = json.loads((FOLDER / "r_cox.json").read_text())
FEW = ["plain", "late entry", "robust", "clustered"]
ROWS = pyarrow.csv.read_csv(FOLDER / "cox.csv")
NEW = ROWS.take([0, 199, 399, 499])


def assert_as_in_r(fit, name, within=1e-6):
    case, errors = CASES[name], np.array(CASES[name]["errors"])
    estimates = np.array([*fit.coefficients.values()])
    assert estimates / errors == pytest.approx(case["estimates"] / errors, abs=within)
    assert [*fit.std_errors.values()] == pytest.approx(errors, rel=within)
    assert (fit.log_likelihood, fit.aic) == pytest.approx((case["log_likelihood"], case["aic"]))
    for kind in ("tests", "proportional_hazards"):
        found = [each.statistic for each in getattr(fit, kind)]
        assert found == pytest.approx(case[kind], abs=10 * within), kind
    if "times" in case:
        assert fit.predict(NEW, times=case["times"]) == pytest.approx(
            np.array(case["survival"]), abs=within
        )
        medians = np.array(case["medians"], float)
        assert fit.predict(NEW, quantiles=0.5)[:, 0] == pytest.approx(medians, nan_ok=True)
    if "log_rank" in case:
        (test,) = (each for each in fit.log_rank if each.hypothesis == "g")
        assert (test.statistic, test.df) == (pytest.approx(case["log_rank"]), 2)
        curves = [each for each in fit.kaplan_meier if each.variable == "g"]
        found = [
            x.survival[np.searchsorted(x.times, case["times"][0], "right") - 1] for x in curves
        ]
        assert found == pytest.approx(case["kaplan_meier"])
