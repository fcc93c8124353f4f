"""Exchanges that a release began or finished still end in its fit."""

import json
import shutil

import numpy as np
import pytest

import pilotglm
from pilotglm import DataError
from tests import r_analyses
from tests.data import distance, field
from tests.sites import by_files, reply
from tests.stored_by_ea5bcec import EXCHANGES, FOLDER, MOST_ROUNDS, sites_in

ANSWERS = json.loads((FOLDER / "answers.json").read_text())
STORED = FOLDER.with_name("exchange_1")
STORED_FORMULA, STORED_OPTIONS, _ = EXCHANGES["theta"]


def files_in(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.glob("*/*.json")}


@pytest.mark.parametrize("name", EXCHANGES)
def test_it_ends_in_the_releases_fit_and_no_site_answers_twice(name, tmp_path):
    formula, options, half_way = EXCHANGES[name]
    folder, wanted = shutil.copytree(FOLDER / name, tmp_path / "exchange"), ANSWERS[name]
    fit = by_files(formula, folder, sites_in(tmp_path), max_rounds=MOST_ROUNDS, **options)
    before, after = files_in(FOLDER / name), files_in(folder)
    assert before.items() <= after.items() and (len(after) > len(before)) == bool(half_way)
    assert fit.exact and 3 <= fit.rounds <= wanted["rounds"]
    estimates, errors = (
        np.array([each[x] for each in wanted["coefficients"]]) for x in ("estimate", "std_error")
    )
    np.testing.assert_allclose((field(fit, "estimate") - estimates) / errors, 0, atol=1e-5)
    np.testing.assert_allclose(field(fit, "std_error"), errors, rtol=1e-5)
    assert fit.theta == (wanted["theta"] and pytest.approx(wanted["theta"], rel=1e-5))
    statistics = [each["statistic"] for each in wanted["tests"]]
    assert [each.statistic for each in fit.tests] == pytest.approx(statistics, abs=1e-4)


@pytest.mark.parametrize(
    "change",
    [
        lambda asked: asked["thetas"].pop(),
        lambda asked: asked["thetas"].clear(),
        lambda asked: asked["thetas"].append(2.5),
        lambda asked: asked["points"].pop(),
        lambda asked: asked["points"][0]["coefficients"].pop(),
        lambda asked: asked["points"][0].update(coefficients="none"),
        lambda asked: asked["design"]["factors"][0]["levels"].reverse(),
    ],
)
def test_one_whose_requests_no_longer_match_is_refused_by_name(change, tmp_path):
    """As if a pilotglm that asks otherwise had begun it."""
    folder = shutil.copytree(FOLDER / "theta-half-way", tmp_path / "exchange")
    record = json.loads((folder / "exchange.json").read_text())
    change(list(record["rounds"].values())[-1])
    (folder / "exchange.json").write_text(json.dumps(record))
    before = files_in(folder)
    with pytest.raises(
        DataError, match=r"Round 3 of .*exchange was first requested with different"
    ):
        by_files(STORED_FORMULA, folder, sites_in(tmp_path), max_rounds=9, **STORED_OPTIONS)
    assert files_in(folder) == before


def test_an_exchange_of_version_1_still_ends_in_its_fit(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "exchange")
    fit = pilotglm.fit(STORED_FORMULA, exchange=folder, sites="a,b", **STORED_OPTIONS)
    exact = pilotglm.fit(STORED_FORMULA, data=r_analyses.rows().drop_null(), **STORED_OPTIONS)
    assert distance(fit, exact) < 0.01
    assert fit.theta == pytest.approx(exact.theta, rel=1e-3)


@pytest.mark.parametrize("number", [1, 2])
def test_its_requests_still_get_their_replies(tmp_path, number):
    folder = shutil.copytree(STORED, tmp_path / "exchange")
    reply(folder, "a", number, sites_in(tmp_path)["a"])
    new, old = (json.loads((x / f"a/reply-{number}.json").read_text()) for x in (folder, STORED))
    assert new["request_digest"] == old["request_digest"]
    new, old = (x["answer"].get("own_fits", [x["answer"]])[0]["sums"] for x in (new, old))
    new, old = (x if number == 1 else x[0] for x in (new, old))
    assert new["deviance"] == pytest.approx(old["deviance"], rel=1e-6)
