import itertools
import re
from pathlib import Path

import mpmath
import numpy as np
import pytest
from mpmath import exp, log, mpf, sqrt

from pilotglm import UsageError
from pilotglm_common.kernel import native
from pilotglm_common.kernel.rows import row_terms
from pilotglm_common.model.families import choose_family

# Each written afresh from the textbook, to be differenced in 400-digit arithmetic.
MEANS = {
    "logit": lambda eta: 1 / (1 + exp(-eta)),
    "probit": mpmath.ncdf,
    "cloglog": lambda eta: 1 - exp(-exp(eta)),
    "log": exp,
    "identity": lambda eta: eta,
    "inverse": lambda eta: 1 / eta,
    "1/mu^2": lambda eta: 1 / sqrt(eta),
    "sqrt": lambda eta: eta**2,
}
LIKELIHOODS = {
    "binomial": lambda y, mu: y * log(mu) + (1 - y) * log(1 - mu),
    "gaussian": lambda y, mu: -((y - mu) ** 2) / 2,
    "poisson": lambda y, mu: y * log(mu) - mu,
    "gamma": lambda y, mu: -y / mu - log(mu),
    "inverse-gaussian": lambda y, mu: -y / (2 * mu**2) + 1 / mu,
    "tweedie": lambda y, mu: -2 * y / sqrt(mu) - 2 * sqrt(mu),
    "negative-binomial": lambda y, mu: y * log(mu) - (y + 2) * log(mu + 2),
}
PARAMETERS = {"tweedie": {"power": 1.5}, "negative-binomial": {"theta": 2.0}}
BINOMIAL_ETAS = {
    "logit": [-300, -30, -0.3, 0, 2, 40, 300],
    "probit": [-30, -8, -0.3, 2, 9, 30],
    "cloglog": [-300, -30, -0.3, 2, 6],
    "log": [-300, -0.3, -1e-9],
    "identity": [1e-9, 0.3, 1 - 1e-9],
}
CASES = [
    *((name, link) for name in ("binomial", "quasibinomial") for link in BINOMIAL_ETAS),
    *(
        (name, link)
        for name in [*list(LIKELIHOODS)[1:], "quasipoisson"]
        for link in ("log", "identity", "inverse", "1/mu^2", "sqrt")
    ),
]


@pytest.fixture(autouse=True, params=["as built", "numpy"])
def kernel(request, monkeypatch):
    if request.param == "numpy":
        monkeypatch.setattr(native.library, "AVAILABLE", False)


@pytest.mark.sweep
@pytest.mark.parametrize(("name", "link"), CASES)
def test_derivatives_match_finite_differences_into_the_tails(name, link):
    family = choose_family(name, link, **PARAMETERS.get(name, {}))
    likelihood = LIKELIHOODS[name.removeprefix("quasi")]
    if family.distribution.is_binomial:
        etas, responses = BINOMIAL_ETAS[link], [0, 0.25, 1]
    else:
        etas = [-150, -40, -3, 0.4, 6, 40, 150] if link == "log" else [1e-5, 0.4, 7, 1e5]
        responses = [*family.distribution.support.edges, 0.7, 12]
    with mpmath.workdps(400):
        for eta, y in ((mpf(eta), mpf(y)) for eta in etas for y in responses):
            step, mu, tiny = mpf(10) ** -40, MEANS[link](eta), mpf(10) ** -390

            def differences(y, eta=eta, step=step):
                low, mid, high = (likelihood(y, MEANS[link](eta + k * step)) for k in (-1, 0, 1))
                return mid, (high - low) / (2 * step), -(high - 2 * mid + low) / step**2

            value, score, observed = differences(y)
            expected = differences(mu)[2]  # the curvature is linear in y
            saturated = likelihood(y, y + tiny if y < 1 else y - tiny)
            terms = row_terms(family, np.array([float(eta)]), np.array([float(y)]), np.array([3.0]))
            assert terms.deviance / 6 == pytest.approx(
                float(saturated - value), rel=1e-9, abs=1e-150
            )
            assert terms.score[0] / 3 == pytest.approx(float(score), rel=1e-9, abs=1e-200)
            assert terms.expected[0] / 3 == pytest.approx(float(expected), rel=1e-9, abs=0)
            # A difference of terms the size of the expected information and the score's slope.
            rounding = 1e-12 * float(abs(expected) + abs(score) * (1 + abs(1 / (eta or 1))))
            assert terms.observed[0] / 3 == pytest.approx(float(observed), rel=1e-8, abs=rounding)


@pytest.mark.parametrize("name", list(LIKELIHOODS)[1:])
def test_under_the_log_link_a_term_overflows_only_where_its_true_value_does(name):
    family = choose_family(name, "log", **PARAMETERS.get(name, {}))
    for eta, y in itertools.product(
        [-3_000, -800, 800, 3_000], [*family.distribution.support.edges, 2]
    ):
        with mpmath.workdps(50):
            saturated = LIKELIHOODS[name](mpf(y), y + mpf(10) ** -999)
            deviance = float(2 * (saturated - LIKELIHOODS[name](mpf(y), exp(eta))))
        terms = row_terms(family, np.array([eta, 0.0]), np.array([y, 1.0]), None)
        assert terms.deviance == pytest.approx(deviance, rel=1e-9, abs=1e-12)
        assert np.isfinite(terms.residual)


@pytest.mark.parametrize("link", ["probit", "cloglog"])
@pytest.mark.parametrize("eta", [-250, -5_000])
def test_a_contrary_row_goes_on_costing_however_far_out_it_is(link, eta):
    def likelihood(eta):
        return log(mpmath.ncdf(eta) if link == "probit" else -mpmath.expm1(-exp(eta)))

    terms = row_terms(choose_family("binomial", link), np.array([1.0 * eta]), np.ones(1), None)
    with mpmath.workdps(60):
        value, score, bend = map(float, mpmath.diffs(likelihood, eta, 2))
    assert (terms.deviance, terms.score[0]) == pytest.approx((-2 * value, score), rel=1e-12)
    assert terms.observed[0] == pytest.approx(-bend, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "link"), [c for c in CASES if c[1] in ("logit", "probit", "cloglog")]
)
def test_nothing_overflows_at_extreme_linear_predictors(name, link):
    family = choose_family(name, link, **PARAMETERS.get(name, {}))
    eta = np.array([-1e12, -800, 800, 1e12] * 2)
    terms = row_terms(family, eta, np.repeat([1e-3, 1.0], 4), None)
    assert all(np.isfinite(each).all() for each in terms)
    assert np.isfinite(terms.score**2).all()


def test_rows_outside_the_links_domain_are_counted_and_add_nothing():
    family = choose_family("gamma", "inverse")
    terms = row_terms(family, np.array([0.5, -0.5, 0.0]), np.full(3, 2.0), None)
    assert (terms.outside, terms.deviance) == (2, 0)
    assert terms.expected.tolist() == [4, 0, 0]


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        (["poison"], "Did you mean 'poisson'"),
        (["poisson", "logit"], "no link 'logit'"),
        (["tweedie"], "needs --power"),
        (["tweedie", None, 0.5], "--power must be"),
        (["negative-binomial", None, None, -1], "--theta must be"),
        (["poisson", None, None, 2], "--theta belongs to"),
    ],
)
def test_a_bad_choice_says_what_is_wrong(arguments, text):
    with pytest.raises(UsageError, match=text):
        choose_family(*arguments)


def test_only_the_kernel_looks_inside_a_family():
    root = Path(__file__).parents[2]
    sources = (path for x in ("common", "worker", "master") for path in (root / x).rglob("*.py"))
    asking = {x.parent.name for x in sources if re.search(r"\.distribution\b(?!\()", x.read_text())}
    assert asking == {"model", "kernel", "native"}
