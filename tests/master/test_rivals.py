"""Each rival estimator against its definition, worked out with statsmodels and dense algebra."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit

from pilotglm import DataError
from tests.data import binomial, codes, field, message, simulate, split, with_columns

FORMULA = "y ~ x1 + x2"


def arrays(table):
    return np.column_stack([np.ones(len(table)), table["x1"], table["x2"]]), np.array(table["y"])


def mle(table):
    x, y = arrays(table)
    return sm.GLM(y, x, sm.families.Binomial()).fit(tol=1e-13)


@pytest.fixture(scope="module")
def shuffled(table):
    return table.take(np.random.default_rng(0).permutation(len(table)))


def test_global_is_the_mle_by_several_newton_rounds(table):
    fit = binomial(FORMULA, split(table, 3), method="global")
    np.testing.assert_allclose(field(fit, "estimate"), mle(table).params, rtol=1e-7)
    assert 4 <= fit.rounds <= 8 and fit.warnings == ()
    assert "not-converged" in codes(binomial(FORMULA, table, method="global", max_rounds=2))


@pytest.mark.slow
@pytest.mark.parametrize("rows", [9_000, 420_000])  # shards of one batch, and of several
def test_one_shot_averages_the_shards_and_adds_their_tests(rows):
    table = simulate(rows)
    shards = split(table, 3)
    fit = binomial(FORMULA, [*shards, table.slice(0, 0)], method="one-shot")
    own = [mle(shard) for shard in shards]
    np.testing.assert_allclose(
        field(fit, "estimate"), np.mean([e.params for e in own], axis=0), rtol=1e-5
    )
    np.testing.assert_allclose(fit.covariance(), sum(e.cov_params() for e in own) / 9, rtol=1e-4)
    assert fit.tests[0][1:3] == (pytest.approx(sum(e.null_deviance - e.deviance for e in own)), 6)
    assert fit.log_likelihood == pytest.approx(mle(table).model.loglike(field(fit, "estimate")))
    assert [each["call"] for each in fit.to_dict()["communication"]] == [
        "SamplePilot",
        "FitShard",
        "ComputeDerivatives",
    ]


def test_csl_maximises_the_first_shards_tilted_likelihood(shuffled):
    shards = split(shuffled, 6)
    fit, start = binomial(FORMULA, shards, method="csl"), mle(shards[0]).params

    def mean_score(table, beta):
        x, y = arrays(table)
        return x.T @ (y - expit(x @ beta)) / len(y)

    tilt = mean_score(shuffled, start) - mean_score(shards[0], start)
    assert np.abs(tilt).max() > 1e-3
    np.testing.assert_allclose(mean_score(shards[0], field(fit, "estimate")), -tilt, atol=1e-8)
    assert fit.rounds == 5


def test_the_pilot_test_uses_the_pilot_rows_alone(table):
    """Here the weighted pilot's deviance is exactly 20 times its own."""
    fit = binomial(FORMULA, split(table, 3), method="pilot", sampling="simple", pilot_fraction=0.05)
    assert fit.tests[0].statistic == pytest.approx((fit.null_deviance - fit.deviance) / 20)
    np.testing.assert_allclose(field(fit, "std_error"), mle(table).bse * 20**0.5, rtol=0.08)


@pytest.mark.parametrize("method", ["one-shot", "csl"])
def test_a_shard_that_cannot_identify_the_model_is_named(table, method):
    with pytest.raises(DataError, match=r"table 1 cannot identify.*group\[T.late\]"):
        binomial("y ~ x1 + group", split(table, 3), method=method)


def test_a_separated_shard_is_named(table):
    data = with_columns(table, y=np.where(np.arange(len(table)) < 20_000, 0, table["y"]))
    fit = binomial(FORMULA, split(data, 3), method="one-shot")
    assert "on table 1 alone" in message(fit, "shard-not-converged")
    with pytest.raises(DataError, match="table 1 has no maximum"):
        binomial(FORMULA, split(data, 3), method="csl")


def test_a_column_aliased_everywhere_is_no_shards_fault(shuffled):
    fit = binomial("y ~ x1 + I(2 * x1)", split(shuffled, 2), method="one-shot")
    assert codes(fit) == ["aliased"]


def test_csl_leaves_out_an_aliased_column(table):
    shuffled = table.take(np.random.default_rng(0).permutation(len(table)))
    data = split(with_columns(shuffled, twice=2 * shuffled["x1"].to_numpy()), 3)
    fit, plain = (binomial(x, data, method="csl") for x in ("y ~ x1 + twice + x2", "y ~ x1 + x2"))
    assert np.isnan(fit.coefficients["twice"]) and "aliased" in codes(fit)
    assert fit.coefficients["x2"] == pytest.approx(plain.coefficients["x2"], abs=1e-4)
