import resource
import signal
import subprocess
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pilotglm import DataError, UsageError
from pilotglm.files.sharding.writer import write_shards
from pilotglm_worker.reading.shard import Shard
from tests.commands import COMMAND, run, spawn, wait_until
from tests.data import binomial, simulate, write


def shard(sources, out, by=None, count=None, overwrite=False):
    written, warnings = write_shards(Shard(sources), out, by, count, overwrite, lambda *_: None)
    assert [path for path, _ in written] == sorted(out.glob("*.parquet"))
    return {path.name: pq.read_table(path) for path, _ in written}, warnings


def test_even_shards_hold_every_row_in_order(shards, table, tmp_path):
    done = run("shard", *shards, "--out", tmp_path / "new" / "out", "--shards", 7)
    parts = [pq.read_table(path) for path in sorted((tmp_path / "new" / "out").iterdir())]
    assert pa.concat_tables(parts).equals(table)
    assert {len(part) for part in parts} == {8_571, 8_572}
    assert done.stdout.count("shard-") == 7


def test_one_shard_for_each_value_whatever_it_is(tmp_path):
    values = ["b", "../up", None, "B", "b", "../up"]
    parts, _ = shard([pa.table({"k": values, "i": range(6)})], tmp_path / "out", by="k")
    assert {name: part["i"].to_pylist() for name, part in parts.items()} == {
        "shard-0-.._up.parquet": [1, 5],
        "shard-1-B.parquet": [3],
        "shard-2-b.parquet": [0, 4],
        "shard-3-missing.parquet": [2],
    }


def test_consecutive_values_are_grouped(tmp_path):
    months = np.append(np.random.default_rng(0).integers(1, 13, 700_000), np.nan)
    parts, _ = shard([pa.table({"month": months})], tmp_path / "out", by="month", count=4)
    found = [np.unique(part["month"]).tolist()[:3] for part in parts.values()]
    assert found == [[1, 2, 3], [4, 5, 6], [7, 8, 9], [10, 11, 12]]
    assert next(iter(parts)) == "shard-0-1-to-3.parquet"
    assert sum(map(len, parts.values())) == 700_001


def test_types_that_differ_are_widened_and_path_columns_kept(tmp_path):
    first = pa.table({"x": pa.array([1], pa.int8()), "d": [Decimal("1.5")], "t": ["a"], "n": [[1]]})
    second = pa.table({"t": [np.nan], "x": [0.5], "d": [Decimal("0.125")], "n": [[2, 3]]})
    for year, each in ((2020, first), (2021, second)):
        write(each, tmp_path / "in" / f"year={year}" / "a.parquet")
    parts, _ = shard([tmp_path / "in"], tmp_path / "out", count=1)
    assert parts["shard-0.parquet"].to_pydict() == {
        "x": [1, 0.5],
        "d": [Decimal("1.5"), Decimal("0.125")],
        "t": ["a", None],
        "n": [[1], [2, 3]],
        "year": [2020, 2021],
    }


def test_widening_a_float_splits_no_level(tmp_path):
    tables = [pa.table({"k": pa.array([0.1, 0.2], each)}) for each in (pa.float32(), pa.float64())]
    assert list(shard(tables, tmp_path, by="k")[0]) == [
        "shard-0-0.1.parquet",
        "shard-1-0.2.parquet",
    ]


def test_a_stray_word_in_csv_is_reported_and_still_stops_a_later_fit(tmp_path):
    (tmp_path / "a.csv").write_text(",y,x\n0,1,1\n1,0,2\n2,1,oops\n3,0,1\n")
    _, (warning,) = shard([tmp_path / "a.csv"], tmp_path / "out", count=2)
    assert "'oops' in row 3" in warning
    with pytest.raises(DataError, match="'oops' in row 3"):
        binomial("y ~ x", tmp_path / "out")
    assert list(binomial("y ~ . - x", tmp_path / "out").coefficients) == ["Intercept"]


def test_nothing_is_overwritten_unless_asked_and_then_only_shards(table, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    shard([table], tmp_path, count=3)
    with pytest.raises(UsageError, match="--overwrite"):
        shard([table], tmp_path, count=2)
    parts, _ = shard(sorted(tmp_path.glob("shard-*")), tmp_path, count=2, overwrite=True)
    assert pa.concat_tables(parts.values()).equals(table)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["notes.txt", *parts]


def test_a_write_that_fails_leaves_the_old_shards(shards, table, tmp_path):
    before, _ = shard([table.slice(0, 10)], tmp_path, count=2)

    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))

    done = spawn(
        "shard",
        *shards,
        "--out",
        tmp_path,
        "--shards=2",
        "--overwrite",
        expect=1,
        preexec_fn=small_disk,
    )
    assert "Cannot write" in done.stderr
    assert {path.name: pq.read_table(path) for path in tmp_path.iterdir()} == before


@pytest.mark.slow
def test_ctrl_c_leaves_nothing(tmp_path):
    source = write(pa.concat_tables([simulate(100_000)] * 20), tmp_path / "a.parquet")
    with subprocess.Popen(
        [*COMMAND, "shard", source, "--out", tmp_path / "out", "--shards=9"]
    ) as process:
        wait_until(lambda: list(tmp_path.glob(".*/shard-1.parquet")))
        process.send_signal(signal.SIGINT)
    assert (process.returncode, list(tmp_path.iterdir())) == (130, [source])


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({}, "--shards K"),
        ({"count": 0}, "1 or more"),
        ({"by": "group", "count": 5}, "has 4 values"),
        ({"by": "x1"}, "Group them"),
        ({"by": "grup"}, "'group'"),
    ],
)
def test_a_split_that_cannot_be_made_is_refused(table, tmp_path, options, text):
    with pytest.raises((UsageError, DataError), match=text):
        shard([table], tmp_path / "out", **options)
    assert list(tmp_path.iterdir()) == []
