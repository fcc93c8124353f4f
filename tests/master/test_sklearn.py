"""The estimators for scikit-learn's pipelines."""

import numpy as np
import pytest
from sklearn.linear_model import PoissonRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import parametrize_with_checks

from pilotglm.sklearn import GLMClassifier, GLMRegressor
from tests.data import binomial, simulate

ROWS = simulate(2_000).to_pandas()


@pytest.mark.slow
@parametrize_with_checks(
    [GLMRegressor(), GLMClassifier(), GLMRegressor(family="poisson", penalty=0.01, l1_ratio=0)]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_it_equals_scikit_learns_own():
    given = ROWS[["x1", "x2"]], ROWS["count"], ROWS.exposure
    found, wanted = (
        GLMRegressor(family="poisson").fit(*given),
        PoissonRegressor(alpha=0, tol=1e-10).fit(*given),
    )
    np.testing.assert_allclose(found.coef_, wanted.coef_, rtol=1e-5)


def test_a_formula_in_a_search():
    rows, y = ROWS[["x1", "x2", "group"]], ROWS.y.map({0: "no", 1: "yes"})
    grid = {"formula": ["x2", "ns(x1, 2) + x2 + group"]}
    found = GridSearchCV(GLMClassifier(), grid, cv=[(ROWS.index[::2], ROWS.index[1::2])]).fit(
        rows, y
    )
    wanted = binomial("y ~ ns(x1, 2) + x2 + group", ROWS).predict(ROWS)
    np.testing.assert_allclose(found.predict_proba(rows)[:, 1], wanted)
    assert set(found.predict(rows)) == {"no", "yes"}
