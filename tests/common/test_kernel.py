import shutil

import numpy as np
import pytest

from pilotglm_common.centring import Centring, centred
from pilotglm_common.design import Design, Part, Term
from pilotglm_common.factors import Coded
from pilotglm_common.frame import Frame
from pilotglm_common.kernel import native, portable
from pilotglm_common.kernel.columns import encode
from pilotglm_common.kernel.layout import Layout

ROWS = 2_777  # no multiple of any tile
needs_native = pytest.mark.skipif(not native.AVAILABLE, reason="the kernel was not compiled")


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
    assert native._load() is not None


@pytest.mark.parametrize("loops", [portable, pytest.param(native, marks=needs_native)])
@pytest.mark.parametrize("numerics", [2, 9, 70])
@pytest.mark.parametrize("lowest_weight", [0, -1])
def test_the_three_products_equal_dense_algebra(loops, numerics, lowest_weight):
    design, frame, rng = example(numerics)
    layout, x = Layout(design), dense(design, frame)
    matrix = loops.Matrix(encode(layout, frame))
    beta, weights = rng.standard_normal(design.size), rng.uniform(lowest_weight, 2, ROWS)
    np.testing.assert_allclose(matrix.times(layout.to_slots(beta)), x @ beta, atol=1e-11)
    matrix.add_projection(weights, slots := np.zeros(layout.slots))
    np.testing.assert_allclose(slots[layout.slot_of], x.T @ weights, atol=1e-9)
    matrix.add_gram(weights, packed := np.zeros(layout.packed_size))
    np.testing.assert_allclose(layout.unpack(packed), x.T * weights @ x, atol=1e-8)


def test_centring_changes_the_columns_but_not_the_model():
    design, frame, rng = example(3)
    assert design.terms[-2].parts[1].centre == 4  # g:x1, whose reference level needs the margin
    theta = rng.standard_normal(design.size)
    beta = Centring.of(design).coefficients(theta)
    np.testing.assert_allclose(dense(design, frame, False) @ beta, dense(design, frame) @ theta)


@needs_native
def test_compiled_round_one_loops_equal_numpys():
    rng = np.random.default_rng(1)
    columns = [rng.normal(1e9, 1, ROWS), rng.integers(2, size=ROWS) * 1.0, np.full(ROWS, 0.1)]
    np.testing.assert_allclose(native.moments(columns), portable.moments(columns), rtol=1e-12)
    first, second = (rng.integers(n, size=ROWS, dtype=np.int32) for n in (7, 3))
    counts = [each.count_pairs(first, second, (7, 3)) for each in (native, portable)]
    np.testing.assert_array_equal(*counts)
    table, results = rng.random((7, 3)), []
    for each in (native, portable):
        each.add_distances(columns, np.array([1e9, 0.5, 0]), np.full(3, 0.2), out := np.zeros(ROWS))
        each.raise_to(table, first, second, out)
        results.append(out)
    np.testing.assert_allclose(*results, rtol=1e-14)


@needs_native
def test_compiled_logistic_rows_are_accurate_to_a_few_ulps():
    eta = np.linspace(-690, 690, 100_001)
    score, curvature, (loss, _, mixed) = native.logistic(eta, np.ones(len(eta)), None)
    np.testing.assert_allclose(score, 1 / (1 + np.exp(eta)), rtol=2e-15)
    np.testing.assert_allclose(curvature, 1 / (2 + 2 * np.cosh(eta)), rtol=2e-15)
    assert (loss, mixed) == (pytest.approx(np.logaddexp(0, -eta).sum(), rel=1e-14), 0)
