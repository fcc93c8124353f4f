import gzip
import io
import lzma

import boto3
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake
from moto.server import ThreadedMotoServer
from pyiceberg.catalog import load_catalog

from pilotglm import DataError
from tests.data import binomial, distance, split, with_columns


@pytest.fixture
def put(monkeypatch):
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    # With a region and credentials given, no client looks for the cloud's metadata service.
    for name, value in {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_PROXY": "127.0.0.1",
    }.items():
        monkeypatch.setenv(name, value)
    monkeypatch.delenv("AWS_ENDPOINT_URL_S3", raising=False)
    client = boto3.client("s3")
    client.create_bucket(Bucket="bucket")

    def put(key, table, writer=pq.write_table, pack=bytes):
        writer(table, sink := io.BytesIO())
        client.put_object(Bucket="bucket", Key=key, Body=pack(sink.getvalue()))

    put.client = client
    yield put
    server.stop()


def test_s3_folders_files_and_replacements(table, put, start):
    first, second = split(table.take(list(range(0, 60_000, 20))), 2)
    put("sales/half=1/a b.parquet", first)
    put("sales/half=2/a.parquet", second)
    put("sales/_SUCCESS", first, pyarrow.csv.write_csv)
    put("flat.csv.gz", first, pyarrow.csv.write_csv, gzip.compress)
    local = binomial(
        "y ~ x1 + half",
        [with_columns(first, half=[1] * 1_500), with_columns(second, half=[2] * 1_500)],
    )
    assert distance(binomial("y ~ x1 + half", "s3://bucket/sales/"), local) < 1e-6
    assert distance(binomial("y ~ x1", "s3://bucket/flat.csv.gz"), binomial("y ~ x1", first)) < 1e-6
    with pytest.raises(DataError, match="s3://bucket/absent: No such file"):
        binomial("y ~ x1", "s3://bucket/absent")

    (worker,) = start(["s3://bucket/sales/half=2"])
    for rows in (second, first):
        put("sales/half=2/a.parquet", rows)
        assert (
            distance(binomial("y ~ x1", workers=[worker.address]), binomial("y ~ x1", rows)) < 1e-6
        )


def test_s3_patterns_and_containers(table, put):
    first, second = split(table.slice(0, 2_000), 2)
    put("d/k=1/a1.parquet", first)
    put("d/k=2/a2.parquet", second)
    put("d/k=2/b.parquet", first.slice(0, 50))
    put("d/k=2/a3.parquet._COPYING_", first.slice(0, 60))
    put("one.xz", first, pyarrow.csv.write_csv, lzma.compress)
    for pattern, rows in (("d/*/a?.parquet", 2_000), ("d/**/b*", 50), ("d/k=[2]", 1_050)):
        assert binomial("y ~ x2 + I(k * x1)", f"s3://bucket/{pattern}").rows == rows
    assert binomial("y ~ x1", "s3://bucket/one.xz").rows == 1_000
    with pytest.raises(DataError, match="No file or folder matches"):
        binomial("y ~ x1", "s3://bucket/d/*.csv")


@pytest.mark.parametrize("name", ["Delta", "Iceberg"])
def test_s3_tables_are_read_through_their_logs(table, put, tmp_path, name):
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
        put.client.upload_file(str(path), "bucket", str(path.relative_to(tmp_path)))
    folder.rename(tmp_path / "elsewhere")
    formula = "I(count > 0) ~ x1"
    assert distance(binomial(formula, f"s3://bucket/{name}/"), binomial(formula, second)) < 1e-6
    inside = next(path for path in files if path.suffix == ".parquet").relative_to(tmp_path)
    with pytest.raises(DataError, match=f"inside an? {name} table"):
        binomial(formula, f"s3://bucket/{inside}")
