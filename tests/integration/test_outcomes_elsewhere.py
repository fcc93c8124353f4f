"""Models of several predictors on workers, by exchange, and under an owner's policy."""

import numpy as np
import pyarrow.parquet as pq
import pytest

import pilotglm
from tests.commands import addresses, run
from tests.data import assert_evaluations_agree, codes, distance, with_columns, write_shards
from tests.r_outcomes import CASES, FEW, ROWS, assert_as_in_r
from tests.sites import by_files, reply

pytestmark = pytest.mark.filterwarnings("ignore::pilotglm.PilotGLMWarning")


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    return write_shards(ROWS, tmp_path_factory.mktemp("outcomes"), 2)


@pytest.mark.sweep
@pytest.mark.parametrize("name", CASES)
def test_on_workers(name, paths, serve):
    served = serve(*([path] for path in paths))
    fit = pilotglm.fit(CASES[name]["formula"], workers=served, **CASES[name]["options"])
    assert_as_in_r(fit, name)
    assert_evaluations_agree(fit.evaluate(workers=served, by="g"), fit.evaluate(paths, by="g"))


def test_a_sample_travels(workers, shards):
    options = {"family": "zero-inflated-poisson", "pilot_size": 2_000, "cluster": "group:y"}
    formula = "I(count * y) ~ x1 + offset(log(exposure)) | x1 + x2 + offset(exposure)"
    found = pilotglm.fit(formula, workers=addresses(workers), **options)
    assert distance(found, pilotglm.fit(formula, data=shards, **options)) < 1e-6


@pytest.mark.sweep
@pytest.mark.parametrize("name", FEW[1:])  # the first has knots at quantiles
def test_by_exchange(name, paths, tmp_path):
    sites, options = dict(zip("ab", paths, strict=True)), CASES[name]["options"]
    fit = by_files(CASES[name]["formula"], tmp_path, sites, 1, **options, max_rounds=25)
    assert_as_in_r(fit, name)


def test_an_owner_is_told_what_is_asked(paths, tmp_path):
    formula = "Surv(time, status) ~ x"
    by_files(formula, tmp_path, {"a": paths[0]}, until=1, family="weibull")
    shown = " ".join(reply(tmp_path, "a", 1, paths[0]).split())
    assert "weibull model" in shown and "Times: time" in shown
    assert "How many rows have each response" in shown


def test_a_rare_outcome_of_one_level_is_a_small_cell(tmp_path):
    choice = np.where(
        (np.array(ROWS["g"]) == "a") & (ROWS["choice"] == np.array("foot")), "car", ROWS["choice"]
    )
    choice[np.flatnonzero(np.array(ROWS["g"]) == "a")[0]] = "foot"
    (path,) = write_shards(with_columns(ROWS, choice=choice), tmp_path, 1)
    with pytest.raises(pilotglm.PilotGLMError, match="one outcome of 'choice'"):
        by_files("choice ~ g", tmp_path / "exchange", {"a": path}, family="multinomial")


def test_a_worker_with_no_rows_and_a_list_of_columns(paths, start):
    served = addresses(start([*paths, "--no-rows", "--columns", "count,x,z"]))
    options = {"family": "hurdle-poisson", "sampling": "none", "workers": served}
    fit = pilotglm.fit("count ~ x | z", **options)
    assert distance(fit, pilotglm.fit("count ~ x | z", family="hurdle-poisson", data=paths)) < 0.05
    found = fit.evaluate(workers=served)
    assert not found.outcomes and "withheld-counts" in codes(found)
    assert found.log_likelihood == pytest.approx(fit.log_likelihood)
    with pytest.raises(pilotglm.PilotGLMError, match="'e'"):
        pilotglm.fit("count ~ x | z + offset(e)", **options)


def test_a_worker_writes_its_own_survival_curves(paths, start, tmp_path):
    fit = pilotglm.fit("Surv(time, status) ~ x + g", family="weibull", data=paths)
    fit.save(model := tmp_path / "model.json")
    (served,) = addresses(start([*paths, "--output", tmp_path]))
    run("predict", model, "--workers", served, "--out", "curves", "--times", "1,2")
    found = pq.read_table(tmp_path / "curves")
    assert found["survival:2"].to_numpy() == pytest.approx(fit.predict(ROWS, times=[1, 2])[:, 1])
