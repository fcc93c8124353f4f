"""`describe`, against pandas; under an owner's policy; and by exchange."""

import json

import numpy as np
import pandas as pd
import pytest

import pilotglm
from pilotglm import DataError, RepliesPendingError, UsageError
from tests.commands import run
from tests.data import assert_evaluations_agree, binomial, codes, simulate
from tests.sites import reply

ROWS = simulate(3_000).to_pandas()
ROWS = ROWS.assign(
    far=ROWS.x2 + 1e9,
    gap=ROWS.x2.where(ROWS.index % 7 > 0),
    text=ROWS.group.where(ROWS.index % 5 > 0),
    day=pd.Timestamp("2020-01-01") + pd.to_timedelta(ROWS.index % 11, "D"),
    id=[f"person {k}" for k in ROWS.index],
    flag=ROWS.x1 > 1,
)
HALVES = [ROWS[:1_000], ROWS[1_000:]]
FIGURES = ("mean", "std_dev", "min", "q1", "median", "q3", "max")


def lines_of(found):
    return {(x["column"], x["level"], x["group"]): x for x in found.table().to_pylist()}


def test_it_equals_pandas():
    lines = lines_of(found := pilotglm.describe(data=HALVES, by="y"))
    assert found.groups == {"0": (ROWS.y == 0).sum(), "1": ROWS.y.sum()}
    for group, rows in ((None, ROWS), *((str(k), x) for k, x in ROWS.groupby("y"))):
        for name in ("x1", "count", "far", "gap"):
            count, *wanted = rows[name].describe()
            line = lines[name, None, group]
            assert (line["rows"], line["missing"]) == (count, len(rows) - count)
            np.testing.assert_allclose([line[x] for x in FIGURES], wanted, rtol=1e-12, atol=1e-6)
        assert lines["text", "b", group]["share"] == pytest.approx(
            (rows.text.dropna() == "b").mean()
        )
    a, b = (own.x1 for _, own in ROWS.groupby("y"))
    wanted = abs(a.mean() - b.mean()) / np.sqrt((a.var() + b.var()) / 2)
    assert lines["x1", None, None]["std_difference"] == pytest.approx(wanted)
    assert lines["id", None, None]["rows"] == len(ROWS) and "person" not in found.summary()
    assert "2020-01-01 to 2020-01-11" in found.summary()


def test_by_shard_on_workers_with_many_values(shards, table, serve):
    found = pilotglm.describe(["x1", "exp(x2)"], workers=serve(*([x] for x in shards)), by="shard")
    assert list(found.groups.values()) == [20_000] * 3
    line = lines_of(found)["x1", None, None]
    wanted = table.to_pandas().x1.describe()[1:]
    np.testing.assert_allclose([line[x] for x in FIGURES], wanted, atol=1e-3)
    assert line["std_difference"] > 3


def test_where_and_missing_groups():
    found = pilotglm.describe("x1", data=ROWS, by="text", where="x1 > 0")
    assert list(found.groups) == ["a", "b", "c", "late", "(missing)"]
    assert (found.rows, found.rows_excluded) == ((ROWS.x1 > 0).sum(), (ROWS.x1 <= 0).sum())
    with pytest.raises(DataError, match="more than 256 groups"):
        pilotglm.describe("x1", data=ROWS, by="x2")
    with pytest.raises(DataError, match="no column 'x3'"):
        pilotglm.describe("x3", data=ROWS)


def test_a_policy_withholds_extremes_rare_levels_and_small_groups():
    rows = ROWS.assign(group=["secret"] * 2 + list(ROWS.group[2:]), x2=[77.0, *ROWS.x2[1:]])
    found = pilotglm.describe(data=rows, by="group", min_cell=5)
    text = json.dumps(found.to_dict())
    assert "secret" not in text and "person" not in text and "joined-cells" in codes(found)
    assert all(x["rows"] >= 5 or not x["rows"] for x in found.table().to_pylist() if x["level"])
    line = lines_of(found)["x2", None, None]
    assert line["max"] is None and line["mean"] == pytest.approx(rows.x2.mean())
    assert line["median"] == pytest.approx(rows.x2.median(), abs=0.02)
    with pytest.raises(DataError, match="--where leaves out"):
        pilotglm.describe("x1", data=rows, where="x2 < 77", min_cell=5)


def test_a_sites_limit_can_be_rehearsed():
    rows = ROWS.assign(group=["rare"] * 3 + list(ROWS.group[3:]))
    with pytest.raises(DataError, match=r"forbids this.*rare has 3 rows"):
        binomial("y ~ group", rows, min_cell=5)
    assert binomial("y ~ x1", HALVES, min_cell=5).pilot_rows == 0
    with pytest.raises(UsageError, match="--penalty cannot go with --min-cell"):
        binomial("y ~ x1", HALVES, min_cell=5, penalty=0.1)


def by_exchange(call, folder):
    with pytest.raises(RepliesPendingError):
        call(exchange=folder, sites=["east", "west"])
    shown = ""
    for site, rows in zip(("east", "west"), HALVES, strict=True):
        rows.to_parquet(path := folder.parent / f"{site}.parquet")
        shown += reply(folder, site, 1, path)
    return call(exchange=folder, sites=["east", "west"]), shown


def test_by_exchange_is_as_it_was_rehearsed(tmp_path):
    found, shown = by_exchange(lambda **x: pilotglm.describe(by="shard", **x), tmp_path / "d")
    rehearsed = pilotglm.describe(data=HALVES, by="shard", min_cell=5)
    assert found.groups == {"east": 1_000, "west": 2_000} and "EVERY column" in shown
    assert found.table().drop_columns("group") == rehearsed.table().drop_columns("group")


def test_evaluate_by_exchange(tmp_path):
    fit, asked = binomial("y ~ x1 + x2", ROWS), {"by": "group", "effects": True}
    found, shown = by_exchange(lambda **x: fit.evaluate(**asked, **x), tmp_path / "e")
    assert_evaluations_agree(found, fit.evaluate(HALVES, min_cell=5, **asked))
    assert "Scores of the analyst's fitted" in shown
    with pytest.raises(DataError, match="another"):
        binomial("y ~ x1", ROWS).evaluate(exchange=tmp_path / "e", sites=["east", "west"])


def test_the_command(shards):
    shown = run("describe", "x1,group", "--data", *shards, "--by", "shard").stdout
    assert "mean (SD)" in shown and "Std. diff." in shown and "x2" not in shown
    assert json.loads(run("describe", "--data", shards[0], "--json").stdout)["rows"] == 20_000


@pytest.mark.parametrize("far", [-np.inf, np.inf, 1e300])
def test_a_far_value_leaves_the_quartiles_alone(far):
    line = pilotglm.describe(data={"x": (x := np.array([*range(-3, 8), far]))}).to_dict()["lines"][
        0
    ]
    assert [line[k] for k in ("q1", "median", "q3")] == list(np.quantile(x, [0.25, 0.5, 0.75]))


def test_a_count_whose_tail_is_withheld_gets_no_mean():
    line = pilotglm.describe(data={"n": [0, 1] * 50 + [2] * 9 + [30]}, min_cell=5).to_dict()[
        "lines"
    ][0]
    assert (line["rows"], line["mean"]) == (110, None)
