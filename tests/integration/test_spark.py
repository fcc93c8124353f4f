import numpy as np
import pyarrow as pa
import pytest

import pilotglm
from benchmarks.honesty.tables import hard_problem
from benchmarks.honesty.trials import on_all_rows, trial
from pilotglm import DataError, UsageError, WorkerError
from pilotglm.demo.flights import write_quarters
from tests import meanings, r_analyses, r_cases, r_choices, r_cox, r_groups, r_outcomes, r_smooths
from tests.data import assert_evaluations_agree, binomial, distance, field, write, write_shards
from tests.spark_session import connect_session, session

FORMULA = "y ~ x1 + x2 + group"
BATCH_BYTES = "spark.sql.execution.arrow.maxBytesPerBatch"
pytestmark = pytest.mark.spark


@pytest.fixture(scope="class")
def spark():
    with session("local[2]") as running:
        yield running


@pytest.fixture(scope="class")
def frame(spark, shards):
    return spark.read.parquet(*map(str, shards))


@pytest.fixture(scope="class")
def reference_frame(spark, tmp_path_factory):
    return spark.read.parquet(
        *map(str, write_shards(r_cases.rows(), tmp_path_factory.mktemp("r"), 2))
    )


@pytest.fixture(scope="class")
def flights(spark, tmp_path_factory):
    return spark.read.parquet(*map(str, write_quarters(tmp_path_factory.mktemp("flights"))))


def as_arrow(frame):
    if hasattr(frame, "toArrow"):
        return frame.toArrow()
    return pa.Table.from_batches(frame._collect_as_arrow())  # in Spark 3.5


class TestLocalMode:
    def test_a_streaming_sinks_folder_has_the_rows_that_spark_reads(self, spark, shards, tmp_path):
        source = spark.readStream.schema(spark.read.parquet(str(shards[0])).schema)
        stream = source.option("maxFilesPerTrigger", 1).parquet(str(shards[0].parent)).writeStream
        stream = stream.partitionBy("group").option("checkpointLocation", str(tmp_path / "state"))
        stream.trigger(availableNow=True).start(str(sink := tmp_path / "a b")).awaitTermination()
        write(pa.table({"y": [1], "x1": [0.0]}), sink / "group=a" / "part-uncommitted.parquet")
        assert binomial("y ~ x1", sink).rows == spark.read.parquet(str(sink)).count() == 60_000

    @pytest.mark.parametrize("case", r_cases.CASES)
    def test_spark_equals_r(self, reference_frame, case):
        r_cases.assert_equals_r(case, data=reference_frame, small_pilot=False)

    @pytest.mark.parametrize("name", r_outcomes.FEW)
    def test_several_predictors_equal_r(self, spark, name, tmp_path):
        case, paths = r_outcomes.CASES[name], write_shards(r_outcomes.ROWS, tmp_path, 2)
        rows = spark.read.parquet(*map(str, paths))
        fit = pilotglm.fit(case["formula"], data=rows, **case["options"])
        r_outcomes.assert_as_in_r(fit, name)
        assert_evaluations_agree(fit.evaluate(rows), fit.evaluate(paths), rel=1e-8)

    @pytest.mark.parametrize("name", r_cox.FEW)
    def test_a_cox_model_equals_r(self, spark, name, tmp_path):
        case, paths = r_cox.CASES[name], write_shards(r_cox.ROWS, tmp_path, 2)
        rows = spark.read.parquet(*map(str, paths))
        fit = pilotglm.fit(
            case["formula"], data=rows, **case["options"], pilot_size=200, max_rounds=9
        )
        r_cox.assert_as_in_r(fit, name, 1e-3)
        assert_evaluations_agree(fit.evaluate(rows), fit.evaluate(paths), rel=1e-8)

    @pytest.mark.parametrize("name", r_smooths.FEW)
    def test_smooths_equal_r(self, spark, name, tmp_path):
        case, paths = r_smooths.CASES[name], write_shards(r_smooths.ROWS, tmp_path, 2)
        rows = spark.read.parquet(*map(str, paths))
        r_smooths.assert_as_in_r(pilotglm.fit(case["formula"], data=rows, **case["options"]), name)

    def test_random_and_absorbed_effects(self, spark, tmp_path):
        case, paths = r_groups.CASES["poisson"], write_shards(r_groups.ROWS, tmp_path, 2)
        rows = spark.read.parquet(*map(str, paths))
        r_groups.assert_as_in_r(
            pilotglm.fit(case["formula"], data=rows, **case["options"]), "poisson"
        )
        assert distance(*(binomial("yes ~ x | a + b^k", each) for each in (rows, paths))) < 1e-4

    @pytest.mark.parametrize("terms", ["x | g + h", "x + (1 | g)"])
    def test_very_many_levels(self, spark, tmp_path, terms):
        rng = np.random.default_rng(0)
        g, h, x = rng.integers(9_000, size=60_000), rng.integers(9, size=60_000), rng.random(60_000)
        y = rng.poisson(np.exp(x + rng.normal(0, 0.5, 9_000)[g]))
        paths = write_shards(pa.table({"y": y, "x": x, "g": g, "h": h}), tmp_path, 2)
        found, wanted = (
            pilotglm.fit(f"y ~ {terms}", family="poisson", data=each, max_rounds=3)
            for each in (spark.read.parquet(*map(str, paths)), paths)
        )
        assert distance(found, wanted) < 0.05 and found.rows == 60_000

    def test_several_predictors_with_a_sample_and_clusters(self, frame, shards):
        options = {"family": "multinomial", "cluster": "count", "pilot_size": 3_000}
        found = pilotglm.fit("group ~ x1 + x2", data=frame, **options)
        exact = pilotglm.fit("group ~ x1 + x2", data=shards, **options, max_rounds=9)
        assert found.rounds == 2 and distance(found, exact) < 0.1

    def test_an_evaluation_equals_that_of_the_files(self, frame, shards):
        formula = "count ~ ns(x1, 3) + x2 * group + offset(log(exposure))"
        fit = pilotglm.fit(formula, family="poisson", data=shards, where="group != 'c'")
        asked = {"where": "x2 > -1", "by": ["group", "x2"], "effects": True}
        found = fit.evaluate(frame.repartition(7), **asked)
        assert_evaluations_agree(found, fit.evaluate(shards, **asked), rel=1e-8)
        with pytest.raises(DataError, match="no column 'nope' in the Spark"):
            fit.evaluate(frame, by="nope")
        with pytest.raises(DataError, match="no row to evaluate"):
            fit.evaluate(frame.limit(0))

    def test_a_description_equals_that_of_the_files(self, frame, shards):
        found, wanted = (
            pilotglm.describe(["x1", "count"], data=x, by="group").table().to_pandas()
            for x in (frame.repartition(7), shards)
        )
        for name in ("rows", "mean", "std_dev", "median", "max"):
            np.testing.assert_allclose(found[name], wanted[name], atol=2e-3)
        assert pilotglm.describe(data=frame).rows == frame.count()

    def test_cross_validation_with_whole_clusters_equals_that_of_the_files(self, frame, shards):
        options = {"family": "poisson", "cv": 2, "cluster": "count:group"}
        found, wanted = (pilotglm.fit("y ~ x1 + x2", data=x, **options).cv for x in (frame, shards))
        assert found.fold_weights == wanted.fold_weights
        assert found.deviance == pytest.approx(wanted.deviance, abs=0.2)
        plain = pilotglm.fit("y ~ x1 + x2", family="poisson", data=frame, cv=5)
        assert 0 < plain.cv.deviance - plain.deviance < 20

    @pytest.mark.parametrize("case", r_analyses.FEW)
    def test_analysts_formulas_equal_r(self, spark, case, tmp_path):
        paths = write_shards(r_analyses.rows(), tmp_path, 2)
        spark.conf.set("spark.sql.session.timeZone", "America/New_York")
        try:
            frame = spark.read.parquet(*map(str, paths))
            r_analyses.assert_equals_r(case, tmp_path, small_pilot=False, data=frame)
        finally:
            spark.conf.unset("spark.sql.session.timeZone")

    def test_fields_and_files_are_columns(self, frame, shards):
        nested = frame.selectExpr("y", "named_struct('Age', x2, 'make', group) AS car")
        found = binomial("y ~ car.age + car.make + .shard", nested, max_rounds=25)
        wanted = binomial("y ~ x2 + group + .shard", shards, max_rounds=25)
        np.testing.assert_allclose(field(found, "estimate"), field(wanted, "estimate"), atol=1e-4)

    @pytest.mark.parametrize("case", r_choices.FEW[1:4])
    def test_penalties_and_selection_equal_r(self, spark, case, tmp_path):
        paths = write_shards(r_analyses.rows(), tmp_path, 2)
        r_choices.assert_equals_r(case, tmp_path, data=spark.read.parquet(*map(str, paths)))

    @pytest.mark.parametrize("partitions", [1, 40])  # the benchmark adds 2,000
    def test_the_flights_model_agrees_with_r_in_two_rounds(self, flights, partitions):
        r = r_cases.FLIGHTS
        fit = binomial(r["formula"], flights.repartitionByRange(partitions, "month", "day"))
        assert [r_cases.as_in_r(name) for name in fit.coefficients] == [[x] for x in r["names"]]
        assert (fit.rounds, fit.rows, fit.warnings) == (2, r["rows"], ())
        assert np.abs((field(fit, "estimate") - r["estimates"]) / r["std_errors"]).max() < 0.05
        np.testing.assert_allclose(field(fit, "std_error"), r["std_errors"], rtol=0.01)
        assert fit.deviance == pytest.approx(r["deviance"], abs=0.1)

    def test_the_answer_is_the_same_however_spark_places_the_reducers(self, spark, frame):
        scattered = frame.repartitionByRange(6, "x1").localCheckpoint()
        together = binomial(FORMULA, scattered)
        spark.conf.set("spark.sql.adaptive.enabled", "false")
        try:
            assert binomial(FORMULA, scattered).coefficients == together.coefficients
        finally:
            spark.conf.unset("spark.sql.adaptive.enabled")

    def test_two_scans_read_each_row_twice_and_only_the_used_columns(self, spark, frame, table):
        from pyspark.sql import functions

        seen = spark.sparkContext.accumulator(0)

        def count(values):
            seen.add(len(values))
            return values

        counted = frame.withColumn("x1", functions.pandas_udf(count, "double")("x1"))
        counted = counted.withColumn("unused", functions.raise_error("read"))
        fit = binomial(FORMULA, counted, tests="group")
        assert (fit.rounds, seen.value, fit.warnings) == (2, 2 * 60_000, ())
        assert spark.conf.get(BATCH_BYTES, None) is None
        exact = binomial(FORMULA, table, tests="group", max_rounds=9)
        assert distance(fit, exact) < 0.02
        assert fit.tests[1].statistic == pytest.approx(exact.tests[1].statistic, abs=0.05)

    @pytest.mark.parametrize("options", [{}, {"sampling": "simple", "pilot_size": 3_000}], ids=str)
    def test_many_unequal_partitions_swell_neither_the_pilot_nor_the_sums(
        self, frame, table, options
    ):
        from pyspark.sql import functions

        scattered = frame.repartition(60, functions.floor(frame.x1 * 6))  # a third are empty
        fit, one = binomial(FORMULA, scattered, **options), binomial(FORMULA, table, **options)
        assert fit.pilot_rows == pytest.approx(one.pilot_rows, rel=0.03)
        sums = [each.to_dict()["communication"][1]["bytes_received"] for each in (fit, one)]
        assert sums[0] <= 5 * sums[1] + 4 * 500  # each reducer adds its proof of the rows
        assert distance(fit, one) < 0.1

    def test_tiny_partitions_are_joined_only_where_that_is_safe(self, spark, frame):
        from pilotglm.transports.spark_scan import merged

        tiny = frame.repartition(300)
        frames = tiny, tiny.rdd.toDF(), frame, spark.range(10**9, numPartitions=300)
        frames += (tiny.mapInArrow(lambda batches: batches, tiny.schema),)
        counts = [merged(each).rdd.getNumPartitions() for each in frames]
        assert counts == [8, 300, frame.rdd.getNumPartitions(), 300, 300]

    def test_joining_partitions_changes_no_bit(self, frame, monkeypatch):
        scattered = frame.repartitionByRange(20, "x1").localCheckpoint()
        joined = binomial(FORMULA, scattered)
        monkeypatch.setattr("pilotglm.transports.spark_scan.merged", lambda frame: frame)
        assert binomial(FORMULA, scattered).coefficients == joined.coefficients

    def test_a_hard_table_gets_its_second_sample(self, spark, tmp_path):
        problem = hard_problem("a dozen hidden rows", "gamma", count=100_000)
        paths = [str(write(x, tmp_path / f"{k}.parquet")) for k, x in enumerate(problem.shards)]
        on_spark = problem._replace(shards=spark.read.parquet(*paths))
        truth = on_all_rows(problem)
        found, exact = (trial(on_spark, truth, max_rounds=most) for most in (2, 25))
        assert (found.rounds, found.silent_misses, found.distance < 0.1) == (2, [], True)
        assert (exact.exact, exact.rounds <= 5, exact.worst < 1e-3) == (True, True, True)

    def test_dot_odd_names_dates_and_decimals(self, frame, table):
        columns = ["y", "x1 AS `a.b`", "CAST(count AS DECIMAL(9, 2)) AS count", "`group`"]
        fit = binomial("y ~ .", frame.selectExpr(*columns), max_rounds=9)
        assert fit.deviance == pytest.approx(
            binomial("y ~ x1 + count + group", table, max_rounds=9).deviance
        )
        dated = frame.selectExpr("y", "date_add(DATE '2020-01-01', CAST(x2 > 0 AS INT)) AS day")
        assert list(binomial("y ~ C(day)", dated).coefficients)[1] == "C(day)[T.2020-01-02]"

    @pytest.mark.parametrize("names", [("x${u}", "x"), ("A", "a"), ("a.b", "a"), ("c0", "c1")])
    def test_a_name_is_only_a_name(self, frame, table, names):
        fit = binomial(f"y ~ `{names[0]}`", frame.select("y", "x1", "x2").toDF("y", *names))
        assert fit.deviance == pytest.approx(binomial("y ~ x1", table, max_rounds=9).deviance)

    def test_every_type_is_taken_or_refused_as_it_is_locally(self, spark):
        types = ["tinyint", "bigint", "float", "decimal(9, 2)", "boolean", "string", "timestamp"]
        values = [f"CAST(id % 2 AS {name})" for name in types]
        values += [
            f"CAST(timestamp_seconds(id % 2 * 1e5) AS {x})" for x in ("date", "timestamp_ntz")
        ]
        values += ["binary(string(id % 2))", "array(timestamp_seconds(id))", "struct(id)"]
        rows = spark.range(300, numPartitions=2).selectExpr(
            "id % 3 = 0 AS y", *(f"{value} AS v{j}" for j, value in enumerate(values))
        )
        formula = "y ~ " + " + ".join(f"C(v{j})" for j in range(10))
        table = as_arrow(rows.drop("v10", "v11"))
        fit, local = binomial(formula, rows), binomial(formula, table)
        assert list(fit.coefficients) == list(local.coefficients)
        assert fit.deviance == pytest.approx(local.deviance)
        for name, text in (("v6", "dates"), ("v8", "dates"), ("v10", "nested"), ("v11", "nested")):
            with pytest.raises(DataError, match=text):
                binomial(f"y ~ {name}", rows)

    @pytest.mark.parametrize("name", meanings.SPARK)
    def test_each_type_means_what_its_owner_meant(self, spark, name):
        case, zone = meanings.SPARK[name], "spark.sql.session.timeZone"
        rows = spark.range(40, numPartitions=1).selectExpr("CAST(id % 4 AS INT) AS g", "id")
        spark.conf.set(zone, "America/New_York")
        try:
            rows = rows.selectExpr("array(0, 3, 1, 5)[g] + sin(id) AS Y", f"{case.values} AS V")
            meanings.assert_means(case, data=rows)
        finally:
            spark.conf.set(zone, "UTC")

    def test_many_doubles_with_gaps_equal_the_local_fit(self, spark, tmp_path):
        rng = np.random.default_rng(8)
        x = rng.standard_normal((40, 9_000))
        x[3, ::50], columns = np.nan, {"y": rng.integers(2, size=9_000) * 1.0}
        columns |= {f"x.{j}": pa.array(x[j], mask=rng.random(9_000) < 0.001) for j in range(40)}
        wide = pa.table({**columns, "n": rng.poisson(3, 9_000), "g": rng.choice(["a", "b"], 9_000)})
        frame = spark.read.parquet(*map(str, write_shards(wide, tmp_path, 2)))
        spark.conf.set(records := "spark.sql.execution.arrow.maxRecordsPerBatch", "700")
        try:
            fit, local = (binomial("y ~ .", each, max_rounds=9) for each in (frame, wide))
            assert spark.conf.get(records) == "700"
        finally:
            spark.conf.unset(records)
        assert spark.conf.get("spark.sql.parquet.columnarReaderBatchSize", None) is None
        assert (fit.rows, fit.rows_dropped) == (local.rows, local.rows_dropped)
        assert fit.rows_dropped > 400 and distance(fit, local) < 1e-6
        with pytest.raises(DataError, match=r"x\.7.* is infinite"):
            binomial("y ~ .", frame.withColumn("x.7", frame["`x.7`"] * float("inf")))

    def test_a_source_that_changes_between_the_scans_is_refused(self, frame):
        from pyspark.sql import functions

        def jitter(values):
            import time

            return values + time.time() % 1e-3

        changing = frame.withColumn("x1", functions.pandas_udf(jitter, "double")("x1"))
        with pytest.raises(DataError, match="other rows in the second scan"):
            binomial(FORMULA, changing)

    def test_averages_that_differ_in_their_last_bits_are_the_same_rows(self, spark):
        """Each scan adds a group's parts in an order of its own, as after a shuffle."""
        from pyspark.sql import functions

        def shuffled(batches):
            rows = pa.Table.from_batches(list(batches))
            yield from rows.take(np.random.default_rng().permutation(len(rows))).to_batches()

        rows = spark.range(60_000, numPartitions=2).selectExpr(
            "id % 3000 AS k", "sin(id) AS x", "exp(cos(id * 7)) AS v", "sin(id * 3) + sin(id) AS y"
        )
        means = rows.mapInArrow(shuffled, rows.schema).groupBy("k")
        means = means.agg(*(functions.avg(name).alias(name) for name in "xvy"))
        first, second = (as_arrow(means.select("*")).sort_by("k") for _ in range(2))
        assert first != second
        formula, options = "y ~ x + log(v) + C(k %% 3)", {"family": "gaussian", "pilot_size": 200}
        fit, local = (pilotglm.fit(formula, data=each, **options) for each in (means, first))
        assert fit.rounds == 2 and distance(fit, local) < 1e-8

    def test_the_limit_on_a_batchs_bytes_is_lifted_only_where_rows_are_short(self, spark, frame):
        from pilotglm.transports.spark_scan import tuned

        def is_lifted(*columns, has_long_text=False):
            with tuned(frame, columns, has_long_text):
                return spark.conf.get(BATCH_BYTES, None) is not None

        assert is_lifted("y", "x1") and not is_lifted("y", "group", has_long_text=True)
        for rows in ("0", "1000000"):
            spark.conf.set(records := "spark.sql.execution.arrow.maxRecordsPerBatch", rows)
            try:
                assert not is_lifted("y", "x1")
            finally:
                spark.conf.unset(records)

    def test_long_text_never_travels_without_that_limit(self, spark, frame):
        from pilotglm.transports.spark_scan import select, tuned

        note = "IF(x1 > 2, repeat('é', 4000), `group`) AS note"
        noted = frame.selectExpr("y", "x1", note)
        with tuned(noted, ["y", "note"], False) as longest:
            sent = as_arrow(select(noted, ["y", "note"], longest)[0])
        assert longest * 10_000 <= 64 << 20
        assert max(len(x.encode()) for x in sent.column(1).drop_null().to_pylist()) <= longest
        fit, local = (binomial("y ~ note", x, max_rounds=9) for x in (noted, as_arrow(noted)))
        assert fit.coefficients == pytest.approx(local.coefficients, abs=1e-6)
        assert [each["retries"] for each in fit.to_dict()["communication"][:2]] == [1, 0]
        assert fit.rows == 60_000 and spark.conf.get(BATCH_BYTES, None) is None

    @pytest.mark.parametrize("refused", [["set", "unset"], ["unset"], ["get", "set", "unset"]])
    def test_a_session_that_refuses_settings_still_fits(self, spark, frame, monkeypatch, refused):
        def refusing(method):
            def call(conf, name, *rest, **options):
                if "Batch" in name or "timeZone" in name:
                    raise RuntimeError(f"[CONFIG_NOT_AVAILABLE] {name} is not available.")
                return method(conf, name, *rest, **options)

            return call

        dated = frame.selectExpr("y", "x1", "timestamp_seconds(IF(x2 > 0, 0, 1e5)) AS at")
        with monkeypatch.context() as managed:
            for name in refused:
                managed.setattr(type(spark.conf), name, refusing(getattr(type(spark.conf), name)))
            fit = binomial("y ~ x1 + C(at)", dated)
        spark.conf.unset(BATCH_BYTES)
        assert (fit.rows, fit.rounds, len(fit.coefficients)) == (60_000, 2, 3)

    def test_faults_come_back_as_our_own_errors(self, frame):
        for formula, options, error, text in (
            ("y ~ x11", {}, DataError, "Did you mean 'x1'"),
            ("count ~ x1", {}, DataError, r"between 0 and 1.* [\d,]+ rows"),
            ("y ~ log(group)", {}, DataError, "holds text"),
            ("y ~ x1", {"method": "one-shot"}, UsageError, "no fixed shards"),
            ("y ~ x1", {"sampling": "none"}, UsageError, "--sampling none cannot go with a Spark"),
        ):
            with pytest.raises(error, match=text):
                binomial(formula, frame, **options)
        with pytest.raises(DataError, match="no rows"):
            binomial(FORMULA, frame.limit(0))
        with pytest.raises(WorkerError, match="disk on fire"):
            binomial(
                "y ~ x1", frame.selectExpr("y", "IF(x1 > 0, raise_error('disk on fire'), x1) AS x1")
            )


def test_a_task_that_fails_once_on_separate_executors_changes_nothing(shards, tmp_path):
    def fail_once(batches):
        from pyspark import TaskContext

        task = TaskContext.get()
        for number, batch in enumerate(batches):
            if (task.partitionId(), task.attemptNumber(), number) == (0, 0, 1):
                (tmp_path / f"failed-{task.stageId()}").touch()
                raise OSError("a passing fault")
            yield batch

    with session("local-cluster[2,1,1024]") as spark:
        frame = spark.read.parquet(*map(str, shards))
        steady = pilotglm.fit(FORMULA, family="binomial", data=frame)
        retried = pilotglm.fit(
            FORMULA, family="binomial", data=frame.mapInArrow(fail_once, frame.schema)
        )
    assert len(list(tmp_path.glob("failed-*"))) == 2  # once in each round
    assert (retried.coefficients, retried.rows) == (steady.coefficients, 60_000)


def test_spark_connect_gives_the_fit_and_our_errors(shards, table):
    with connect_session() as spark:
        frame = spark.read.parquet(*map(str, shards))
        assert ".connect." in type(frame).__module__
        fit = binomial("y ~ .", frame.selectExpr("y", "x1 AS `a.b`", "x2", "`group`"))
        with pytest.raises(DataError, match="between 0 and 1"):
            binomial("count ~ x1", frame)
        with pytest.raises(WorkerError, match="disk on fire"):
            binomial(
                "y ~ x1", frame.selectExpr("y", "IF(x1 > 0, raise_error('disk on fire'), x1) x1")
            )
    exact = binomial(FORMULA, table, max_rounds=9)
    gaps = (field(fit, "estimate") - field(exact, "estimate")) / field(exact, "std_error")
    assert (fit.rounds, fit.rows) == (2, 60_000)
    assert np.abs(gaps).max() < 0.02
