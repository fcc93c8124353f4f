"""Random effects as lme4 fits them (groups.R)."""

import json
from pathlib import Path

import numpy as np
import pyarrow.csv

FOLDER = Path(__file__).with_name("reference")
CASES = json.loads((FOLDER / "r_groups.json").read_text())
FEW = ["slope", "poisson", "small_groups"]
ROWS = pyarrow.csv.read_csv(FOLDER / "groups.csv")
NEW = ROWS.slice(0, 6).to_pydict()
NEW["a"][0], NEW["b"][1] = 99, "new"


def gaps(fit, name):
    case, effects = CASES[name], fit.random_effects
    first = [x for x in effects if (x.group, x.term) == ("a", "Intercept")]
    found = {
        "std_devs": sorted(each.std_dev for each in effects),
        "correlations": sorted(x for each in effects for x in each.correlations),
        "log_likelihood": fit.log_likelihood,
        "aic": fit.aic,
        "first_level": [value for x in first for value in (x.effects[0], x.std_errors[0])],
        "predictions": fit.predict(NEW, scale="link"),
    }
    return {
        "estimates": (np.array([*fit.coefficients.values()]) - case["estimates"]) / case["errors"],
        "errors": np.divide([*fit.std_errors.values()], case["errors"]) - 1,
        **{kind: np.subtract(own, case[kind]) for kind, own in found.items()},
    }


def assert_as_in_r(fit, name, within=1e-3):
    for kind, gap in gaps(fit, name).items():
        assert np.abs(gap).max(initial=0) < within, (kind, gap)
