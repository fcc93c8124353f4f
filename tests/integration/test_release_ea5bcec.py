"""The second release's master, worker, site and model reader, beside today's."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest

import pilotglm
from pilotglm.demo.processes import running_workers
from pilotglm_common import limits
from tests.commands import addresses, run, spawn
from tests.data import distance, simulate, write_shards
from tests.releases import SECOND, assert_keeps, unpacked
from tests.stored_by_ea5bcec import EXCHANGES, MODELS, rows_of, sites_in

pytestmark = pytest.mark.slow
LOGIT = "'y ~ x1 + x2 + group' --family binomial"
FITS = {
    "theta": "'count ~ x1 + group + offset(log(exposure / (1 + y)))' --family negative-binomial",
    "clusters": f"{LOGIT} --cluster count --test group",
    "where": "'y ~ ns(x1, df = 3) + group' --family binomial --where 'exposure > 0.3' --anova",
    "penalty": "'y ~ x1 * x2 + group' --family binomial --penalty bic --weights exposure",
    "selection": "'y ~ x1 + x2 + exposure + group' --family binomial --select bic",
    "no rows": f"{LOGIT} --sampling none --cov robust",
    "exact": f"{LOGIT} --link probit --max-rounds 25",
}


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    return unpacked(SECOND, tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="module")
def halves(tmp_path_factory):
    return write_shards(simulate(100_000), tmp_path_factory.mktemp("halves"), 2)


@pytest.fixture(scope="module")
def old(released, halves):
    with running_workers([[path] for path in halves], released) as running:
        yield addresses(running)


@pytest.fixture(scope="module")
def new(halves):
    with running_workers([[path] for path in halves]) as running:
        yield addresses(running)


@pytest.fixture(scope="module")
def mixed(old, new):
    """Each shard's two rounds go to different releases."""
    return [f"{old[0]}|{new[0]}", f"{new[1]}|{old[1]}"]


def result(command, arguments, workers, **options):
    return json.loads(
        command(*arguments, "--json", "--workers", ",".join(workers), **options).stdout
    )


def assert_same_fit(found, wanted):
    """To a fiftieth of a standard error, which allows for another draw of the samples."""
    assert_keeps(found, wanted)
    for name in ("rows", "rows_excluded", "clusters", "format"):
        assert found[name] == wanted[name]
    assert found["rounds"] <= wanted["rounds"]
    assert not {"old-worker", "old-master", "inexact"} & {x["code"] for x in found["warnings"]}
    for ours, theirs in zip(found["coefficients"], wanted["coefficients"], strict=True):
        unit = theirs["std_error"] or 0.01  # a penalised fit has none
        assert ours["name"] == theirs["name"]
        assert ours["estimate"] == pytest.approx(theirs["estimate"], abs=0.02 * unit)
        assert ours["std_error"] == (theirs["std_error"] and pytest.approx(unit, rel=2e-3))
    for name in ("theta", "penalty", "deviance"):
        assert found.get(name) == (wanted.get(name) and pytest.approx(wanted[name], rel=1e-3))
    statistics = [[x["statistic"] for x in each["tests"]] for each in (found, wanted)]
    assert statistics[0] == pytest.approx(statistics[1], rel=1e-3, abs=0.05)


@pytest.mark.parametrize("name", FITS)
def test_either_master_gets_the_releases_fit_from_either_worker(name, released, old, new, mixed):
    arguments = ["fit", *shlex.split(FITS[name])]
    wanted = result(spawn, arguments, old, env=released)
    assert wanted["rounds"] == 2 or wanted["accuracy"]["exact"]
    assert (name == "theta") == (0 < (wanted["theta"] or 0) < 100)
    for workers in (new, mixed):
        assert_same_fit(result(spawn, arguments, workers, env=released), wanted)
    for workers in (old, mixed):
        assert_same_fit(result(run, arguments, workers), wanted)


def test_either_master_gets_the_releases_evaluation_from_either_worker(
    released, halves, old, new, tmp_path
):
    model = tmp_path / "model.json"
    spawn("fit", *shlex.split(LOGIT), "--data", *halves, "--save", model, env=released)
    arguments = "evaluate", model, "--by=group", "--by=x2", "--effects", "--where=exposure > 0.2"
    wanted = result(spawn, arguments, old, env=released)
    assert wanted["effects"] and len(wanted["by"]) == 2
    for name in ("seconds", "communication"):
        del wanted[name]
    assert_keeps(result(spawn, arguments, new, env=released), wanted, rel=1e-9)
    assert_keeps(result(run, arguments, old), wanted, rel=1e-9)


def test_a_worker_that_sends_no_rows_serves_the_other_releases_master(released, halves, start):
    arguments, guarded = ["fit", *shlex.split(FITS["no rows"])], [[x, "--no-rows"] for x in halves]
    old, new = addresses(start(*guarded, env=released)), addresses(start(*guarded))
    wanted = result(spawn, arguments, old, env=released)
    assert_same_fit(result(spawn, arguments, new, env=released), wanted)
    assert_same_fit(result(run, arguments, old), wanted)
    assert "newest protocol 4" in run("status", "--workers", old[0]).stdout


@pytest.mark.parametrize("analyst", ["old", "new"])
def test_an_exchange_works_with_sites_of_both_releases(analyst, released, tmp_path):
    def by(release, *arguments, expect=0):
        if release == "old":
            return spawn(*arguments, expect=expect, env=released)
        return run(*arguments, expect=expect)

    sites, folder, (formula, options, _) = sites_in(tmp_path), tmp_path / "x", EXCHANGES["theta"]
    flags = [f"--{name}={value}" for name, value in options.items()]
    command = "fit", formula, *flags, "--exchange", folder, "--sites", "a,b"
    for number in (1, 2):
        by(analyst, *command, expect=3)
        for site, release in (("a", "old"), ("b", "new")):
            request, out = (folder / site / f"{x}-{number}.json" for x in ("request", "reply"))
            by(release, "answer", request, "--data", sites[site], "--out", out)
    by(analyst, *command, "--save", tmp_path / "model.json")
    direct = pilotglm.fit(formula, data=[*sites.values()], **options)
    assert distance(pilotglm.load(tmp_path / "model.json"), direct) < 0.01


@pytest.mark.parametrize("name", MODELS)
def test_the_old_reader_predicts_from_todays_models(name, released, tmp_path):
    (_, formula, options), (rows, new) = MODELS[name], rows_of(name)
    (fit := pilotglm.fit(formula, data=rows, **options)).save(model := tmp_path / "model.json")
    new.to_pandas().to_parquet(data := tmp_path / "new.parquet")
    spawn("predict", model, "--data", data, "--out", tmp_path / "p.csv", env=released)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "p.csv")["prediction"], fit.predict(new))


def test_status_tells_the_releases_apart(released, old, new):
    ours = result(run, ["status"], [old[0], new[0]])
    assert [(x["version"], x["protocol"], x["newest_protocol"] >= 4) for x in ours] == [
        ("0.1.0", 1, True),
        (pilotglm.__version__, 1, True),
    ]
    assert ours[0]["newest_protocol"] == 4 and pilotglm.__version__ != "0.1.0"
    assert_keeps(ours, result(spawn, ["status"], [old[0], new[0]], env=released))


def test_its_worker_refuses_a_table_and_predictions_by_name(old, new):
    fit = pilotglm.fit("y ~ x1", family="binomial", workers=old)
    for lacking, call in {
        "--table": lambda: pilotglm.fit("y ~ x1", family="binomial", workers=old, table="t"),
        "--table, evaluate": lambda: fit.evaluate(workers=old, table="t"),
        "predict": lambda: fit.predict(workers=old, out="scores"),
        "describe": lambda: pilotglm.describe(workers=old),
    }.items():
        with pytest.raises(pilotglm.WorkerError, match=f"lacks {lacking}. Upgrade it"):
            call()
    assert "no table 't'" in run("status", "--workers", old[0], "--table=t", expect=1).stdout
    assert "rows:    50,000 in 1 file" in run("status", "--workers", old[0]).stdout


@pytest.mark.parametrize(
    ("formula", "options", "named"),
    [
        ("y ~ x1", {"frequencies": "count"}, "--frequencies"),
        ("y ~ x1", {"cv": 5}, "--cv"),
        ("group ~ x1", {"family": "multinomial"}, "--family multinomial"),
        ("count ~ x1 | x2", {"family": "hurdle-poisson"}, "--family hurdle-poisson"),
        ("Surv(x1, y) ~ x2", {"family": "gaussian"}, "--family tobit"),
        ("Surv(x1, y) ~ x2", {"family": "cox"}, "--family cox"),
        ("y ~ s(x1)", {}, r"s\(x1\)"),
        ("y ~ x1", {"where": "fold(5) > 1"}, r"fold\(\)"),
        ("y ~ cut(x1, quantile(x1))", {}, "summaries such as mean"),
        ("y ~ addNA(group) + .shard", {}, r"addNA\(\), \.shard"),
        ("y ~ interaction(group, x1 > 0)", {}, "interaction"),
        ("y ~ x1", {"cluster": "group:count"}, "group:count"),
    ],
)
def test_the_releases_worker_refuses_by_name_what_it_lacks(formula, options, named, old):
    with pytest.raises(pilotglm.PilotGLMError, match=named):
        pilotglm.fit(formula, workers=old, **{"family": "binomial", **options})


def test_the_releases_worker_sums_a_few_absorbed_levels_and_refuses_very_many(
    old, new, monkeypatch
):
    def fit(workers):
        return pilotglm.fit("y ~ x1 | group + count", family="binomial", workers=workers)

    assert distance(fit(old), fit(new)) < 0.05
    monkeypatch.setattr(limits, "THIN_LEVELS", 2)
    with pytest.raises(pilotglm.WorkerError, match="lacks so many levels of count"):
        fit(old)


def test_contrasts_and_sqls_conditions_need_no_new_worker(old, new):
    options = {"family": "binomial", "where": "x2 BETWEEN -2 AND 2 AND group NOT IN ('c')"}
    fits = (pilotglm.fit("y ~ x1 * C(group, Sum)", workers=x, **options) for x in (old, new))
    assert distance(*fits) < 0.02


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ C(group, Sum)", {}),
        ("y ~ x1", {"frequencies": "count"}),
        ("y ~ x1", {"family": "ordinal"}),
    ],
)
def test_the_release_refuses_a_model_that_it_would_misread(
    formula, options, released, halves, tmp_path
):
    pilotglm.fit(formula, data=halves, **{"family": "binomial", **options}).save(
        model := tmp_path / "m.json"
    )
    told = spawn("evaluate", model, "--data", *halves, env=released, expect=2)
    assert "Upgrade pilotglm" in told.stderr


def test_the_releases_site_refuses_frequencies(released, halves, tmp_path):
    with pytest.raises(pilotglm.RepliesPendingError):
        pilotglm.fit("y ~ x1", family="binomial", frequencies="count", exchange=tmp_path, sites="a")
    request, out = (tmp_path / "a" / f"{x}-1.json" for x in ("request", "reply"))
    told = spawn("answer", request, "--data", halves[0], "--out", out, env=released, expect=2)
    assert "frequencies" in told.stderr and not out.exists()
