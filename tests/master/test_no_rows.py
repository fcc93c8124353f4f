"""`--sampling none`: the same answers from sums alone."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.special import expit

import pilotglm
from benchmarks.honesty.tables import hard_problem
from benchmarks.honesty.trials import on_all_rows, trial
from pilotglm import UsageError
from tests import r_analyses, r_cases
from tests.data import codes, distance, field, message, simulate, split, with_columns, write

NONE = {"sampling": "none", "max_rounds": 25}


def fits(formula, data, rounds=25, **options):
    """With no rows, and with all of them."""
    own = pilotglm.fit(formula, data=data, sampling="none", max_rounds=rounds, **options)
    return own, pilotglm.fit(formula, data=data, pilot_fraction=1, max_rounds=25, **options)


def assert_same(fit, exact):
    assert fit.exact and codes(fit) == codes(exact) and fit.pilot_rows == 0
    assert distance(fit, exact) < 1e-3
    np.testing.assert_allclose(field(fit, "std_error"), field(exact, "std_error"), rtol=1e-4)
    assert [x.df for x in fit.tests] == [x.df for x in exact.tests]
    statistics = [each.statistic for each in exact.tests]
    assert [each.statistic for each in fit.tests] == pytest.approx(statistics, rel=1e-5, abs=2e-3)


@pytest.mark.sweep
@pytest.mark.parametrize("case", r_cases.CASES)
def test_every_family_equals_r(case):
    r_cases.assert_equals_r(case, False, data=split(r_cases.rows(), 3), **NONE)


@pytest.mark.sweep
@pytest.mark.parametrize("case", r_analyses.CASES)
def test_analysts_formulas_equal_r_or_are_refused_by_name(case, tmp_path):
    formula, options = case["formula"], {"data": split(r_analyses.rows(), 3), **NONE}
    splines = len(re.findall(r"\b[nb]s\(", formula))
    by_data = re.search(r"df ?=|(cut|bs)\(\w+, \d", formula) or splines > formula.count("Boundary")
    if re.search(
        r"(mean|median|quantile|min|range)\(|^scale|\(scale", f"{formula} {case['options']}"
    ):
        with pytest.raises(UsageError, match=r"--sampling none\. .* Write it as a number"):
            r_analyses.assert_equals_r(case, tmp_path, False, **options)
    elif by_data:
        with pytest.raises(
            UsageError, match=r"cannot go with .*--sampling none\. .* Give .* as in"
        ):
            r_analyses.assert_equals_r(case, tmp_path, False, **options)
    else:
        r_analyses.assert_equals_r(case, tmp_path, False, **options)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x1 + x2 + group", {"family": "binomial", "anova": True}),
        ("y ~ poly(x1, 2) + x2", {"family": "binomial", "link": "probit", "cov": "robust"}),
        ("count ~ x1 + group + offset(log(exposure))", {"family": "poisson", "tests": "x1 = 0.4"}),
        ("count ~ x1 + x2 + offset(log(exposure))", {"family": "tweedie", "power": 1.3}),
        ("size ~ x1 * group + x1:x2", {"family": "gaussian", "weights": "exposure"}),
    ],
)
def test_two_rounds_come_near_on_unlike_shards(table, formula, options):
    fit, exact = fits(formula, split(table, 4), 2, **options)
    assert (fit.rounds, codes(fit)) == (2, codes(exact))
    assert [each["call"] for each in fit.to_dict()["communication"]] == [
        "SamplePilot",
        "ComputeDerivatives",
    ]
    assert distance(fit, exact) < 0.01
    assert fit.null_deviance == pytest.approx(exact.null_deviance, rel=1e-6)
    assert "with no rows" in fit.summary()


@pytest.mark.sweep
@pytest.mark.parametrize(
    "trouble", ["heavy-tailed columns", "one odd shard", "rare cells", "steep"]
)
@pytest.mark.parametrize("model", ["logit", "poisson", "gamma", "tweedie"])
def test_a_hard_table_is_right_or_warned(trouble, model):
    problem = hard_problem(trouble, model, seed=11, count=30_000)
    truth = on_all_rows(problem)
    for rounds in (2, 3):
        assert not trial(problem, truth, 0.05, sampling="none", max_rounds=rounds).silent_misses


def test_a_warning_says_what_one_more_round_mends():
    problem = hard_problem("one odd shard", "logit", count=30_000)
    fit = pilotglm.fit(problem.formula, data=problem.shards, sampling="none", **problem.options)
    assert "allow another round, with --max-rounds 3" in message(fit, "inexact")


@pytest.mark.sweep
@pytest.mark.parametrize("response", ["y", "answer"])
@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_a_site_may_be_separated_tiny_or_empty(response, link):
    table = simulate(6_000)
    table = with_columns(table, answer=np.where(table["y"].to_numpy(), "yes", "no"))
    events, others = (table[:200].filter(table[:200]["y"].to_numpy() == y) for y in (1, 0))
    sites = [events, others, table[200:202], table[:0], table[202:]]
    formula = f"{response} ~ x1 + x2 + group + offset(log(exposure))"
    assert_same(*fits(formula, sites, family="binomial", link=link, anova=True))
    fit, exact = fits(formula, sites, 2, family="binomial", link=link)
    assert distance(fit, exact) < 0.05


@pytest.mark.sweep
@pytest.mark.parametrize("level", ["a", "c"])
@pytest.mark.parametrize(("response", "family"), [("y", "binomial"), ("count", "poisson")])
def test_a_level_that_is_separated_everywhere_leaves_the_rest_right(table, level, response, family):
    zeroed = table[response].to_numpy() * (table["group"].to_numpy() != level)
    data = split(with_columns(table, **{response: zeroed}), 3)
    formula = f"{response} ~ x1 + x2 + group"
    assert_same(*fits(formula, data, family=family, anova=True))
    fit, exact = fits(formula, data, 2, family=family)
    assert distance(fit, exact) < 0.05 and codes(fit) == ["separation"]


def test_separation_by_a_number_is_in_doubt_and_then_found(table):
    x = np.where(np.arange(len(table)) % 500, 0, np.abs(table["x2"].to_numpy()) + 0.5)
    data = split(with_columns(table, z=x, y=np.where(x > 0, 1, table["y"].to_numpy())), 3)
    assert "inexact" in codes(fits("y ~ x1 + z", data, 2, family="binomial")[0])
    fit, exact = fits("y ~ x1 + z", data, family="binomial")
    assert_same(fit, exact)
    assert "exists for z:" in message(fit, "separation")


@pytest.mark.parametrize("formula", ["y ~ x1", "y ~ x1 + x2 + group"])
def test_complete_separation_is_found(formula):
    table = simulate(3_000)
    data = split(with_columns(table, y=1 * (table["x1"].to_numpy() > 0.1)), 3)
    fit, _ = fits(formula, data, family="binomial")
    assert fit.exact and "x1" in message(fit, "separation")


def test_a_maximum_on_the_bound_is_called_that_and_predicts_valid_means(table):
    fit, exact = fits("count ~ x1 + x2", split(table, 3), 8, family="poisson", link="identity")
    assert "boundary" in codes(exact) and {"boundary", "inexact"} <= set(codes(fit))
    assert fit.deviance >= exact.deviance and (fit.predict(table) > 0).all()


def test_columns_are_aliased_by_all_rows_and_not_by_one_sites(table):
    site = np.arange(len(table)) * 3 // len(table)
    data = split(with_columns(table, site=site, twice=2 * site + 1.0), 3)
    fit, exact = fits("y ~ x1 + C(site) + twice + I(x1 + 1)", data, family="binomial", anova=True)
    assert_same(fit, exact)
    assert "twice, I(x1 + 1)" in message(fit, "aliased")


def test_folders_names_and_other_spellings_of_a_column_are_matched(table, tmp_path):
    rows = table.select(["y", "x1", "x2"])
    for k, part in enumerate(split(rows, 6)):
        names = ["y", "x1", "X2" if k > 2 else "x2"]
        write(
            part.rename_columns(names), tmp_path / f"s{k // 3}" / f"year={2000 + k}" / "a.parquet"
        )
    for formula in ("y ~ .", "y ~ x1 * year", "y ~ x1 + poly(year, 2)"):
        fit, exact = fits(formula, [tmp_path / "s0", tmp_path / "s1"], 2, family="binomial")
        assert distance(fit, exact) < 0.01


@pytest.mark.sweep
@pytest.mark.parametrize(
    "options", [{}, {"cov": "robust"}, {"cluster": "firm"}, {"cluster": "year"}]
)
def test_a_large_factor_stays_compact(options):
    rng, rows, firms = np.random.default_rng(0), 60_000, 600
    firm, x = np.sort(rng.integers(firms, size=rows)), rng.normal(size=rows)
    y = (rng.random(rows) < expit(x / 2 + rng.normal(0, 0.4, firms)[firm])) & (firm != 7)
    data = pd.DataFrame({"y": y, "x": x, "firm": firm, "year": rng.integers(60, size=rows)})
    data = split(pa.Table.from_pandas(data), 3)
    fit, exact = fits("y ~ x + C(firm)", data, family="binomial", **options)
    assert fit.exact and distance(fit, exact) < 0.01
    assert fit.std_errors["x"] == pytest.approx(exact.std_errors["x"], rel=1e-4)
    assert fit.to_dict()["communication"][1]["bytes_received"] < (
        600_000 if "year" not in options.values() else 2e6
    )


def test_counts_with_no_overdispersion_give_the_poisson_fit(table):
    data = split(with_columns(table, count=np.minimum(table["count"].to_numpy(), 2)), 3)
    fit, exact = fits("count ~ x1 + x2", data, family="negative-binomial")
    assert_same(fit, exact)
    assert fit.family == "poisson"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "one-shot"}, "--method one-shot cannot go with --sampling none"),
        ({"pilot_size": 100}, "--pilot-size cannot go with --sampling none"),
    ],
)
def test_what_needs_a_pilot_is_refused(table, options, words):
    with pytest.raises(UsageError, match=words):
        pilotglm.fit("y ~ x1", family="binomial", data=table, sampling="none", **options)
