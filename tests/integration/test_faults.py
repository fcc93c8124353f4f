"""A fit uses every row exactly once, or fails saying why."""

import os
import re
import shutil
import signal
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
import pyarrow as pa
import pytest

from pilotglm import DataError, UsageError, WorkerError
from pilotglm.demo.processes import running_workers
from pilotglm_common.wire.generated import pilotglm_pb2 as pb
from pilotglm_common.wire.generated import pilotglm_pb2_grpc
from tests.commands import COMMAND, addresses, free_address, spawn, wait_until
from tests.data import binomial, codes, distance, message, with_columns, write
from tests.relay import relay

FORMULA = "y ~ x1 + x2"
# Seconds of work on little data: a long expression of slow functions.
SLOW = "y ~ " + " + ".join(f"I({' + '.join([f'abs(x1 + {j}) ** x2'] * 30)})" for j in range(8))


@pytest.fixture(scope="module")
def long_shard(tmp_path_factory):
    rng = np.random.default_rng(0)
    block = pa.table({"y": rng.random(500) < 0.5, "x1": rng.random(500), "x2": rng.random(500)})
    path = tmp_path_factory.mktemp("long") / "long.parquet"
    return write(pa.concat_tables([block] * 20_000).combine_chunks(), path)


def retries(fit):
    return [each["retries"] for each in fit.to_dict()["communication"]]


def once(method, kind, action):
    """For a relay: run `action` at the first such message, which is withheld if it says so."""
    pending = [action]

    def alter(called, replies):
        for reply in replies:
            if (
                pending
                and called == method
                and reply.WhichOneof("kind") == kind
                and pending.pop()()
            ):
                raise Broken
            yield reply

    return alter


class Broken(grpc.RpcError):
    def code(self):
        return grpc.StatusCode.UNAVAILABLE

    def details(self):
        return "Socket closed"


def cpu_seconds(worker):
    import psutil

    return sum(psutil.Process(worker.process.pid).cpu_times()[:2])


def wait_until_busy(worker):
    idle = cpu_seconds(worker)
    wait_until(lambda: cpu_seconds(worker) > idle + 0.3)


@pytest.mark.slow
def test_a_worker_killed_mid_scan_and_restarted_is_retried(long_shard, start):
    formula = f"y ~ I({' + '.join(['x1 ** x2'] * 20)})"
    (worker,) = start([long_shard])
    with ThreadPoolExecutor() as pool:
        call = pool.submit(binomial, formula, workers=[worker.address], timeout=60)
        wait_until_busy(worker)
        worker.kill()
        start([long_shard, "--listen", worker.address])
        fit = call.result()
    assert fit.coefficients == binomial(formula, long_shard).coefficients
    assert (fit.rounds, fit.rows) == (2, 10_000_000)
    assert sum(retries(fit)) >= 1 and re.search(r"\d+ retr", fit.summary())


@pytest.mark.parametrize("method", ["SamplePilot", "ComputeDerivatives"])
def test_a_reply_that_breaks_off_is_discarded_and_asked_for_again(workers, shards, method):
    with relay(workers[0].address, once(method, "piece", lambda: True)) as (address, _):
        fit = binomial(FORMULA, workers=[address, *addresses(workers[1:])])
    assert fit.coefficients == binomial(FORMULA, shards).coefficients
    assert retries(fit) == ([1, 0] if method == "SamplePilot" else [0, 1])


@pytest.mark.slow
def test_a_worker_restarted_between_rounds_answers_round_two(workers, shards, start):
    (victim,) = start([shards[1]])

    def restart():
        wait_until(lambda: "SamplePilot" in victim.log.read_text())
        time.sleep(0.3)  # for its reply to arrive
        victim.kill()
        start([shards[1], "--listen", victim.address])

    with relay(workers[0].address, once("SamplePilot", "head", restart)) as (address, _):
        fit = binomial(FORMULA, workers=[address, victim.address], timeout=60)
    assert fit.coefficients == binomial(FORMULA, shards[:2]).coefficients
    assert fit.rounds == 2


@pytest.mark.slow
def test_a_worker_that_starts_late_is_waited_for(shards, start):
    address = free_address()
    with ThreadPoolExecutor() as pool:
        call = pool.submit(binomial, FORMULA, workers=[address], timeout=60)
        start([shards[0], "--listen", address])
        assert call.result().coefficients == binomial(FORMULA, shards[0]).coefficients
    assert 1 <= retries(call.result())[0] < 100


@pytest.mark.slow
def test_a_connection_that_gets_no_answer_is_tried_anew_within_the_timeout(shards, start):
    """As when a container comes back at another address, and nothing answers at its old one."""
    with ThreadPoolExecutor() as pool, socket.create_server(("127.0.0.1", 0)) as listener:
        address = f"127.0.0.1:{listener.getsockname()[1]}"
        call = pool.submit(binomial, FORMULA, workers=[address], timeout=12)
        with listener.accept()[0]:
            listener.close()
            start([shards[0], "--listen", address])
            assert call.result().coefficients == binomial(FORMULA, shards[0]).coefficients


def test_a_call_that_always_breaks_is_given_up(workers):
    def alter(_, replies):
        yield next(replies)
        raise Broken

    with (
        relay(workers[0].address, alter) as (address, called),
        pytest.raises(WorkerError, match="broke off 5"),
    ):
        binomial(FORMULA, workers=[address])
    assert len(called) == 5


@pytest.mark.slow
def test_either_replica_may_answer_either_round(table, workers, shards, tmp_path, start):
    # The same rows in another type and other files.
    rows = table.slice(0, 20_000)
    copy = write(
        with_columns(rows, y=np.array(rows["y"], float)), tmp_path / "c.parquet", row_group_size=999
    )
    (replica,) = start([copy])
    expected, first = binomial(FORMULA, shards[0]).coefficients, workers[0].address
    small = {"formula": "y ~ x1 + x2", "pilot_size": 500}
    own = binomial(data=shards[0], **small)
    for order in (f"{first}|{replica.address}", f"{replica.address}|{first}"):
        found = binomial(workers=order, **small)
        assert found.coefficients == pytest.approx(own.coefficients, rel=1e-10)
    # In another order, it draws another second sample.
    (reversed_,) = start([write(rows.take(np.arange(20_000)[::-1]), tmp_path / "r.parquet")])
    found = binomial(workers=f"{first}|{reversed_.address}", **small)
    assert distance(found, own) < 5 * own.mle_distance
    assert re.findall(r"(\w+) fit=", replica.log.read_text()) == [
        "ComputeDerivatives",
        "SamplePilot",
    ]
    for order in (f"{free_address()}|{first}", f"{first}|{free_address()}"):
        fit = binomial(FORMULA, workers=order)
        assert (fit.coefficients, sum(retries(fit))) == (expected, 1)
    replica.process.send_signal(signal.SIGSTOP)
    assert (
        binomial(FORMULA, workers=f"{replica.address}|{first}", timeout=4).coefficients == expected
    )


@pytest.mark.parametrize("change", ["one value", "two swapped", "one row"])
def test_replicas_whose_data_differ_are_refused(table, workers, tmp_path, serve, change):
    rows, x2 = table.slice(0, 20_000), table["x2"].to_numpy()[:20_000].copy()
    x2[[5, 6]] = x2[[6, 5]] if change == "two swapped" else x2[[5, 6]] + [1e-9, 0]
    other = rows.slice(1) if change == "one row" else with_columns(rows, x2=x2)
    (replica,) = serve([write(other, tmp_path / "c.parquet")])
    with pytest.raises(DataError, match=f"{replica} .*replicas do not hold the same data"):
        binomial(FORMULA, workers=f"{workers[0].address}|{replica}")


def harm(folder, how):
    path = folder / "a.parquet"
    if how == "cut short":
        path.write_bytes(path.read_bytes()[:-5_000])
    elif how == "a bad page":
        path.write_bytes(b"PAR1" + bytes(200) + path.read_bytes()[204:])
    elif how == "a dead link":
        path.unlink()
        path.symlink_to(folder / "nowhere")
    elif how == "emptied":
        path.unlink()
    else:
        shutil.rmtree(folder)


@pytest.fixture(scope="module")
def twin(table, tmp_path_factory):
    """A replica of the first worker, its folder, and what puts that back as it was."""
    folder = tmp_path_factory.mktemp("twin") / "shard"

    def mend():
        shutil.rmtree(folder, ignore_errors=True)
        write(table.slice(0, 20_000), folder / "a.parquet")

    mend()
    with running_workers([[folder]]) as (worker,):
        yield worker, folder, mend


@pytest.mark.sweep
@pytest.mark.parametrize("how", ["vanished", "emptied", "a dead link", "cut short", "a bad page"])
def test_a_fault_of_one_hosts_storage_moves_to_its_replica(workers, shards, twin, how):
    (hurt, folder, mend), well = twin, workers[0].address
    mend()
    harm(folder, how)
    expected = binomial(FORMULA, shards[0], pilot_size=500).coefficients
    for order, tries in ((f"{hurt.address}|{well}", [1, 0]), (f"{well}|{hurt.address}", [0, 1])):
        fit = binomial(FORMULA, workers=order, pilot_size=500)
        assert (fit.coefficients, fit.rounds, retries(fit)) == (expected, 2, tries)
        assert re.search(
            f"{hurt.address} could not read .* {well} ", message(fit, "replica-failed")
        )
    with pytest.raises(WorkerError, match=f"{hurt.address}: (Cannot read|It found no rows)"):
        binomial(FORMULA, workers=f"{hurt.address}|{free_address()}", timeout=0.5)


def test_replicas_that_all_fail_are_all_named_and_all_empty_ones_add_nothing(workers, twin, start):
    first, folder, mend = twin
    mend()
    (second,) = start([folder])
    both = f"{first.address}|{second.address}"
    harm(folder, "emptied")
    fit = binomial(FORMULA, workers=[both, workers[1].address])
    assert (fit.rows, codes(fit), retries(fit)) == (20_000, ["no-data"], [0, 0])
    harm(folder, "vanished")
    with pytest.raises(
        DataError, match=f"{first.address} .*Cannot read.*{second.address} .*Cannot"
    ):
        binomial(FORMULA, workers=both)


def test_a_fault_in_the_request_or_the_data_stays_with_the_first_replica(workers, twin):
    replica, _, mend = twin
    mend()
    before = replica.log.read_text()
    for formula, text in (("y ~ absent", "no column"), ("y ~ log(group)", "holds text")):
        with pytest.raises(DataError, match=text):
            binomial(formula, workers=f"{workers[0].address}|{replica.address}")
    assert replica.log.read_text() == before


def test_a_dead_worker_is_named(workers):
    dead = free_address()
    done = spawn(
        "fit",
        FORMULA,
        "--family=binomial",
        "--timeout=1",
        f"--workers={workers[0].address},{dead}",
        expect=1,
        timeout=30,
    )
    assert f"Worker {dead} gave no answer for 1 s" in done.stderr
    assert done.stdout == ""


@pytest.mark.slow
@pytest.mark.parametrize("when", ["before the call", "mid-scan"])
def test_a_frozen_worker_is_named(long_shard, start, when):
    (worker,) = start([long_shard])
    with ThreadPoolExecutor() as pool:
        if when == "before the call":
            worker.process.send_signal(signal.SIGSTOP)
        call = pool.submit(binomial, SLOW, workers=[worker.address], timeout=2)
        if when == "mid-scan":
            wait_until_busy(worker)
            worker.process.send_signal(signal.SIGSTOP)
        with pytest.raises(
            WorkerError, match=f"{worker.address} gave no answer for 2 s .it fell silent"
        ):
            call.result(timeout=15)


@pytest.mark.slow
def test_a_healthy_worker_on_a_long_scan_is_not_timed_out(long_shard, start):
    (worker,) = start([long_shard, "--threads", "1"])
    fit = binomial(
        f"y ~ I({' + '.join(['x1 ** x2'] * 60)})",
        workers=[worker.address],
        timeout=1,
        method="pilot",
    )
    assert retries(fit) == [0]


def test_a_shard_that_changes_between_rounds_is_refused_and_then_served_fresh(
    table, tmp_path, start
):
    path = write(table.slice(0, 20_000), tmp_path / "a.parquet")
    (worker,) = start([path])

    def replace():
        times = path.stat()
        write(table.slice(20_000, 20_000), path)
        os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))

    with relay(worker.address, once("SamplePilot", "head", replace)) as (address, _):
        with pytest.raises(DataError, match=f"{address}: The shard changed between the rounds"):
            binomial(FORMULA, workers=[address])
        assert (
            binomial(FORMULA, workers=[address]).coefficients
            == binomial(FORMULA, path).coefficients
        )


def test_one_shard_under_two_names_is_refused(workers, shards, tmp_path):
    address = workers[0].address
    alias = address.replace("127.0.0.1", "localhost")
    with pytest.raises(DataError, match=f"{address} and {alias} hold the same data"):
        binomial(FORMULA, workers=[address, alias])
    with pytest.raises(UsageError, match="listed twice"):
        binomial(FORMULA, workers=[address, address])
    for twin in (shutil.copy(shards[0], tmp_path / "copy.parquet"), shards[0].parent):
        with pytest.raises(DataError, match="same data"):
            binomial(FORMULA, [shards[0], twin])


@pytest.mark.parametrize("damage", ["truncated", "page", "checksummed value"])
def test_a_damaged_file_is_refused_by_name(table, tmp_path, start, damage):
    options = {"write_page_checksum": damage == "checksummed value", "use_dictionary": False}
    path = write(table.select(["x1", "y", "x2"]), tmp_path / "hurt.parquet", **options)
    (worker,) = start([path])
    data = bytearray(path.read_bytes())
    span = {
        "truncated": slice(-5_000, None),
        "page": slice(4, 60),
        "checksummed value": slice(9_000, 9_001),
    }[damage]
    data[span] = b"" if damage == "truncated" else bytes(byte ^ 0x55 for byte in data[span])
    path.write_bytes(data)
    with pytest.raises(DataError, match=f"{worker.address}: Cannot read .*hurt.parquet"):
        binomial(FORMULA, workers=[worker.address])


def test_a_protocol_mismatch_is_refused_by_either_side(workers):
    with (
        grpc.insecure_channel(workers[0].address) as channel,
        pytest.raises(grpc.RpcError) as refused,
    ):
        list(
            pilotglm_pb2_grpc.WorkerStub(channel).SamplePilot(
                pb.PilotRequest(header=pb.Header(protocol=9))
            )
        )
    assert "master speaks protocol version 9" in refused.value.details()

    def newer(_, replies):
        yield pb.Reply(head=pb.Head(protocol=9))

    with (
        relay(workers[0].address, newer) as (address, _),
        pytest.raises(WorkerError, match=f"{address}: The worker speaks protocol version 9"),
    ):
        binomial(FORMULA, workers=[address])


def stopped_early(worker):
    """Its log shows that the scan was cancelled with most of the rows still to do."""
    found = wait_until(lambda: re.search(r"rows=(\d+) .*status=(\w+)", worker.log.read_text()))
    return found[2] == "cancelled" and int(found[1]) < 5_000_000


@pytest.mark.slow
def test_interrupting_the_master_stops_the_workers(long_shard, start):
    (worker,) = start([long_shard])
    command = [*COMMAND, "fit", SLOW, "--family=binomial", f"--workers={worker.address}"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as master:
        wait_until_busy(worker)
        master.send_signal(signal.SIGINT)
        assert "Traceback" not in master.communicate(timeout=30)[1]
    assert master.returncode == 130
    assert stopped_early(worker)


@pytest.mark.slow
def test_one_workers_failure_stops_the_others(long_shard, start):
    (worker,) = start([long_shard])
    with pytest.raises(WorkerError, match="no answer"):
        binomial(SLOW, workers=[worker.address, free_address()], timeout=1)
    assert stopped_early(worker)


@pytest.mark.slow
def test_sigterm_lets_the_call_under_way_finish(long_shard, start):
    (worker,) = start([long_shard])
    formula = f"y ~ I({' + '.join(['x1 ** x2'] * 20)})"
    with ThreadPoolExecutor() as pool:
        call = pool.submit(binomial, formula, workers=[worker.address], method="pilot")
        wait_until_busy(worker)
        worker.process.terminate()
        assert call.result().rows == 10_000_000
    assert worker.process.wait(30) == 0
    assert re.search(r"draining.*status=ok.*stopped", worker.log.read_text(), re.DOTALL)


@pytest.mark.sweep
@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
def test_two_workers_cannot_share_a_port(workers, shards, host):
    address = workers[0].address.replace("127.0.0.1", host)
    assert (
        "port is in use"
        in spawn("worker", "--data", shards[0], "--listen", address, expect=2, timeout=60).stderr
    )
