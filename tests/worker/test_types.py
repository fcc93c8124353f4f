"""The table of `tests/meanings.py`, by every way that a column can arrive."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

import pilotglm
from pilotglm.demo.processes import running_workers
from pilotglm.files.sharding.writer import write_shards
from pilotglm_worker.reading.shard import Shard
from tests.meanings import IN_MEMORY, STORABLE, Y, assert_means, fit, frame


def store(rows, path):
    feather = path.suffix == ".feather"
    if isinstance(rows, pd.DataFrame):
        (rows.to_feather if feather else rows.to_parquet)(path)
    elif isinstance(rows, pl.DataFrame):
        (rows.write_ipc if feather else rows.write_parquet)(path)
    elif feather:
        pyarrow.feather.write_feather(rows, path, chunksize=7)
    else:
        pq.write_table(rows, path, row_group_size=7)
    return path


@pytest.mark.sweep
@pytest.mark.parametrize("name", STORABLE | IN_MEMORY)
def test_in_a_frame_and_in_a_saved_model(name, tmp_path):
    case = (STORABLE | IN_MEMORY)[name]
    for found, expected in assert_means(case, data=frame(case)):
        assert {each.code for each in found.warnings} == set()
        found.save(tmp_path / "model.json")
        loaded = pilotglm.load(tmp_path / "model.json")
        assert loaded.to_dict() == found.to_dict()
        np.testing.assert_allclose(loaded.predict(frame(case)), expected, atol=1e-6)


@pytest.mark.sweep
@pytest.mark.parametrize("name", STORABLE)
def test_in_files_and_in_the_shards_made_of_them(name, tmp_path):
    case = STORABLE[name]
    assert_means(case, data=store(frame(case), tmp_path / "a.feather"))
    assert_means(case, data=store(frame(case), path := tmp_path / "a.parquet"))
    write_shards(Shard([path]), tmp_path / "out", None, 3, False, lambda *_: None)
    assert_means(case, data=sorted((tmp_path / "out").iterdir()))


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """One worker, whose file each test replaces. It has not imported pandas."""
    path = tmp_path_factory.mktemp("served") / "a.parquet"
    with running_workers([[store(pa.table({"y": Y}), path)]]) as (worker,):
        yield path, worker.address


@pytest.mark.sweep
@pytest.mark.parametrize("name", STORABLE)
def test_on_a_worker(name, served):
    store(frame(STORABLE[name]), served[0])
    assert_means(STORABLE[name], workers=served[1])


@pytest.mark.sweep
@pytest.mark.parametrize("name", STORABLE)
def test_a_model_predicts_from_its_levels_names_as_text(name, tmp_path):
    case = STORABLE[name]
    found = fit("y ~ C(v)", frame(case))
    (tmp_path / "new.csv").write_text("v,w\n" + "".join(f'"{x}",1\n' for x in case.labels))
    for new in ({"v": case.labels}, tmp_path / "new.csv"):
        np.testing.assert_allclose(found.predict(new), found.predict(frame(case))[:4])


@pytest.mark.sweep
@pytest.mark.parametrize("name", STORABLE)
def test_missing_values_cost_only_their_rows(name, tmp_path):
    case = STORABLE[name]
    rows = pq.read_table(store(frame(case), tmp_path / "a.parquet"))
    gaps = pa.Table.from_arrays(
        [pa.array([9.0] * 9), pa.nulls(9, rows["v"].type)], schema=rows.schema
    )
    whole = pa.concat_tables([gaps, rows.slice(0, 20), gaps.slice(0, 1), rows.slice(20)])
    for data in (whole, whole.combine_chunks()):
        assert {found.rows_dropped for found, _ in assert_means(case, data=data)} == {10}


@pytest.mark.parametrize(
    "values",
    [
        pa.array([[1]] * 40),
        pa.array([{"left": 1, "right": 2}] * 40),
        pa.array([(1, 2, 3)] * 40, pa.month_day_nano_interval()),
        np.full(40, 1j),
        pl.Series([object()] * 40, dtype=pl.Object),
    ],
    ids=["list", "struct", "months", "complex", "object"],
)
def test_any_other_type_is_refused_by_name_and_only_if_used(values):
    data = {"y": Y, "v": values, "x": np.arange(40)}
    assert fit("y ~ x", data).rows == 40
    for term in ("v", "C(v)", "I(v > 1)"):
        with pytest.raises(pilotglm.DataError, match=r"olumn 'v' .* model can use"):
            fit(f"y ~ {term}", data)
