"""Cross-validation in two rounds, against refitting without each fold."""

import numpy as np
import pyarrow as pa
import pytest

import pilotglm
from pilotglm import DataError, UsageError
from tests.data import binomial, codes, split, with_columns, write_shards

TERMS = "ns(x1, knots = c(-1, 0, 1), Boundary.knots = c(-3, 3)) + x2 * group"


def refitted(formula, data, count, cluster="", **options):
    fold = f"fold({count}{cluster and ', ' + cluster})"
    return [
        pilotglm.fit(formula, data=data, where=f"{fold} != {k}", max_rounds=25, **options)
        .evaluate(data, where=f"{fold} == {k}")
        .deviance
        for k in range(1, count + 1)
    ]


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("y", {"family": "binomial"}),
        ("y", {"family": "binomial", "link": "cloglog", "weights": "exposure"}),
        ("size", {"family": "gaussian"}),
        ("count", {"family": "poisson", "offset": "log(exposure)"}),
        ("count", {"family": "poisson", "link": "sqrt"}),
        ("y", {"family": "binomial", "penalty": 5e-4}),
    ],
)
def test_it_is_within_a_tenth_of_the_optimism(table, response, options):
    formula, data = f"{response} ~ {TERMS}", split(table, 3)
    fit = pilotglm.fit(formula, data=data, cv=3, pilot_size=5_000, **options)
    wanted = refitted(formula, data, 3, **options)
    assert fit.rounds == 2 and "rough-cv" not in codes(fit)
    assert abs(fit.cv.deviance - sum(wanted)) < 0.1 * (sum(wanted) - fit.deviance)


def test_clusters_stay_whole_on_workers_and_in_a_saved_fit(table, serve, tmp_path):
    rows = with_columns(table, id=np.arange(len(table)) % 300)
    paths = write_shards(rows, tmp_path, 2)
    fit = binomial("y ~ x1 + group", workers=serve(*([x] for x in paths)), cv=4, cluster="id")
    assert all(each % 200 == 0 for each in fit.cv.fold_weights)
    wanted = refitted("y ~ x1 + group", rows, 4, "id", family="binomial")
    assert fit.cv.fold_deviances == pytest.approx(wanted, abs=0.1)
    fit.save(path := tmp_path / "m.json")
    assert pilotglm.load(path).cv == fit.cv and "4 folds of whole id" in fit.summary()


@pytest.mark.parametrize("options", [{"anova": True}, {"select": "bic"}, {"max_rounds": 25}])
def test_it_changes_with_no_other_option(table, options):
    plain = binomial("y ~ x1 + x2 + group", table, cv=5)
    found = binomial("y ~ x1 + x2 + group", table, cv=5, **options)
    assert found.cv.deviance == pytest.approx(plain.cv.deviance, abs=0.1)


def test_an_estimated_theta_is_held(table):
    rows = with_columns(table, n=np.random.default_rng(0).negative_binomial(2, 0.5, len(table)))
    fit = pilotglm.fit("n ~ x1 + group", family="negative-binomial", data=rows, cv=3)
    wanted = sum(refitted("n ~ x1 + group", rows, 3, family="negative-binomial", theta=fit.theta))
    assert abs(fit.cv.deviance - wanted) < 0.1 * (wanted - fit.deviance)


def test_a_penalty_is_chosen_by_the_one_standard_error_rule():
    rng = np.random.default_rng(1)
    x = rng.standard_normal((12, 1_500))
    rows = pa.table(
        {"y": rng.poisson(np.exp(x[0] / 2 - x[1] / 3)), **{f"x{j}": v for j, v in enumerate(x)}}
    )
    fit = pilotglm.fit("y ~ .", family="poisson", data=rows, penalty="cv", cv=5)
    chosen = [x.penalty for x in fit.path].index(fit.penalty)
    lowest = min(fit.path, key=lambda x: x.criterion)
    best = pilotglm.fit("y ~ .", family="poisson", data=rows, penalty=lowest.penalty, cv=5).cv
    assert fit.path[chosen].criterion <= best.std_error < fit.path[chosen - 1].criterion
    assert fit.path[chosen].criterion == pytest.approx(fit.cv.deviance - best.deviance, abs=0.5)
    assert {k for k, x in fit.coefficients.items() if x} - {"Intercept"} == {"x0", "x1"}


def test_a_level_in_one_fold_is_pointed_out(table):
    rows = with_columns(table.slice(0, 2_000), g=["lone", *["a", "b"] * 999, "a"])
    fit = pilotglm.fit("size ~ g", family="gaussian", data=rows, cv=5)
    assert "rough-cv" in codes(fit) and fit.cv.deviance > fit.deviance


def test_what_cannot_be_done_is_refused(table):
    with pytest.raises(UsageError, match="--cv cannot go with --sampling none"):
        binomial("y ~ x1", table, cv=5, sampling="none")
    with pytest.raises(DataError, match="Ask for fewer"):
        binomial("y ~ x1", table, cv=10, cluster="group")
    with pytest.raises(UsageError, match="only in --where"):
        binomial("y ~ fold(3)", table)


def test_a_hold_out_split_goes_with_summaries_and_covers_every_row(shards, table):
    parts = [
        binomial("y ~ I(x1 - mean(x1))", shards, where=f"fold(5) {x} 1").rows for x in ("==", ">")
    ]
    assert sum(parts) == len(table) and parts[0] == pytest.approx(len(table) / 5, rel=0.05)
    both = binomial("y ~ x1", shards, where="fold(5) == 1 & x2 > mean(x2)")
    assert both.rows == pytest.approx(parts[0] / 2, rel=0.05)
    assert pilotglm.describe("x1", data=shards, by="fold(5)").groups["1"] == parts[0]
    assert binomial("y ~ x1", shards, where="fold(5) > 1", cv=10).cv.folds == 10
