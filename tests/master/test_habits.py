"""What people type out of habit either works, or gets advice that fits."""

import numpy as np
import pandas as pd
import pytest

import pilotglm
from pilotglm import DataError, UsageError
from tests.data import binomial, codes
from tests.meanings import GROUP, Y, fit

ROWS = pd.DataFrame(
    {
        "y": Y,
        "x": np.arange(40.0) % 7,
        "g": pd.Categorical(GROUP),
        "t": pd.date_range("2022-06-01", periods=40, tz="Asia/Tokyo"),
        "m": pd.period_range("2022-01", periods=5, freq="M").repeat(8),
    }
)


def test_proportions_with_no_trials_are_pointed_out():
    rows = ROWS.assign(p=GROUP / 4, n=4)
    assert codes(binomial("p ~ x", rows)) == ["no-trials"]
    assert codes(binomial("p ~ x", rows, weights="n")) == []
    assert codes(pilotglm.fit("p ~ x", family="quasibinomial", data=rows)) == []


def test_normal_is_gaussian():
    assert pilotglm.fit("y ~ x", family="Normal", data=ROWS).family == "gaussian"


def test_predict_takes_rows():
    model = fit("y ~ x + g + m + I(t > '2022-06-04')", ROWS)
    expected, records = model.predict(ROWS), ROWS.to_dict("records")
    for one in (records[5], ROWS.iloc[5], [records[5]], records[5] | {"x": np.array(5.0)}):
        assert model.predict(one) == pytest.approx(expected[5:6])
    for many in (records, (row for _, row in ROWS.iterrows())):
        np.testing.assert_allclose(model.predict(many), expected)
    assert model.predict_intervals(records[5]).shape == (1, 3)
    assert model.predict(records[5] | {"x": [5, 5]}) == pytest.approx(expected[[5, 5]])
    gaps = [records[0] | {"x": pd.NA}, records[0] | {"t": pd.NaT}, {"x": 1}, records[0]]
    assert np.isnan(model.predict(gaps)).tolist() == [True, True, True, False]


@pytest.mark.parametrize("weights", [ROWS["x"], np.ones(40), [1] * 40])
def test_weights_as_values_are_told_to_be_a_column(weights):
    with pytest.raises(UsageError, match=r"name of a column.*assign"):
        fit("y ~ x", ROWS, weights=weights)


@pytest.mark.parametrize("term", ["(1 | g)", "(x | g)", "(1 + x || g)", "(0 + x | g/m)"])
def test_random_effects_are_named(term):
    with pytest.raises(UsageError, match=r"random effects.*C\(g\)"):
        fit(f"y ~ x + {term}", ROWS)


def test_a_responses_coding_gets_its_own_advice():
    for values, text in (
        (1 + GROUP % 2, r"I\(r == 2\)"),
        (GROUP % 2 * 2 - 1, r"I\(r == 1\)"),
        (GROUP, "successes, failures"),
    ):
        with pytest.raises(DataError, match=text):
            binomial("r ~ x", ROWS.assign(r=values))
    with pytest.raises(DataError, match=r"in 40 rows.*successes, failures"):
        binomial("r ~ x", [ROWS.assign(r=1 + GROUP % 2), ROWS.assign(r=GROUP)])
