"""glmnet's and step's answers (see reference/choices.R)."""

import json

import numpy as np
import pytest

import pilotglm
from tests.data import codes, field
from tests.r_cases import FOLDER

CASES = [
    pytest.param(case, id=f"{case['formula']} {' '.join(map(str, case['options'].values()))}")
    for case in json.loads((FOLDER / "r_choices.json").read_text())
]
# One of each kind, for the transports that are slow to start a fit.
FEW = [CASES[k] for k in (3, 5, 10, 14, 19)]
SMALL_PILOT = {"pilot_size": 300, "sampling": "simple", "max_rounds": 25}


def assert_equals_r(case, folder, **options):
    fitted = pilotglm.fit(case["formula"], **case["options"], **options)
    fitted.save(folder / "model.json")
    fit = pilotglm.load(folder / "model.json")
    assert (fit.to_dict(), str(fit)) == (fitted.to_dict(), str(fitted))
    assert fit.exact and fit.rounds <= (12 if "max_rounds" in options else 2)
    assert set(codes(fit)) <= {"after-selection", "path-end"}
    if "select" in case["options"]:
        return _assert_equals_step(fit, case)
    found, wanted = field(fit, "estimate")[None], np.array(case["estimates"])
    if fit.path:
        assert [x.penalty for x in fit.path[::11]] == pytest.approx(case["penalties"], rel=1e-3)
        found = np.array([each.coefficients for each in fit.path[::11]])
    # Only the chosen one of a path is exact. glmnet starts a ridge's from an infinite penalty.
    first = int(case["options"]["l1_ratio"] == 0 and len(fit.path) > 0)
    tolerance = 0.02 if fit.path and "pilot_size" in options else 2e-5
    np.testing.assert_allclose(found[first:], wanted[first:], atol=tolerance)
    if not fit.path:
        np.testing.assert_array_equal(found == 0, wanted == 0)
    return fit


def _assert_equals_step(fit, case):
    def parts(term):
        return set(term.replace(" ", "").split(":"))

    assert [parts(x.dropped) for x in fit.steps[1:]] == list(map(parts, case["dropped"]))
    # step's own figure leaves out theta, and a last drop that raised it.
    changes = np.diff([each.criterion for each in fit.steps])[: len(case["criteria"]) - 1]
    np.testing.assert_allclose(changes, np.diff(case["criteria"]), atol=0.2)
    assert (fit.rows, fit.deviance) == (case["rows"], pytest.approx(case["deviance"], rel=1e-6))
    errors = np.array(case["std_errors"])
    np.testing.assert_allclose((field(fit, "estimate") - case["estimates"]) / errors, 0, atol=1e-4)
    np.testing.assert_allclose(field(fit, "std_error"), errors, rtol=1e-4)
    return fit
