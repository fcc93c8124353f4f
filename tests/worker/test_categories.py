"""Stored orders of categories, and codes that look like numbers."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import pilotglm
from pilotglm import DataError
from tests.commands import addresses, run, spawn
from tests.data import binomial, codes, message, write
from tests.meanings import GRADES, GROUP, MEANS, Y, assert_selects, fit


def graded(categories=GRADES, ordered=False, groups=(0, 1, 2, 3)):
    rows = pd.DataFrame({"y": Y, "c": np.array(GRADES)[GROUP]})[np.isin(GROUP, groups)]
    return rows.astype({"c": pd.CategoricalDtype(categories, ordered)})


def coded(*values):
    return pd.DataFrame({"y": Y, "c": np.array(values, object)[GROUP]})


def levels(found):
    return [name.partition("[T.")[2][:-1] for name in found.coefficients][1:]


@pytest.mark.parametrize("form", ["pandas", "parquet", "feather", "polars", "worker", "shards"])
def test_the_stored_order_is_followed_on_request_and_otherwise_pointed_out(form, tmp_path, serve):
    rows, path = graded(["unused", *GRADES]), tmp_path / "a"
    where = {"data": rows if form == "pandas" else path}
    rows.to_feather(path) if form == "feather" else rows.to_parquet(path, row_group_size=3)
    if form == "polars":
        where["data"] = pl.from_pandas(rows).cast({"c": pl.String}).cast({"c": pl.Enum(GRADES)})
    elif form == "worker":
        where = {"workers": serve([path])}
    elif form == "shards":
        run("shard", path, "--by", "c", "--out", tmp_path / "out")
        where["data"] = list((tmp_path / "out").iterdir())
    stored, default = fit("y ~ c", levels="stored", **where), fit("y ~ C(c)", **where)
    assert (levels(stored), codes(stored)) == (GRADES[1:], [])
    assert stored.coefficients["Intercept"] == pytest.approx(MEANS[0])
    assert levels(default) == ["low", "mid", "none"]
    assert "is 'high', by sorted order; its stored order gives 'none'" in message(
        default, "level-order"
    )


def test_no_warning_where_the_order_changes_nothing():
    for formula, rows in (
        ("y ~ 0 + c", graded()),
        ("y ~ C(c, ref='low')", graded()),
        ("y ~ c", graded(["high", "none", "mid", "low"])),
        ("y ~ c", pl.DataFrame({"y": Y, "c": pl.Series(GRADES * 10, dtype=pl.Categorical)})),
    ):
        assert codes(fit(formula, rows)) == []


@pytest.mark.parametrize("values", [["well", "ill"], [2, 1]])
def test_the_event_is_the_last_stored_level(values):
    rows = pd.DataFrame({"r": pd.Categorical.from_codes(1 * (GROUP == 3), values)})
    stored, default = binomial("r ~ 1", rows, levels="stored"), binomial("r ~ 1", rows)
    assert (stored.to_dict()["event"], default.to_dict()["event"]) == (values[1], values[0])
    assert stored.coefficients["Intercept"] == pytest.approx(np.log(1 / 3))
    assert "event" in message(default, "level-order")


def test_shards_may_each_lack_some_categories(tmp_path):
    parts = [graded(GRADES[:2], True, [0, 1]), graded(GRADES[1:], True, [2, 3])]
    for k, part in enumerate(parts):
        part.to_parquet(tmp_path / f"{k}.parquet")
    for data in (parts, tmp_path):
        assert levels(fit("y ~ c", data, levels="stored")) == GRADES[1:]
        assert_selects(fit("y ~ I(c > 'low')", data), GROUP > 1)
    assert_selects(fit("y ~ I(c >= 'mid')", tmp_path), GROUP > 1)
    with pytest.raises(DataError, match="'mid', which is not among its ordered categories"):
        fit("y ~ I(c >= 'mid')", parts)


def test_orders_that_conflict_are_an_error_wherever_the_order_is_used(tmp_path):
    parts = [graded(GRADES, True), graded(GRADES[::-1], True)]
    for k, part in enumerate(parts):
        part.to_parquet(tmp_path / f"{k}.parquet")
    for data in (parts, tmp_path):
        for formula, order in (("y ~ c", "stored"), ("y ~ I(c > 'low')", "sorted")):
            with pytest.raises(DataError, match="stored orders of 'c' conflict"):
                fit(formula, data, levels=order)
        assert "conflict" in message(fit("y ~ c", data), "level-order")
    assert codes(fit("y ~ c", [graded(), graded(GRADES[::-1])])) == ["same-rows"]


def test_an_order_that_is_absent_is_never_guessed_in_silence(tmp_path):
    formula = "y ~ I(c > 'low')"
    assert "alphabetically" in message(fit(formula, graded()), "level-order")
    with pytest.raises(DataError, match="ordered category, but not in table 2"):
        fit(formula, [graded(ordered=True), coded(*GRADES)])
    graded(ordered=True).to_parquet(path := tmp_path / "a.parquet", use_dictionary=False)
    for term, order in (("I(c > 'low')", "sorted"), ("c", "stored")):
        with pytest.raises(DataError, match="cannot be read"):
            fit(f"y ~ {term}", path, levels=order)
    coded(4, 3, 2, 1).astype({"c": pd.CategoricalDtype([4, 3, 2, 1], True)}).to_parquet(path)
    assert "compared as numbers" in message(fit("y ~ I(c > 2)", path), "level-order")


def test_a_model_ranks_new_rows_by_the_order_of_its_fit():
    found = fit("y ~ I(c > 'low')", graded(ordered=True))
    for new in (coded(*GRADES), graded(GRADES[::-1], True)):
        np.testing.assert_allclose(found.predict(new), found.predict(graded(ordered=True)))
    with pytest.raises(DataError, match="'odd'"):
        found.predict({"c": "odd"})
    rows = graded(ordered=True).assign(d=pd.Categorical(["low"] * 40, GRADES, True))
    assert_selects(fit("y ~ I(c > d)", rows), GROUP > 1)


def test_a_category_of_integers_is_still_a_number_in_arithmetic_and_must_be_one_everywhere():
    rows = coded(1, 2, 3, 4).astype({"c": int})
    category = rows.astype({"c": "category"})
    assert (
        fit("y ~ log(c)", category, weights="c").deviance
        == fit("y ~ log(c)", rows, weights="c").deviance
    )
    assert levels(fit("y ~ C(c)", [category, rows])) == ["2", "3", "4"]
    with pytest.raises(
        DataError, match=r"categories in table 1 but numbers in table 2.*factor\(c\)"
    ):
        fit("y ~ c", [category, rows])


def folders(root, *names):
    for g, name in enumerate(names):
        write(pa.table({"y": Y[g::4]}), root / f"c={name}" / "a.parquet")
    return [root / f"c={name}" for name in names]


@pytest.mark.parametrize("word", ["NULL", "nan", "None"])
@pytest.mark.parametrize("term", ["c", "C(c)", "log(c)", "I(c > 1)"])
def test_a_null_folder_among_numbers_is_missing_however_the_shards_are_cut(tmp_path, word, term):
    apart = folders(tmp_path, 1, 2, 3, word)
    expected = fit(f"y ~ {term}", coded(1, 2, 3, None))
    for data in (tmp_path, apart):
        found = fit(f"y ~ {term}", data, max_rounds=5)
        assert found.coefficients == pytest.approx(expected.coefficients)
        assert found.to_dict()["missing"] == {"c": 10} and found.rounds == 2
        assert np.isnan(found.predict(data)).tolist() == [False] * 30 + [True] * 10


def test_a_null_folder_on_its_own_worker_and_among_words(tmp_path, start):
    workers = start(*([path] for path in folders(tmp_path / "n", "NULL", 1, 2)))
    assert fit("y ~ c", workers=addresses(workers)).rows_dropped == 10
    run("shard", tmp_path / "n", "--shards", 1, "--out", tmp_path / "out")
    assert pq.read_table(tmp_path / "out")["c"].to_pylist() == [1] * 10 + [2] * 10 + [None] * 10
    apart = folders(tmp_path / "w", "A", "B", "NULL")
    for data in (tmp_path / "w", apart):
        assert levels(fit("y ~ c", data)) == ["B", "NULL"]
    assert fit("y ~ c", apart, na="NULL").rows_dropped == 10


@pytest.mark.parametrize("values", [("3.1", "3.10", "3.2", "3.9"), ("0389", "389", "4", "5")])
def test_codes_that_spell_one_number_never_merge_in_silence(tmp_path, values):
    rows, apart = coded(*values), folders(tmp_path / "hive", *values)
    rows.to_csv(whole := tmp_path / "whole.csv", index=False)
    for g in range(4):
        rows[g::4].to_csv(tmp_path / f"{g}.csv", index=False)
    for data in (whole, sorted(tmp_path.glob("?.csv")), tmp_path / "hive", apart):
        for term in ("C(c)", f"I(c == {values[1]})"):
            assert f"'{values[0]}' and '{values[1]}'" in message(
                fit(f"y ~ {term}", data), "similar-levels"
            )
        found = fit("y ~ C(c)", data, as_text="c")
        assert (levels(found), codes(found)) == (list(values[1:]), [])
        np.testing.assert_allclose(np.sort(found.predict(data)), np.sort(MEANS[GROUP]))
        assert_selects(fit(f"y ~ I(c == '{values[1]}')", data), GROUP == 1)
    for k, data in enumerate((whole, tmp_path / "hive")):
        assert (
            "spell one number"
            in run("shard", data, "--shards", 1, "--out", tmp_path / str(k)).stderr
        )


@pytest.mark.slow
def test_digits_on_one_shard_and_text_on_another_are_text_on_all(tmp_path, serve):
    rows = coded("01", "02", "2A", "7")
    paths = [tmp_path / name for name in ("a.csv", "b.csv", "c.parquet")]
    rows[GROUP < 2].to_csv(paths[0], index=False)
    rows[GROUP == 2].to_csv(paths[1], index=False)
    rows[GROUP == 3].astype({"c": int}).to_parquet(paths[2])
    workers = serve(*([path] for path in paths), paths)
    for where in ({"data": paths}, {"workers": workers[:3]}, {"workers": workers[3]}):
        found = fit("y ~ C(c)", **where)
        assert (levels(found), codes(found)) == (["02", "2A", "7"], [])
        assert found.predict(paths)[[0, 1, 20, 30]] == pytest.approx(MEANS)
    with pytest.raises(DataError, match=r"numbers in .*a\.csv but text in .*b\.csv"):
        fit("y ~ c", paths)
    assert "fitted apart: '01' and '1'" in message(
        fit("y ~ C(c)", [rows, coded(1, 1, 7, 7)]), "similar-levels"
    )


def test_a_word_is_not_missing_on_one_shard_and_a_level_on_another(tmp_path):
    for name, values in (("a", ("1", "2", "None", "1")), ("b", ("A", "None", "A", "A"))):
        coded(*values).to_csv(tmp_path / f"{name}.csv", index=False)
    paths = sorted(tmp_path.iterdir())
    with pytest.raises(DataError, match="--as-text c"):
        fit("y ~ C(c)", paths)
    assert levels(fit("y ~ C(c)", paths, as_text="c")) == ["2", "A", "None"]


def test_a_replica_may_hold_the_codes_as_csv(tmp_path, serve):
    coded("01", "02", "03", "04").to_csv(tmp_path / "a.csv", index=False)
    coded(1, 2, 3, 4).to_parquet(tmp_path / "a.parquet")
    pair = serve([tmp_path / "a.csv"], [tmp_path / "a.parquet"])
    for replicas in (pair, pair[::-1]):
        assert levels(fit("y ~ C(c)", workers="|".join(replicas))) == ["2", "3", "4"]


@pytest.mark.parametrize("base", [2**55, 2**60, -(2**62), 10**30])
def test_long_identifiers_in_text_and_folders_keep_every_digit(tmp_path, base):
    ids = [str(base + k) for k in range(4)]
    coded(*ids).to_csv(path := tmp_path / "a.csv", index=False)
    for data in (path, folders(tmp_path / "hive", *ids)):
        assert levels(fit("y ~ C(c)", data)) == ids[1:]
        assert_selects(found := fit(f"y ~ I(c == {ids[1]})", data), GROUP == 1)
        found.save(tmp_path / "model.json")
        predicted = pilotglm.load(tmp_path / "model.json").predict({"c": list(map(int, ids))})
        assert np.isclose(predicted, MEANS[1]).tolist() == [False, True, False, False]


def test_two_columns_of_long_identifiers_compare_exactly():
    for other in (pa.uint64(), pa.decimal128(38, 2)):
        rows = {"y": Y, "a": 2**60 + GROUP, "b": pa.array([2**60 + 1] * 40).cast(other)}
        assert_selects(fit("y ~ I(a == b)", rows), GROUP == 1)


def test_single_precision_holds_through_signs_and_for_rows_that_were_widened():
    rows = coded(0.1, 0.2, 0.3, 0.4).astype({"c": "float32"})
    for term in ("abs(c) > 0.2", "-c < -0.2", "0.3 <= c", "c == 0.3 | c == 0.4"):
        assert_selects(fit(f"y ~ I({term})", rows), GROUP > 1)
    for formula in ("y ~ I(c > 0.2)", "y ~ C(c)"):
        found = fit(formula, rows)
        assert found.predict(rows.iloc[1]) == found.predict({"c": 0.2}) == found.predict(rows)[1]


def test_a_lone_dot_is_missing_among_numbers_and_a_level_among_words(tmp_path):
    coded("1.5", "2", "4", ".").to_csv(path := tmp_path / "a.csv", index=False)
    coded(*"....").to_csv(dots := tmp_path / "b.csv", index=False)
    expected = fit("y ~ c", coded(1.5, 2, 4, None)).coefficients
    for data in (path, [dots, path], tmp_path):
        assert fit("y ~ c", data).coefficients == pytest.approx(expected)
    coded("a", "b", "b", ".").to_csv(path, index=False)
    assert levels(fit("y ~ c", path)) == ["a", "b"]


def test_what_is_pointed_out_between_shards_is_also_between_files(tmp_path):
    for k, rows in enumerate((coded("0389", "A", "A", "B"), coded(389, 1, 1, 1))):
        rows.to_parquet(tmp_path / f"{k}.parquet")
    assert "'0389' and '389'" in message(fit("y ~ C(c)", tmp_path), "similar-levels")


def test_a_stored_order_that_parquet_lost_is_pointed_out(tmp_path):
    coded(2, 2, 2, 1).astype({"c": pd.CategoricalDtype([2, 1])}).to_parquet(tmp_path / "a.parquet")
    assert "were sorted" in message(binomial("c ~ y", tmp_path, levels="stored"), "level-order")


def test_an_identifier_that_was_rounded_to_a_float_is_not_taken_for_another():
    rows = coded(*(2**60 + k for k in range(4))).astype({"c": int})
    with pytest.raises(DataError, match="more digits than a float"):
        fit("y ~ C(c)", rows).predict(rows.iloc[1])


@pytest.mark.slow
def test_shards_by_a_category_follow_its_order(tmp_path):
    rows = graded(ordered=True).assign(
        b=pd.cut(5 * GROUP, [-1, 2, 5, 10, 20]), f=np.float32(GROUP / 10)
    )
    rows.reset_index(drop=True).to_feather(tmp_path / "a.feather")
    for by, second in (("c", "low"), ("b", "_2_5_"), ("f", "0.1")):
        spawn("shard", tmp_path / "a.feather", "--by", by, "--out", tmp_path / by)
        assert sorted((tmp_path / by).iterdir())[1].name == f"shard-1-{second}.parquet"
    assert levels(fit("y ~ b", tmp_path / "b")) == ["(2, 5]", "(5, 10]", "(10, 20]"]
    with pytest.raises(DataError, match="use the command line"):
        fit("y ~ b", tmp_path / "a.feather")


@pytest.mark.parametrize(
    ("written", "value"),
    [
        ("2^60", 2**60),
        ("2^60 + 1", 2**60 + 1),
        ("-(2^62)", -(2**62)),
        ("3 * 10^30 - 1", 3 * 10**30 - 1),
    ],
)
def test_long_identifiers_equal_a_constant_that_is_calculated(tmp_path, written, value):
    ids = [value + k for k in (-1, 0, 1, 24)]
    coded(*map(str, ids)).to_csv(path := tmp_path / "a.csv", index=False)
    stored = pa.array([ids[k] for k in GROUP], pa.decimal128(38, 0))
    for data in (path, pa.table({"y": Y, "c": stored})):
        assert_selects(found := fit(f"y ~ I(c == {written})", data), GROUP == 1)
        found.save(tmp_path / "model.json")
        predicted = pilotglm.load(tmp_path / "model.json").predict({"c": ids})
        assert np.isclose(predicted, MEANS[1]).tolist() == [False, True, False, False]
