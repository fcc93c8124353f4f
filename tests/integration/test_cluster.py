import contextlib
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from subprocess import PIPE

import numpy as np
import psutil
import pyarrow as pa
import pytest

import pilotglm
from pilotglm.demo.processes import running_workers
from pilotglm.transports.channels import Credentials
from pilotglm.transports.status import describe_workers
from tests import r_analyses, r_cases, r_choices
from tests.commands import addresses, wait_until
from tests.data import binomial, distance, simulate, write, write_shards
from tests.relay import relay

FORMULA = "y ~ x1 + x2 + group"
# For each line of input it makes that many fits, of which one in ten fails.
SOAKING_MASTER = """
import contextlib, sys, pilotglm
for line in sys.stdin:
    fitted = 0
    for seed in range(int(line)):
        with contextlib.suppress(pilotglm.DataError):
            formula = "y ~ x1" if seed % 10 else "y ~ x9"
            pilotglm.fit(formula, family="binomial", workers=sys.argv[1], seed=seed)
            fitted += 1
    print(fitted, flush=True)
"""


def describe(worker):
    return describe_workers([worker.address], Credentials(), 30)[0]


def test_each_worker_gets_exactly_one_call_a_round_and_no_other(shards, start):
    workers = start(*([shard] for shard in shards))
    with contextlib.ExitStack() as stack:
        relays = [stack.enter_context(relay(worker.address)) for worker in workers]
        fit = binomial(
            FORMULA, workers=[address for address, _ in relays], anova=True, cov="robust"
        )
    assert [called for _, called in relays] == [["SamplePilot", "ComputeDerivatives"]] * 3
    logged = [
        re.findall(r"(\w+) fit=(\w+) rows=20000 seconds=[\d.]+ status=ok", w.log.read_text())
        for w in workers
    ]
    fit_id = logged[0][0][1]
    assert logged == [[("SamplePilot", fit_id), ("ComputeDerivatives", fit_id)]] * 3
    first, second = fit.to_dict()["communication"]
    assert fit.rounds == 2
    assert first["bytes_received"] > 36 * fit.pilot_rows
    sums = second["bytes_received"] - 36 * fit.to_dict()["accuracy"]["second_sample_rows"]
    assert 0 < sums < 20_000


@pytest.mark.slow
@pytest.mark.parametrize("method", ["corrected", "one-step", "pilot", "global", "one-shot"])
def test_workers_and_local_shards_agree_to_the_last_bit(workers, shards, method):
    formula = "y ~ x1 + x2 * C(exposure > 0.5)"
    remote = binomial(formula, workers=addresses(workers), method=method, tests="x1 = 0.8")
    local = binomial(formula, shards, method=method, tests="x1 = 0.8")
    assert (remote.coefficients, remote.tests, remote.rounds) == (
        local.coefficients,
        local.tests,
        local.rounds,
    )


@pytest.fixture(scope="module")
def reference_workers(tmp_path_factory):
    files = write_shards(r_cases.rows(), tmp_path_factory.mktemp("reference"), 3)
    with running_workers([[file] for file in files]) as running:
        yield addresses(running)


@pytest.mark.sweep
@pytest.mark.parametrize("case", r_cases.CASES)
def test_workers_equal_r(case, reference_workers):
    r_cases.assert_equals_r(case, workers=reference_workers)


@pytest.fixture(scope="module")
def analysts_workers(tmp_path_factory):
    """The last shard has a replica, whose rows are in another order."""
    folder, rows = tmp_path_factory.mktemp("analyses"), r_analyses.rows()
    files = [*write_shards(rows, folder, 2), write(rows[600:].sort_by("age"), folder / "r.parquet")]
    with running_workers([[file] for file in files]) as running:
        first, *replicas = addresses(running)
        yield [first, "|".join(replicas)]


@pytest.mark.sweep
@pytest.mark.parametrize("case", r_analyses.CASES)
def test_analysts_formulas_equal_r_on_workers_and_replicas(case, analysts_workers, tmp_path):
    r_analyses.assert_equals_r(case, tmp_path, workers=analysts_workers)


@pytest.mark.sweep
@pytest.mark.parametrize("case", r_choices.FEW)
def test_penalties_and_selection_equal_r_on_workers_and_replicas(case, analysts_workers, tmp_path):
    r_choices.assert_equals_r(case, tmp_path, workers=analysts_workers, **r_choices.SMALL_PILOT)


@pytest.mark.parametrize("options", [{"penalty": "bic", "weights": "exposure"}, {"select": "bic"}])
def test_choosing_the_model_takes_two_calls_and_agrees_with_local_shards(workers, shards, options):
    remote, local = (
        binomial("y ~ x1 * exposure + group", **options, **where)
        for where in ({"workers": addresses(workers)}, {"data": shards})
    )
    calls = [each["call"] for each in remote.to_dict()["communication"]]
    assert calls == ["SamplePilot", "ComputeDerivatives"]
    assert remote.coefficients == pytest.approx(local.coefficients, abs=1e-9)


def test_every_feature_together_makes_two_calls_and_agrees_with_local_shards(workers, shards):
    formula = "count ~ ns(x2, df = 3) * I(group == 'b') + cut(x1, 3) + offset(log(exposure))"
    options = {"family": "negative-binomial", "where": "exposure > 0.2", "weights": "1 + y"}
    options |= {"cluster": ["size", "group"], "anova": True}
    with contextlib.ExitStack() as stack:
        relays = [stack.enter_context(relay(worker.address)) for worker in workers]
        remote = pilotglm.fit(formula, workers=[address for address, _ in relays], **options)
    assert [called for _, called in relays] == [["SamplePilot", "ComputeDerivatives"]] * 3
    local = pilotglm.fit(formula, data=shards, **options)
    for name in ("coefficients", "theta", "tests", "wald_tests", "rows_excluded", "clusters"):
        assert remote.to_dict()[name] == local.to_dict()[name]


def test_an_empty_shard_an_empty_folder_and_dot_work_over_the_wire(table, tmp_path, serve):
    small = table.select(["y", "x1", "group"])
    (tmp_path / "none").mkdir()
    paths = [
        write(small.slice(0, 0), tmp_path / "e.parquet"),
        tmp_path / "none",
        write(small, tmp_path / "a.parquet"),
    ]
    fit = binomial("y ~ .", workers=serve(*([path] for path in paths)))
    assert distance(fit, binomial("y ~ x1 + group", table)) < 0.05
    assert [each.code for each in fit.warnings] == ["no-data"]


@pytest.mark.slow
def test_replies_larger_than_grpcs_default_limit_arrive(tmp_path, start):
    rng = np.random.default_rng(0)
    columns = {name: rng.integers(750, size=1_000_000) for name in "fg"}
    path = write(pa.table({"y": rng.standard_normal(1_000_000), **columns}), tmp_path / "a.parquet")
    options = {"formula": "y ~ C(f) + C(g)", "family": "gaussian"}
    fit = pilotglm.fit(workers=addresses(start([path])), **options)
    assert fit.to_dict()["communication"][1]["bytes_received"] > 4 << 20
    assert distance(fit, pilotglm.fit(data=path, **options)) < 1e-8


def test_a_second_model_decodes_only_the_columns_not_yet_cached(shards, start):
    (worker,) = start([shards[0]])
    binomial("y ~ x1 + group", workers=[worker.address])
    assert describe(worker)["values_decoded"] == 3 * 20_000
    binomial("y ~ x1 * group + x2", workers=[worker.address])
    assert describe(worker)["values_decoded"] == 4 * 20_000
    assert describe(worker)["cached_columns"] == ["group", "x1", "x2", "y"]


@pytest.mark.slow
def test_sixteen_simultaneous_fits_are_right_and_keep_to_the_cache_budget(tmp_path, start):
    files = write_shards(simulate(600_000), tmp_path, 2, row_group_size=70_000)
    workers = start(*([file, "--memory", "4MiB"] for file in files))
    formulas = [FORMULA, "y ~ x1", "y ~ x2 * group", "I(count > 0) ~ log(exposure)"]
    with ThreadPoolExecutor(16) as pool:
        fits = list(pool.map(lambda f: binomial(f, workers=addresses(workers)), formulas * 4))
    assert [fit.coefficients for fit in fits] == [
        binomial(f, files).coefficients for f in formulas
    ] * 4
    assert all(0 < describe(worker)["cached_bytes"] <= 4 << 20 for worker in workers)


@pytest.mark.slow
def test_a_thousand_fits_leak_no_memory_threads_or_file_handles(table, tmp_path, start):
    """The master is a process of its own, since this one's heap holds other tests' leavings."""
    (worker,) = start([write(table.slice(30_000, 400), tmp_path / "a.parquet")])
    command = [sys.executable, "-c", SOAKING_MASTER, worker.address]
    with subprocess.Popen(command, stdin=PIPE, stdout=PIPE, text=True) as master:
        processes = [psutil.Process(worker.process.pid), psutil.Process(master.pid)]

        def soak(count):
            print(count, file=master.stdin, flush=True)
            assert int(master.stdout.readline()) == 0.9 * count

        def gauges():
            return np.array(
                [[p.memory_info().rss >> 20, p.num_threads(), p.num_fds()] for p in processes]
            )

        soak(100)
        before = gauges()
        soak(1_000)
        # Thread pools grow and shrink by a few; a leak would add hundreds.
        assert wait_until(lambda: (gauges() - before <= [12, 8, 8]).all(), 10)
