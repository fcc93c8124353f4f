"""Two rounds on factors whose levels differ much, and each lie in one shard."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.special import expit

import pilotglm
from pilotglm_worker.answers import pilot, pilot_reply
from tests.data import binomial, codes, distance, field

ROWS, SHARDS = 600_000, 12


def places(levels):
    rng = np.random.default_rng(levels)
    place = np.sort(rng.integers(levels, size=ROWS))
    x = rng.normal(size=ROWS) + rng.normal(0, 0.7, levels)[place]
    eta, years = 0.6 * x + rng.normal(0, 0.6, levels)[place], rng.uniform(0.2, 1, ROWS)
    rows = pd.DataFrame(
        {
            "place": pd.Categorical.from_codes(place, [f"P{k:04}" for k in range(levels)]),
            "x": x,
            "years": years,
            "won": rng.random(ROWS) < expit(eta / 2),
            "claims": rng.poisson(years * np.exp(eta)),
            "price": rng.gamma(2, np.exp(eta)),
        }
    )
    rows["answer"] = pd.Categorical.from_codes(rows["won"].astype(int), ["no", "yes"])
    return [rows[k * ROWS // SHARDS : (k + 1) * ROWS // SHARDS] for k in range(SHARDS)]


def fits(formula, levels, **options):
    shards = places(levels)
    return [pilotglm.fit(formula, data=shards, max_rounds=most, **options) for most in (2, 25)]


@pytest.mark.slow
@pytest.mark.parametrize("levels", [200, 1_500])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("won ~ x + place", {"family": "binomial"}),
        ("answer ~ 0 + place + x", {"family": "binomial", "link": "probit"}),
        ("claims ~ x + place + offset(log(years))", {"family": "poisson"}),
        ("price ~ x + place", {"family": "gamma", "link": "log", "weights": "years"}),
    ],
)
def test_they_come_near_the_mle(formula, options, levels):
    fit, exact = fits(formula, levels, **options)
    assert (exact.exact, codes(fit)) == (True, [])
    assert fit.pilot_rows < ROWS / 5
    assert distance(fit, exact) < 0.1  # half of what it would warn of


@pytest.mark.sweep
@pytest.mark.parametrize("formula", ["won ~ x + place", "answer ~ x + place"])
def test_a_level_is_not_lost_because_its_few_pilot_rows_agree(monkeypatch, formula):
    monkeypatch.setattr(pilot, "_CELL_BUDGET", (1, 1))  # about 4 rows a cell, so some have none
    fit, exact = fits(formula, 1_500, family="binomial")
    assert fit.pilot_rows < 10 * 1_500
    assert "inexact" in codes(fit)
    assert not {"not-converged", "separation"} & set(codes(fit))
    assert distance(fit, exact) < 3 * fit.mle_distance < 10


@pytest.mark.slow
def test_a_large_shard_sums_all_its_rows_for_so_many_levels(monkeypatch):
    monkeypatch.setattr(pilot_reply, "working_share", lambda *_: 0.05)
    fit, exact = fits("won ~ x + place", 1_800, family="binomial")
    monkeypatch.setattr(pilot_reply, "is_thin", lambda *_: False)
    rough = pilotglm.fit("won ~ x + place", data=places(1_800), family="binomial")
    assert distance(fit, exact) < min(0.02, distance(rough, exact) / 3)


@pytest.mark.slow
def test_errors_clustered_by_the_factor_itself_come_near_too():
    formula, options = "claims ~ x + place + offset(log(years))", {"cluster": "place"}
    fit, exact = fits(formula, 1_500, family="poisson", **options)
    assert fit.std_errors["x"] == pytest.approx(exact.std_errors["x"], rel=0.01)
    # A level whose mean of x is near the first's has next to no error, which is hard to get right.
    found, wanted = (field(each, "std_error") for each in (fit, exact))
    assert found[wanted > 3e-3] == pytest.approx(wanted[wanted > 3e-3], rel=0.02)
    # Those errors are not valid even when exact, so the summary notes them and nothing warns.
    assert fit.to_dict()["fixed_effects"] == ["place"] and codes(fit) == []


def test_a_shard_may_have_one_level_of_each_of_many_factors():
    rng = np.random.default_rng(0)
    mixed = {f"f{j}": rng.choice(["a", "b"], 3000) for j in range(70)}
    shards = [
        pa.table({"y": rng.integers(2, size=3000), **factors})
        for factors in (mixed, dict.fromkeys(mixed, ["a"] * 3000))
    ]
    fit, whole = (binomial("y ~ .", x) for x in (shards, pa.concat_tables(shards)))
    assert fit.coefficients == pytest.approx(whole.coefficients, abs=1e-6)
