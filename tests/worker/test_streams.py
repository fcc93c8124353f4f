"""Folders that Spark's streaming sink writes, whose log says which files are committed."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

from pilotglm import DataError
from tests.data import codes, message, write
from tests.meanings import fit

X = np.random.default_rng(0).standard_normal(120)
ROWS = pa.table({"y": X + np.sin(np.arange(120)), "x": X})


def commit(folder, entry, *names):
    files = [folder / name for name in names]
    lines = [{"path": x.as_uri(), "size": x.stat().st_size, "action": "add"} for x in files]
    (folder / "_spark_metadata").mkdir(exist_ok=True)
    (folder / "_spark_metadata" / entry).write_text("\n".join(["v1", *map(json.dumps, lines)]))


@pytest.fixture
def sink(tmp_path):
    """Three batches of 40 rows, a try at one that was made again, and one that is under way."""
    folder, names = tmp_path / "out", ["k=a b/0.parquet", "k=c/1.parquet", "k=c/2.parquet"]
    for k, name in enumerate(names):
        write(ROWS.slice(40 * k, 40), folder / name)
    write(ROWS.slice(40, 40), folder / "k=c/1-first-try.parquet")
    write(ROWS.slice(0, 7), folder / "k=a b/3.parquet")
    commit(folder, "8", names[1])
    commit(folder, "9.compact", *names[:2])
    commit(folder, "10", names[2])
    (folder / "_spark_metadata" / ".11.tmp").write_text("v1")
    return folder


def test_only_committed_files_count_however_they_are_named(sink, tmp_path):
    moved = sink.rename(tmp_path / "moved")
    ways = (
        moved,
        tmp_path,
        moved / "*/*.parquet",
        [*moved.glob("k=*")],
        [*moved.glob("*/*.parquet")],
    )
    for data in ways:
        found = fit("y ~ x", data)
        assert found.coefficients == pytest.approx(fit("y ~ x", ROWS).coefficients)
        assert set(codes(found)) == {"unfinished-files"}
    assert "1-first-try.parquet" in message(fit("y ~ x + k", moved), "unfinished-files")


def test_a_sink_may_write_csv(tmp_path):
    for name in ("0.csv", "1.csv"):
        pyarrow.csv.write_csv(ROWS, tmp_path / name)
    commit(tmp_path, "0", "1.csv")
    assert fit("y ~ x", tmp_path).rows == 120


@pytest.mark.parametrize(
    ("harm", "words"),
    [
        (lambda x: (x / "k=c/2.parquet").unlink(), "lacks .*k=c/2.parquet"),
        (lambda x: write(ROWS, x / "k=c/2.parquet"), "its table's log says"),
        (lambda x: commit(x, "12", "k=a b/3.parquet"), "lacks batch 11"),
        (lambda x: (x / "_spark_metadata/10").write_text("v2"), "10 is damaged"),
    ],
)
def test_a_folder_that_is_not_as_its_log_has_it_is_refused(sink, harm, words):
    harm(sink)
    for data in (sink, sink / "k=c"):
        with pytest.raises(DataError, match=words):
            fit("y ~ x", data)
