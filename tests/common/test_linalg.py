import numpy as np

from pilotglm_common.numerics.dependence import dependence
from pilotglm_common.numerics.linalg import cholesky


def test_the_later_of_dependent_columns_is_named_in_any_units():
    x = np.random.default_rng(0).standard_normal((600, 250))
    x[:, 3], x[:, 120] = 0, x[:, 5] - 2 * x[:, 110]
    x[:, 249] = x[:, :200].sum(axis=1)
    x *= np.logspace(-6, 6, 250)
    columns, vectors, _ = dependence(x.T @ x)
    assert columns.tolist() == [3, 120, 249]
    assert np.abs(x @ vectors / np.logspace(-6, 6, 250)[columns]).max() < 1e-9


def test_a_cubic_in_calendar_years_is_not_mistaken_for_aliasing():
    year = np.arange(1987.0, 2009)
    x = np.column_stack([year**0, *(year**k - np.mean(year**k) for k in (1, 2, 3))])
    assert not dependence(x.T @ x).columns.size


def test_an_indefinite_matrix_has_no_factor():
    assert cholesky(np.array([[1.0, 2], [2, 1]])) is None
