import threading

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import pilotglm
from pilotglm_worker.reading.shard import Shard
from pilotglm_worker.scanning.batches import batch_rows
from pilotglm_worker.scanning.memory import ALLOWANCE, Claim, Memory
from pilotglm_worker.scanning.scan import CancelledError, Needs, Scanner, Watch
from tests.data import binomial, distance, simulate, write


def scan(scanner, shard, columns):
    """How many values had to be decoded."""
    before, rows = scanner.memory.decoded, []
    snapshot = shard.snapshot()
    scanner.scan(
        snapshot, columns, lambda run: sum(b.rows for b in run), rows.append, Needs(1), Watch()
    )
    assert sum(rows) == snapshot.rows and scanner.memory.cached <= scanner.memory.budget
    return scanner.memory.decoded - before


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return write(
        simulate(600_000), tmp_path_factory.mktemp("big") / "a.parquet", row_group_size=150_000
    )


def test_a_shard_larger_than_the_cache_keeps_part_of_itself_cached(path):
    scanner, shard = Scanner(5_000_000, 2), Shard([path])
    assert scan(scanner, shard, ["x1", "x2"]) == 1_200_000
    assert scan(scanner, shard, ["x1", "x2"]) == scan(scanner, shard, ["x1", "x2"]) <= 750_000


@pytest.mark.parametrize(("shards", "decoded_again"), [(1, 0), (3, 900_000)])
def test_rows_that_are_read_only_once_more_do_not_fill_a_cache_too_small_for_them(
    path, shards, decoded_again
):
    scanner, shard = Scanner(16_000_000, 1), Shard([path])
    scanner.memory.shards_read_twice = shards
    assert [scan(scanner, shard, ["x1", "x2"]) for _ in range(2)] == [1_200_000, decoded_again]


def test_new_columns_evict_those_no_longer_used(path):
    scanner, shard = Scanner(5_000_000, 1), Shard([path])
    assert [scan(scanner, shard, [name]) for name in ("x1", "x1", "x2", "x2")] == [
        600_000,
        0,
        600_000,
        0,
    ]
    assert scanner.memory.cached_columns() == ["x2"]


@pytest.mark.slow
@pytest.mark.parametrize("row_group_size", [3_000, 60_000, 200_000])
def test_a_wide_file_gives_the_same_bits_cached_streamed_or_parked(tmp_path, row_group_size):
    rng = np.random.default_rng(0)
    columns = {f"x{j}": rng.standard_normal(200_000) for j in range(44)}
    columns["x3"][::97] = np.nan
    table = pa.table(
        {"y": rng.random(200_000) < 0.4, "f": rng.choice(list("abc"), 200_000), **columns}
    )
    path = write(table, tmp_path / "wide.parquet", row_group_size=row_group_size)
    cached, parked, streamed = (
        binomial("y ~ .", path, memory=size).coefficients for size in ("2GiB", 0, "20MiB")
    )
    assert cached == parked == streamed


def test_a_claim_that_does_not_fit_waits_its_turn_and_can_be_cancelled():
    memory, watch, large = Memory(0), Watch(), Claim(ALLOWANCE - 1, (), ())
    with memory.claim(large, watch.check):
        threading.Timer(0.2, watch.cancelled.set).start()
        with pytest.raises(CancelledError), memory.claim(large, watch.check):
            pass
    with memory.claim(large, watch.check):
        assert memory.cached == 0


@pytest.mark.parametrize(("response", "family"), [("y", "binomial"), ("count", "poisson")])
def test_a_row_group_of_several_batches_gives_the_fit_of_short_ones(
    path, tmp_path, response, family
):
    whole = write(pq.read_table(path), tmp_path / "whole.parquet", row_group_size=600_000)
    assert batch_rows(4) < 600_000
    long, short = (
        pilotglm.fit(f"{response} ~ x1 + x2 + group", family=family, data=each)
        for each in (whole, path)
    )
    assert long.pilot_rows == short.pilot_rows
    assert long.deviance == pytest.approx(short.deviance, rel=1e-12)
    assert distance(long, short) < 1e-8


@pytest.mark.sweep
@pytest.mark.parametrize("levels", [128, 129, 32_768, 32_769])
def test_codes_come_back_from_the_cache_as_they_went_in(levels, tmp_path):
    codes = np.tile(np.arange(levels), 4)
    text = pa.array([f"L{k:05}" for k in range(levels)]).take(codes)
    y = codes + np.repeat([-1.0, 1, -2, 2], levels)
    pq.write_table(pa.table({"y": y, "f": text}), path := tmp_path / "rows.parquet")
    fit = pilotglm.fit("y ~ 0 + f", family="gaussian", data=path)
    np.testing.assert_allclose(list(fit.coefficients.values()), np.arange(levels), atol=1e-6)
