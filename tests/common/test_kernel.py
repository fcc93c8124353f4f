import itertools
import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.sparse import csr_array
from scipy.special import expit, xlogy
from scipy.stats import kstest

from pilotglm.formula.parsed import SplineSpec
from pilotglm.formula.splines import spline_of
from pilotglm_common.kernel import native, portable
from pilotglm_common.kernel.cluster_sums import ClusterSums, Grouping
from pilotglm_common.kernel.columns import encode
from pilotglm_common.kernel.draws import Draws
from pilotglm_common.kernel.layout import Layout
from pilotglm_common.kernel.probes import Claiming, Probes
from pilotglm_common.kernel.sums import Block, Packing, Wanted
from pilotglm_common.model import summaries
from pilotglm_common.model.centring import Centring, centred
from pilotglm_common.model.design import Design, Part, Term
from pilotglm_common.model.factors import Coded
from pilotglm_common.model.families import Family
from pilotglm_common.model.frame import OFFSET, RESPONSE, WEIGHTS, Frame
from pilotglm_common.numerics.arrays import STORED_TYPES

ROWS = 2_777  # no multiple of any tile


def example(numerics):
    rng = np.random.default_rng(numerics)
    series = {f"x{j}": rng.normal(3, 2, ROWS) for j in range(numerics)}
    # The rows' own dictionaries are in another order than the design's, with an unused entry.
    series["f"] = Coded(rng.integers(4, size=ROWS, dtype=np.int32), ("c", "a", "d", "b", "unused"))
    series["g"] = Coded(rng.integers(3, size=ROWS, dtype=np.int32), (3, 1, 2))
    f, g, x0, x1 = Part("f", contrast=True), Part("g", contrast=True), Part("x0"), Part("x1")
    parts = [
        (),
        (f,),
        *((Part(f"x{j}"),) for j in range(numerics)),
        (g,),
        (x0, x1),
        (f, g),
        (x0, f),
        (Part("g"), x1),
        (x0, x1, f),
    ]
    design = Design(tuple(map(Term, parts)), {"f": tuple("abcd"), "g": (1, 2, 3)})
    means = {f"x{j}": 3.0 + j for j in range(numerics)}
    return centred(design, means, dict.fromkeys(means, 2.0)), Frame(ROWS, series), rng


def dense(design, frame, centre=True):
    def column(part, cell):
        values = frame.series[part.label]
        if part.label in cell:
            return np.array(values.levels, object)[values.codes] == cell[part.label]
        return values - centre * part.centre

    return np.column_stack(
        [
            np.prod([np.ones(ROWS), *(column(part, cell) for part in term.parts)], axis=0)
            for term in design.terms
            for cell in design.cells(term)
        ]
    )


@pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
def test_the_kernel_is_compiled_where_there_is_a_compiler(monkeypatch):
    monkeypatch.delenv("PILOTGLM_KERNEL", raising=False)
    assert native.library.load() is not None


def assert_products_equal_dense_algebra(loops, numerics, lowest_weight):
    design, frame, rng = example(numerics)
    layout, x = Layout(design), dense(design, frame)
    matrix = loops.Matrix(encode(layout, frame))
    beta, weights = rng.standard_normal(design.size), rng.uniform(lowest_weight, 2, ROWS)
    np.testing.assert_allclose(matrix.times(layout.to_slots(beta)), x @ beta, atol=1e-11)
    matrix.add_projection(weights, slots := np.zeros(layout.slots))
    np.testing.assert_allclose(slots[layout.slot_of], x.T @ weights, atol=1e-9)
    matrix.add_gram(weights, packed := np.zeros(layout.packed_size))
    np.testing.assert_allclose(layout.unpack(packed), x.T * weights @ x, atol=1e-8)


@pytest.mark.parametrize("numerics", [2, 70])
@pytest.mark.parametrize("lowest_weight", [0, -1])
def test_numpys_three_products_equal_dense_algebra(numerics, lowest_weight):
    assert_products_equal_dense_algebra(portable, numerics, lowest_weight)


@pytest.mark.parametrize("numerics", [2, 5, 9, 70, 170])
@pytest.mark.parametrize("lowest_weight", [0, -1])
def test_the_compiled_products_equal_dense_algebra(compiled, numerics, lowest_weight):
    assert_products_equal_dense_algebra(native, numerics, lowest_weight)


@pytest.mark.parametrize(
    "terms", [[0], [1], [2], [0, 1], [0, 2, 3, 4, 5, 6], range(15), range(1, 15)], ids=str
)
@pytest.mark.parametrize("extras", [(), (WEIGHTS,), (WEIGHTS, OFFSET)], ids=len)
def test_the_logistic_round_in_one_pass_equals_dense_algebra(compiled, terms, extras):
    whole, frame, rng = example(7)
    design, y = whole.subset(tuple(terms)), rng.choice([0, 0.25, 1], ROWS)
    given = {name: rng.uniform(0.5, 2, ROWS) for name in extras}
    frame = Frame(ROWS, {**frame.series, **given, RESPONSE: y})
    x, beta, w = dense(design, frame), rng.normal(0, 0.2, design.size), given.get(WEIGHTS, 1)
    eta = x @ beta + given.get(OFFSET, 0)
    mu, rest = expit(eta), expit(-eta)
    packing = Packing(Layout(design), Wanted.OBSERVED)
    block = Block(Family("binomial", "logit"), packing.layout, frame)
    block.add_sums(beta, packing, packed := np.zeros(packing.size))
    sums = packing.unpack(packed)
    deviance = 2 * np.sum(w * (xlogy(y, y / mu) + xlogy(1 - y, (1 - y) / rest)))
    assert (sums.deviance, sums.residual) == pytest.approx((deviance, np.sum(w * (y - mu))), 1e-12)
    np.testing.assert_allclose(sums.score, x.T @ (w * (y - mu)), atol=1e-9)
    np.testing.assert_allclose(sums.observed, x.T * (w * mu * rest) @ x, atol=1e-9)


def test_centring_changes_the_columns_but_not_the_model():
    design, frame, rng = example(3)
    assert design.terms[-2].parts[1].centre == 4  # g:x1, whose reference level needs the margin
    theta = rng.standard_normal(design.size)
    beta = Centring.of(design).coefficients(theta)
    np.testing.assert_allclose(dense(design, frame, False) @ beta, dense(design, frame) @ theta)


def test_compiled_round_one_loops_equal_numpys(compiled):
    rng = np.random.default_rng(1)
    columns = [rng.normal(1e9, 1, ROWS), rng.integers(2, size=ROWS) * 1.0, np.full(ROWS, 0.1)]
    columns += [rng.normal(0, 1.5, ROWS).astype(kind) for kind in sorted(STORED_TYPES, key=str)]
    for rows in (np.array([5, 0, ROWS - 1]), np.zeros(0, np.int64)):
        for some in (columns, []):
            np.testing.assert_array_equal(*(x.gather(some, rows) for x in (native, portable)))
    picks = np.flatnonzero(rng.random(ROWS) < 0.3)
    for ours, theirs in zip(*(x.moments(columns, picks) for x in (native, portable)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)
    assert native.sum_of_hashes(columns) == portable.sum_of_hashes(columns)
    for shape in ((700, 3), (2,), (7, 5, 3)):
        kinds = (np.int16, np.int32, np.int8)
        codes = [rng.integers(n, size=ROWS, dtype=x) for n, x in zip(shape, kinds, strict=False)]
        np.testing.assert_array_equal(*(x.count_cells(codes, shape) for x in (native, portable)))
    tables = [
        (codes[0], rng.random((7, 3)) * [0.05, 0.1, 0.3]),
        (None, np.full((1, 3), 0.04)),
        (codes[1], np.outer([0, 0, 0.01, 0.02, 0.6], [1, 0.5, 1])),  # looked up for every row
    ]
    centres = np.array([1e9, 0.5, 0, 0, 1, 2, 0, 0])
    leverage = portable.Leverage(0.01, columns, centres, np.full(8, 0.01))
    for draws in (rng.random(ROWS), Draws(ROWS, 5, 7)):
        arguments = draws, leverage, portable.Floors(codes[2], tables)
        ours, theirs = (each.passing(*arguments) for each in (native, portable))
        assert ROWS / 6 < len(ours[0]) < ROWS / 2
        np.testing.assert_allclose(ours, theirs, rtol=1e-14)


@pytest.mark.parametrize("kind", [np.int8, np.int16, np.int32, np.float32, bool])
def test_narrow_columns_give_the_sums_of_their_doubles(kind):
    design, frame, rng = example(3)
    stored = {
        label: replace(x, stored=x.codes.astype(np.int8))
        if isinstance(x, Coded)
        else (40 * x).clip(-100, 120).astype(kind)  # whose products overflow a byte
        for label, x in frame.series.items()
    }
    narrow = Frame(ROWS, {**stored, RESPONSE: rng.poisson(2, ROWS).astype(kind)})
    wide = {k: Coded(x.codes, x.levels) if k in "fg" else x for k, x in narrow.series.items()}
    assert wide["x0"].dtype == np.float64 and wide["f"].stored.dtype == np.int32
    point, layout = rng.normal(0, 1e-5, design.size), Layout(design)
    for wanted in (Wanted.OBSERVED | Wanted.MEAT, Wanted.NONE, Wanted.GRAM):
        packing = Packing(layout, wanted)
        found = np.zeros((2, packing.size))
        for each, out in zip((narrow, Frame(ROWS, wide)), found, strict=True):
            Block(Family("poisson", "log"), layout, each).add_sums(point, packing, out)
        np.testing.assert_array_equal(*found)


def test_a_sparse_gram_is_the_dense_one(compiled):
    table = np.random.default_rng(3).standard_normal((200, 30)) * (
        np.arange(6000) % 7 == 0
    ).reshape(200, 30)
    for each in (native, portable):
        each.add_sparse_gram(csr_array(table), -0.5, out := np.ones((30, 30)))
        np.testing.assert_allclose(np.tril(out), np.tril(1 - table.T @ table / 2), atol=1e-12)


def test_compiled_columns_equal_numpys(compiled):
    x = np.concatenate([np.geomspace(5e-324, 1e289, ROWS), 1 + np.linspace(-0.3, 0.5, ROWS), [1]])
    np.testing.assert_allclose(native.logarithms(x), np.log(x), rtol=5e-16)
    for odd in (0, -1, np.inf, np.nan, 1e308):
        np.testing.assert_equal(*(k.logarithms(np.append(x, odd)) for k in (native, portable)))
    for long, short in itertools.product((np.int64, np.int32), (np.int16, np.int8)):
        low, high = np.iinfo(short).min, np.iinfo(short).max
        for last in (high, low, high + 1, low - 1, np.iinfo(long).min):
            for each in (native, portable):
                values = np.append(np.arange(ROWS) % 100, last).astype(long)
                fits = each.narrow(values, out := np.empty(ROWS + 1, short))
                assert fits == (low <= last <= high) == np.array_equal(out, values)


def test_replicas_hash_alike_whichever_kernel_they_have(compiled):
    values = np.append(np.random.default_rng(2).standard_normal(ROWS), [0.0, -0.0])
    hashes = np.zeros((2, len(values)), np.uint64)
    for each, own in zip((native, portable), hashes, strict=True):
        each.mix(values, own)
        each.mix(np.ones(len(values)), own)
    np.testing.assert_array_equal(*hashes)
    assert hashes[0, -1] == hashes[0, -2] and len(set(hashes[0])) == ROWS + 1


@pytest.mark.parametrize("terms", [[0, 1, 9], [0, 1, 2, 9, 11, 12], range(15)], ids=str)
def test_narrow_factors_summed_by_their_joint_cell_equal_dense_algebra(compiled, terms):
    whole, frame, rng = example(7)
    design, (weights, residual) = whole.subset(tuple(terms)), rng.standard_normal((2, ROWS))
    layout, x = Layout(design), dense(design, frame)
    score, packed = np.zeros(layout.slots), np.zeros(layout.packed_size)
    native.Matrix(encode(layout, frame)).add_together(residual, score, weights, packed, None)
    np.testing.assert_allclose(score[layout.slot_of], x.T @ residual, atol=1e-9)
    np.testing.assert_allclose(layout.unpack(packed), x.T * weights @ x, atol=1e-8)


@pytest.mark.parametrize("count", range(2, 8))
def test_the_crossings_of_any_number_of_factors_equal_dense_algebra(compiled, count):
    rng, levels = np.random.default_rng(count), {f"f{j}": (*range(14 + j),) for j in range(count)}
    series = {
        k: Coded(rng.integers(len(x), size=ROWS, dtype=np.int32), x) for k, x in levels.items()
    }
    design = Design((Term(), *(Term((Part(k, contrast=True),)) for k in levels)), levels)
    frame, layout, weights = Frame(ROWS, series), Layout(design), rng.random(ROWS)
    native.Matrix(encode(layout, frame)).add_gram(weights, packed := np.zeros(layout.packed_size))
    x = dense(design, frame)
    np.testing.assert_allclose(layout.unpack(packed), x.T * weights @ x, atol=1e-9)


def assert_claims_equal_dense_algebra(loops, numerics, units):
    design, frame, rng = example(numerics)
    if units != 1:  # far beyond single precision's range
        design = Design(
            tuple(Term(tuple(replace(p, centre=0) for p in t.parts)) for t in design.terms),
            design.levels,
        )
        frame = Frame(ROWS, {**frame.series, "x0": frame.series["x0"] * units})
    layout, x = Layout(design), dense(design, frame)
    directions = rng.standard_normal((design.size, 16)) / np.abs(x).max(axis=0)[:, None]
    (score, observed), (expected, weights) = rng.normal(size=(2, ROWS)), rng.random((2, ROWS))
    probes, found = Probes.of(layout, directions, [2, 3, 5, 7, 11]), np.ones(ROWS)
    claiming = Claiming(probes, score, observed, expected, weights, found)
    loops.Matrix(encode(layout, frame)).add_claims(claiming)
    v, plain = (np.square(x @ each).sum(axis=1) for each in np.hsplit(directions, 2))
    influence = np.abs(observed) + expected + score**2 * (7 + 11 / expected)
    claims = 1 + influence * v * (2 + 3 * v) + 5 * weights * plain
    np.testing.assert_allclose(found, claims, rtol=1e-5)


@pytest.mark.parametrize("units", [1, 1e-90, 1e90])
def test_numpys_claims_equal_dense_algebra(units):
    assert_claims_equal_dense_algebra(portable, 5, units)


@pytest.mark.parametrize(("numerics", "units"), [(2, 1), (170, 1), (9, 1e-90), (9, 1e90)])
def test_compiled_claims_equal_dense_algebra(compiled, numerics, units):
    assert_claims_equal_dense_algebra(native, numerics, units)


@pytest.mark.parametrize("terms", [(0, 2, 3), (0, 1, 2, 3, 4), (1, 2, 4), None])
@pytest.mark.parametrize("rate", [1e-7, 1e-5, 1e-3])
def test_a_claim_is_left_out_only_where_its_row_would_not_be_drawn(compiled, terms, rate):
    design, frame, rng = example(2)
    layout = Layout(design.subset(terms) if terms else design)
    directions = rng.normal(size=(layout.design.size, 16)) * rng.lognormal(
        size=(layout.design.size, 1)
    )
    probes, by_row = (
        Probes.of(layout, directions, [rate, rate / 500, rate, 1, 1]),
        rng.random((4, ROWS)),
    )
    draws, (every, some) = Draws(ROWS, 5, 100, np.arange(ROWS) * 3), np.zeros((2, ROWS))
    for own, out in ((probes, every), (probes._replace(draws=draws), some)):
        native.Matrix(encode(layout, frame)).add_claims(Claiming(own, *by_row, out))
    np.testing.assert_array_equal(some[some > 0], every[some > 0])
    np.testing.assert_array_equal(native.below(draws, some), portable.below(draws, every))
    assert rate > 1e-7 or np.count_nonzero(some) < ROWS / 2


def test_both_kernels_draw_the_same_uniform_numbers_by_position(compiled):
    key, places = 2**64 - 5, np.arange(0, 3 * ROWS, 3)
    draws = native.uniforms(Draws(100_000, key, 2**40))
    np.testing.assert_array_equal(draws, portable.uniforms(Draws(100_000, key, 2**40)))
    assert kstest(draws, "uniform").pvalue > 0.01
    assert abs(np.corrcoef(draws[1:], draws[:-1])[0, 1]) < 0.01
    claims = np.linspace(0, 1.2, ROWS)
    for loops in (native, portable):
        for own, every in ((None, draws[7 : 7 + ROWS]), (places, draws[7 + places])):
            some = Draws(ROWS, key, 2**40 + 7, own)
            for chances in (claims, 0.3, 0.0, 1.0):
                rows = loops.below(some, chances)
                np.testing.assert_array_equal(rows, np.flatnonzero(every < chances))
                np.testing.assert_array_equal(rows, loops.below(every, chances))
                np.testing.assert_array_equal(loops.uniforms(some.take(rows)), every[rows])


@pytest.mark.parametrize("loops", [portable, native], ids=lambda each: each.__name__[-6:])
def test_sums_by_cluster_equal_dense_algebra(compiled, loops):
    design, frame, rng = example(3)
    layout, x = Layout(design), dense(design, frame)
    scores, observed, keys = rng.standard_normal(ROWS), rng.random(ROWS), rng.choice([5.0, 2], ROWS)
    matrix, step = loops.Matrix(encode(layout, frame)), rng.standard_normal(design.size)
    found = ClusterSums.of(matrix, scores, keys, Grouping(2, False, True), observed)
    wanted = [x.T @ ((scores - observed * (x @ step)) * (keys == key)) for key in found.keys]
    moved = found.moved(layout.to_slots(step)).sums[:, layout.slot_of]
    np.testing.assert_allclose(moved, wanted, atol=1e-7)


@pytest.mark.parametrize(("degree", "knots"), [(3, 0), (3, 4), (1, 9), (5, 70)])
def test_the_compiled_spline_equals_numpys_and_scipys(compiled, degree, knots):
    rng = np.random.default_rng(knots)
    ends = np.sort([-2.0, *rng.uniform(-2, 2, knots), 2])
    basis = spline_of("x", SplineSpec(False, degree, True, (), 0, ()), ends, 0.0)
    x = np.append(rng.uniform(-2.1, 2.1, ROWS), ends)
    wanted = BSpline.design_matrix(x, np.pad(ends, degree, "edge"), degree, extrapolate=True)
    for found in (basis.at(x), native.spline(basis, x)):
        np.testing.assert_allclose(found.T, wanted.toarray(), atol=1e-9, rtol=1e-9)


@pytest.mark.parametrize("least", [0, 47])
def test_the_compiled_histogram_equals_numpys(compiled, least):
    x = np.random.default_rng(0).standard_normal(70_000)
    for values in (x, np.round(x, 2), x[:1], 1e9 + x, np.sort(x)[: summaries.MOST_BINS + 1]):
        bins = summaries.histogram(values, least)
        np.testing.assert_equal(native.histogram(values, least), bins)
        for count in range(6):
            terms = [np.cos(values + k) for k in range(count)]
            found, wanted = (x.sums_by_bin(values, least, terms) for x in (native, summaries))
            np.testing.assert_equal(found[0], bins)
            np.testing.assert_allclose(found[1], wanted[1], atol=1e-9)


@pytest.mark.parametrize("kind", [np.int8, np.uint16, np.float32, np.float64])
def test_rows_are_dealt_to_their_folds_in_order(compiled, kind):
    rng = np.random.default_rng(0)
    folds, values = rng.integers(1, 101, ROWS, np.int8), rng.integers(0, 100, ROWS).astype(kind)
    for loops in (native, portable):
        places, ends = loops.places_by_fold(folds)
        assert (loops.deal(values, places) == values[np.argsort(folds, kind="stable")]).all()
        assert ends[7] == (folds <= 7).sum()


@pytest.mark.parametrize("count", [1, 2, 7, 64])
def test_values_are_placed_at_edges_or_between_them(compiled, count):
    x = np.random.default_rng(0).integers(-3, 2 * count + 2, ROWS) / 2
    for loops in (native, portable):
        assert (
            loops.places_among(x, np.arange(float(count))) == (2 * x + 1).clip(0, 2 * count)
        ).all()
