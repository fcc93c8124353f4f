"""Smooth terms as mgcv fits them (smooths.R)."""

import json
from pathlib import Path

import numpy as np
import pyarrow.csv
import pytest

FOLDER = Path(__file__).with_name("reference")
CASES = json.loads((FOLDER / "r_smooths.json").read_text())
FEW = ["by_factor", "binomial", "poisson"]
ROWS = pyarrow.csv.read_csv(FOLDER / "smooths.csv")
NEW = ROWS.slice(0, 8).to_pydict()
NEW["x"][:2], NEW["month"][2:4] = [-2.0, 13.0], [0, 15]


def gaps(fit, name):
    """In the degrees of freedom, in the predictions' standard errors, and as a share of those."""
    case, errors = CASES[name], np.array(CASES[name]["errors"])
    edf = np.abs(np.subtract([each.edf for each in fit.smooths], case["edf"])).max()
    moves = fit.predict(NEW, scale="link") - case["predictions"]
    if fit.family == "cox":  # it has no intercept, and no intervals
        return edf, np.abs((moves - moves.mean()) / errors).max(), 0
    _, low, high = fit.predict_intervals(NEW, 0.5, scale="link").T
    return edf, np.abs(moves / errors).max(), np.abs((high - low) / 1.349 / errors - 1).max()


def assert_as_in_r(fit, name):
    limits = (0.02, 0.01, 0.01) if name.startswith("near") else (1e-3, 1e-3, 1e-3)
    assert np.less(found := gaps(fit, name), limits).all(), found
    assert fit.effective_df == pytest.approx(CASES[name]["df"], abs=3 * limits[0])
