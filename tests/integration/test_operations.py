"""What an operator sees of a worker: its health, metrics, log and audit log."""

import json
import re
import shutil
import threading
import urllib.request

import pytest
from prometheus_client.parser import text_string_to_metric_families

import pilotglm
from pilotglm.transports.channels import Credentials
from pilotglm.transports.status import check_health, describe_workers
from pilotglm_worker.serving import health
from pilotglm_worker.worker import Worker
from tests.commands import run, wait_until
from tests.data import binomial, with_columns, write

SECRET = "hush-hush"


@pytest.fixture
def observed(table, start, tmp_path):
    """A worker that has made one fit for alice, and refused another."""
    rows = with_columns(table, group=[SECRET, "other"] * 30_000)
    path = write(rows, tmp_path / "rows.parquet")
    (tmp_path / "tokens").write_text("# callers\nalice one\n\nbob two\n")
    (tmp_path / "token").write_text("one")
    flags = [
        "--tokens",
        tmp_path / "tokens",
        "--audit-log",
        tmp_path / "audit",
        "--log-format=json",
    ]
    (worker,) = start([path, f"--table=t={path}", "--metrics=127.0.0.1:0", *flags])
    asked = {"workers": worker.address, "table": "t"}
    fit = binomial("y ~ x1 + group", where="x2 < 9", token_file=tmp_path / "token", **asked)
    with pytest.raises(pilotglm.DataError, match=SECRET):
        binomial("y ~ log(group)", token_file=tmp_path / "token", **asked)
    with pytest.raises(pilotglm.WorkerError):
        binomial("y ~ x1", **asked)
    return worker, fit


def test_the_log_the_audit_log_and_the_metrics_account_for_each_call(observed, tmp_path):
    worker, fit = observed
    sent = [fit.pilot_rows, fit.to_dict()["accuracy"]["second_sample_rows"], 0]
    lines = [json.loads(line) for line in worker.log.read_text().splitlines()]
    calls = [each for each in lines if "call" in each]
    assert [(x["call"], x["status"]) for x in calls] == [
        ("SamplePilot", "ok"),
        ("ComputeDerivatives", "ok"),
        ("SamplePilot", "refused"),
    ]
    assert calls[0]["fit"] == fit.provenance["fit_id"] and lines[-1]["status"] == "unauthenticated"
    assert calls[0]["message"].endswith("status=ok columns=y,x1,group,x2 table=t caller=alice")

    audit = (tmp_path / "audit").read_text()
    entries = [json.loads(line) for line in audit.splitlines()]
    assert [(x["caller"], x["table"], x["rows_sent"]) for x in entries] == [
        ("alice", "t", rows) for rows in sent
    ]
    assert entries[1]["columns"] == ["y", "x1", "group", "x2"] and SECRET not in audit

    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(re.search(r"http://\S+/metrics", worker.log.read_text())[0]) as page:
        text = page.read().decode()
    values = {
        (x.name.removeprefix("pilotglm_"), *x.labels.values()): x.value
        for family in text_string_to_metric_families(text)
        for x in family.samples
    }
    assert values["calls_total", "ComputeDerivatives", "ok", "t"] == 1
    assert values["errors_total", "SamplePilot", "t"] == values["unauthenticated_calls_total",] == 1
    assert values["call_seconds_count", "SamplePilot", "t"] == 2
    assert values["rows_sent_total", "SamplePilot", "t"] == sent[0]
    assert values["rows_scanned_total", "ComputeDerivatives", "t"] == 60_000
    assert values["cache_bytes",] > 0 and values["table_readable", "t"] == 1
    assert SECRET not in text and "x1" not in text


def test_status_lists_the_calls_under_way(serve, shards, monkeypatch):
    (address,), seen = serve([shards[0]]), []

    def watched(*arguments, original=Worker.compute_derivatives):
        seen.extend(describe_workers([address], Credentials(), 30)[0]["calls"])
        return original(*arguments)

    monkeypatch.setattr(Worker, "compute_derivatives", watched)
    fit = binomial("y ~ x1", workers=address)
    assert [(x["call"], x["fit_id"]) for x in seen] == [
        ("ComputeDerivatives", fit.provenance["fit_id"])
    ]
    assert "running" not in run("status", "--workers", address).stdout


HARM = {
    "the folder is gone": shutil.rmtree,
    "the folder is empty": lambda folder: (folder / "a.parquet").unlink(),
    "a file is damaged": lambda folder: (folder / "a.parquet").write_bytes(b"PAR1 and no more"),
}


@pytest.mark.slow
def test_health_follows_each_tables_files(shards, start, tmp_path):
    def is_well(table=None):
        return check_health([worker.address], Credentials(), 30, table)[0]["error"] is None

    def restore():
        for folder in folders.values():
            folder.mkdir(exist_ok=True)
            shutil.copy(shards[0], folder / "a.parquet")

    folders = {f"t{k}": tmp_path / str(k) for k in range(len(HARM))}
    restore()
    (worker,) = start([shards[0], *(f"--table={k}={x}" for k, x in folders.items())])
    assert is_well()
    for harm, folder in zip(HARM.values(), folders.values(), strict=True):
        harm(folder)
    wait_until(lambda: not any(map(is_well, [None, *folders])))
    shown = run("status", "--workers", worker.address, expect=1).stdout
    assert shown.count("cannot be read") == len(HARM)
    assert binomial("y ~ x1", workers=worker.address).rows == 20_000
    restore()
    wait_until(is_well)
    assert worker.log.read_text().count("healthy again") == len(HARM)


def test_a_drive_that_hangs_is_unhealthy_within_ten_seconds(monkeypatch):
    class Hanging:
        name = "the drive"

        def has_files(self, check):
            return stopped.wait()

    assert health._PAUSE_SECONDS + health._HUNG_SECONDS < 10
    monkeypatch.setattr(health, "_PAUSE_SECONDS", 0.01)
    monkeypatch.setattr(health, "_HUNG_SECONDS", 0.05)
    watch = health.TableWatch(Hanging(), True, stopped := threading.Event())
    assert wait_until(lambda: watch.fault) == "the drive does not respond."
    stopped.set()
