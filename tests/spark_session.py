import contextlib
import os
import shutil
import sys
from unittest import mock

import pytest

from tests.commands import free_address


def _is_spark_3():
    return pytest.importorskip("pyspark").__version__.startswith("3.")


@contextlib.contextmanager
def session(master, **settings):
    if not shutil.which("java"):
        pytest.skip("Spark's tests need Java, and none is on the PATH")
    sql = pytest.importorskip("pyspark.sql", reason="Spark's tests need the spark extra")
    builder = sql.SparkSession.builder.master(master)
    for name, value in {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.session.timeZone": "UTC",
        **settings,
    }.items():
        builder = builder.config(name, value)
    home = os.path.dirname(os.path.dirname(sql.__file__))
    environment = {
        "SPARK_LOCAL_IP": "127.0.0.1",
        "SPARK_LOCAL_HOSTNAME": "127.0.0.1",
        "PYSPARK_PYTHON": sys.executable,
        "SPARK_HOME": home,
        "SPARK_SCALA_VERSION": "2.12" if _is_spark_3() else "2.13",
    }
    with mock.patch.dict(os.environ, environment):
        spark = builder.getOrCreate()
        try:
            yield spark
        finally:
            spark.stop()


@contextlib.contextmanager
def connect_session():
    """A Spark Connect client, and its server in a local JVM."""
    if _is_spark_3():
        pytest.skip("Spark 3.5 does not ship its Connect server")
    address = free_address()
    settings = {
        "spark.plugins": "org.apache.spark.sql.connect.SparkConnectPlugin",
        "spark.connect.grpc.binding.address": "127.0.0.1",
        "spark.connect.grpc.binding.port": address.split(":")[1],
    }
    with session("local[2]", **settings), mock.patch.dict(os.environ):
        from pyspark.sql.connect.session import SparkSession

        client = SparkSession(f"sc://{address}")
        try:
            yield client
        finally:
            client.stop()
