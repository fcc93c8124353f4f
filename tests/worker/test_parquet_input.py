"""The same rows give the same fit, however they were saved."""

import datetime
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest

import pilotglm
from pilotglm import DataError
from tests.data import codes, split, with_columns, write

RNG = np.random.default_rng(0)
X, GROUP = RNG.integers(0, 100, 600), RNG.choice(["b", "a", "é"], 600)
TABLE = pa.table({"y": X / 10 + (GROUP == "b") + RNG.standard_normal(600), "x": X, "g": GROUP})
LEAST_SQUARES = np.linalg.lstsq(
    np.column_stack([X**0, X, X**2.0, GROUP == "b", GROUP == "é"]), TABLE["y"]
)[0]


def fit(formula, data):
    return pilotglm.fit(formula, family="gaussian", data=data)


def assert_right(data, formula="y ~ x + I(x * x) + g"):
    assert list(fit(formula, data).coefficients.values()) == pytest.approx(LEAST_SQUARES)


def files(folder, *tables, **options):
    return [write(table, folder / f"{k}.parquet", **options) for k, table in enumerate(tables)]


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("column", "arrow_type"),
    [
        *(("x", f"{kind}{bits}") for kind in ("int", "uint") for bits in (8, 16, 32, 64)),
        *(("x", name) for name in ("halffloat", "float", "double")),
        *(
            ("x", each)
            for each in (pa.decimal128(5, 2), pa.decimal128(38, 18), pa.decimal256(50, 3))
        ),
        *(("g", name) for name in ("large_string", "string_view", "binary")),
        ("g", pa.dictionary(pa.int8(), pa.string())),
    ],
    ids=str,
)
def test_any_type_may_differ_from_file_to_file_and_shard_to_shard(tmp_path, column, arrow_type):
    first, second = split(TABLE, 2)
    values = second[column].cast(pa.float64()) if column == "x" else second[column]
    second = with_columns(second, **{column: values.cast(arrow_type)})
    assert_right(files(tmp_path, first, second))
    assert_right(tmp_path)
    assert_right([first, second])


@pytest.mark.parametrize("encoding", ["PLAIN", "DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_any_text_encoding(tmp_path, encoding):
    assert_right(
        files(
            tmp_path,
            TABLE,
            use_dictionary=False,
            column_encoding={"g": encoding},
            row_group_size=70,
        )
    )


@pytest.mark.parametrize("writer", ["pandas", "polars", "duckdb"])
def test_other_writers_and_their_frames(tmp_path, writer):
    path = tmp_path / "a.parquet"
    if writer == "pandas":
        frame = (
            TABLE.to_pandas().astype({"g": "category", "x": "Int16"}).sample(frac=1, random_state=0)
        )
        frame["g"] = frame["g"].cat.add_categories("unused")
        frame.to_parquet(path)
    elif writer == "polars":
        frame = pl.from_arrow(TABLE).cast({"g": pl.Categorical})
        frame.write_parquet(path)
    else:
        frame = duckdb.from_arrow(TABLE)
        frame.write_parquet(str(path))
    for data in (path, frame):
        assert_right(data, "y ~ x + I(x * x) + .")


def test_dot_leaves_out_a_named_pandas_index_and_mixed_objects_matter_only_if_used(tmp_path):
    frame = TABLE.to_pandas().set_index(pd.Index(np.arange(600) ** 2, name="id"))
    frame.to_parquet(tmp_path / "a.parquet")
    assert_right(tmp_path, "y ~ x + I(x * x) + .")
    frame["odd"] = [1, "a"] * 300
    assert_right(frame)
    with pytest.raises(DataError, match="'odd' of the table is not all of one type"):
        fit("y ~ odd", frame)


def test_equal_numbers_of_any_type_are_one_level(tmp_path):
    columns = [
        pa.array([1, 2, 1, 2], pa.int8()),
        pa.array([1.0, 0.1, 2.0, 0.1], pa.float32()),
        pa.array([Decimal("0.10"), Decimal(1), Decimal(2), Decimal(2)], pa.decimal128(38, 18)),
        pa.array([Decimal("0.1")] * 4, pa.decimal128(4, 3)),
        pa.array([True] * 4),
    ]
    paths = files(tmp_path, *(pa.table({"y": RNG.random(4), "k": column}) for column in columns))
    assert list(fit("y ~ 0 + C(k)", paths).coefficients) == ["C(k)[0.1]", "C(k)[1]", "C(k)[2]"]


def test_booleans_are_zero_and_one_and_huge_integers_stay_distinct_levels():
    data = with_columns(TABLE, flag=GROUP == "b", big=pa.array([2**60, 2**60 + 1, None] * 200))
    assert fit("y ~ flag", data).coefficients["flag"] == pytest.approx(
        fit("y ~ I(g == 'b')", data).coefficients["I(g == 'b')"]
    )
    assert list(fit("y ~ C(big)", data).coefficients)[1] == f"C(big)[T.{2**60 + 1}]"


def test_dates_and_timestamps_are_levels_in_c_and_explained_when_bare(tmp_path):
    days = [datetime.datetime(2020, 1, 2), datetime.datetime(2020, 10, 1), None] * 2
    types = [pa.date32(), pa.timestamp("ms"), pa.timestamp("ns", "UTC")]
    tables = [pa.table({"y": RNG.random(6), "day": pa.array(days).cast(each)}) for each in types]
    late = pa.table({"y": [1.0, 2], "day": [datetime.datetime(9999, 1, 2, 3, 4, 50)] * 2})
    paths = [
        *files(tmp_path, *tables),
        write(late, tmp_path / "96.parquet", use_deprecated_int96_timestamps=True),
    ]
    names = list(fit("y ~ C(day)", paths).coefficients)
    assert names[1:] == ["C(day)[T.2020-10-01]", "C(day)[T.9999-01-02 03:04:50]"]
    assert fit("y ~ I(day >= '2020-06-01')", paths).rows == 14
    with pytest.raises(DataError, match=r"holds dates or times. Write factor\(day\)"):
        fit("y ~ day", paths)


def test_odd_names_any_order_nested_columns_and_empty_files(tmp_path):
    named = TABLE.rename_columns({"x": "a.b", "g": "côté gauche"})
    named = with_columns(named, a=pa.array([{"b": "nested"}] * 600), items=pa.array([[1]] * 600))
    first, second = split(named, 2)
    files(tmp_path, first, second.select([4, 2, 0, 3, 1]), pa.table({"other": pa.nulls(0)}))
    assert_right(tmp_path, "y ~ a.b + I(`a.b` ^ 2) + `côté gauche`")
    with pytest.raises(DataError, match=r"'a' .* is nested"):
        fit("y ~ .", tmp_path)
    (tmp_path / "000000_0").touch()
    assert codes(fit("y ~ a.b", tmp_path)) == ["no-data"]


@pytest.mark.parametrize(
    "blank",
    [pa.nulls(5), pa.nulls(5, pa.int32()), pa.array([np.nan] * 5)],
    ids=lambda a: str(a.type),
)
def test_an_all_missing_column_of_any_type_only_costs_its_rows(tmp_path, blank):
    holes = with_columns(TABLE.slice(0, 5), g=blank, x=[1, np.nan, None, 3, 4])
    paths = files(tmp_path, holes, TABLE)
    for data in (paths, tmp_path):
        assert_right(data)
        assert "5 dropped as missing (g 5, x 2)" in fit("y ~ x + g", data).summary()


@pytest.mark.parametrize("together", [True, False])
def test_an_absent_or_retyped_column_is_an_error_naming_file_and_column(tmp_path, together):
    first, second = split(TABLE, 2)
    for name, odd, formula, text in (
        ("absent", second.drop_columns("x"), "y ~ x", r"'x' .*1\.parquet"),
        ("dot", second.drop_columns("x"), "y ~ .", r"'x' is absent from .*1\.parquet"),
        (
            "text",
            with_columns(second, x=X[300:].astype(str)),
            "y ~ x",
            r"x.* numbers in .*0\.parquet but text in .*1\.parquet",
        ),
    ):
        paths = files(tmp_path / name, first, odd)
        with pytest.raises(DataError, match=text):
            fit(formula, tmp_path / name if together else paths)


@pytest.fixture
def hive(tmp_path):
    table = with_columns(
        TABLE,
        band=X // 25 * 5,
        g=[None if x == 0 else f"{g} /=%" for x, g in zip(X, GROUP, strict=True)],
    )
    pyarrow.dataset.write_dataset(
        table, tmp_path, format="parquet", partitioning=["band", "g"], partitioning_flavor="hive"
    )
    for junk in ("_SUCCESS", "band=0/.part-0.parquet.crc", "_temporary/0/part.parquet"):
        (tmp_path / junk).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / junk).write_text("junk")
    return table


@pytest.mark.parametrize(
    "formula", ["y ~ band * g", "y ~ C(band) + x", "y ~ I(band / 2) + I(g == 'a /=%')", "band ~ x"]
)
def test_hive_path_columns_act_as_stored_ones(tmp_path, hive, formula):
    expected = fit(formula, hive)
    for data in (
        tmp_path,
        sorted(tmp_path.glob("band=*")),
        sorted(tmp_path.glob("band=*/*/*.parquet")),
    ):
        found = fit(formula, data)
        assert (found.coefficients, found.rows) == (
            pytest.approx(expected.coefficients),
            expected.rows,
        )
    np.testing.assert_allclose(np.sort(found.predict(tmp_path)), np.sort(expected.predict(hive)))


@pytest.mark.slow
def test_a_path_column_is_typed_from_all_workers_values(tmp_path, serve):
    folders = [tmp_path / f"store={name}" for name in ("01", "7", "x")]
    for folder, part in zip(folders, split(TABLE, 3), strict=True):
        write(part, folder / "a.parquet")
    workers = serve(*([folder] for folder in folders))
    names = [
        list(pilotglm.fit("y ~ store", family="gaussian", workers=w).coefficients)
        for w in (workers, workers[:2])
    ]
    assert names == [["Intercept", "store[T.7]", "store[T.x]"], ["Intercept", "store"]]


def test_a_missing_path_and_a_folder_of_mixed_formats_are_named(tmp_path):
    with pytest.raises(DataError, match="nowhere: No such file"):
        fit("y ~ x", tmp_path / "nowhere")
    files(tmp_path, TABLE)
    (tmp_path / "README.md").write_text("About")
    assert_right(tmp_path)
    (tmp_path / "copy.csv").write_text("y,x\n1,2\n")
    with pytest.raises(DataError, match=r"both Parquet .*copy\.csv"):
        fit("y ~ x", tmp_path)
