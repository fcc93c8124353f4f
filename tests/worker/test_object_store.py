import gzip
import lzma
import threading
import time

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.feather
import pytest
from deltalake import write_deltalake
from pyiceberg.catalog import load_catalog

from pilotglm import DataError
from tests.data import binomial, distance, split, with_columns, write
from tests.store import served

FORMULA = "y ~ x1 + group"


@pytest.fixture
def bucket(monkeypatch):
    with served(monkeypatch.setenv) as (bucket, _):
        yield bucket


@pytest.fixture
def settled(monkeypatch):
    """Files count as old, so that the listing alone vouches for them."""
    monkeypatch.setattr("pilotglm_worker.reading.remote_file._SETTLED_SECONDS", -60)


@pytest.fixture(scope="module")
def large():
    """Of 12 MB, half of it in a column that no model uses."""
    rng = np.random.default_rng(0)
    x, unused = rng.normal(size=(2, 280_000)), rng.bytes(20 * 280_000)
    filler = pa.array(np.frombuffer(unused, "S20"), pa.binary())
    return pa.table({"y": x[0] > rng.normal(size=280_000), "x1": x[0], "x2": x[1], "z": filler})


@pytest.mark.slow
def test_s3_folders_files_and_replacements(table, bucket, start):
    first, second = split(table.take(list(range(0, 60_000, 20))), 2)
    bucket.put("sales/half=1/a b.parquet", first)
    bucket.put("sales/half=2/a.parquet", second)
    bucket.put("sales/_SUCCESS", first, pyarrow.csv.write_csv)
    bucket.put("flat.csv.gz", first, pyarrow.csv.write_csv, gzip.compress)
    local = binomial(
        "y ~ x1 + half",
        [with_columns(first, half=[1] * 1_500), with_columns(second, half=[2] * 1_500)],
    )
    assert distance(binomial("y ~ x1 + half", f"{bucket.url}/sales/"), local) < 1e-6
    assert (
        distance(binomial("y ~ x1", f"{bucket.url}/flat.csv.gz"), binomial("y ~ x1", first)) < 1e-6
    )
    with pytest.raises(DataError, match=f"{bucket.url}/absent: No such file"):
        binomial("y ~ x1", f"{bucket.url}/absent")

    (worker,) = start([f"{bucket.url}/sales/half=2"])
    for rows in (second, first):
        bucket.put("sales/half=2/a.parquet", rows)
        assert (
            distance(binomial("y ~ x1", workers=[worker.address]), binomial("y ~ x1", rows)) < 1e-6
        )


def test_s3_patterns_and_containers(table, bucket):
    first, second = split(table.slice(0, 2_000), 2)
    bucket.put("d/k=1/a1.parquet", first)
    bucket.put("d/k=2/a2.parquet", second)
    bucket.put("d/k=2/b.parquet", first.slice(0, 50))
    bucket.put("d/k=2/a3.parquet._COPYING_", first.slice(0, 60))
    bucket.put("one.xz", first, pyarrow.csv.write_csv, lzma.compress)
    for pattern, rows in (("d/*/a?.parquet", 2_000), ("d/**/b*", 50), ("d/k=[2]", 1_050)):
        assert binomial("y ~ x2 + I(k * x1)", f"{bucket.url}/{pattern}").rows == rows
    assert binomial("y ~ x1", f"{bucket.url}/one.xz").rows == 1_000
    with pytest.raises(DataError, match="No file or folder matches"):
        binomial("y ~ x1", f"{bucket.url}/d/*.csv")


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["Delta", "Iceberg"])
def test_s3_tables_are_read_through_their_logs(table, bucket, tmp_path, name):
    (first, second), folder = split(table.slice(0, 2_000).drop_columns("y"), 2), tmp_path / name
    if name == "Delta":
        for rows in (first, second):
            write_deltalake(folder, rows, mode="overwrite", partition_by="group")
    else:
        catalog = load_catalog("c", type="sql", uri="sqlite://", warehouse=str(tmp_path))
        catalog.create_namespace("n")
        stored = catalog.create_table("n.t", first.schema, location=str(folder))
        stored.append(first)
        stored.overwrite(second)
    files = [path for path in folder.rglob("*") if path.is_file()]
    for path in files:
        bucket.client.upload_file(str(path), bucket.name, str(path.relative_to(tmp_path)))
    folder.rename(tmp_path / "elsewhere")
    formula = "I(count > 0) ~ x1"
    assert distance(binomial(formula, f"{bucket.url}/{name}/"), binomial(formula, second)) < 1e-6
    inside = next(path for path in files if path.suffix == ".parquet").relative_to(tmp_path)
    with pytest.raises(DataError, match=f"inside an? {name} table"):
        binomial(formula, f"{bucket.url}/{inside}")


@pytest.mark.sweep
@pytest.mark.parametrize("where", ["d", "d/*/*.parquet"])
@pytest.mark.parametrize(("is_settled", "expected"), [(False, 3), (True, 2)])
def test_a_small_file_takes_few_requests(table, bucket, request, where, is_settled, expected):
    if is_settled:
        request.getfixturevalue("settled")
    rows = with_columns(table, group=table["group"].dictionary_encode())
    for k, part in enumerate(split(rows, 30)):
        bucket.put(f"d/k={k:02}/a.parquet", part)
    fit = binomial(FORMULA, f"{bucket.url}/{where}")
    others = sum(not each["PATH_INFO"].endswith("a.parquet") for each in bucket.requests)
    assert (len(bucket.taken("a.parquet")), others < 40) == (30 * expected, True)
    assert fit.coefficients == pytest.approx(binomial(FORMULA, rows).coefficients, rel=1e-9)


def test_with_nothing_cached_a_small_file_takes_four(table, bucket, settled, monkeypatch):
    monkeypatch.setattr("pilotglm_worker.reading.remote_bytes._KEPT_BYTES", 0)
    for k, part in enumerate(split(table, 10)):
        bucket.put(f"d/{k}.parquet", part)
    assert binomial(FORMULA, f"{bucket.url}/d", memory=0).rows == 60_000
    assert sorted(bucket.taken(".parquet")) == ["GET"] * 30 + ["HEAD"] * 10


def test_requests_overlap_in_the_opening_and_in_the_scans(table, bucket, monkeypatch):
    """No request for a file is answered until seven others wait beside it."""
    monkeypatch.setattr("pilotglm_worker.reading.remote_bytes._KEPT_BYTES", 0)
    for k, part in enumerate(split(table, 8)):
        bucket.put(f"d/{k}.parquet", part)
    all_waiting = threading.Barrier(8, timeout=20)
    bucket.before = lambda x: x["PATH_INFO"].endswith(".parquet") and all_waiting.wait() < 0
    assert binomial(FORMULA, f"{bucket.url}/d", threads=1, memory=0).rows == 60_000


def test_a_large_file_gives_its_footer_once_and_its_used_columns_together(bucket, large, tmp_path):
    bucket.put("a.parquet", large, row_group_size=140_000)
    fit = binomial("y ~ x1 + x2", f"{bucket.url}/a.parquet")
    ranges = [x["HTTP_RANGE"][6:].split("-") for x in bucket.requests if "HTTP_RANGE" in x]
    path = write(large, tmp_path / "a.parquet", row_group_size=140_000)
    assert len(ranges) == 3 + 2  # its start, middle and end; and each row group
    assert sum(int(last) - int(first) for first, last in ranges) < 0.55 * path.stat().st_size
    assert fit.coefficients == binomial("y ~ x1 + x2", path).coefficients
    with pytest.raises(DataError, match="same data"):
        binomial("y ~ x1", [path, f"{bucket.url}/a.parquet"])


@pytest.mark.slow
def test_what_is_too_large_to_fetch_ahead_is_streamed(bucket, large, monkeypatch):
    bucket.put("a.parquet", large, row_group_size=70)  # a footer of megabytes
    bucket.put("b.arrow", large, pyarrow.feather.write_feather)
    bucket.put("c.csv", large.drop_columns("z"), pyarrow.csv.write_csv)
    monkeypatch.setattr("pilotglm_worker.scanning.read_ahead._MOST_BYTES", 1 << 20)
    local = binomial("y ~ x1 + x2", large)
    for name, most in (("b.arrow", 60), ("c.csv", 12)):
        assert distance(binomial("y ~ x1 + x2", f"{bucket.url}/{name}"), local) < 1e-6
        assert len(bucket.taken(name)) <= most
    assert distance(binomial("y ~ x1 + x2", f"{bucket.url}/a.parquet"), local) < 1e-6
    assert len(bucket.taken("a.parquet")) < 40


@pytest.mark.slow
def test_a_replacement_of_one_size_within_one_second_is_read_afresh(table, bucket, start):
    (first, second), plain = split(table.select(["y", "x1"]), 2), {"compression": "none"}
    plain |= {"use_dictionary": False, "write_statistics": False}
    bucket.put("d/a.parquet", first, **plain)
    (worker,) = start([f"{bucket.url}/d"])
    expected = [binomial("y ~ x1", rows).coefficients for rows in (first, second)]
    for k in range(6):
        bucket.put("d/a.parquet", (first, second)[k % 2], **plain)
        assert binomial("y ~ x1", workers=worker.address).coefficients == expected[k % 2]


@pytest.mark.sweep
@pytest.mark.parametrize("size", ["small", "large"])
@pytest.mark.parametrize("when", ["in round 1", "between the rounds"])
def test_a_file_replaced_during_a_fit_is_refused(bucket, large, settled, monkeypatch, size, when):
    monkeypatch.setattr("pilotglm_worker.reading.remote_bytes._KEPT_BYTES", 0)
    rows = large.slice(0, 20_000 if size == "small" else None)
    plain = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    bucket.put("d/a.parquet", rows, **plain)

    def replace(request):
        gets = sum("HTTP_RANGE" in each for each in bucket.requests)
        is_scan = gets == (2 if size == "small" else 4)
        if is_scan and ("HTTP_RANGE" in request) == (when == "in round 1") and pending:
            pending.clear()
            time.sleep(1)  # an old file's replacement has another time
            bucket.put(
                "d/a.parquet", with_columns(rows, x1=rows["x2"]).select(rows.schema.names), **plain
            )

    bucket.before, pending = replace, [True]
    with pytest.raises(DataError, match="changed"):
        binomial("y ~ x1", f"{bucket.url}/d")


@pytest.mark.parametrize("is_named", [True, False])
def test_a_bucket_in_another_region_is_followed_or_that_is_said(table, bucket, is_named):
    bucket.put("d/a.parquet", table)
    moved = "301 Moved Permanently", {"x-amz-bucket-region": "eu-west-3"} if is_named else {}
    bucket.before = lambda x: "/eu-west-3/" not in x["HTTP_AUTHORIZATION"] and moved
    if is_named:
        assert binomial(FORMULA, f"{bucket.url}/d").rows == 60_000
    else:
        with pytest.raises(DataError, match=r"in another region, not us-east-1.*AWS_REGION"):
            binomial(FORMULA, f"{bucket.url}/d")


def test_an_empty_key_of_a_folders_name_does_not_hide_it(table, bucket):
    bucket.client.put_object(Bucket=bucket.name, Key="m", Body=b"")
    bucket.put("m/a.parquet", table.slice(0, 2_000))
    for ending in ("m", "m/", "m/*.parquet"):
        assert binomial("y ~ x1", f"{bucket.url}/{ending}").rows == 2_000


def test_a_delta_log_is_read_from_the_store_that_the_url_names(table, monkeypatch, tmp_path):
    """The environment leads to another store, which has none of the table."""
    write_deltalake(tmp_path, rows := table.slice(30_000, 500))
    with served(monkeypatch.setenv) as (bucket, port), served(monkeypatch.setenv) as (other, _):
        for path in (x for x in tmp_path.rglob("*") if x.is_file()):
            bucket.client.upload_file(str(path), bucket.name, f"t/{path.relative_to(tmp_path)}")
        query = f"?endpoint_override=127.0.0.1:{port}&scheme=http&region=us-east-1"
        assert binomial("y ~ x1", f"{bucket.url}/t{query}").rows == len(rows)
        assert other.requests == []


def test_an_iceberg_table_is_read_from_the_store_that_its_catalog_names(table, monkeypatch):
    with served(monkeypatch.setenv) as (bucket, port), served(monkeypatch.setenv) as (other, _):
        store = {"s3.endpoint": f"http://127.0.0.1:{port}", "s3.region": "us-east-1"}
        catalog = load_catalog("c", type="sql", uri="sqlite://", warehouse=bucket.url, **store)
        catalog.create_namespace("n")
        rows = table.slice(30_000, 500).select(["count", "x1"])
        (stored := catalog.create_table("n.t", rows.schema)).append(rows)
        assert binomial("I(count > 0) ~ x1", stored).rows == len(rows)
        assert other.requests == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "rows"),
    [("plain//a.parquet", 500), ("odd", 1_500), ("odd//a.parquet", 500), ("odd/**/b.*", 1_000)],
)
def test_two_slashes_are_a_slip_unless_a_key_has_them(table, bucket, key, rows):
    some = table.take(list(range(0, 60_000, 40)))
    bucket.put("plain/a.parquet", some[:500])
    bucket.put("odd//a.parquet", some[:500])
    bucket.put("odd/k=1//b.parquet", some[500:])
    assert binomial("y ~ x2", f"{bucket.url}/{key}").rows == rows
