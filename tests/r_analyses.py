"""R's answers to the formulas that analysts write (see reference/analyses.R)."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest
from scipy import stats

import pilotglm
from tests.data import codes, field, with_columns
from tests.r_cases import FOLDER

VALUES = json.loads((FOLDER / "r_values.json").read_text())
CASES = [
    pytest.param(case, id=f"{case['formula']} {' '.join(map(str, case['options'].values()))}")
    for case in json.loads((FOLDER / "r_analyses.json").read_text())
]
# One of each kind, for the transports that are slow to start a fit.
FEW = [CASES[k] for k in (3, 4, 7, 19, 22, 30, 34, 36, 38, 43, 46, 51, 56, 60, 63, 69, 70, 73, 76)]


def rows():
    options = pyarrow.csv.ConvertOptions(strings_can_be_null=True)
    table = pyarrow.csv.read_csv(FOLDER / "policies.csv", convert_options=options)
    return with_columns(table, at=table["at"].cast(pa.timestamp("us", "America/New_York")))


def new_rows():
    """Some lie beyond every range."""
    return with_columns(
        rows().take([1, 299, 599, 899, 1099]),
        x=[-5, -1, 0.2, 2, 6],
        z=[0.01, 0.5, 1, 4, 15],
        age=[5, 18, 40, 90, 120],
        a=list("pqpqp"),
        b=list("uuuuu"),
        k=[1, 2, 5, 2, 1],
    ).drop_columns(["count", "w", "firm"])


def assert_equals_r(case, folder, small_pilot=True, **where):
    options = {"pilot_size": 300, "sampling": "simple", "max_rounds": 25} if small_pilot else {}
    fitted = pilotglm.fit(case["formula"], **case["options"], **options, anova=True, **where)
    fitted.save(folder / "model.json")
    fit = pilotglm.load(folder / "model.json")
    assert (fit.to_dict(), str(fit)) == (fitted.to_dict(), str(fitted))
    assert (fit.rows, fit.rounds <= (7 if small_pilot else where.get("max_rounds", 2))) == (
        case["rows"],
        True,
    )
    assert set(codes(fit)) <= ({"many-dropped"} if case["rows"] < 960 else set())

    errors = np.array(case["std_errors"])
    np.testing.assert_allclose((field(fit, "estimate") - case["estimates"]) / errors, 0, atol=1e-4)
    np.testing.assert_allclose(field(fit, "std_error"), errors, rtol=1e-4)
    for name, digits in (("deviance", 6), ("aic", 8), ("theta", 5), ("theta_std_error", 3)):
        assert getattr(fit, name) == (case[name] and pytest.approx(case[name], 10**-digits)), name
    assert [x.statistic for x in fit.tests] == pytest.approx(case["tests"], rel=1e-5, abs=1e-4)
    sandwich = case["options"].keys() & {"cov", "cluster"}
    wald = pytest.approx(case["wald"] if sandwich else [], rel=1e-4, abs=1e-4)
    assert [each.statistic for each in fit.wald_tests] == wald

    new = rows().take([1, 299, 599, 899, 1099]) if case["own_rows"] else new_rows()
    eta, low, high = fit.predict_intervals(new, 0.6826895, scale="link").T
    wanted, errors = (np.array(case[name], float) for name in ("predictions", "prediction_errors"))
    np.testing.assert_allclose(eta / errors, wanted / errors, rtol=0, atol=1e-4)
    # The quantile is 1 for z, and a little more for t: by 1% on a hundred clusters.
    df = fit.to_dict()["df_clusters"] if fit.dispersion != 1 else None
    quantile = stats.t.ppf(stats.norm.cdf(1), df) if df else 1
    np.testing.assert_allclose((high - low) / 2, quantile * errors, rtol=1e-3)
    np.testing.assert_array_equal(np.isnan(eta), np.isnan(wanted))
