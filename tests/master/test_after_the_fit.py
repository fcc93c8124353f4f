"""Predictions, evaluations and saved files that could mislead, or be lost."""

import json
import subprocess
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pilotglm
from pilotglm import DataError, PilotGLMWarning, UsageError
from pilotglm.results import storage
from tests.commands import COMMAND, run
from tests.data import assert_evaluations_agree, codes, message
from tests.meanings import fit
from tests.sites import by_files

RNG, ROW = np.random.default_rng(0), np.arange(4_000)
X, FIRM = RNG.standard_normal(4_000), ROW // 20
ROWS = pd.DataFrame({"x": X, "a": ROW % 2, "b": ROW // 2 % 3, "firm": FIRM, "w": 1 + ROW % 3})
ROWS["y"] = X + RNG.standard_normal(200)[FIRM] + RNG.standard_normal(4_000)
ROWS["n"] = RNG.negative_binomial(2, 2 / (2 + np.exp(X / 2)))


@pytest.mark.parametrize("cell", [(0, 0), (1, 2)])
@pytest.mark.parametrize("formula", ["y ~ C(a) * C(b) + x", "y ~ x + C(a):C(b):I(x + 1e6)"])
def test_a_cell_that_the_fit_never_saw_has_no_interval(formula, cell, tmp_path, serve):
    unseen = ((ROWS["a"] == cell[0]) & (ROWS["b"] == cell[1])).to_numpy()
    fit(formula, ROWS[~unseen]).save(tmp_path / "m.json")
    model, words = pilotglm.load(tmp_path / "m.json"), f"{unseen.sum()} rows .* not estimable"
    with pytest.warns(PilotGLMWarning, match=words):
        found = model.predict_intervals(ROWS)
    assert np.isfinite(found[:, 0]).all() and (np.isnan(found[:, 1]) == unseen).all()
    ROWS.to_parquet(path := tmp_path / "rows.parquet")
    assert f"{unseen.sum()} rows" in message(model.evaluate(workers=serve([path])), "not-estimable")
    assert codes(model.evaluate(ROWS[~unseen])) == []


def test_a_row_that_keeps_a_dependence_is_estimable():
    rows = ROWS.assign(total=ROWS["x"] + ROWS["b"])
    model, new = fit("y ~ x + b + total", rows), {"x": [50, 50], "b": [1, 1], "total": [51, 50]}
    assert np.isnan(model.predict_intervals(new)[:, 1]).tolist() == [False, True]


def test_a_true_person_time_model_is_calibrated():
    death, end = RNG.exponential(np.exp(2 - X)), RNG.uniform(0, 15, 4_000)
    rows = ROWS.assign(t=np.minimum(death, end), died=1 * (death <= end))
    bins = (
        pilotglm.fit("died ~ x + offset(log(t))", family="poisson", data=rows)
        .evaluate(rows)
        .calibration
    )
    assert max(abs(x.observed - x.expected) / x.expected**0.5 for x in bins) < 3


def test_groups_intervals_allow_for_the_fits_clusters(tmp_path, serve):
    rows = ROWS.assign(half=FIRM % 2)
    model = fit("y ~ x", rows, cluster="firm")
    found = model.evaluate([rows[:1_990], rows[1_990:]], by=["half", "firm"])
    errors = (rows["y"] - model.predict(rows)).groupby(FIRM).sum()
    for group, own in zip(found.by["half"], (errors[::2], errors[1::2]), strict=True):
        wanted = stats.t.ppf(0.975, 99) * own.std() * 10
        assert (group.ci_high - group.ci_low) / 2 == pytest.approx(wanted, rel=0.25)
    assert codes(found) == [] and "allow for the clusters of firm" in " ".join(str(found).split())
    rows.to_parquet(path := tmp_path / "rows.parquet")
    assert_evaluations_agree(model.evaluate(workers=serve([path]), by=["half", "firm"]), found)
    without = model.evaluate(rows.drop(columns="firm"), by="half")
    assert "lacks that column" in message(without, "unclustered-intervals")
    assert without.by["half"] == fit("y ~ x", rows).evaluate(rows, by="half").by["half"]


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ x", "gaussian"),
        ("n ~ x", "poisson"),
        ("n ~ x", "negative-binomial"),
        ("I(n + 0.5) ~ a", "gamma"),
        ("I(n + 0.5) ~ a", "inverse-gaussian"),
        ("cbind(b, 2 - b) ~ x", "binomial"),
    ],
)
@pytest.mark.parametrize("weights", [None, "w"])
def test_an_evaluation_of_the_fitted_rows_has_the_fits_log_likelihood(formula, family, weights):
    model = pilotglm.fit(formula, family=family, data=ROWS, weights=weights)
    assert model.evaluate(ROWS).log_likelihood == pytest.approx(model.log_likelihood, rel=1e-9)


def test_on_other_rows_it_is_their_log_density():
    model, held = fit("y ~ x", ROWS[:2_000]), ROWS[2_000:].assign(y=lambda x: 2 * x["y"])
    density = stats.norm(model.predict(held), np.sqrt(model.deviance / 2_000))
    assert model.evaluate(held).log_likelihood == pytest.approx(density.logpdf(held["y"]).sum())
    quasi = pilotglm.fit("n ~ x", family="quasipoisson", data=ROWS)
    assert quasi.evaluate(held).log_likelihood is None


@pytest.mark.slow
@pytest.mark.parametrize("output", ["| true", ">/dev/full", ">&- 2>&-"])
def test_files_are_written_though_nobody_reads_the_output(output, tmp_path):
    ROWS.to_parquet(tmp_path / "a.parquet")
    for command in (
        "fit 'y ~ x' --family gaussian --save m.json",
        "evaluate m.json --report r.html",
    ):
        line = f"{' '.join(COMMAND)} {command} --data a.parquet {output}"
        done = subprocess.run(line, shell=True, cwd=tmp_path, capture_output=True, text=True)
        assert ("No space left" in done.stderr) == ("full" in output) == bool(done.stderr)
    assert pilotglm.load(tmp_path / "m.json").rows == 4_000 and (tmp_path / "r.html").exists()


def test_no_output_replaces_a_file_of_an_exchange_or_takes_another_formats_name(tmp_path):
    ROWS.to_parquet(data := tmp_path / "a.parquet")
    model = by_files("y ~ x", folder := tmp_path / "x", {"a": data}, family="gaussian")
    command = "fit", "y ~ x", "--family=gaussian", "--exchange", folder, "--sites=a", "--save"
    for name in ("a/reply-2.json", "a/reply-3.json", "exchange.json"):
        assert "exchange. Choose another" in run(*command, folder / name, expect=2).stderr
    with pytest.raises(UsageError, match="file of an exchange"):
        model.save(folder / "a/reply-1.json")
    run(*command, saved := folder / "model.json")
    assert "is JSON" in run(*command, tmp_path / "m.csv", expect=2).stderr
    assert "is an HTML page" in run("report", saved, "--out", tmp_path / "m.xlsx", expect=2).stderr
    with pytest.raises(UsageError, match="is an HTML page"):
        model.evaluate(data).report(tmp_path / "m.pdf")


@pytest.fixture(scope="module")
def many_levels():
    return fit("y ~ x + C(g)", ROWS.assign(g=ROW % 700))


def test_a_compact_model_is_small_and_the_same(many_levels, tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "_LARGE_FILE", 1 << 20)
    many_levels.save(small := tmp_path / "small.json", compact=True)
    with pytest.warns(PilotGLMWarning, match="--compact"):
        many_levels.save(large := tmp_path / "large.json")
    assert small.stat().st_size < large.stat().st_size / 10
    stored = [json.loads(path.read_text()) for path in (small, large)]
    assert [(x["format"], len(x["covariance"] or ())) for x in stored] == [(5, 0), (1, 701)]
    assert stored[1] == many_levels.to_dict() == pilotglm.load(small).to_dict()


@pytest.mark.slow
def test_a_dense_covariance_is_written_and_read_a_row_at_a_time(tmp_path):
    model, path = fit("y ~ x + C(g)", ROWS.assign(g=ROW % 1_900)), tmp_path / "m.json"

    def peak(action):
        tracemalloc.start()
        try:
            action()
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    dense = 8 * 1_901**2
    assert peak(lambda: model.save(path)) < dense and peak(lambda: pilotglm.load(path)) < dense / 4
    path.write_text(path.read_text().replace("centred_covariance_factors", "unknown"))  # as of old
    assert peak(lambda: pilotglm.load(path)) < 1.5 * dense


def test_a_saved_model_may_be_laid_out_anew_but_not_cut_short(tmp_path):
    (model := fit("y ~ x + C(b)", ROWS)).save(path := tmp_path / "m.json")
    text = path.read_text()
    for indent in (None, 2, 4):
        path.write_text(json.dumps(json.loads(text), indent=indent), "utf-8-sig", newline="\r\n")
        assert pilotglm.load(path).to_dict() == model.to_dict()
    path.write_text(text[: text.index('"covariance"') + 60])
    with pytest.raises(DataError, match="cut short"):
        pilotglm.load(path)
