"""`--where`, what it may skip, and weights that are arithmetic."""

import datetime

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pilotglm
from pilotglm import DataError, UsageError
from pilotglm.formula.specification import pilot_request
from pilotglm.options import FitOptions
from pilotglm_common.messages import Sampling
from pilotglm_worker.reading import parts
from pilotglm_worker.reading.shard import Shard
from pilotglm_worker.scanning.scan import Scanner, Watch
from pilotglm_worker.worker import Worker
from tests.data import binomial, simulate, split, with_columns, write

ROWS = simulate(4_000)
K = np.arange(4_000)
SORTED = with_columns(
    ROWS.select(["y", "x2"]),
    k=pa.array(K // 300, mask=K % 701 == 0),
    big=K.astype(np.uint64) + np.uint64(2**63),
    dose=np.where(K % 53 == 0, np.nan, K // 500 / 10).astype(np.float32),
    name=np.array(["JFK", "\uff2aFK", "LGA", "2020-01-01"])[K // 1_000],
    day=np.datetime64("2020-01-01") + K // 100,
    at=pa.array(K * 900 + 1_583_020_800).cast(pa.timestamp("s", "America/New_York")),
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("where")
    for k, part in enumerate(split(SORTED, 4)):
        value = "__HIVE_DEFAULT_PARTITION__" if k == 3 else f"0{k}"
        write(part, root / f"month={value}/rows.parquet", row_group_size=250)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parts, "PIECE_ROWS", 1)
        yield root


def round_one(sources, where, formula="y ~ x2"):
    """The reply, and how many rows were decoded."""
    request = pilot_request(formula, FitOptions("binomial", where=where), Sampling(size=400))
    scanner = Scanner(0, 1)
    reply = Worker(Shard([sources]), scanner).sample_pilot(request, Watch())
    stored = [name for name in request.model.columns if name != "month"]
    return reply, scanner.memory.decoded // len(stored)


@pytest.mark.parametrize(
    ("where", "read"),
    [
        ("month == 1", 1_000),
        ("is.na(month) | month %% 2 == 1", 2_000),
        ("k >= 10", 1_000),
        ("!(3 <= k) & x2 > 0", 1_000),
        ("k %in% c(0, 13)", 750),
        ("dose == 0.1", 500),
        ("big < 9223372036854775908", 250),
        ("name == 'JFK'", 2_000),
        ("day < '2020-01-06'", 500),
        ("at >= '2020-04-09'", 250),
        ("k > 99", 0),
        ("k > 99 | x2 > 0", 4_000),
        ("is.na(k)", 3_500),
    ],
)
def test_what_cannot_match_is_not_read_but_is_counted(folder, where, read):
    reply, decoded = round_one(folder, where)
    assert (decoded, reply.census.rows + reply.census.excluded) == (read, 4_000)


_COMPARED = {
    "month": ["0", "1", "2"],
    "k": ["0", "4", "4.5", "13", "Inf"],
    "big": ["9223372036854776057", "9223372036854776058"],
    "dose": ["0.1", "0.3", "0.7"],
    "name": ["'JFK'", "'LGA'"],
    "day": ["'2020-01-03'", "'2020-01-10 12:00'"],
    "at": ["'2020-03-08 03:00'", "'2020-03-03T14:15Z'"],
}
_PAIRS = st.sampled_from([(name, x) for name, values in _COMPARED.items() for x in values])
_SIGNS = st.sampled_from(["==", "!=", "%in%", "<", "<=", ">", ">="])
CONDITIONS = st.recursive(
    st.builds(lambda pair, sign: f"({pair[0]} {sign} {pair[1]})", _PAIRS, _SIGNS)
    | st.builds(lambda pair: f"({pair[1]} > {pair[0]})", _PAIRS)
    | st.sampled_from([*map("is.na({})".format, _COMPARED), "(-k < -3)", "(k %in% c(NA, 2))"]),
    lambda x: st.builds("({} {} {})".format, x, st.sampled_from("&|"), x) | x.map("(!{})".format),
    max_leaves=4,
)


@pytest.mark.slow
@settings(max_examples=120)
@given(CONDITIONS)
def test_skipping_changes_nothing(folder, where):
    try:
        # The same rows, by a condition that no statistic can settle.
        read, decoded = round_one(folder, f"{where} + 0 * x2 == 1")
    except DataError as error:  # text against a date
        assert "name" in str(error)
        return
    skipped, _ = round_one(folder, where)
    assert (skipped.census.rows, skipped.census.excluded, decoded) == (
        read.census.rows,
        read.census.excluded,
        4_000,
    )
    np.testing.assert_array_equal(skipped.chances, read.chances)


def test_a_basis_sees_the_rows_that_are_left_out(folder):
    reply, decoded = round_one(folder, "month == 1", "y ~ ns(x2, 3)")
    assert (decoded, reply.census.summaries["ns(x2, 3)"].rows) == (4_000, 4_000)


def test_a_delta_tables_partitions_are_skipped(tmp_path):
    deltalake = pytest.importorskip("deltalake")
    table = with_columns(ROWS, day=[datetime.date(2020, 1, 1 + k // 1_000) for k in range(4_000)])
    deltalake.write_deltalake(tmp_path, table, partition_by="day")
    reply, decoded = round_one(tmp_path, "day > '2020-01-03' | count < -100")
    assert (reply.census.rows, decoded) == (1_000, 1_000)


def test_it_is_counted_apart_empties_levels_and_is_not_applied_to_new_rows():
    data = with_columns(ROWS, x2=pa.array(ROWS["x2"].to_numpy(), mask=K % 10 == 0), k=SORTED["k"])
    fit = binomial("y ~ x2 + group", split(data, 4), where="k < 10 & group != 'a'")
    chosen = (K < 3_000) & (K % 701 != 0) & (np.array(ROWS["group"]) != "a")
    assert (fit.rows_excluded, fit.rows_dropped) == (
        (~chosen).sum(),
        (chosen & (K % 10 == 0)).sum(),
    )
    assert fit.coefficients == pytest.approx(
        binomial("y ~ x2 + group", data.filter(chosen)).coefficients
    )
    assert list(fit.coefficients) == ["Intercept", "x2", "group[T.c]"]
    assert f"{fit.rows_excluded:,} left out by where" in " ".join(str(fit).split())
    assert np.isfinite(fit.predict({"x2": [0], "group": ["b"], "k": [99]})).all()


def test_rows_that_are_left_out_can_have_no_fault():
    fit = binomial("y ~ log(count)", ROWS, where="count > 0", weights="1 / count")
    assert fit.rows == np.count_nonzero(ROWS["count"])
    assert binomial("y ~ x2", ROWS, where="log(x1) > -Inf").rows == np.sum(np.array(ROWS["x1"]) > 0)


@pytest.mark.parametrize(
    ("where", "text"),
    [
        ("x1 > 9", "none of the 4,000 meets --where"),
        ("count", "not always true or false"),
        ("group LIKE 'a%'", "Bad --where at character 7.*%in%"),
        ("x1 between 0, 1", "expected AND"),
        ("group == a", "no column 'a'"),
        ("TRUE", "names no column"),
        ("", "it ends"),
        ("ns(x1, 2) > 0", "several columns"),
        (ROWS["y"], "as text"),
    ],
    ids=lambda each: each if isinstance(each, str) else "an array",
)
def test_a_bad_condition_says_why(where, text):
    with pytest.raises((DataError, UsageError), match=text):
        binomial("y ~ x1", ROWS, where=where)


def test_a_column_of_the_weights_very_name_wins_over_their_arithmetic():
    named = with_columns(ROWS, **{"2*exposure": 1 + K % 3, "w (kg)": 1 + K % 3})
    expected = binomial("y ~ x1", with_columns(ROWS, w=1 + K % 3), weights="w").deviance
    for name in ("2*exposure", "w (kg)", "`w (kg)` + 0"):
        assert binomial("y ~ x1", split(named, 2), weights=name).deviance == pytest.approx(expected)
    plain = binomial("y ~ x1", ROWS, weights="exposure").deviance
    assert binomial("y ~ x1", [ROWS, ROWS[:0]], weights="2*exposure").deviance == pytest.approx(
        2 * plain
    )
    with pytest.raises(DataError, match="are a column in table 1, but not in table 2"):
        binomial("y ~ x1", [named[:2_000], ROWS[2_000:]], weights="2*exposure")
    with pytest.raises(DataError, match=r"no column 'sqr\(x1\)'.*did you mean sqrt"):
        binomial("y ~ x1", ROWS, weights="sqr(x1)")
    with pytest.raises(DataError, match="'x1 - 1' is negative"):
        binomial("y ~ x2", ROWS, weights="x1 - 1")


def test_counts_of_successes_and_failures_are_checked():
    with pytest.raises(DataError, match="negative count"):
        binomial("cbind(count, -count) ~ x1", ROWS)
    with pytest.raises(UsageError, match="needs --family binomial"):
        pilot_request("cbind(y, 1 - y) ~ x1", FitOptions("poisson"), Sampling())
    fit = binomial("cbind(y * count, (1 - y) * count) ~ .", ROWS)
    assert fit.to_dict()["rows_zero_weight"] == np.sum(np.array(ROWS["count"]) == 0)
    assert not {"y", "count"} & fit.coefficients.keys()


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("g = 'O''Neil' OR x <> 1 AND x < 3", [0, 2, 3]),
        ("g not in ['a', 'b']", [2, 3, 4]),  # as in pandas, which keeps the missing value
        ("g NOT IN ('a', 'b')", [3, 4]),  # as in SQL, which does not
        ("g IN ('a') or g IS NULL", [0, 2]),
        ("flag = true and ~g.isna()  # a comment", [0, 4]),
        ("not flag and 0 < x <= 3", [1, 3]),
    ],
)
def test_conditions_mean_what_sql_and_pandas_mean(where, kept):
    rows = {"y": 2.0 ** np.arange(5), "x": np.arange(5), "flag": np.arange(5) % 2 == 0}
    rows["g"] = ["a", "b", None, "O'Neil", "c"]
    fit = pilotglm.fit("y ~ 1", family="gaussian", data=rows, where=where)
    assert fit.coefficients["Intercept"] * fit.rows == pytest.approx(rows["y"][kept].sum())
