"""The first release's master, worker and model reader, beside today's."""

import json

import numpy as np
import pandas as pd
import pytest

import pilotglm
from pilotglm import DataError, WorkerError
from pilotglm.demo.processes import running_workers
from tests.commands import addresses, run, spawn
from tests.data import binomial, codes, distance, message
from tests.meanings import GRADES, GROUP, Y, fit
from tests.releases import FIRST, unpacked

pytestmark = pytest.mark.slow
ROWS = pd.DataFrame(
    {
        "y": Y,
        "x": np.arange(40.0) % 7,
        "grade": pd.Categorical.from_codes(GROUP, GRADES[::-1]),
        "kind": pd.Categorical(GROUP),
        "dose": np.float32(GROUP / 10),
        "day": pd.date_range("2022-06-01", periods=5).repeat(8),
    }
)
ORDINARY = "y ~ I(x > 3) + grade + C(day)"


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    environment = unpacked(FIRST, tmp_path_factory.mktemp("release"))
    assert "--levels" not in spawn("fit", "--help", env=environment).stdout
    return environment


@pytest.fixture(scope="module")
def halves(tmp_path_factory):
    paths = [tmp_path_factory.mktemp("half") / "a.parquet" for _ in range(2)]
    for path, rows in zip(paths, (ROWS[:20], ROWS[20:]), strict=True):
        rows.to_parquet(path)
    return paths


@pytest.fixture(scope="module")
def old(released, halves):
    with running_workers([[path] for path in halves], released) as running:
        yield addresses(running)


@pytest.fixture(scope="module")
def new(halves):
    with running_workers([[path] for path in halves]) as running:
        yield addresses(running)


def test_a_new_master_fits_on_old_workers_and_on_a_mixture_with_replicas(old, new):
    expected = fit(ORDINARY, ROWS).coefficients
    for workers in (old, [old[0], new[1]], [f"{old[0]}|{new[0]}", f"{new[1]}|{old[1]}"]):
        found = fit(ORDINARY, workers=workers)
        assert found.coefficients == pytest.approx(expected)
        assert "old-worker" not in codes(found)
        np.testing.assert_allclose(found.predict(ROWS), fit(ORDINARY, ROWS).predict(ROWS))


def test_what_an_old_worker_would_misread_is_pointed_out_or_refused(old, new):
    for term in ("dose > 0.2", "day > '2022-06-02T00:00'"):
        assert old[0] in message(fit(f"y ~ I({term})", workers=[old[0], new[1]]), "old-worker")
        with pytest.raises(WorkerError, match="protocol version 2"):
            fit(f"y ~ I({term})", workers=[f"{new[0]}|{old[0]}", new[1]])
    with pytest.raises(DataError, match="older pilotglm"):
        fit("y ~ kind", workers=[old[0], new[1]])
    with pytest.raises(WorkerError, match="older pilotglm"):
        fit("y ~ grade", workers=old, levels="stored")


@pytest.mark.parametrize(
    ("formula", "warned"),
    [(ORDINARY, []), ("y ~ kind + I(dose > 0.1) + I(day > '2022-06-02T00:00')", ["old-master"])],
)
def test_an_old_master_gets_from_new_workers_what_it_got_before(
    released, old, new, formula, warned
):
    def by(*workers):
        flags = "--family=gaussian", "--json", "--workers", ",".join(workers)
        return json.loads(spawn("fit", formula, *flags, env=released).stdout)

    before, now = by(*old), by(f"{old[0]}|{new[0]}", new[1])
    estimates = [{x["name"]: x["estimate"] for x in each["coefficients"]} for each in (before, now)]
    assert estimates[1] == pytest.approx(estimates[0])
    assert [each["code"] for each in now["warnings"]] == warned
    assert "up, pilotglm" in spawn("status", "--workers", new[0], env=released).stdout


def test_an_old_reader_predicts_rightly_or_refuses_the_model(released, halves, tmp_path):
    command = "predict", tmp_path / "m.json", "--data", *halves, "--out", tmp_path / "p.csv"
    (model := fit("y ~ x + kind + I(day >= '2022-06-03')", ROWS)).save(tmp_path / "m.json")
    spawn(*command, env=released)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "p.csv")["prediction"], model.predict(ROWS))
    fit("y ~ I(dose > 0.2)", ROWS).save(tmp_path / "m.json")
    assert "format 2, from a newer pilotglm" in spawn(*command, env=released, expect=2).stderr


@pytest.mark.parametrize(
    ("formula", "options", "named"),
    [
        ("y ~ x", {"where": "x > 1"}, "--where"),
        ("y ~ x", {"cluster": "grade"}, "--cluster"),
        ("cbind(x, 9 - x) ~ y", {"family": "binomial"}, r"cbind\(\)"),
        ("x ~ y", {"family": "negative-binomial"}, "an estimated theta"),
        ("y ~ x * grade", {"penalty": 0.1}, "--penalty with weights, interactions or splines"),
        ("y ~ log1p(x)", {}, r"log1p\(x\)"),
        ("y ~ poly(x, 2, raw = TRUE)", {}, r"poly\(x, 2, raw=TRUE\)"),
    ],
)
def test_an_old_worker_refuses_what_it_lacks_even_as_a_replica(old, new, formula, options, named):
    for first in (old[0], f"{new[0]}|{old[0]}"):
        with pytest.raises(WorkerError, match=f"older pilotglm, which lacks {named}"):
            pilotglm.fit(formula, **{"family": "gaussian", **options}, workers=[first, new[1]])


def test_an_old_worker_serves_new_spellings_but_no_arithmetic_in_weights(old, new):
    formula = "y ~ relevel(factor(grade), 2) + log(x + 1, 3) + I(x < Inf & x > 2)"
    assert fit(formula, workers=old).coefficients == pytest.approx(fit(formula, ROWS).coefficients)
    with pytest.raises(DataError, match="needs a worker of this release"):
        fit("y ~ x", workers=old[:1], weights="x + 1")
    with pytest.raises(WorkerError, match="lacks arithmetic in --weights"):
        fit("y ~ x", workers=f"{new[0]}|{old[0]}", weights="x + 1")


def test_an_old_reader_predicts_from_a_filtered_fit_and_refuses_a_basis(released, halves, tmp_path):
    command = "predict", tmp_path / "m.json", "--data", *halves, "--out", tmp_path / "p.csv"
    model = fit("y ~ x", ROWS, where="x %in% 1:5", weights="x / 2", cluster="grade")
    model.save(tmp_path / "m.json")
    spawn(*command, env=released)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "p.csv")["prediction"], model.predict(ROWS))
    fit("y ~ scale(x)", ROWS).save(tmp_path / "m.json")
    assert "format 2, from a newer pilotglm" in spawn(*command, env=released, expect=2).stderr


def test_old_workers_serve_a_choice_and_an_old_reader_refuses_a_penalty(
    released, old, halves, tmp_path
):
    command = "predict", tmp_path / "m.json", "--data", *halves, "--out", tmp_path / "p.csv"
    for options in ({"penalty": "aic"}, {"select": "bic"}):
        model = fit("y ~ x + grade", workers=old, **options)
        assert model.coefficients == pytest.approx(
            fit("y ~ x + grade", ROWS, **options).coefficients
        )
        model.save(tmp_path / "m.json")
        if model.penalty:
            assert "format 4, from a newer" in spawn(*command, env=released, expect=2).stderr
    spawn(*command, env=released)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "p.csv")["prediction"], model.predict(ROWS))


def test_old_workers_pilots_stand_in_for_their_second_samples(released, shards, workers):
    formula, new = "y ~ x1 + x2 + group", addresses(workers)
    exact, drawn = binomial(formula, shards, max_rounds=9), []
    with running_workers([[path] for path in shards], released) as running:
        old = addresses(running)
        for mixture in (old, [old[0], *new[1:]], [f"{new[0]}|{old[0]}", *new[1:]], new):
            found = binomial(formula, workers=mixture)
            assert (found.rounds, found.warnings) == (2, ())
            assert distance(found, exact) < 5 * found.mle_distance < 0.05
            assert binomial(formula, workers=mixture, max_rounds=9).exact
            drawn.append(found.to_dict()["accuracy"]["second_sample_rows"])
        assert 0 == drawn[0] < min(drawn[1:3]) <= max(drawn[1:3]) < drawn[3]
        huge = pilotglm.fit(
            "I(1e60 * exposure) ~ x1", family="gamma", link="log", workers=old[:1], pilot_fraction=1
        )
        assert "stops the log link" in message(huge, "old-worker")
        assert "upgrade them" in message(
            binomial(formula, workers=old, pilot_size=9, sampling="simple"), "inexact"
        )
        command = "fit", formula, "--family=binomial", "--json", "--workers"
        before, now = (
            json.loads(spawn(*command, ",".join(x), env=released).stdout) for x in (old, new)
        )
    assert now["pilot_rows"] == before["pilot_rows"]
    assert now["deviance"] == pytest.approx(before["deviance"], rel=1e-12)


def test_no_row_passes_between_releases_where_one_side_forbids_it(released, old, halves, start):
    with pytest.raises(WorkerError, match="older pilotglm, which lacks --sampling none"):
        fit(ORDINARY, workers=old, sampling="none")
    (guarded,) = start([halves[0], "--no-rows"])
    arguments = ["fit", "y ~ x", "--family=gaussian", "--workers", guarded.address]
    assert "sends no rows" in spawn(*arguments, env=released, expect=2).stderr


def test_an_old_worker_is_named_as_lacking_evaluate(old):
    with pytest.raises(WorkerError, match="older pilotglm, which lacks evaluate"):
        fit(ORDINARY, ROWS).evaluate(workers=old)


def test_status_shows_that_an_old_worker_speaks_only_protocol_1(old):
    (report,) = json.loads(run("status", "--json", "--workers", old[0]).stdout)
    assert (report["version"], report["protocol"], report["newest_protocol"]) == ("0.1.0", 1, 1)
