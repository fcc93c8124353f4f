"""Single precision in round 2 is asked for only where it changes nothing that is reported."""

import numpy as np
import pyarrow as pa
import pytest

import pilotglm
from pilotglm.estimation.samples import precision
from pilotglm.fitting import plain_rounds
from pilotglm_common.kernel.sums import Wanted
from tests.data import distance, split

X = np.random.default_rng(0).standard_normal((16, 60_000))
Y = np.random.default_rng(1).logistic(size=60_000) < X[:4].sum(axis=0) / 2


def fit(last, monkeypatch, is_allowed=True, **options):
    """Also returns whether the fit was rough."""
    said, expand = [], plain_rounds.expand
    rows = pa.table({"y": Y, **{f"x{j}": x for j, x in enumerate([*X[:-1], last])}})
    with monkeypatch.context() as patched:
        patched.setattr(precision, "LEAST_DENSE", 16 if is_allowed else 1_000)
        patched.setattr(plain_rounds, "expand", lambda *x: said.extend(x[2].points) or expand(*x))
        options |= {"family": "binomial", "pilot_size": 3_000}
        return pilotglm.fit("y ~ .", data=split(rows, 2), **options), Wanted.ROUGH in said[0].wanted


@pytest.mark.parametrize("last", [X[-1], X[0] + X[-1] / 8, 1e5 * X[-1] + 1e9])
def test_a_rough_fit_has_the_same_figures(monkeypatch, last):
    (found, is_rough), (wanted, _) = fit(last, monkeypatch), fit(last, monkeypatch, False)
    assert is_rough and distance(found, wanted) < 1e-4
    assert found.std_errors == pytest.approx(wanted.std_errors, 1e-5)


@pytest.mark.parametrize(
    ("last", "options"),
    [
        (X[0] + X[-1] / 20, {}),
        (X[0] + X[1], {}),
        (1e25 * X[-1], {}),
        (1e-25 * X[-1], {}),
        (X[-1], {"max_rounds": 3}),
        (X[-1], {"cov": "robust"}),
    ],
)
def test_other_fits_keep_full_precision(monkeypatch, last, options):
    assert not fit(last, monkeypatch, **options)[1]
