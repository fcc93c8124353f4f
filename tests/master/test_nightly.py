"""A job that nobody watches: its guards, its failures as JSON, its settings and its provenance."""

import datetime
import json
import shutil

import pyarrow.csv
import pytest

import pilotglm
from pilotglm import RejectedError, UsageError
from pilotglm_worker.worker import Worker
from tests.commands import addresses, free_address, run
from tests.data import binomial, codes, split, write
from tests.keys import with_tls

ALIASED = ["y ~ x1 + I(2 * x1)", "--family=binomial"]


@pytest.mark.parametrize(
    ("guard", "code"),
    [
        *((f"--expect-rows={x}", 0) for x in ("20000", "19,000:21,000", "20000:", ":20000")),
        *((f"--expect-rows={x}", 4) for x in ("19999", "20001:", "0:19999")),
        *((f"--expect-rows={x}", 2) for x in ("many", "2:1", "1:2:3", "-1", "")),
        *[("--fail-on=inexact,aliased", 4), ("--fail-on=any", 4), ("--fail-on=inexact", 0)],
        ("--fail-on=any,-aliased", 0),
        ("--fail-on=alaised", 2),
    ],
)
def test_a_rejected_fit_exits_with_4_and_leaves_the_saved_model(shards, guard, code, tmp_path):
    (model := tmp_path / "m.json").write_text("the good one")
    done = run("fit", *ALIASED, guard, "--data", shards[0], "--save", model, expect=code)
    assert (model.read_text() == "the good one") == bool(code)
    assert ("Coefficients" in done.stdout) == (code != 2)


def test_python_has_the_same_guards(table):
    assert binomial("y ~ x1", table, expect_rows=(1, None), fail_on=["any"]).rows == 60_000
    with pytest.raises(RejectedError, match=r"at most 9 were expected. Also, .* warning aliased"):
        binomial(ALIASED[0], table, expect_rows=(None, 9), fail_on="aliased")


def failure(*arguments, expect):
    (error,) = json.loads(run(*arguments, "--json", expect=expect).stdout).values()
    assert list(error) == ["code", "message", "retryable"] and error["message"]
    return error["code"], error["retryable"]


def test_a_failure_is_json_and_says_whether_to_try_again(shards, workers, tmp_path):
    here, there = ["--data", shards[0]], ["--workers", workers[0].address]
    for arguments, code, wanted in [
        (["--no-such-flag"], 2, ("usage", False)),
        (["y ~ x1", *here], 2, ("usage", False)),
        (["y ~ none", ALIASED[1], *there], 2, ("data", False)),
        ([*ALIASED, "--data", tmp_path / "none"], 2, ("storage", False)),
        ([*ALIASED, *here, "--fail-on=any"], 4, ("rejected", False)),
        ([*ALIASED, "--workers", free_address(), "--timeout=0.2"], 1, ("unreachable", True)),
        ([*ALIASED, "--exchange", tmp_path / "x", "--sites=a"], 3, ("replies-pending", True)),
    ]:
        assert failure("fit", *arguments, expect=code) == wanted
    assert failure("evaluate", tmp_path / "none.json", *here, expect=2) == ("data", False)


@pytest.fixture
def between_rounds(monkeypatch):
    def arrange(action):
        def later(*arguments, original=Worker.compute_derivatives):
            action()
            return original(*arguments)

        monkeypatch.setattr(Worker, "compute_derivatives", later)

    return arrange


@pytest.mark.sweep
@pytest.mark.parametrize("ending", ["parquet", "csv"])
@pytest.mark.parametrize("replicas", [0, 1, 2])
def test_files_that_arrive_between_the_rounds_are_left_out(
    table, serve, between_rounds, tmp_path, ending, replicas
):
    def put(rows, name):
        for folder in folders:
            folder.mkdir(exist_ok=True)
            (write if ending == "parquet" else pyarrow.csv.write_csv)(
                rows, folder / f"{name}.{ending}"
            )

    def arrive():
        put(third, "a")
        (folders[-1] / f"half-written.{ending}").write_bytes(b"PAR1\0")

    first, second, third = split(table, 3)
    folders = [tmp_path / str(k) for k in range(max(replicas, 1))]
    put(first, "b")
    put(second, "c")
    source = (
        {"workers": "|".join(serve(*([x] for x in folders)))} if replicas else {"data": folders}
    )
    before = binomial("y ~ x1 + group", **source)
    between_rounds(arrive)
    assert binomial("y ~ x1 + group", **source).coefficients == before.coefficients


def test_a_file_that_changes_between_the_rounds_is_worth_another_try(
    table, serve, between_rounds, tmp_path
):
    (address,) = serve([write(table, tmp_path / "a.parquet")])
    between_rounds(lambda: write(table[1:], tmp_path / "a.parquet"))
    assert failure("fit", *ALIASED, "--workers", address, expect=2) == ("changed", True)


@pytest.mark.parametrize("damage", [b"1,2\n", b'0,"1\n', b"\0" * 5_000])
def test_a_damaged_csv_file_fails_over_to_its_replica(table, serve, tmp_path, damage):
    pyarrow.csv.write_csv(table[::20], tmp_path / "whole.csv")
    lines = (tmp_path / "whole.csv").read_bytes().splitlines(keepends=True)
    (tmp_path / "damaged.csv").write_bytes(b"".join([*lines[:2_000], damage, *lines[2_000:]]))
    replicas = serve([tmp_path / "damaged.csv"], [tmp_path / "whole.csv"])
    fit = binomial("y ~ x1", workers="|".join(replicas))
    assert (fit.rows, codes(fit)) == (3_000, ["replica-failed"])
    assert failure("fit", *ALIASED, "--workers", replicas[0], expect=2) == ("storage", True)


def test_a_saved_model_says_when_and_from_what_it_was_fitted(shards, workers, start, tmp_path):
    (site,) = start([shards[1], "--no-rows"])
    fit = binomial("y ~ x1", workers=[workers[0].address, site.address], sampling="none")
    fit.save(tmp_path / "m.json")
    found = pilotglm.load(tmp_path / "m.json").provenance
    age = datetime.datetime.now(datetime.UTC) - datetime.datetime.fromisoformat(found["time"])
    assert found["version"] == pilotglm.__version__ and abs(age.total_seconds()) < 600
    ((file,), withheld) = (each["files"] for each in found["shards"])
    modified = datetime.datetime.fromisoformat(file.pop("modified")).timestamp()
    assert file == {"name": str(shards[0]), "rows": 20_000} and withheld == []
    assert modified == int(shards[0].stat().st_mtime)
    assert shards[1].name not in (tmp_path / "m.json").read_text()


@pytest.mark.slow
def test_one_file_sets_up_a_worker_and_every_command(shards, keys, start, tmp_path, monkeypatch):
    shutil.copytree(keys, tmp_path / "keys")
    shutil.copy(shards[1], tmp_path / "t.parquet")
    config, model = tmp_path / "pilotglm.toml", tmp_path / "m.json"
    settings = (
        'table = "t"\ntls-ca = "keys/ca.crt"\ntoken_file = "keys/token"\ntimeout = 60\n[worker]\n'
        'table = { t = "t.parquet" }\noutput = "out"\ntoken-file = "keys/token"\nthreads = 1\n'
        'columns = ["y", "x1"]\nlisten = "not used, since the flag comes first"\n'
    )
    config.write_text(settings)
    (worker,) = start([shards[0], *with_tls(keys), "--config", config])
    config.write_text(f'workers = ["{worker.address}"]\n{settings}')
    run("fit", "y ~ x1", "--family=binomial", "--config", config, "--save", model)
    wanted = binomial("y ~ x1", shards[1]).coefficients
    assert (
        pilotglm.load(model).coefficients
        == binomial("y ~ x1", config=config).coefficients
        == wanted
    )
    monkeypatch.setenv("PILOTGLM_CONFIG", str(config))
    for command in (["health"], ["evaluate", model], ["predict", model, "--out=scores"]):
        run(*command)
    assert "1 thread" in run("status").stdout and (tmp_path / "out" / "scores").is_dir()
    assert pilotglm.load(model).evaluate().rows == pilotglm.load(model).predict(out="a")["rows"]
    assert "60,000" in run("fit", "--like", model, "--data", *shards).stdout


def test_a_flag_comes_before_the_environment_and_that_before_the_file(
    workers, tmp_path, monkeypatch
):
    first, second, third = addresses(workers)
    (tmp_path / "c.toml").write_text(f'workers = "{first}"')
    monkeypatch.setenv("PILOTGLM_CONFIG", str(tmp_path / "c.toml"))
    assert first in run("health").stdout
    monkeypatch.setenv("PILOTGLM_WORKERS", f"{second},{third}")
    assert [x["name"] for x in binomial("y ~ x1").provenance["shards"]] == [second, third]
    assert run("health", "--workers", third).stdout == f"{third}  serving\n"


@pytest.mark.parametrize(
    ("text", "cause"),
    [("tls_cs = 'a'", "Did you mean 'tls_ca'"), ("workers = 1", "cannot be 1"), ("a:1", "TOML")],
)
def test_a_faulty_file_of_settings_is_refused(text, cause, tmp_path):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(UsageError, match=cause):
        binomial("y ~ x1", config=tmp_path / "c.toml")
