"""Rows, names and values that are not what they seem get the right answer or a warning."""

import gzip
import json

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import pilotglm
from pilotglm import DataError
from tests.commands import run
from tests.data import codes, message
from tests.meanings import fit
from tests.sites import by_files, reply

RNG, ROW = np.random.default_rng(0), np.arange(400)
X = RNG.standard_normal(400)
ROWS = pd.DataFrame(
    {
        "y": X + RNG.standard_normal(400),
        "event": RNG.random(400) < 0.4,
        "x": X,
        "on": ROW % 3 == 0,
        "g": np.array(["a", "b", "c", "New York"])[ROW % 4],
        "firm": ROW // 5,
    }
)
FIRST, SECOND = ROWS[:200], ROWS[200:]


@pytest.fixture(params=["folder", "shards", "workers", "no rows"])
def given(request, tmp_path, serve):
    """Stores some tables as files of their names, and returns the keywords that fit them."""

    def store(**tables):
        paths = [tmp_path / f"{name}.parquet" for name in tables]
        for path, rows, packing in zip(
            paths, tables.values(), ("snappy", "zstd", "gzip"), strict=False
        ):
            rows.to_parquet(path, compression=packing, index=False)
        return {
            "folder": {"data": tmp_path},
            "shards": {"data": paths},
            "no rows": {"data": tmp_path, "sampling": "none"},
        }.get(request.param) or {"workers": serve(*([path] for path in paths))}

    return store


@pytest.mark.parametrize(
    "again", [SECOND, SECOND[::-1].astype({"firm": float}), pd.concat([SECOND, FIRST[-1:]])]
)
def test_a_file_that_is_delivered_again_is_named(given, again):
    where = given(november=FIRST, december=SECOND, december_v2=again)
    model = fit("y ~ x + g", **where)
    assert codes(model) == ["same-rows"]
    where.pop("sampling", None)
    for found in (model, model.evaluate(**where)):
        said = message(found, "same-rows")
        assert "december.parquet" in said and "december_v2" in said and "november" not in said


def test_a_copy_is_found_in_a_model_of_factors_alone_and_among_csv_files(tmp_path):
    for name, rows in (("a", FIRST), ("b", SECOND)):
        rows.to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "c.csv.gz").write_bytes(gzip.compress(SECOND.assign(z=1).to_csv(sep=";").encode()))
    found = pilotglm.fit("event ~ g", family="binomial", data=tmp_path)
    assert "b.csv and" in message(found, "same-rows")


def test_files_that_agree_only_in_their_counts_are_no_copies(tmp_path):
    for k in range(30):
        FIRST.assign(event=RNG.permutation(FIRST["event"])).to_parquet(tmp_path / f"{k}.parquet")
    for formula in ("event ~ 1", "event ~ on", "event ~ x + g"):
        assert codes(pilotglm.fit(formula, family="binomial", data=tmp_path)) == []


@pytest.mark.parametrize("column", ["y", "x"])
def test_a_file_whose_rows_all_vanish_is_named(given, column):
    found = fit("y ~ x", **given(november=ROWS[:380], december=ROWS[380:].assign(**{column: None})))
    said = message(found, "many-dropped")
    assert "december.parquet" in said and f"(20 of 20 rows, for {column})" in said


def test_a_site_keeps_its_files_names_and_its_owner_is_told_them(tmp_path):
    (site := tmp_path / "site").mkdir()
    for name, rows in (("may", FIRST), ("june", FIRST[::-1]), ("july", SECOND[:20].assign(y=None))):
        rows.to_parquet(site / f"{name}.parquet")
    found = by_files("y ~ x", tmp_path / "x", {"a": site}, family="gaussian")
    assert codes(found) == ["same-rows", "many-dropped"]
    assert ".parquet" not in (tmp_path / "x/a/reply-1.json").read_text()
    command = (
        "answer",
        tmp_path / "x/a/request-1.json",
        "--data",
        site,
        "--out",
        tmp_path / "r.json",
    )
    assert all(name in run(*command).stderr for name in ("june.parquet", "july.parquet"))
    assert "What would leave" in reply(tmp_path / "x", "a", 2, site)


def test_a_large_share_of_dropped_rows_is_pointed_out():
    said = message(fit("y ~ cut(firm, c(0, 20, 40))", ROWS), "many-dropped")
    assert said.startswith("200 of 400 rows (50%) were left out: 200 fall outside cut(")
    gaps = ROWS.assign(x=np.where(ROW % 4, X, np.nan))
    assert "100 lack x" in message(fit("y ~ x", gaps), "many-dropped")
    assert "100 lack x" in message(fit("y ~ x", ROWS).evaluate(gaps), "many-dropped")
    assert codes(fit("y ~ x", gaps, where="!is.na(x)")) == []
    assert codes(fit("y ~ x", ROWS.assign(x=np.where(ROW % 10, X, np.nan)))) == []


@pytest.mark.parametrize("has_t", [False, True])
def test_t_f_and_pi_are_constants(given, has_t, tmp_path):
    rows = ROWS.assign(t=ROW % 2) if has_t else ROWS
    where = given(a=rows[:200], b=rows[200:])
    found = fit("y ~ sin(2 * pi * x) + I(event == F)", **where, where="on == T")
    wanted = fit("y ~ sin(2 * np.pi * x) + I(event == FALSE)", ROWS, where="on == TRUE")
    assert [*found.coefficients.values()] == pytest.approx([*wanted.coefficients.values()])
    assert codes(found) == ["ambiguous-name"] * has_t
    found.save(tmp_path / "model.json")
    other = ROWS.assign(pi=3, F=1)  # the saved model keeps its constants
    np.testing.assert_allclose(
        pilotglm.load(tmp_path / "model.json").predict(other), wanted.predict(ROWS)
    )
    where.pop("sampling", None)
    scored = found.evaluate(**where, where="on == T")
    assert (scored.rows, codes(scored)) == (found.rows, codes(found))


def test_a_column_of_exactly_that_name_wins_and_so_does_one_that_stands_alone():
    assert fit("y ~ x", ROWS.assign(T=ROW % 2), where="on == T").rows == sum(ROWS["on"] == ROW % 2)
    lower = ROWS.assign(t=ROW)
    assert fit("y ~ log(T + 1)", lower, where="T > 99 & x < 9").rows == 300
    assert fit("y ~ t", lower, where="on == T").rows == sum(ROWS["on"])
    with pytest.raises(DataError, match="T is a column in table 1, but not in table 2"):
        fit("y ~ x", [FIRST.assign(T=1), SECOND], where="on == T")


def test_a_level_that_no_row_has_is_pointed_out(given):
    where = given(a=FIRST[FIRST["g"] != "c"], b=SECOND)
    said = message(fit("y ~ x", **where, where="g != 'new york'"), "unknown-level")
    assert said == "No row has 'g' equal to 'new york'. Did you mean 'New York'?"
    assert "equal to 'e'." in message(fit("y ~ I(g %in% c('c', 'e'))", **where), "unknown-level")
    assert codes(fit("y ~ I(g == 'c')", **where, where="g != 'a'")) == []
    with pytest.raises(DataError, match="Did you mean 'a'"):
        fit("y ~ x", **where, where="g == 'A'")
    where.pop("sampling", None)
    assert codes(fit("y ~ x", ROWS).evaluate(**where, where="g != 'A'")) == ["unknown-level"]


def test_a_level_in_files_that_where_skips_is_known(tmp_path):
    ROWS.to_parquet(tmp_path / "hive", partition_cols=["g"])
    ROWS.sort_values("g").to_parquet(tmp_path / "sorted.parquet", row_group_size=100)
    for data in tmp_path.iterdir():
        assert codes(fit("y ~ x", data, where="g != 'a'")) == []
    ROWS[ROWS["g"] == "a"].to_parquet(tmp_path / "a.parquet")
    assert codes(fit("y ~ x", [tmp_path / "a.parquet", SECOND[1::4]], where="g != 'a'")) == []


def test_sites_that_name_no_value_still_show_a_where_that_does_nothing(tmp_path):
    ROWS.to_parquet(site := tmp_path / "a.parquet")
    found = by_files("y ~ x", tmp_path / "x", {"a": site}, family="gaussian", where="g != 'A'")
    assert "--where left out no row" in message(found, "unknown-level")


@pytest.mark.parametrize("form", ["{:.1f}", "{:.0f}", " {:,.0f} ", "${:.0f}", "{:.0f}%"])
def test_numbers_stored_as_text_are_pointed_out(form):
    rows = ROWS.assign(v=["n/a" if k % 50 == 0 else form.format(100 * (k % 40)) for k in ROW])
    remedy = "as.numeric(v)" if form in ("{:.1f}", "{:.0f}") else "convert the column"
    assert remedy in message(fit("y ~ v", rows), "numbers-as-text")
    assert codes(fit("y ~ factor(v)", rows)) == []


def test_codes_are_not_taken_for_numbers_and_an_id_of_numbers_gets_the_hint():
    for values in (ROW % 12 + 1).astype(str), [f"{k % 40:05}" for k in ROW]:
        assert codes(fit("y ~ v", ROWS.assign(v=values))) == []
    with pytest.raises(DataError, match=r"as\.numeric\(v\)"):
        fit("y ~ v", ROWS.assign(v=X.astype(str)))


@pytest.mark.parametrize("spelled", ["FIRM {}", "firm {} ", "firm  {}"])
def test_cluster_ids_that_are_nearly_alike_are_pointed_out(given, spelled):
    rows = ROWS.assign(id=[(spelled if k == 399 else "firm {}").format(k % 80) for k in ROW])
    where = given(a=rows[:399], b=rows[399:].assign(y=0.5))
    said = message(fit("y ~ x", **where, cluster="id"), "similar-levels")
    assert "'firm 79'" in said and repr(spelled.format(79)) in said


def test_ids_that_spell_one_number_never_merge_in_silence(tmp_path):
    ids = [f"{firm // 20}.{firm % 20 + 1}" for firm in ROWS["firm"]]
    ROWS.assign(id=ids, price=[f"{x:.2f}" for x in X]).to_csv(
        path := tmp_path / "a.csv", index=False
    )
    assert "'0.1' and '0.10'" in message(fit("y ~ x", path, cluster="id"), "similar-levels")
    apart = fit("y ~ x", path, cluster="id", as_text="id")
    assert (apart.to_dict()["clusters"][0]["clusters"], codes(apart)) == (80, [])
    apart.save(model := tmp_path / "model.json")
    run("predict", model, "--data", path, "--keep", "id,price", "--out", tmp_path / "p.parquet")
    kept = pq.read_table(tmp_path / "p.parquet")
    assert (kept["id"].to_pylist(), kept["price"].type) == (ids, "double")
    assert json.loads(model.read_text())["format"] == 1


@pytest.mark.parametrize("term", ["on", "I(firm > 9)"])
def test_a_boolean_that_r_would_code_otherwise_is_pointed_out(term, tmp_path):
    ROWS.to_csv(tmp_path / "a.csv", index=False)
    for data in (ROWS, tmp_path):
        for terms in ("x:{}", "0 + {}", "0 + {} + g", "{0} + {0}:x"):
            said = message(fit(f"y ~ {terms.format(term)}", data), "boolean-coding")
            assert f"factor({term})" in said
    for terms in ("x * {}", "0 + g + {}", "x + x:{}", "x:factor({})", "x:as.numeric({})"):
        assert codes(fit(f"y ~ {terms.format(term)}", ROWS)) == []
