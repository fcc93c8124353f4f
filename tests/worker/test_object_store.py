import gzip
import io

import boto3
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from moto.server import ThreadedMotoServer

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
