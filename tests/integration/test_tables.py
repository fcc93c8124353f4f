"""Several tables on one worker, and predictions that are written where the rows lie."""

import json
import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import pilotglm
from pilotglm import DataError, UsageError
from pilotglm.demo.processes import running_workers
from pilotglm_common.wire import prediction
from pilotglm_common.wire.generated import pilotglm_pb2 as pb
from tests.commands import addresses, free_address, run, spawn
from tests.data import binomial, distance, split, with_columns, write

FORMULA = "y ~ ns(x1, 3) + group + offset(x2)"


@pytest.fixture(scope="module")
def service(table, tmp_path_factory):
    """Two workers that share an output folder. Each has half of three tables."""
    folder = tmp_path_factory.mktemp("service")
    rows = with_columns(table, id=np.arange(len(table)))
    for k, half in enumerate(split(rows, 2)):
        write(half, folder / f"all{k}.parquet")
        write(half[:1_000].select(["count", "x2"]), folder / f"few{k}.parquet")
        odd = ["a"] * 299 + ["new" if k else "a"]
        write(with_columns(half[:300], group=odd), folder / f"odd{k}.parquet")
    arguments = [
        [
            *(folder / f"all{k}.parquet", "--output", folder / "out"),
            *(f"--table={name}={folder}/{name}{k}.parquet" for name in ("few", "odd")),
        ]
        for k in range(2)
    ]
    with running_workers(arguments) as running:
        yield folder, addresses(running)


@pytest.fixture(scope="module")
def fit(table):
    return binomial(FORMULA, table)


def test_each_table_gives_its_own_fit_and_evaluation(service):
    folder, workers = service
    few = pilotglm.fit("count ~ x2", family="poisson", workers=workers, table="few")
    local = pilotglm.fit("count ~ x2", family="poisson", data=sorted(folder.glob("few*")))
    assert distance(few, local) < 1e-9 and few.provenance["table"] == "few"
    assert few.evaluate(workers=workers, table="few").rows == 2_000
    assert few.evaluate(workers=workers).rows == binomial("y ~ x1", workers=workers).rows == 60_000


def test_a_table_that_is_not_there_is_refused_and_no_other_answers(service, workers):
    with pytest.raises(UsageError, match=r"no table 'fwe'\. Its tables are: one with no name, few"):
        binomial("y ~ x1", workers=service[1], table="fwe")
    with pytest.raises(UsageError, match="no table 'few'"):
        binomial("y ~ x1", workers=addresses(workers), table="few")
    with pytest.raises(UsageError, match="needs --workers"):
        binomial("y ~ x1", "nowhere", table="few")


def test_status_shows_each_table_with_its_types_and_age(service):
    shown = run("status", "--workers", service[1][0]).stdout
    assert "  table few\n    rows:    1,000 in 1 file, last changed 20" in shown
    assert "x2, exposure, id (numbers); group (text)" in shown
    (report,) = json.loads(
        run("status", "--json", "--table=few", "--workers", service[1][0]).stdout
    )
    assert [(x["name"], x["types"]) for x in report["tables"]] == [("few", ["numbers"] * 2)]
    for command in ("status", "health"):
        flags = ["--workers", service[1][0], "--table=other"]
        assert "no table 'other'" in run(command, *flags, expect=1).stdout


def test_files_that_share_no_column_are_refused_at_the_start(service, tmp_path):
    other = write(pa.table({"z": [1, 2]}), tmp_path / "z.parquet")
    done = spawn("worker", "--data", service[0] / "few0.parquet", other, expect=2, timeout=60)
    assert "If they are different tables, name each" in done.stderr


def written(folder):
    return pq.read_table(folder).sort_by("id")


def test_workers_write_the_predictions_that_the_master_would(service, fit, table):
    folder, workers = service
    counts = fit.predict_intervals(workers=workers, out="scores", keep="id", level=0.9)
    assert (counts["rows"], counts["rows_without_prediction"]) == (60_000, 0)
    assert [each["name"] for each in counts["shards"]] == workers
    found = written(folder / "out" / "scores")
    assert found.column_names == ["id", "prediction", "ci_low", "ci_high"]
    expected = fit.predict_intervals(table, 0.9)
    np.testing.assert_allclose(np.column_stack(found.columns[1:]), expected, rtol=1e-12)


def test_a_large_factors_covariance_travels_by_its_factors(service, table):
    rows = with_columns(table, id=np.arange(len(table)))
    fit = pilotglm.fit("size ~ x1 + factor(id %% 9000)", family="gaussian", data=rows)
    fit.predict_intervals(workers=service[1], out="large", keep=["id"], scale="link")
    found = np.column_stack(written(service[0] / "out" / "large").columns[1:])
    np.testing.assert_allclose(found, fit.predict_intervals(rows), rtol=1e-9, atol=1e-12)


def test_a_new_run_replaces_every_part_of_the_last(service, fit, tmp_path):
    folder, workers = service
    fit.save(tmp_path / "m.json")
    command = ["predict", tmp_path / "m.json", "--out=again", "--keep=id", "--workers"]
    assert f"again on {workers[1]}, 30,000 rows" in run(*command, ",".join(workers)).stderr
    assert json.loads(run(*command, workers[1], "--json").stdout)["rows"] == 30_000
    assert written(folder / "out" / "again")["id"].to_pylist() == list(range(30_000, 60_000))


def test_a_shard_that_fails_keeps_its_last_part_and_one_listed_twice_is_refused(service, fit):
    (folder, (first, second)), asked = service, {"out": "kept", "keep": "id"}
    fit.predict(workers=[first, second], **asked)
    with pytest.raises(pilotglm.WorkerError):
        fit.predict(workers=[first, free_address()], timeout=1, **asked)
    assert len(written(folder / "out" / "kept")) == 60_000
    with pytest.raises(DataError, match="count twice"):
        fit.predict(workers=[first, first.replace("127.0.0.1", "localhost")], **asked)
    mine = write(pa.table({"z": [1]}), folder / "out" / "mine" / "part-0.parquet")
    with pytest.raises(UsageError, match="not predictions"):
        fit.predict(workers=first, out="mine")
    assert pq.read_table(mine).column_names == ["z"]


def test_like_keeps_to_its_table(service):
    few = pilotglm.fit("count ~ x2", family="poisson", workers=service[1], table="few")
    assert pilotglm.fit(like=few, workers=service[1]).rows == 2_000
    assert pilotglm.fit(like=few, workers=service[1], table="").rows == 60_000


def test_a_failure_leaves_the_last_predictions_and_no_draft(service, fit):
    folder, asked = service[0] / "out", {"workers": service[1][1], "table": "odd", "keep": "id"}
    assert fit.predict(out="odd", unseen="missing", **asked)["rows_without_prediction"] == 1
    before = {x: x.read_bytes() for x in (folder / "odd").iterdir()}
    for name in ("odd", "never"):
        with pytest.raises(DataError, match="a level that the fit never saw"):
            fit.predict(out=name, **asked)
    assert {x: x.read_bytes() for x in (folder / "odd").iterdir()} == before
    assert not (folder / "never").exists()


@pytest.mark.parametrize("name", ["../up", "/tmp/x", "a/b", "..", ".hidden", "a\\b", "", None])
def test_an_output_is_a_name_and_never_a_path(fit, name):
    with pytest.raises(UsageError, match="plain name"):
        fit.predict(workers="127.0.0.1:1", out=name)
    from pilotglm.scoring.prediction import request_for

    message = prediction.encode_request(request_for(fit._record, "link", None, "error"))
    message.MergeFrom(pb.PredictionRequest(out=name))
    with pytest.raises(UsageError, match="plain name"):
        prediction.decode_request(message)


def test_a_worker_with_no_output_writes_nothing(workers, fit):
    with pytest.raises(UsageError, match="without --output"):
        fit.predict(workers=addresses(workers), out="scores")


@pytest.mark.slow
def test_an_owners_rules_hold_for_predictions(service, fit, start, tmp_path):
    (tmp_path / "data").mkdir()
    shutil.copy(service[0] / "odd1.parquet", tmp_path / "data")
    flags = ["--output", tmp_path, "--no-rows", "--columns=x1,x2,group"]
    asked = {"workers": start([tmp_path / "data", *flags])[0].address, "unseen": "missing"}
    counts = fit.predict(out="scores", **asked)
    assert (counts["rows"], counts["rows_without_prediction"]) == (300, None)
    for fault in (
        {"out": "scores", "keep": "id"},
        {"out": "data"},
        {"out": "a", "unseen": "error"},
    ):
        with pytest.raises(DataError) as refused:
            fit.predict(**asked | fault)
        assert "new" not in str(refused.value) and str(tmp_path) not in str(refused.value)
    assert [each.name for each in (tmp_path / "data").iterdir()] == ["odd1.parquet"]
    inside = ["--data", tmp_path / "data", "--output", tmp_path / "data" / "out"]
    assert "inside the data" in spawn("worker", *inside, expect=2, timeout=60).stderr
