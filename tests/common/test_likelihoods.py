"""Likelihoods of several predictors against finite differences, and against dense algebra."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from pilotglm_common.kernel import loops, native, portable
from pilotglm_common.kernel.stacked import layout_of, matrix_of
from pilotglm_common.model.design import Design, Part, Term
from pilotglm_common.model.factors import Coded
from pilotglm_common.model.families import choose_family
from pilotglm_common.model.frame import Frame
from pilotglm_common.model.likelihoods import LIKELIHOODS
from pilotglm_common.model.likelihoods.counts import count_terms
from pilotglm_common.model.likelihoods.intervals import between
from pilotglm_common.numerics.by_row import RowMatrices, applied

ROWS = 300
FAMILIES = [
    replace(choose_family(name, link), censoring=censoring)
    for name in LIKELIHOODS
    for is_timed in [choose_family(name).response_kind == "times"]
    for link in ([None] if is_timed else choose_family(name).links)
    for censoring in (("right", "left", "interval") if is_timed else ("",))
]


def drawn(family, rng):
    """Linear predictors, of which a parameter's is constant, and a response."""
    predictors = family.predictors(list("abcde"), [(frozenset(), frozenset("x"))])
    eta = rng.normal(size=(len(predictors), ROWS))
    for k, each in enumerate(predictors):
        eta[k] = eta[k] if each.terms[1:] else 0.4 * k
    y = rng.integers({"right": 2, "left": 2, "interval": 4}.get(family.censoring, 5), size=ROWS)
    if family.response_kind == "counts":
        y[:2] = 4_000, 4_200  # on each side of the tallied counts
    starts = rng.uniform(0.2, 3, ROWS)
    times = [starts, starts + (y == 3)][: 1 + (family.censoring == "interval")]
    return eta, family.prepared(1.0 * y, times)


@pytest.mark.parametrize("family", FAMILIES, ids=lambda x: f"{x.name} {x.link_name} {x.censoring}")
@np.errstate(all="ignore")
def test_scores_and_informations_are_the_derivatives(family):
    eta, y = drawn(family, np.random.default_rng(0))
    _, score, information = family.rows(eta, y)
    for k, axis in enumerate(np.eye(len(eta))[:, :, None] * np.ones(ROWS)):
        above, below = (family.rows(eta + step * axis, y) for step in (1e-5, -1e-5))
        slope = (above.log_likelihood - below.log_likelihood) / 2e-5
        np.testing.assert_allclose(score[k], slope, rtol=1e-6, atol=1e-7)
        bend = (below.score - above.score) / 2e-5
        np.testing.assert_allclose(applied(information, axis), bend, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("theta", [0.01, 2.5, 1e4, math.inf])
def test_counts_have_their_probabilities(theta):
    y, mu = np.array([0, 1, 7, 4_096, 4_097, 1e6]), np.array([0.1, 2, 5, 4e3, 5e3, 9e5])
    law = stats.poisson(mu) if theta == math.inf else stats.nbinom(theta, theta / (theta + mu))
    assert count_terms(np.log(mu), theta, y).log_chance == pytest.approx(law.logpmf(y), rel=1e-8)


def test_a_vast_theta_keeps_the_sign_of_its_score():
    """It tends to (y - (y - mu)^2) / (2 theta), which tells whether there is overdispersion."""
    found = count_terms(np.log([2.0, 2.0]), 1e9, np.array([2.0, 9.0])).slopes[1]
    assert found * 2e9 == pytest.approx([2, -40], rel=1e-5)


@pytest.mark.parametrize("link, law", [("logit", stats.logistic), ("probit", stats.norm)])
def test_an_interval_far_in_either_tail_keeps_its_digits(link, law):
    found = between(link, np.array([30.0, -31.0]), np.array([31.0, -30.0])).log_chance
    assert found == pytest.approx(2 * [math.log(law.sf(30) - law.sf(31))], rel=1e-12)


@pytest.mark.parametrize(
    "kernel", [portable, *[native] * native.AVAILABLE], ids=lambda x: x.__name__
)
def test_the_stacked_matrix_is_dense_algebra(kernel, monkeypatch):
    monkeypatch.setattr(loops, "Matrix", kernel.Matrix)
    rng, g, x, z = np.random.default_rng(1), Part("g", contrast=True), Part("x", 0.5), Part("z")
    terms = (Term(), Term((x,)), Term((g,)), Term((z,)), Term((x, g)))
    parts = [tuple(terms[t].variables for t in each) for each in ((0, 1, 2, 4), (0, 3, 2))]
    design = choose_family("hurdle-negative-binomial").completed(
        Design(terms, {"g": (1, 2, 3)}), parts
    )
    codes, (xs, zs) = rng.integers(3, size=ROWS), rng.normal(size=(2, ROWS))
    frame = Frame(ROWS, {"x": xs, "z": zs, "g": Coded(codes.astype(np.int32), (1, 2, 3))})
    values = {"x": xs - 0.5, "z": zs, "g[T.2]": codes == 1, "g[T.3]": codes == 2}
    dense = np.zeros((3, ROWS, design.size))
    for j, name in enumerate(design.names):
        part, _, own = name.partition("_")
        factors = [values.get(each, np.ones(ROWS)) for each in own.split(":")]
        dense[{"count": 0, "zero": 1}.get(part, 2), :, j] = np.prod(factors, axis=0)

    layout, beta, (u, r) = (
        layout_of(design),
        rng.normal(size=design.size),
        rng.normal(size=(2, 3, ROWS)),
    )
    matrix, groups = matrix_of(layout, frame), rng.integers(4, size=ROWS)
    weights = RowMatrices(3, {(1, 0): xs, (2, 2): zs}, ((xs * zs, u),))
    full = np.array([[weights.entry(max(j, k), min(j, k)) for k in range(3)] for j in range(3)])
    by_row = np.einsum("jia,jki,kib->iab", dense, full, dense)
    np.testing.assert_allclose(matrix.times(layout.to_slots(beta)), dense @ beta)
    score, packed = np.zeros(layout.slots), np.zeros(layout.packed_size)
    matrix.add_together(r, score, weights, packed, None)
    np.testing.assert_allclose(score[layout.slot_of], np.einsum("ki,kia->a", r, dense))
    np.testing.assert_allclose(layout.unpack(packed), by_row.sum(axis=0), atol=1e-10)

    sums = np.zeros((4, layout.slots + 1, layout.slots))
    matrix.add_by_group(r, groups, sums.reshape(4, -1))
    matrix.add_squares_by_group(weights, groups, sums.reshape(4, -1))
    own, lower = groups == 2, sums[2, 1:]
    np.testing.assert_allclose(sums[2, 0, layout.slot_of], np.einsum("ki,kia->a", r * own, dense))
    square = (lower + np.tril(lower, -1).T)[np.ix_(layout.slot_of, layout.slot_of)]
    np.testing.assert_allclose(square, by_row[own].sum(axis=0), atol=1e-10)
