"""Cox's model on workers, by exchange, and under an owner's policy."""

import json
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import pilotglm
from benchmarks.honesty import cox
from benchmarks.honesty.trials import fitted, on_all_rows
from pilotglm.transports.local import LocalWorkers
from pilotglm_common.risk_sets.grid import Grid
from pilotglm_common.risk_sets.hazards import Hazards
from pilotglm_common.risk_sets.rows import COUNT
from tests.commands import addresses, run
from tests.data import assert_evaluations_agree, codes, distance, write_shards
from tests.r_cox import CASES, FEW, ROWS, assert_as_in_r
from tests.sites import by_files, reply

pytestmark = pytest.mark.filterwarnings("ignore::pilotglm.PilotGLMWarning")
FORMULA = "Surv(time, status) ~ x + z + strata(b)"


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    return write_shards(ROWS, tmp_path_factory.mktemp("cox"), 2)


@pytest.mark.parametrize("name", FEW)
def test_on_workers(name, paths, serve):
    served = serve(*([path] for path in paths))
    options = {**CASES[name]["options"], "pilot_size": 200, "max_rounds": 9}
    fit = pilotglm.fit(CASES[name]["formula"], workers=served, **options)
    assert_as_in_r(fit, name, 1e-3)
    assert_evaluations_agree(fit.evaluate(workers=served, by="g"), fit.evaluate(paths, by="g"))


@pytest.mark.sweep
@pytest.mark.parametrize("name", FEW)
def test_by_exchange(name, paths, tmp_path):
    sites, options = dict(zip("ab", paths, strict=True)), CASES[name]["options"]
    fit = by_files(CASES[name]["formula"], tmp_path, sites, 1, **options, max_rounds=25)
    assert_as_in_r(fit, name, 1e-4)


def test_every_sum_that_leaves_covers_enough_rows(paths, tmp_path):
    fit = by_files(FORMULA, tmp_path, dict(zip("ab", paths, strict=True)), 7, family="cox")
    first, second = (
        json.loads((tmp_path / f"a/reply-{k}.json").read_text())["answer"] for k in (1, 2)
    )
    tables = [first["own_fits"][0]["table"], *second["tables"]]
    assert min(line[COUNT] for table in tables for line in table) == 7
    times = {*first["event_times"], *first["own_fits"][0]["edges"]}
    assert not np.isclose(np.array([*times])[:, None], ROWS["time"], rtol=1e-9).any()
    assert "pooled-times" in codes(fit) and not fit.exact
    exact = pilotglm.fit(FORMULA, family="cox", data=paths)
    assert 0.1 < distance(fit, exact) / fit.mle_distance < 3


def test_no_grid_or_hazard_splits_a_run(paths, monkeypatch):
    """Two requests whose hazards rise on either side of one row's time get the same sums."""
    asked, original = [], LocalWorkers.compute_derivatives

    def probing(workers, requests):
        request, times = requests[0], np.sort(pq.read_table(paths[0])["time"])
        for time in times[100] + np.array([-1e-6, 1e-6]):
            rise = Hazards(np.array([1]), np.ones((1, 1)), np.zeros((1, 1)), np.zeros((1, 0)))
            point = replace(request.points[0], hazards=rise)
            own = replace(request, points=(point,), grid=Grid.plain(np.array([time])))
            asked.extend(original(workers, {0: own}))
        return original(workers, requests)

    monkeypatch.setattr(LocalWorkers, "compute_derivatives", probing)
    for least, are_alike in ((5, True), (1, False)):
        pilotglm.fit("Surv(time, status) ~ x", family="cox", data=paths, min_cell=least)
        assert (asked[-1].packed == asked[-2].packed).all() == are_alike


def test_times_that_are_tied_already_are_not_pooled(paths):
    formula, options = "Surv(pmin(month, 4), status) ~ x + z", {"family": "cox", "ties": "breslow"}
    found = pilotglm.fit(
        formula, data=paths, **options, where="month > 1", min_cell=3, max_rounds=9
    )
    wanted = pilotglm.fit(formula, data=paths, **options, where="month > 1")
    assert "pooled-times" not in codes(found) and distance(found, wanted) < 1e-4


@pytest.mark.sweep
@pytest.mark.parametrize("trouble", ["none", "late entry", "a nearly empty late risk set"])
@pytest.mark.parametrize("times", ["continuous", "minutes, Breslow"])
def test_the_cost_of_pooling_is_told(trouble, times):
    problem = cox.hard_problem(trouble, times, count=4_000)
    found = fitted(problem, min_cell=10, max_rounds=6)
    assert 0.1 < distance(found, on_all_rows(problem)) / found.mle_distance < 3


def test_an_owner_is_told_what_leaves(paths, tmp_path):
    by_files(FORMULA, tmp_path, {"a": paths[0]}, until=1, family="cox")
    shown = " ".join(reply(tmp_path, "a", 1, paths[0]).split())
    assert "Terms: x; z Times: time Strata: the levels of" in shown
    assert "The smallest line covers 5 rows" in shown


def test_a_stratum_with_few_events_is_a_small_cell(paths):
    with pytest.raises(pilotglm.PilotGLMError, match=r"one level of .strata.* and one outcome"):
        pilotglm.fit(
            "Surv(time, status) ~ z + strata(x > -0.1)", family="cox", data=paths, min_cell=9
        )


def test_a_site_counts_its_own_pairs(paths, start):
    served = addresses(start([paths[0], "--no-rows"], [paths[1], "--no-rows"]))
    fit = pilotglm.fit(FORMULA, family="cox", sampling="none", workers=served)
    found, each = fit.evaluate(workers=served), [fit.evaluate(x).concordance for x in paths]
    assert min(each) < found.concordance < max(each) and "coarse-ranking" in codes(found)


def test_a_worker_writes_its_own_survival_curves(paths, start, tmp_path):
    fit = pilotglm.fit(FORMULA, family="cox", data=paths)
    fit.save(model := tmp_path / "model.json")
    (served,) = addresses(start([*paths, "--output", tmp_path]))
    run("predict", model, "--workers", served, "--out", "curves", "--times", "1,2")
    found = pq.read_table(tmp_path / "curves")
    assert found["survival:2"].to_numpy() == pytest.approx(fit.predict(ROWS, times=[1, 2])[:, 1])


def test_runs_do_not_cross_the_time_at_which_covariates_change():
    """Pooled with earlier ones, a later event would meet a risk set in which `late` is all zero."""
    rng, formula = np.random.default_rng(0), "Surv(start, stop, event) ~ late"
    x, time = rng.integers(0, 2, 3_000), rng.exponential(20, 3_000)
    first = {"start": 0 * time, "stop": np.minimum(time, 1), "event": time < 1, "late": 0 * x}
    later = {"start": 0 * time + 1, "stop": np.minimum(time, 2), "event": time < 2, "late": x}
    table = pa.concat_tables([pa.table(first), pa.table(later).filter(time > 1)])
    exact = pilotglm.fit(formula, family="cox", data=table)
    for sites in rng.integers(0, 3, (5, len(table))):
        shards = [table.filter(sites == k) for k in range(3)]
        assert distance(pilotglm.fit(formula, family="cox", data=shards, min_cell=5), exact) < 0.05
