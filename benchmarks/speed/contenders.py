"""Each way to get from the files to coefficients. Run as a script, it times one in this process.

A contender is set up first (imports, the JVM), and only the function that it yields is timed.
"""

import contextlib
import json
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.speed.workloads import DISCRETE, LOGISTIC, MAIN, Workload

Coefficients = dict[str, float]  # under pilotglm's names
Timed = Callable[[Workload, list[str]], Coefficients]


def touch_memory(mebibytes: int = 1_400, seconds: float = 0) -> None:
    """A virtual machine may hand idle pages back to its host, and pay to have them again.

    That can double a fit's time, and falls on whoever comes first. Linux hands them back every two
    seconds, so pages that are held for longer are mostly freed after its last turn.
    """
    held = np.ones(mebibytes << 20, np.uint8)
    time.sleep(seconds)
    del held


def stolen() -> float:
    """The seconds for which a virtual machine's host has kept its processors waiting."""
    with open("/proc/stat") as lines:
        return int(next(lines).split()[8]) / os.sysconf("SC_CLK_TCK")


def _read(workload: Workload, files: list[str]) -> pa.Table:
    return pq.read_table(files, read_dictionary=workload.factor_columns)


def _frame(workload: Workload, files: list[str]) -> tuple[Any, Any]:
    frame = _read(workload, files).to_pandas()
    for name in workload.factor_columns:
        frame[name] = frame[name].cat.reorder_categories(sorted(frame[name].cat.categories))
    return frame, frame.pop("y")


def _level(level: str) -> str:
    return f"{level.split('_')[0]}[T.{level}]"


def decode_only() -> Iterator[Timed]:
    import pyarrow.dataset  # noqa: F401

    def timed(workload: Workload, files: list[str]) -> Coefficients:
        _read(workload, files)
        return {}

    yield timed


def pilotglm_in_process() -> Iterator[Timed]:
    from pilotglm import fit

    yield lambda workload, files: fit(workload.formula, data=files, **workload.family).coefficients


def glum() -> Iterator[Timed]:
    from glum import GeneralizedLinearRegressor, TweedieDistribution

    def timed(workload: Workload, files: list[str]) -> Coefficients:
        power = workload.family.get("power")
        family = TweedieDistribution(power) if power else workload.family["family"]
        model = GeneralizedLinearRegressor(family=family, alpha=0, drop_first=True)
        x, y = _frame(workload, files)
        model.fit(x, y, offset=np.log(x.pop("exposure")) if workload.exposed else None)
        names = [name.replace("[", "[T.") for name in model.feature_names_]
        return {"Intercept": model.intercept_, **dict(zip(names, model.coef_, strict=True))}

    yield timed


def scikit_learn() -> Iterator[Timed]:
    import pandas  # noqa: F401
    from sklearn.linear_model import LogisticRegression

    def timed(workload: Workload, files: list[str]) -> Coefficients:
        x, y = _frame(workload, files)
        model = LogisticRegression(C=float("inf"), solver="newton-cholesky").fit(x, y)
        return {"Intercept": model.intercept_[0], **dict(zip(x, model.coef_[0], strict=True))}

    yield timed


def pyfixest() -> Iterator[Timed]:
    """Factors are absorbed, so only the numeric columns have coefficients."""
    import pyfixest

    def timed(workload: Workload, files: list[str]) -> Coefficients:
        frame, y = _frame(workload, files)
        frame["y"], options = y, {"vcov": "iid", "copy_data": False, "lean": True}
        sides = " + ".join(workload.numeric_columns), " + ".join(workload.factor_columns)
        formula = f"y ~ {' | '.join(filter(None, sides))}"
        if workload.exposed:
            frame["offset"], options["offset"] = np.log(frame["exposure"]), "offset"
        if workload.family["family"] == "poisson":
            return dict(pyfixest.fepois(formula, frame, **options).coef())
        return dict(pyfixest.feglm(formula, frame, "logit", **options).coef())

    yield timed


def duckreg() -> Iterator[Timed]:
    import ibis.backends.duckdb
    from duckreg import DuckLogisticRegression, DuckPoissonRegression

    def timed(workload: Workload, files: list[str]) -> Coefficients:
        is_poisson = workload.family["family"] == "poisson"
        kind = DuckPoissonRegression if is_poisson else DuckLogisticRegression
        backend = ibis.duckdb.connect()
        backend.raw_sql(f"CREATE VIEW shards AS FROM read_parquet({files})")
        model = kind("", "shards", workload.formula, seed=0, connection=backend)
        model.fit()
        names = ["Intercept", *workload.numeric_columns]
        return dict(zip(names, model.point_estimate.ravel(), strict=True))

    yield timed


def h2o() -> Iterator[Timed]:
    import h2o
    from h2o.estimators import H2OGeneralizedLinearEstimator

    def timed(workload: Workload, files: list[str]) -> Coefficients:
        frame = h2o.import_file(files)
        for name in ["y", *workload.factor_columns]:
            frame[name] = frame[name].asfactor()
        model = H2OGeneralizedLinearEstimator(family="binomial", lambda_=0, solver="IRLSM")
        model.train(y="y", training_frame=frame)
        return {_level(k.split(".")[1]) if "." in k else k: v for k, v in model.coef().items()}

    h2o.init(ip="127.0.0.1", max_mem_size="10G", bind_to_localhost=True, verbose=False)
    h2o.no_progress()
    try:
        yield timed
    finally:
        h2o.cluster().shutdown()


@contextlib.contextmanager
def spark_session() -> Iterator[Any]:
    from pyspark.sql import SparkSession

    spark = (
        SparkSession.builder.master("local[2]")
        .config("spark.driver.host", "127.0.0.1")
        .config("spark.driver.bindAddress", "127.0.0.1")
        .config("spark.driver.memory", "8g")
        # Or whoever runs first would pay for the heap's first use.
        .config("spark.driver.extraJavaOptions", "-Xms8g -XX:+AlwaysPreTouch")
        .config("spark.ui.enabled", "false")
        .config("spark.ui.showConsoleProgress", "false")
        .getOrCreate()
    )
    try:
        spark.sparkContext.setLogLevel("ERROR")
        spark.range(1_000).count()
        yield spark
    finally:
        spark.stop()


def fit_with_mllib(
    spark: Any, workload: Workload, files: list[str], cache: bool = True
) -> Coefficients:
    from pyspark.ml.feature import OneHotEncoder, StringIndexer, VectorAssembler
    from pyspark.ml.regression import GeneralizedLinearRegression

    frame, factors = spark.read.parquet(*files), workload.factor_columns
    names, codes, dummies = (
        workload.numeric_columns,
        [f"{f}c" for f in factors],
        [f"{f}d" for f in factors],
    )
    if factors:  # descending, because the encoder drops the last level
        indexer = StringIndexer(
            inputCols=factors, outputCols=codes, stringOrderType="alphabetDesc"
        ).fit(frame)
        frame = indexer.transform(frame)
        frame = OneHotEncoder(inputCols=codes, outputCols=dummies).fit(frame).transform(frame)
        names += [_level(level) for levels in indexer.labelsArray for level in levels[:-1]]
    assembler = VectorAssembler(inputCols=workload.numeric_columns + dummies, outputCol="features")
    frame = assembler.transform(frame).select("y", "features")
    if cache:  # it reads them in every iteration
        frame.cache()
    model = GeneralizedLinearRegression(family="binomial", labelCol="y").fit(frame)
    frame.unpersist()
    return {"Intercept": model.intercept, **dict(zip(names, model.coefficients, strict=True))}


def spark_mllib() -> Iterator[Timed]:
    import pyspark.ml  # noqa: F401

    with spark_session() as spark:
        yield lambda workload, files: fit_with_mllib(spark, workload, files)


CONTENDERS = {
    "Decode only": decode_only,
    "pilotglm": pilotglm_in_process,
    "glum": glum,
    "scikit-learn": scikit_learn,
    "pyfixest": pyfixest,
    "duckreg": duckreg,
    "H2O": h2o,
    "Spark MLlib": spark_mllib,
}
WORKLOADS = (*MAIN, DISCRETE)


def contenders_for(workload: Workload) -> list[str]:
    is_canonical = workload.family["family"] in ("binomial", "poisson")
    applies = {
        "scikit-learn": workload in LOGISTIC and not workload.levels,
        "pyfixest": is_canonical,
        "duckreg": is_canonical and not workload.levels,
        "H2O": workload in LOGISTIC,
        "Spark MLlib": workload in LOGISTIC,
    }
    return [name for name in CONTENDERS if applies.get(name, True)]


def main(contender: str, name: str, *files: str) -> None:
    logging.disable(logging.WARNING)
    (workload,) = [each for each in WORKLOADS if each.name == name]
    with contextlib.contextmanager(CONTENDERS[contender])() as timed:
        touch_memory(seconds=2.2)
        before, began = stolen(), time.perf_counter()
        coefficients = timed(workload, list(files))
        seconds, lost = time.perf_counter() - began, stolen() - before
    print("\nRESULT", json.dumps([seconds, lost, {k: float(v) for k, v in coefficients.items()}]))


if __name__ == "__main__":
    main(*sys.argv[1:])
