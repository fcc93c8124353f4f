"""Each family's compiled loop against NumPy, by row and in the one pass of a round."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

from pilotglm_common.kernel import loops, native, portable
from pilotglm_common.kernel.claims import Assessor, Claims
from pilotglm_common.kernel.layout import Layout
from pilotglm_common.kernel.probes import Assessing, Influence
from pilotglm_common.kernel.rows import is_compiled, row_terms
from pilotglm_common.kernel.stacked import layout_of
from pilotglm_common.kernel.sums import Block, Packing, Wanted
from pilotglm_common.model.distributions import DISTRIBUTIONS
from pilotglm_common.model.factors import Coded
from pilotglm_common.model.families import choose_family
from pilotglm_common.model.frame import OFFSET, RESPONSE, TIMES, WEIGHTS, Frame
from pilotglm_common.model.links import LINKS
from tests.common.test_kernel import ROWS, example

PARAMETERS = {
    "tweedie": [{"power": x} for x in (0, 1.001, 1.5, 2, 2.7, 5)],
    "negative-binomial": [{"theta": x} for x in (1e-3, 2, 1e30)],
}
FAMILIES = [
    choose_family(name, link.name, **given)
    for name in DISTRIBUTIONS
    for given in PARAMETERS.get(name, [{}])
    for link in LINKS.values()
    if (link.tails if name in ("binomial", "quasibinomial") else link.slopes)
]


def named(family):
    return f"{family.name}-{family.link_name}-{family.power or family.theta}"


def in_numpy(function, *arguments):
    with (
        mock.patch.object(native.library, "AVAILABLE", False),
        mock.patch.object(loops, "Matrix", portable.Matrix),
    ):
        return function(*arguments)


def responses(family, rng, count):
    edges = family.distribution.support.edges
    y = rng.random(count) if 1 in edges else np.exp(rng.normal(0, 3, count))
    return np.where(rng.random(count) < 0.5, rng.choice(edges, count), y) if edges else y


def far_into_the_tails(family):
    sizes = np.geomspace(1e-12, 1, 500)
    if family.link_name in ("logit", "probit", "cloglog"):
        return np.append(np.linspace(-36, 36, 2_001), [-690 * sizes, 690 * sizes, 1e5 * sizes])
    if family.link_name == "log":
        above = 0 if family.distribution.is_binomial else 99
        return np.concatenate([-99 * sizes, above * sizes][: 1 + bool(above)])
    if family.distribution.is_binomial:
        return np.append(sizes / 2, 1 - sizes / 2)
    return np.append(sizes, 1 / sizes)


@pytest.mark.parametrize("family", FAMILIES, ids=named)
def test_rows_equal_numpys_far_into_the_tails(compiled, family):
    assert is_compiled(family)
    rng, eta = np.random.default_rng(0), far_into_the_tails(family)
    y, w = responses(family, rng, len(eta)), rng.uniform(0.5, 2, len(eta))
    ours, theirs = row_terms(family, eta, y, w), in_numpy(row_terms, family, eta, y, w)
    assert ours[:3] == pytest.approx(theirs[:3], rel=1e-11)
    np.testing.assert_allclose(ours.expected, theirs.expected, rtol=1e-11, atol=1e-270)
    np.testing.assert_allclose(ours.score, theirs.score, rtol=1e-11, atol=1e-270)
    # The curvature is a difference of larger terms.
    terms = theirs.expected + np.abs(theirs.score) * (1 + np.abs(eta) + 1 / (np.abs(eta) + 1e-13))
    assert (np.abs(ours.observed - theirs.observed) <= 1e-11 * terms + 1e-270).all()
    for i in range(0, len(eta), 37):  # or the largest rows would hide the others' deviances
        row = family, eta[i : i + 1], y[i : i + 1], None
        assert row_terms(*row).deviance == pytest.approx(
            in_numpy(row_terms, *row).deviance, rel=1e-9, abs=1e-270
        )


@pytest.mark.parametrize("spread", [1e-7, 0.2, 3, 60])
@pytest.mark.parametrize("link", ["log", "inverse", "identity"])
def test_the_gammas_unweighted_deviance_keeps_its_digits(compiled, link, spread):
    family, rng = choose_family("gamma", link), np.random.default_rng(0)
    mu = rng.uniform(0.5, 2, 1_000)
    rows = family, family.link.eta(mu), mu * np.exp(rng.normal(-spread, spread, len(mu))), None
    close = 1e-8 if spread < 1e-3 else 1e-13
    assert row_terms(*rows).deviance == pytest.approx(in_numpy(row_terms, *rows).deviance, close, 0)


@pytest.mark.parametrize("size", [0.01, 1, 40, 600])
@pytest.mark.parametrize("is_separated", [False, True])
def test_the_logits_unweighted_deviance_keeps_its_digits(compiled, size, is_separated):
    rng = np.random.default_rng(0)
    eta = size * rng.uniform(0.9, 1, 1_000) * rng.choice([-1, 1], 1_000)
    y = 1.0 * (eta > 0) if is_separated else rng.choice([0, 0.25, 1], len(eta))
    rows = choose_family("binomial"), eta, y, None
    assert row_terms(*rows).deviance == pytest.approx(in_numpy(row_terms, *rows).deviance, 1e-13, 0)


@pytest.mark.parametrize(
    "family", [x for x in FAMILIES if x.edges == (0,) and x.is_log_linear], ids=named
)
def test_rows_that_are_mostly_zero_equal_numpys(compiled, family):
    rng = np.random.default_rng(0)
    rows = (
        family,
        rng.normal(0, 3, 1_000),
        1.0 * rng.poisson(0.1, 1_000),
        rng.uniform(0.5, 2, 1_000),
    )
    ours, theirs = row_terms(*rows), in_numpy(row_terms, *rows)
    assert ours[:3] == pytest.approx(theirs[:3], rel=1e-11)
    np.testing.assert_allclose([ours.score, ours.expected], [theirs.score, theirs.expected], 1e-11)
    terms = theirs.expected + np.abs(theirs.score)  # of which the curvature is a difference
    assert (np.abs(ours.observed - theirs.observed) <= 1e-11 * terms).all()


@pytest.mark.parametrize("sizes", [(1, 1), (1e-160, 1e200), (1e200, 1e-160)])
def test_the_gammas_constant_is_right_for_responses_of_any_size(sizes):
    y = np.random.default_rng(0).uniform(1, 2, 80) * np.repeat([sizes[0], sizes[1], 1, 1], 20)
    assert choose_family("gamma").constant(y, None) == pytest.approx(np.log(y).sum(), 1e-13)


def test_exp_and_log_are_accurate_to_a_few_ulps(compiled):
    eta = np.linspace(-690, 690, 100_001)
    terms = row_terms(choose_family("binomial"), eta, np.ones(len(eta)), None)
    np.testing.assert_allclose(terms.score, 1 / (1 + np.exp(eta)), rtol=2e-15)
    np.testing.assert_allclose(terms.observed, 1 / (2 + 2 * np.cosh(eta)), rtol=2e-15)
    family = choose_family("binomial", "identity")
    for mu in np.geomspace(5e-324, 0.999, 2_000):
        found = row_terms(family, np.array([mu]), np.ones(1), None).deviance
        assert found == pytest.approx(-2 * np.log(mu), rel=1e-15, abs=0)


def round_at(family, terms, extras, odd_rows, zeros=0):
    """The packed sums, the claims and the rows set apart; and the rows that one pass left."""
    whole, frame, rng = example(7)
    design = whole.subset(tuple(terms))
    given = {OFFSET: rng.uniform(0, 0.1, ROWS), WEIGHTS: rng.uniform(0.5, 2, ROWS)}
    given[OFFSET][[5, 1_000][:odd_rows]] = -150
    given[WEIGHTS][[ROWS - 1][:odd_rows]] = 1e14
    series = {**frame.series, **{x: given[x] for x in extras}}
    y = responses(family, rng, ROWS)
    y[300:] *= np.random.default_rng(1).random(ROWS - 300) >= zeros
    frame = Frame(ROWS, {**series, RESPONSE: y})
    packing = Packing(Layout(design), Wanted.information(family) | Wanted.MEAT)
    beta = rng.normal(0, 0.001, design.size)
    beta[0] = family.link.eta(np.array([0.4]))[0]
    rates = np.array([1, 2, 3, 4.0 * family.is_bounded])
    claims = Claims(rng.standard_normal((design.size, 16)), rates)
    influence = Influence(2.0, 0.1 * family.distribution.estimates_dispersion, 1e22)
    block, found = Block(family, packing.layout, frame, np.full(ROWS, 3.0)), np.zeros(ROWS)
    apart = Assessor.at(beta, packing, influence, claims).add(
        block, packed := np.zeros(packing.size), found
    )
    left = block.add_in_one_pass(beta, packing, np.zeros(packing.size), Assessing(influence))
    return packed, found, apart, left


@pytest.mark.sweep
@pytest.mark.parametrize("family", FAMILIES, ids=named)
@pytest.mark.parametrize(
    ("terms", "extras", "odd_rows"),
    [
        ([0], (), 0),
        ([0, 2, 3], (WEIGHTS,), 0),
        ([0, 1, 2, 9, 11, 12], (), 0),
        (range(15), (WEIGHTS, OFFSET), 2),
    ],
    ids=["a constant", "numbers", "joint cells", "everything"],
)
def test_a_round_in_one_pass_equals_numpys(compiled, family, terms, extras, odd_rows):
    *ours, left = round_at(family, terms, extras, odd_rows)
    *theirs, _ = in_numpy(round_at, family, terms, extras, odd_rows)
    assert 0 < len(left) < 400 if odd_rows else not len(left)
    np.testing.assert_array_equal(ours[2], theirs[2])
    np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-4)
    np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-8, atol=1e-13 * np.abs(theirs[0]).max())


@pytest.mark.parametrize("power", [0, 1.2, 1.5])
@pytest.mark.parametrize(
    ("terms", "odd_rows"),
    [([0, 2, 3], 0), ([0, 1, 2, 9], 2), ([0, 1, 2, 9, 11, 12], 0), (range(15), 0)],
)
def test_both_informations_of_mostly_zeros_equal_numpys(compiled, power, terms, odd_rows):
    case = choose_family("tweedie", "log", power=power), terms, (WEIGHTS, OFFSET), odd_rows, 0.9
    ours, theirs = round_at(*case), in_numpy(round_at, *case)
    np.testing.assert_array_equal(ours[2], theirs[2])
    np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-8, atol=1e-13 * np.abs(theirs[0]).max())


@pytest.mark.sweep
@pytest.mark.parametrize("family", FAMILIES, ids=named)
@pytest.mark.parametrize("extras", [(), (WEIGHTS,), (WEIGHTS, OFFSET)], ids=len)
def test_the_intercept_alone_equals_numpys(compiled, family, extras):
    whole, _, rng = example(7)
    y = responses(family, rng, ROWS)
    y[:700] = rng.choice([*family.distribution.support.edges, 1], 700)  # tiles that are merged
    y[128:256] = 1
    given = {OFFSET: rng.uniform(0, 0.1, ROWS), WEIGHTS: rng.uniform(0.5, 2, ROWS)}
    given[WEIGHTS][5] = 1e14
    frame = Frame(ROWS, {RESPONSE: y, **{x: given[x] for x in extras}})
    packing = Packing(Layout(whole.subset((0,))), Wanted.information(family))
    assessor = Assessor.at(family.link.eta(np.array([0.4])), packing, Influence(2, 0, 1e12), None)

    def summed():
        block, packed = Block(family, packing.layout, frame), np.zeros(packing.size)
        return packed, assessor.add(block, packed, np.zeros(0)).tolist()

    (ours, apart), (theirs, wanted) = summed(), in_numpy(summed)
    assert apart == wanted and (5 in apart) == bool(extras)
    np.testing.assert_allclose(ours, theirs, rtol=1e-10)


def test_whole_columns_equal_numpys(compiled):
    x = np.linspace(-800, 800, 1_001)
    for power in (-1, 0, 0.5):
        found, wanted = (each.exponentials(x, power) for each in (native, portable))
        np.testing.assert_allclose(found, wanted, rtol=1e-15)


@pytest.mark.parametrize("outcomes", [2, 4, 9, 10])
@pytest.mark.parametrize("terms", [[0, 2, 3], [0, 1, 2, 9], range(15)])
@pytest.mark.parametrize("extras", [(), (WEIGHTS, OFFSET)])
def test_the_multinomials_pass_equals_numpys(compiled, outcomes, terms, extras):
    """Some rows have extreme odds, and one a vast weight."""
    whole, frame, rng = example(7)
    family, design = choose_family("multinomial"), whole.subset(tuple(terms))
    parts = [tuple(each.variables for each in design.terms)]
    design = family.completed(replace(design, outcomes=tuple(range(outcomes))), parts)
    given = {OFFSET: rng.uniform(0, 0.1, ROWS), WEIGHTS: rng.uniform(0.5, 2, ROWS)}
    given[OFFSET][[5, 1_000]], given[WEIGHTS][-1] = (-900, 900), 1e14
    y = Coded(rng.integers(outcomes, size=ROWS, dtype=np.int32), design.outcomes)
    frame = Frame(ROWS, {**frame.series, **{x: given[x] for x in extras}, RESPONSE: y})
    packing, beta = Packing(layout_of(design), Wanted.OBSERVED), rng.normal(0, 0.1, design.size)
    rates = np.resize([1.0, 2, 3, 0, 1, 2, 0, 0], 4 * (outcomes - 1))
    claims = Claims(rng.standard_normal((design.size, 16)), rates)
    first, last = (design.of_predictor(k)[1] for k in (0, outcomes - 2))
    claims.directions[last] = claims.directions[first]  # so their leverages are found once

    def summed():
        packed, found = np.zeros(packing.size), np.zeros(ROWS)
        assessor = Assessor.at(beta, packing, Influence(1.0, 0.0, 1e22), claims)
        apart = assessor.add(Block(family, packing.layout, frame), packed, found)
        return packed, found, apart

    (packed, found, apart), wanted = summed(), in_numpy(summed)
    np.testing.assert_allclose(packed, wanted[0], rtol=1e-10, atol=1e-8)
    np.testing.assert_allclose(found, wanted[1], rtol=1e-3)
    assert apart.tolist() == wanted[2].tolist() == [ROWS - 1] * bool(extras)


@pytest.mark.parametrize("terms", [[0], [0, 2, 3], range(15)])
@pytest.mark.parametrize("extras", [(), (WEIGHTS, OFFSET)])
@pytest.mark.parametrize("name", ["exponential", "multinomial"])
def test_a_pass_of_its_own_equals_numpys_from_a_constant_up(compiled, name, terms, extras):
    whole, frame, rng = example(7)
    family, design = choose_family(name), whole.subset(tuple(terms))
    family = replace(family, censoring="right") if name == "exponential" else family
    outcomes, parts = (0, 1, 2)[: 2 + (name == "multinomial")], [x.variables for x in design.terms]
    design = family.completed(replace(design, outcomes=outcomes), [tuple(parts)])
    given = {OFFSET: rng.uniform(0, 0.1, ROWS), WEIGHTS: rng.uniform(0.5, 2, ROWS)}
    given[OFFSET][[5, 1_000]] = -150, 350
    series = {**frame.series, **{x: given[x] for x in extras}}
    series[RESPONSE] = Coded(rng.integers(len(outcomes), size=ROWS, dtype=np.int32), outcomes)
    frame = Frame(ROWS, series | ({TIMES[0]: rng.gamma(2, size=ROWS)} if family.censoring else {}))
    packing, beta = Packing(layout_of(design), Wanted.OBSERVED), rng.normal(0, 0.01, design.size)
    rates = np.resize([1.0, 2, 3, 0], 4 * len(design.predictors))
    claims = Claims(rng.standard_normal((design.size, 16)), rates)
    assert Block(family, packing.layout, frame).needs_no_steps(packing)

    def summed():
        packed, found = np.zeros(packing.size), np.zeros(ROWS)
        assessor = Assessor.at(beta, packing, Influence(1.0, 0.0, 1e22), claims)
        return packed, found, assessor.add(Block(family, packing.layout, frame), packed, found)

    (packed, found, apart), wanted = summed(), in_numpy(summed)
    np.testing.assert_allclose(packed, wanted[0], rtol=1e-10, atol=1e-8)
    np.testing.assert_allclose(found, wanted[1], rtol=1e-3)
    assert apart.tolist() == wanted[2].tolist() == [5] * bool(extras and family.censoring)


@pytest.mark.parametrize("numerics", [2, 7, 14])
def test_a_rough_information_has_single_precision_and_the_score_is_untouched(compiled, numerics):
    design, frame, rng = example(numerics)
    frame = Frame(ROWS, {**frame.series, RESPONSE: 1.0 * (rng.random(ROWS) < 0.3)})
    block = Block(choose_family("binomial"), Layout(design), frame.take(np.arange(9_001) % ROWS))
    beta, found = rng.normal(0, 0.01, design.size), []
    for wanted in (Wanted.OBSERVED, Wanted.OBSERVED | Wanted.ROUGH):
        packing = Packing(block.layout, wanted)
        block.add_sums(beta, packing, packed := np.zeros(packing.size))
        found.append(packing.unpack(packed))
    full, rough = found
    sizes = np.sqrt(full.observed.diagonal())
    assert 0 < np.abs((rough.observed - full.observed) / np.outer(sizes, sizes)).max() < 1e-7
    np.testing.assert_allclose(rough.score, full.score, rtol=1e-12, atol=1e-10)
    assert rough.deviance == full.deviance
