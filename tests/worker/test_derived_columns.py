"""Columns that are not stored as such: a struct's fields, an index, a crossing and the shard."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pytest

from pilotglm import DataError, UsageError
from pilotglm_worker.reading.shard import Shard
from tests.data import binomial, field, simulate, split, with_columns, write, write_shards

ROWS = simulate(3_000)
MISSING = np.arange(3_000) % 50 == 0
OWNER = pa.StructArray.from_arrays([ROWS["x2"].chunk(0)], ["Age"])
CAR = pa.StructArray.from_arrays(
    [ROWS["group"].chunk(0), OWNER], ["make", "owner"], mask=pa.array(MISSING)
)
NESTED = pa.table({"y": ROWS["y"], "x1": ROWS["x1"], "car": CAR})


def assert_same(found, wanted):
    assert found.rows == wanted.rows
    for name in ("estimate", "std_error"):
        np.testing.assert_allclose(field(found, name), field(wanted, name), rtol=1e-6)


@pytest.mark.parametrize("kind", ["parquet", "feather", "arrow", "pandas"])
def test_a_structs_fields_are_columns(kind, tmp_path):
    data = NESTED.to_pandas() if kind == "pandas" else NESTED
    if kind == "parquet":
        data = write(NESTED, tmp_path / "a.parquet", row_group_size=700)
    elif kind == "feather":
        pyarrow.feather.write_feather(NESTED, data := tmp_path / "a.feather")
    fit = binomial("y ~ car.make + car.owner.age", data, where="car.make != 'c'")
    assert_same(fit, binomial("y ~ group + x2", ROWS.filter(~MISSING), where="group != 'c'"))
    assert np.isnan(fit.predict(data, unseen="missing"))[MISSING].all()
    with pytest.raises(DataError, match=r"no column 'car\.colour'"):
        binomial("y ~ car.colour", data)


def test_a_stored_column_wins_over_a_field_or_a_crossing():
    rows = with_columns(NESTED, **{"car.make": ROWS["x2"], "x1:y": ROWS["count"]})
    found = binomial("y ~ car.make", rows, cluster="x1:y")
    assert_same(found, binomial("y ~ x2", ROWS, cluster="count"))


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("index", ["range", "levels"])
def test_a_named_index_is_a_column_but_not_one_of_the_dot(index, stored, tmp_path):
    plain = ROWS.select(["y", "x2", "group"]).to_pandas().assign(t=np.arange(10, 6_010, 2))
    rows = plain.set_index(["t", "group"])
    if index == "range":
        rows = plain.drop(columns="t").set_axis(pd.RangeIndex(10, 6_010, 2, name="t"))
    if stored:
        rows.to_parquet(tmp_path / "a.parquet", row_group_size=1_000)
        rows = tmp_path / "a.parquet"
    assert_same(binomial("y ~ x2 + t + group", rows), binomial("y ~ x2 + t + group", plain))
    assert "t" not in binomial("y ~ .", rows).coefficients


def test_a_crossing_is_one_cluster_in_any_type_file_or_folder(tmp_path):
    k = np.arange(3_000) % 30 + 1
    rows = with_columns(
        ROWS,
        k=pa.array(k, mask=MISSING),
        both=pa.array(k * 2 + (np.arange(3_000) >= 1_500), mask=MISSING),
    )
    first, second = split(rows, 2)
    write(first, tmp_path / "a" / "half=1" / "p.parquet")
    (folder := tmp_path / "b" / "half=2").mkdir(parents=True)
    second.to_pandas().to_csv(folder / "p.csv", index=False)
    wanted = binomial("y ~ x2", rows, cluster="both")
    for name in ("half:k", ".shard : k"):
        fit = binomial("y ~ x2", [tmp_path / "a", tmp_path / "b"], cluster=name)
        assert_same(fit, wanted)
    assert fit.evaluate([tmp_path / "a", tmp_path / "b"]).warnings == ()
    table = fit.evaluate(rows, by="k:y").to_dict()["by"]["k:y"]
    assert [x["level"] for x in table[:3]] == ["1:0", "2:0", "3:0"]
    assert table[0]["rows"] == ((k == 1) & ~MISSING & (np.array(ROWS["y"]) == 0)).sum()


def test_an_owners_list_of_columns_holds_for_what_is_derived(tmp_path):
    rows = with_columns(NESTED, **{"x1.secret": ROWS["x2"], "y:x1": ROWS["x2"]})
    snapshot = Shard([write(rows, tmp_path / "a.parquet")], served={"y", "x1", "car"}).snapshot()
    snapshot.having(["car.make", "y:car.make", ".shard"], "a")
    for name in ("x1.secret", "y:x1", "y:x1.secret"):
        with pytest.raises(UsageError, match="not among those served"):
            snapshot.having([name])


@pytest.mark.parametrize("transport", ["data", "workers", "none"])
def test_the_shard_is_a_factor_of_its_names(transport, serve, tmp_path):
    paths = [str(x) for x in write_shards(ROWS, tmp_path, 3)]
    names = sorted(serve(*([x] for x in paths))) if transport == "workers" else paths
    where = {"workers": names} if transport == "workers" else {"data": paths}
    fit = binomial(
        "y ~ x2 * .shard",
        anova=True,
        max_rounds=25,
        **where,
        **({"sampling": "none"} if transport == "none" else {}),
    )
    sites = with_columns(ROWS, site=np.repeat(list("abc"), 1_000))
    wanted = binomial("y ~ x2 * site", sites, anova=True)
    assert list(fit.coefficients)[2:4] == [f".shard[T.{name}]" for name in names[1:]]
    assert fit.tests[1].statistic == pytest.approx(wanted.tests[1].statistic, rel=1e-4)
    assert fit.evaluate(**where).deviance == pytest.approx(wanted.deviance)
    if transport == "data":
        np.testing.assert_allclose(fit.predict(paths[2]), wanted.predict(sites[2_000:]))
        assert fit.predict({"x2": 0, ".shard": paths[0]}) == pytest.approx(
            wanted.predict({"x2": 0, "site": "a"})
        )
        with pytest.raises(DataError, match="never saw"):
            fit.predict(ROWS)
