"""Saved models and exchanges that the release ea5bcec wrote, and how it was made to write them.

`python -m tests.stored_by_ea5bcec` unpacks that commit, and has it write any case that is absent.
Only add cases: what a release once stored must open in every later one.
"""

import json
import lzma
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa

import pilotglm
from tests import r_analyses
from tests.data import split, write
from tests.sites import by_files, reply

FOLDER = Path(__file__).parent / "reference" / "ea5bcec"
RATE = "count ~ x + a + offset(log(e))"

# By name: the format, the formula and the options.
MODELS = {
    "splines": (2, "event ~ ns(age, df = 3) * a + bs(z, df = 4)", {"family": "binomial"}),
    "cuts-and-dates": (
        2,
        "size ~ cut(age, 3) + poly(x, 2) + I(at > '2021-06-01 12:00') + I(day >= '2015-01-01')",
        {"family": "gamma", "link": "log", "weights": "w + 1", "where": "k != 3"},
    ),
    "theta-and-clusters": (
        2,
        "count ~ scale(x) + a + offset(log(e))",
        {"family": "negative-binomial", "cluster": ["firm", "week"], "anova": True},
    ),
    "selection": (2, "size ~ log1p(z) + x + a * b", {"family": "gaussian", "select": "bic"}),
    "no-rows": (2, "event ~ poly(age, 2) + a", {"family": "binomial", "sampling": "none"}),
    "large-factor": (3, "y ~ x + C(g)", {"family": "gaussian"}),
    "lasso-path": (4, "event ~ x + z + a * b", {"family": "binomial", "penalty": "bic"}),
    "elastic-net": (4, RATE, {"family": "poisson", "penalty": 0.05, "l1_ratio": 0.5}),
}

_THETA = "count ~ poly(age, 2) + a", {"family": "negative-binomial", "cluster": "k"}
_TESTED = "event ~ x + log(z) + a", {"family": "binomial", "anova": True, "where": "age > 20"}
# By name: the formula, the options, and any round in which only the first site has replied.
EXCHANGES = {
    "tests": (*_TESTED, None),
    "theta": (*_THETA, None),
    "tests-half-way": (*_TESTED, 2),
    "theta-half-way": (*_THETA, 3),
}
MOST_ROUNDS = 25


def rows_of(name):
    """The rows that a model was fitted on, and some to predict."""
    if name != "large-factor":
        return r_analyses.rows(), r_analyses.rows().drop_null().take(np.arange(0, 1000, 100))
    row = np.arange(2 * 8_200)
    rows = pa.table({"y": np.sin(row) + row % 3, "x": np.cos(row * 3), "g": row % 8_200})
    return rows, rows.take(row[::2_000])


def sites_in(folder):
    parts = split(r_analyses.rows().drop_null(), 2)
    return {x: write(part, folder / f"{x}.parquet") for x, part in zip("ab", parts, strict=True)}


def predictions(fit, rows):
    """With intervals, where the model has them."""
    return fit.predict(rows) if fit.penalty else fit.predict_intervals(rows)


def saved_text(name):
    return lzma.decompress((FOLDER / f"{name}.json.xz").read_bytes()).decode()


def _write_model(name):
    number, formula, options = MODELS[name]
    rows, new = rows_of(name)
    fit = pilotglm.fit(formula, data=split(rows, 2), **options)
    assert fit.to_dict()["format"] == number
    fit.save("model.json")
    (FOLDER / f"{name}.json.xz").write_bytes(lzma.compress(Path("model.json").read_bytes()))
    return predictions(pilotglm.load("model.json"), new).tolist()


def _write_exchange(name):
    formula, options, half_way = EXCHANGES[name]
    sites, folder = sites_in(Path()), FOLDER / name
    if half_way:
        by_files(formula, folder, sites, until=half_way, max_rounds=MOST_ROUNDS, **options)
        reply(folder, "a", half_way, sites["a"])
        folder = Path(name)
    fit = by_files(formula, folder, sites, max_rounds=MOST_ROUNDS, **options)
    assert fit.exact and fit.rounds >= 3
    return {x: fit.to_dict()[x] for x in ("rounds", "theta", "coefficients", "tests")}


def _write_what_is_absent():
    answers = FOLDER / "answers.json"
    known = json.loads(answers.read_text()) if answers.exists() else {}
    FOLDER.mkdir(exist_ok=True)
    for names, writer in ((MODELS, _write_model), (EXCHANGES, _write_exchange)):
        known |= {name: writer(name) for name in names if name not in known}
    lines = [f"{json.dumps(name)}: {json.dumps(values)}" for name, values in known.items()]
    answers.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        if sys.argv[1:]:
            os.chdir(scratch)
            _write_what_is_absent()
        else:
            from tests.releases import SECOND, python, unpacked

            python(unpacked(SECOND, Path(scratch)), "-m", __spec__.name, "as the release")
