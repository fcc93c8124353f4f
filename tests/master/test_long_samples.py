"""Shortcuts that only long samples and batches take leave the fit as it would be without them."""

import numpy as np
import pyarrow as pa
import pytest

import pilotglm
from pilotglm.estimation.starts import second_sample
from pilotglm.inference import tests
from pilotglm_common.kernel import claims
from pilotglm_common.model.families import choose_family
from pilotglm_common.numerics.bordered import Bordered
from pilotglm_common.numerics.linalg import normal_draws
from pilotglm_worker.answers import sums
from tests.data import distance, split

RNG, ROWS = np.random.default_rng(0), 60_000
X, NOISE = RNG.standard_t(5, ROWS), RNG.logistic(size=ROWS)
TABLE = pa.table({"x": X, "y": X + NOISE > 1, "choice": np.digitize(X + NOISE, [-1, 0, 2])})


def test_part_of_the_pilot_foresees_a_second_sample_of_the_same_size(monkeypatch):
    def fit():
        return pilotglm.fit("y ~ x", data=split(TABLE, 3), family="binomial", pilot_size=12_000)

    wanted = fit()
    monkeypatch.setattr(second_sample, "_TO_FORESEE", 1)
    monkeypatch.setattr(second_sample, "_TO_FORESEE_A_SHARD", 700)
    found = fit()
    sizes = [each.to_dict()["accuracy"]["second_sample_rows"] for each in (found, wanted)]
    assert sizes[0] != sizes[1] and sizes[0] == pytest.approx(sizes[1], 0.05)
    assert distance(found, wanted) < 0.01


@pytest.mark.parametrize("far", [1, 1e4])
@pytest.mark.parametrize("family", ["multinomial", "ordinal"])
def test_a_batch_of_several_runs_has_the_sums_of_one(monkeypatch, family, far):
    """The compiled pass leaves far-out rows' neighbours to be summed in steps."""
    x = np.where((np.arange(ROWS) % 1_000 == 0) & (X > 0) & (X + NOISE > 2), far * X, X)
    rows = TABLE.set_column(0, "x", pa.array(x))
    wanted = pilotglm.fit("choice ~ x", data=split(rows, 2), family=family)
    for module in (claims, sums):
        monkeypatch.setattr(module, "STEP_ROWS", 500)
    found = pilotglm.fit("choice ~ x", data=split(rows, 2), family=family)
    assert distance(found, wanted) < 1e-7
    assert found.null_deviance == pytest.approx(wanted.null_deviance, 1e-12)


def test_draws_for_many_coefficients_are_standard_normal_by_row_and_by_column():
    size = 6_000
    unit = Bordered(
        np.arange(1), np.arange(1, size), np.eye(1), np.zeros((size - 1, 1)), np.ones(size - 1)
    )
    draws = normal_draws(unit, 200)
    assert np.abs(draws.std(axis=0) - 1).max() < 0.04
    assert draws.std(axis=1).std() == pytest.approx(1 / np.sqrt(2 * 200), 0.1)
    assert np.abs(np.corrcoef(draws.T) - np.eye(200)).max() < 0.07


@pytest.mark.parametrize("power", [0, 1, 1.5, 2, 3])
def test_a_rate_models_null_deviance_is_exact_in_two_rounds(power):
    rng = np.random.default_rng(1)
    years, w = rng.uniform(0.1, 2, (2, ROWS))
    y = years * np.exp(np.tanh(X)) * rng.gamma(2, size=ROWS)
    rows = pa.table({"x": np.tanh(X), "y": y, "years": years, "w": w})
    options = {
        "family": "tweedie",
        "power": power,
        "link": "log",
        "weights": "w",
        "pilot_size": 600,
    }
    found = pilotglm.fit("y ~ x + offset(log(years))", data=split(rows, 2), **options)
    mu = years * (w @ (y * years ** (1 - power))) / (w @ years ** (2 - power))
    family = choose_family("tweedie", "log", power=power)
    assert found.null_deviance == pytest.approx(w @ family.distribution.deviance(y, mu), 1e-12)


def test_a_null_with_absorbed_effects_is_not_taken_for_one_rate(monkeypatch):
    monkeypatch.setattr(tests, "_at_best_rate", lambda *_: pytest.fail("its sums are estimates"))
    rng = np.random.default_rng(2)
    rows = {"x": np.tanh(X), "firm": np.arange(ROWS) % 10_000, "years": rng.uniform(0.5, 2, ROWS)}
    rows["y"] = rng.poisson(3 * rows["years"] * np.exp(rows["x"]))
    formula, shards = "y ~ x + offset(log(years)) | firm", split(pa.table(rows), 2)
    found = pilotglm.fit(formula, data=shards, family="poisson", max_rounds=25)
    assert found.null_deviance > found.deviance
