"""Many small files in S3: moto's server, behind a loopback relay that adds 30 ms."""

import json
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

from benchmarks.document import table
from benchmarks.speed.relays import relays
from benchmarks.speed.workloads import Workload
from tests.store import served, settings

_FILES = Workload("store", 500_000, shards=500)
_ONE_WAY_SECONDS = 0.015
_TIMED = """
import json, sys, time
import pilotglm, pyarrow.dataset
formula, url = sys.argv[1:]
{before}
began = time.perf_counter()
rows = {rows}
print(json.dumps([time.perf_counter() - began, rows]))
"""
_FIT = "pilotglm.fit(formula, family='binomial', data=url).rows"
_READ = "pyarrow.dataset.dataset(url[5:], filesystem=s3).to_table().num_rows"
_CONNECT = (
    "import os; s3 = pyarrow.fs.S3FileSystem("
    "region='us-east-1', endpoint_override=os.environ['AWS_ENDPOINT_URL'])"
)
# The server stamps a file with the time of its upload, so age is had by moving the threshold.
_AGED = "from pilotglm_worker.reading import remote_file; remote_file._SETTLED_SECONDS = -60"


def small_files(folder: Path, write: bool) -> str:
    with (
        mock.patch.dict(os.environ),
        served(os.environ.__setitem__) as (bucket, port),
        relays([f"127.0.0.1:{port}"], _ONE_WAY_SECONDS) as (slow,),
    ):
        for file in _FILES.files(folder):
            bucket.client.upload_file(file, bucket.name, f"data/{Path(file).name}")
        runs = []
        for name, before, rows in (
            ("pilotglm, files just written", "", _FIT),
            ("pilotglm, older files", _AGED, _FIT),
            ("Reading them once with `pyarrow.dataset`", _CONNECT, _READ),
        ):
            script = _TIMED.format(before=before, rows=rows)
            seconds, found = json.loads(
                subprocess.check_output(
                    [sys.executable, "-c", script, _FILES.formula, f"{bucket.url}/data"],
                    env={**os.environ, **settings(slow.split(":")[1])},
                )
            )
            if found != _FILES.rows:
                raise SystemExit(f"{name} found {found} rows.")
            runs.append((name, len(bucket.taken()) / _FILES.shards, seconds))
    return table(
        ["Reader", "Requests a file", "Seconds", "Over the first"],
        [[name, f"{n:.2f}", f"{s:.1f}", f"{s / runs[0][2]:.1f}"] for name, n, s in runs],
    )
