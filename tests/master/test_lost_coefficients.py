"""What else a fit can still say, where some coefficients are separated or aliased."""

import numpy as np
import pandas as pd
import pytest

import pilotglm
from tests.data import codes, message


def groups(rows, levels=5):
    rng = np.random.default_rng(rows)
    x, g = rng.normal(size=rows), np.arange(rows) % levels
    return pd.DataFrame({"x": x, "g": g, "y": rng.gamma(2, np.exp(0.3 * x))}), rng


@pytest.mark.parametrize("rows", [200, 200_000])
@pytest.mark.parametrize("noise", [0, 1])
def test_a_gaussian_mean_that_the_log_link_cannot_reach_is_separated(rows, noise):
    data, rng = groups(rows)
    data["y"] = np.where(data.g == 3, noise * rng.normal(-0.7, 1, rows), data.y)
    options = {"family": "gaussian", "link": "log", "max_rounds": 25}
    fit = pilotglm.fit("y ~ x + C(g)", data=data, **options)
    assert "exists for C(g)[T.3]: the best mean" in message(fit, "separation")
    assert np.isnan(fit.std_errors["C(g)[T.3]"])
    rest = pilotglm.fit("y ~ x + C(g)", data=data[data.g != 3], **options)
    assert fit.coefficients["x"] == pytest.approx(rest.coefficients["x"], rel=1e-4)


def test_a_small_gaussian_mean_is_not():
    data, _ = groups(200)
    data["y"] *= np.where(data.g == 3, 1e-4, 1)
    fit = pilotglm.fit("y ~ x + C(g)", data=data, family="gaussian", link="log")
    assert "separation" not in codes(fit)


@pytest.mark.parametrize("level", [0, 3])
def test_a_separated_reference_is_called_that(level):
    data, _ = groups(200)
    data["y"] = np.rint(data.y) * (data.g != level)
    fit = pilotglm.fit("y ~ x + C(g)", data=data, family="poisson")
    assert ("is the reference of C(g)" in message(fit, "separation")) == (level == 0)


@pytest.mark.parametrize("levels", [6, 300])
def test_a_wald_test_does_not_depend_on_which_twin_is_aliased(levels):
    data, rng = groups(6_000, levels)
    data["size"] = rng.normal(size=levels)[data.g]
    found = [
        pilotglm.fit(formula, data=data, family="gaussian", cov="robust", tests="C(g)").wald_tests[
            1
        ]
        for formula in ("y ~ x + size + C(g)", "y ~ x + C(g) + size")
    ]
    assert [each.df for each in found] == [levels - 2] * 2
    assert found[1].statistic == pytest.approx(found[0].statistic, rel=1e-7)
