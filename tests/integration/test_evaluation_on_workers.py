"""`evaluate` over gRPC, with and without an owner's policy."""

import json

import numpy as np
import pytest

import pilotglm
from pilotglm import DataError, WorkerError
from pilotglm.demo.processes import running_workers
from tests.commands import addresses, free_address
from tests.data import (
    assert_evaluations_agree,
    binomial,
    codes,
    message,
    with_columns,
    write_shards,
)
from tests.relay import relay

RATE = "count ~ poly(x1, 3) + x2 * group + offset(log(exposure))"
ASKED = {"where": "x2 > -1", "by": ["group", "x2", "round(x1)"], "effects": True}


def test_one_call_gives_the_local_answer_to_the_last_bit(workers, shards):
    fit = pilotglm.fit(RATE, family="poisson", data=shards)
    with relay(workers[0].address) as (address, called):
        found = fit.evaluate(workers=[address, *addresses(workers[1:])], **ASKED)
    assert called == ["Evaluate"]
    assert_evaluations_agree(found, fit.evaluate(shards, **ASKED), rel=0)
    with pytest.raises(DataError, match=r"Worker .*no column 'nope'"):
        fit.evaluate(workers=addresses(workers), by="nope")


def test_a_replica_answers_for_one_that_is_down_or_empty(workers, shards, start, tmp_path):
    fit, (empty,) = binomial("y ~ x1", shards), start([tmp_path])
    replicas = f"{free_address()}|{empty.address}|{workers[0].address}"
    found = fit.evaluate(workers=replicas)
    assert found.deviance == fit.evaluate(shards[0]).deviance and codes(found) == ["replica-failed"]


def test_a_token_and_a_list_of_columns_hold_for_it_too(shards, start, monkeypatch):
    (worker,) = start([shards[0], "--columns", "y,x1"], env={"PILOTGLM_TOKEN": "t" * 20})
    fit = binomial("y ~ x1", shards)
    with pytest.raises(WorkerError, match="refused the call"):
        fit.evaluate(workers=worker.address)
    monkeypatch.setenv("PILOTGLM_TOKEN", "t" * 20)
    assert fit.evaluate(workers=worker.address).rows == 20_000
    with pytest.raises(pilotglm.UsageError, match="'x2' is not among those served"):
        fit.evaluate(workers=worker.address, by="x2")


@pytest.fixture(scope="module")
def sites(table, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sites")
    shop = np.where(np.arange(len(table)) % 9_000 == 0, "rare", table["group"])
    paths = write_shards(with_columns(table, shop=shop), folder, 3)
    logs = [folder / f"audit-{k}.jsonl" for k in range(3)]
    pairs, flags = zip(paths, logs, strict=True), ["--no-rows", "--min-subcell=1"]
    with running_workers([[x, *flags, "--audit-log", log] for x, log in pairs]) as running:
        yield paths, addresses(running), logs


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "family"), [("y ~ x1 + x2 * group", "binomial"), (RATE, "poisson")]
)
def test_sites_that_send_no_rows_give_the_same_figures(sites, formula, family):
    paths, workers, logs = sites
    fit = pilotglm.fit(formula, family=family, data=paths)
    asked = {"where": "x2 > -1", "by": ["shop", "x2", "round(x2 > 0)"], "effects": True}
    found, wanted = fit.evaluate(workers=workers, **asked), fit.evaluate(paths, **asked)
    for name in ("rows", "deviance", "observed", "expected", "rmse" if wanted.rmse else "brier"):
        assert getattr(found, name) == pytest.approx(getattr(wanted, name), rel=1e-12)
    assert found.null_deviance == pytest.approx(wanted.null_deviance, rel=1e-8)
    assert (found.auc or found.gini) == pytest.approx(wanted.auc or wanted.gini, abs=1e-4)
    assert found.effects == wanted.effects and set(codes(found)) == {"joined-cells"}
    assert found.by["round(x2 > 0)"] == wanted.by["round(x2 > 0)"]
    for groups in (found.calibration, *found.by.values()):
        assert sum(each.rows for each in groups) == found.rows
    assert found.by["shop"][-1].level == "(small cells)" and "By shop" in found.warnings[0].message
    for log in logs:
        sent = json.loads(log.read_text().splitlines()[-1])["sent"]
        tables = [
            sent["by_mean"],
            sent["by_offset"],
            *(x for by in sent["by"] for x in by.values()),
        ]
        counts = np.concatenate([np.ravel(each.get("rows", [])) for each in tables])
        assert len(counts) > 1_000 and counts[counts > 0].min() >= 5 and "rare" not in str(sent)


def test_a_rare_unseen_level_is_counted_and_not_named(sites):
    paths, workers, _ = sites
    fit = binomial("y ~ shop", paths, where="!(shop %in% c('rare', 'c'))")
    found, wanted = fit.evaluate(workers=workers, effects=True), fit.evaluate(paths)
    assert found.rows_unseen == wanted.rows_unseen and found.auc == pytest.approx(wanted.auc)
    assert list(found.unseen["shop"]) == ["c"] and "not named" in message(found, "unseen-levels")


def test_a_rare_value_of_a_number_is_pooled_as_a_rare_level_is(sites):
    paths, workers, _ = sites
    by = "ifelse(shop == 'rare', 7, (x2 > 0) + (x2 > 2))"
    found = binomial("y ~ x1", paths).evaluate(workers=workers, by=by)
    assert [each.level for each in found.by[by]] == ["0", "1", "(small cells)"]


def test_by_default_no_group_shows_a_few_events_either(sites, start, tmp_path):
    paths, log = sites[0][:1], tmp_path / "audit.jsonl"
    (worker,) = start([*paths, "--no-rows", "--audit-log", log])
    fit = binomial("y ~ x1 + x2", paths, cluster="count")
    found = fit.evaluate(workers=worker.address, by=["x2", "count", "shop"])
    sent = json.loads(log.read_text().splitlines()[-1])["sent"]
    for table in (sent["by_mean"], *(x for by in sent["by"] for x in by.values())):
        rows, events = (np.ravel(table.get(name, [])) for name in ("rows", "observed"))
        counts = np.append(events, rows - events)
        assert counts[counts > 0].min(initial=5) >= 5 and "buckets" not in table
    assert len(sent["by_mean"]["rows"]) > 100
    assert found.auc == pytest.approx(fit.evaluate(paths).auc, abs=1e-3)
    assert "sends no rows" in message(found, "unclustered-intervals")
