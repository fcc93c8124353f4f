import json

import grpc
import pytest

from pilotglm import UsageError, WorkerError
from pilotglm.transports.channels import Credentials
from pilotglm_common import limits
from pilotglm_common.settings import Address
from pilotglm_common.wire.generated import pilotglm_pb2 as pb
from pilotglm_common.wire.generated import pilotglm_pb2_grpc
from pilotglm_worker.serving.access import Access
from tests.commands import addresses, free_address, run, spawn
from tests.data import binomial, codes, distance
from tests.keys import TOKEN, with_tls


def test_tls_with_a_token_admits_only_its_bearer(shards, keys, start, monkeypatch):
    (worker,) = start([shards[0], *with_tls(keys), "--token-file", keys / "token"])
    where = {"workers": [worker.address], "tls_ca": keys / "ca.crt"}
    assert binomial("y ~ x1", token_file=keys / "token", **where).rows == 20_000
    for token_file in (None, keys / "wrong"):
        with pytest.raises(WorkerError, match="missing or wrong token"):
            binomial("y ~ x1", token_file=token_file, **where)
    flags = ["--workers", worker.address, "--tls-ca", keys / "ca.crt"]
    assert "serving" in run("health", *flags).stdout
    assert "wrong token" in run("status", *flags, expect=1).stdout
    monkeypatch.setenv("PILOTGLM_TOKEN", TOKEN)
    assert TOKEN not in json.dumps(binomial("y ~ x1", **where).to_dict())
    assert "refused" in worker.log.read_text() and TOKEN[:-1] not in worker.log.read_text()


def test_mutual_tls_admits_only_the_authoritys_certificates(shards, keys, start):
    (worker,) = start([shards[0], *with_tls(keys), "--tls-client-ca", keys / "ca.crt"])
    where = {"workers": [worker.address], "tls_ca": keys / "ca.crt"}
    assert (
        binomial("y ~ x1", tls_cert=keys / "master.crt", tls_key=keys / "master.key", **where).rows
        == 20_000
    )
    for identity in ({}, {"tls_cert": keys / "stranger.crt", "tls_key": keys / "stranger.key"}):
        with pytest.raises(WorkerError, match=worker.address):
            binomial("y ~ x1", timeout=0.5, **identity, **where)
    assert "SamplePilot" in worker.log.read_text() and worker.log.read_text().count("fit=") == 2


def test_off_loopback_a_worker_needs_tls_and_authentication(shards, keys):
    everywhere, pair = Address.parse("0.0.0.0:1"), (keys / "worker.crt", keys / "worker.key")
    token = {"token_file": keys / "token"}
    for access in (Access(), Access(*pair), Access(**token)):
        with pytest.raises(UsageError, match="--insecure"):
            access.check(everywhere)
    for access in (Access(*pair, **token), Access(*pair, keys / "ca.crt"), Access(insecure=True)):
        assert access.check(everywhere) is None
    assert (
        "Refusing"
        in spawn("worker", "--data", shards[0], "--listen=0.0.0.0:0", expect=2, timeout=60).stderr
    )


def test_the_master_sends_no_token_in_clear_off_loopback():
    """The check alone, which every channel passes before it is opened."""
    for host in ("worker.invalid", "127.0.0.1.invalid", "[2001:db8::1]"):
        with pytest.raises(UsageError, match="in clear"):
            Credentials(token="t").check(Address.parse(f"{host}:1"))
    for host in ("localhost", "127.8.0.1", "[::1]"):
        assert Credentials(token="t").check(Address.parse(f"{host}:1")) is None
    assert "hidden" not in repr(Credentials(token="hidden"))


def test_bad_keys_are_refused_at_the_start(shards, keys):
    mismatched = ["--tls-cert", keys / "worker.crt", "--tls-key", keys / "master.key"]
    assert (
        "not a PEM certificate and its"
        in spawn("worker", "--data", shards[0], *mismatched, expect=2).stderr
    )
    assert (
        "one word"
        in spawn("worker", "--data", shards[0], env={"PILOTGLM_TOKEN": " "}, expect=2).stderr
    )


def test_an_operator_can_limit_columns_and_pilot_rows(shards, start):
    (worker,) = start([shards[2], "--columns", "y,x1,x2", "--max-pilot-rows", "2000"])
    fit = binomial("y ~ .", workers=[worker.address])
    assert (list(fit.coefficients), fit.pilot_rows) == (["Intercept", "x1", "x2"], 2_000)
    assert codes(fit) == ["pilot-limited"]
    assert distance(fit, binomial("y ~ x1 + x2", shards[2])) < 0.2
    assert binomial("y ~ x1", workers=[worker.address], pilot_fraction=1).pilot_rows == 2_000
    for formula, options in (
        ("y ~ group", {}),
        ("y ~ I(size > 0)", {}),
        ("y ~ x1", {"weights": "exposure"}),
    ):
        with pytest.raises(UsageError, match="not among those served"):
            binomial(formula, workers=[worker.address], **options)
    assert (
        "Did you mean 'x1'"
        in spawn("worker", "--data", shards[2], "--columns=y,xx1", expect=2).stderr
    )
    assert "group" not in run("status", "--workers", worker.address).stdout


def test_an_oversized_message_is_refused_and_the_worker_lives_on(workers):
    with (
        grpc.insecure_channel(workers[0].address) as channel,
        pytest.raises(grpc.RpcError) as refused,
    ):
        list(
            pilotglm_pb2_grpc.WorkerStub(channel).SamplePilot(
                pb.PilotRequest(mentioned=["x" * limits.MESSAGE_BYTES])
            )
        )
    assert refused.value.code() == grpc.StatusCode.RESOURCE_EXHAUSTED
    assert binomial("y ~ x1", workers=addresses(workers)).rows == 60_000


def test_status_shows_every_worker_and_fails_if_one_is_down(shards, start):
    workers = start([shards[0]])
    binomial("y ~ x1", workers=addresses(workers))
    text = run("status", "--workers", workers[0].address).stdout
    for part in ("up, pilotglm 0.", "20,000 in 1 file", "y, count, size, x1", "of 2.0 GiB (x1, y)"):
        assert part in text
    dead = free_address()
    reports = json.loads(
        run("status", "--json", "--workers", f"{workers[0].address},{dead}", expect=1).stdout
    )
    assert [(each["worker"], each["reachable"]) for each in reports] == [
        (workers[0].address, True),
        (dead, False),
    ]
    assert "unreachable" in run("health", "--workers", dead, expect=1).stdout


def test_every_worker_flag_can_come_from_the_environment(shards, start):
    from typer.main import get_command

    from pilotglm.cli.main import application

    for flag in get_command(application()).commands["worker"].params:
        assert flag.envvar == "PILOTGLM_" + flag.name.upper()
    (worker,) = start([shards[0]], env={"PILOTGLM_MEMORY": "1MB", "PILOTGLM_COLUMNS": "y,x1"})
    (report,) = json.loads(run("status", "--json", "--workers", worker.address).stdout)
    assert (report["memory_bytes"], report["columns"]) == (10**6, ["y", "x1"])
    listed = {"PILOTGLM_DATA": f"{shards[0]},{shards[0].parent}/no such.parquet"}
    assert "no such.parquet: No such file" in spawn("worker", env=listed, expect=2).stderr
