import csv
import json
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import pilotglm
from pilotglm import DataError, UsageError
from tests import r_cases
from tests.commands import run
from tests.data import binomial, field, split, with_columns, write

FORMULA = "count ~ x1 * group + C(x2 > 0) + offset(log(exposure))"
SAVED = Path(__file__).parents[1] / "reference" / "saved_format_1.json"


@pytest.fixture(scope="module")
def fit(table):
    return pilotglm.fit(FORMULA, family="poisson", data=split(table, 3), max_rounds=9)


@pytest.fixture(scope="module")
def saved(fit, tmp_path_factory):
    fit.save(path := tmp_path_factory.mktemp("model") / "model.json")
    return path


@pytest.fixture(scope="module")
def reference(table):
    frame = table.to_pandas()
    return smf.glm(
        "count ~ x1 * group + C(x2 > 0)",
        frame,
        family=sm.families.Poisson(),
        exposure=frame["exposure"],
    ).fit()


def test_the_public_names_are_few():
    errors = {"PilotGLMError", "UsageError", "DataError", "WorkerError", "PilotGLMWarning"}
    assert set(pilotglm.__all__) == {
        "fit",
        "load",
        "describe",
        "compare",
        "Description",
        "Comparison",
        "Fit",
        "Evaluation",
        "__version__",
        "RejectedError",
        "RepliesPendingError",
        *errors,
    }
    assert all(getattr(pilotglm, name) for name in pilotglm.__all__)
    assert (Path(pilotglm.__file__).parent / "py.typed").exists()


def test_values_come_by_name(fit, reference):
    name = "x1:group[T.b]"
    assert fit.coefficients[name] == pytest.approx(reference.params[name], abs=1e-7)
    assert fit.std_errors[name] == pytest.approx(reference.bse[name])
    assert fit.p_values[name] == pytest.approx(reference.pvalues[name], rel=1e-4)
    assert fit.confidence_intervals(0.9)[name] == pytest.approx(
        tuple(reference.conf_int(0.1).loc[name]), abs=1e-7
    )
    np.testing.assert_allclose(
        fit.covariance(name, "x1"),
        reference.cov_params().loc[[name, "x1"], [name, "x1"]],
        rtol=1e-5,
    )
    with pytest.raises(UsageError, match="Did you mean 'x1'"):
        fit.covariance("X1")


def test_the_table_suits_pandas_and_polars_and_gives_ratios(fit, table):
    assert pl.from_arrow(fit.table())["estimate"].to_list() == list(fit.coefficients.values())
    ratios = fit.table(exponentiate=True).to_pandas()
    np.testing.assert_allclose(ratios["ci_high"], np.exp(field(fit, "ci_high")))
    assert "Rate ratio" in fit.summary(exponentiate=True)
    with pytest.raises(UsageError, match="identity link"):
        pilotglm.fit("size ~ x1", family="gaussian", data=table).table(exponentiate=True)


def test_doubts_are_real_python_warnings_at_the_callers_line(table):
    with pytest.warns(pilotglm.PilotGLMWarning, match="No estimate for") as caught:
        pilotglm.fit("y ~ x1 + I(-x1)", family="binomial", data=table)
    assert caught[0].filename == __file__


def test_each_shards_means_are_reported_but_no_lone_row(table):
    shards = [*split(table.slice(1), 3), table.slice(0, 1)]
    fit = binomial("y ~ x2", shards)
    *figures, lone = fit.to_dict()["shards"]
    for found, shard in zip(figures, shards, strict=False):
        assert found["mean_response"] == pytest.approx(np.mean(shard["y"]))
        assert found["mean_prediction"] == pytest.approx(fit.predict(shard).mean(), abs=3e-4)
        assert found["means"] == pytest.approx({"x2": np.mean(shard["x2"])})
    assert (lone["rows"], lone["means"], lone["mean_response"]) == (1, {}, None)


def test_a_saved_fit_comes_back_whole(fit, saved, table):
    again = pilotglm.load(saved)
    assert again.to_dict() == fit.to_dict() == json.loads(saved.read_text())
    assert again.summary() == fit.summary()
    np.testing.assert_array_equal(again.predict_intervals(table), fit.predict_intervals(table))


def test_format_1_still_opens():
    """Never regenerate this file: it stands for those that users have saved."""
    fit, stored = pilotglm.load(SAVED), json.loads(SAVED.read_text())
    assert {key: fit.to_dict()[key] for key in stored} == stored
    # R: fitted(glm(count ~ x * relevel(factor(a), "q") + twice + factor(k) + I(b == "v") +
    #   offset(log(e)), poisson, rows, weights = w))[1:3]
    assert fit.predict(r_cases.rows().slice(0, 3)) == pytest.approx(
        [1.749124, 3.492095, 2.945426], rel=1e-6
    )
    assert "twice" in fit.warnings[0].message


@pytest.mark.parametrize(
    ("change", "text"),
    [
        (lambda stored: stored.update(format=99), "format 99, from a newer pilotglm"),
        (lambda stored: stored.pop("format"), "not a saved"),
        (lambda stored: stored.pop("covariance"), "lacks 'covariance'"),
        (lambda stored: stored.update(rows="many"), "rows is 'many'"),
        (lambda stored: stored["design"]["centred_estimate"].pop(), "damaged"),
        (
            lambda stored: stored["design"]["offsets"][0].update(expression=["eval", "1"]),
            "unknown operation",
        ),
    ],
)
def test_a_newer_or_damaged_file_is_refused(fit, tmp_path, change, text):
    change(stored := fit.to_dict())
    (tmp_path / "m.json").write_text(json.dumps(stored))
    with pytest.raises(DataError, match=text):
        pilotglm.load(tmp_path / "m.json")


def test_a_failed_save_keeps_the_old_file(fit, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "m.json").write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(pilotglm.PilotGLMError, match="No space left"):
        fit.save(path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_predictions_and_intervals_equal_statsmodels(fit, reference, table):
    new = table.take(np.arange(0, 60_000, 7)).drop_columns("count")
    frame = reference.get_prediction(
        new.to_pandas(), exposure=np.array(new["exposure"])
    ).summary_frame(0.2)
    expected = frame[["mean", "mean_ci_lower", "mean_ci_upper"]]
    np.testing.assert_allclose(fit.predict_intervals(new, 0.8), expected, rtol=1e-6)
    np.testing.assert_allclose(
        np.exp(fit.predict(new.to_pandas(), scale="link")), frame["mean"], rtol=1e-6
    )


def test_intervals_are_ordered_under_a_falling_link_and_vast_under_separation(table):
    gamma = pilotglm.fit("exposure ~ x1", family="gamma", data=table)
    mean, low, high = gamma.predict_intervals(table).T
    assert ((low < mean) & (mean < high)).all()
    data = pa.table({"g": list("aabbbb"), "y": [0, 0, 0, 1, 0, 1]})
    np.testing.assert_allclose(
        binomial("y ~ g", data).predict_intervals(data)[[0, 2]],
        [[0, 0, 1], [0.5, 0.1235, 0.8765]],
        atol=1e-4,
    )


def test_rows_stay_aligned_and_an_unseen_level_is_named(fit):
    new = {
        "x1": [0.1, None, 0.1, np.nan, 0.1],
        "group": ["a", "a", "new", "a", "a"],
        "x2": [1] * 5,
        "exposure": [1] * 5,
    }
    with pytest.raises(DataError, match="'group' has a level that the fit never saw: 'new'"):
        fit.predict(new)
    found = fit.predict(new, unseen="missing")
    assert np.isnan(found).tolist() == [False, True, True, True, False]
    assert found[0] == found[4]
    with pytest.raises(DataError, match="no column 'exposure'"):
        fit.predict(pa.table(new).drop_columns("exposure"))


def test_the_command_streams_many_files_and_carries_ids(fit, saved, table, tmp_path):
    new = with_columns(pa.concat_tables([table] * 5), id=np.arange(300_000))
    paths = [
        write(part, tmp_path / f"{k}.parquet", row_group_size=70_001)
        for k, part in enumerate(split(new, 2))
    ]
    run(
        "predict",
        "--data",
        *paths,
        saved,
        "--out",
        tmp_path / "p.parquet",
        "--keep",
        "id,group",
        "--interval",
    )
    out = pq.read_table(tmp_path / "p.parquet")
    assert out.select(["id", "group"]).equals(new.select(["id", "group"]))
    np.testing.assert_array_equal(np.transpose(out.columns[2:]), fit.predict_intervals(new))
    assert (
        "one of the inputs"
        in run("predict", saved, "--data", *paths, "--out", paths[0], expect=2).stderr
    )


def test_csv_output_keeps_text_as_text_and_every_row(saved, tmp_path):
    (source := tmp_path / "in.csv").write_text(
        "id;=note;x1;x2;group;exposure\n007;=1+1;0,5;1;a;1\n"
        "-1.10;-2 pts;;1;a;1\n011;fine;0,5;1;a;1\n"
    )
    run(
        "predict",
        saved,
        "--data",
        source,
        "--out",
        tmp_path / "p.csv",
        "--keep",
        "id,x1",
        "--keep",
        "=note",
        "--scale=link",
    )
    rows = list(csv.reader((tmp_path / "p.csv").read_text().splitlines()))
    assert [row[:3] for row in rows] == [
        ["id", "x1", "'=note"],
        ["007", "0,5", "'=1+1"],
        ["-1.10", "", "'-2 pts"],
        ["011", "0,5", "fine"],
    ]
    assert rows[2][3] == "" and rows[1][3] == rows[3][3]
    run("predict", saved, "--data", source, "--out", tmp_path / "p.csv")
    assert (tmp_path / "p.csv").read_text().splitlines()[2] == '""'


def test_a_failed_prediction_leaves_no_file(saved, table, tmp_path):
    path = write(with_columns(table, group=["a"] * 59_999 + ["new"]), tmp_path / "a.parquet")
    assert (
        "--unseen missing"
        in run("predict", saved, "--data", path, "--out", tmp_path / "p.csv", expect=2).stderr
    )
    assert list(tmp_path.iterdir()) == [path]
