import functools

import numpy as np
import pytest

from pilotglm_common.kernel import working_sums as module
from pilotglm_common.kernel.working_sums import LOG_RESPONSE, added, working_rows, working_sums
from pilotglm_common.model.factors import Coded
from pilotglm_common.model.families import choose_family
from pilotglm_common.model.frame import OFFSET, RESPONSE, WEIGHTS, Frame

ROWS = 3_000
FAMILY = choose_family("tweedie", power=1.5)


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    series = {
        "x": 1e9 + np.round(np.sort(rng.standard_normal(ROWS)) * 1024) / 1024,
        "g": Coded(np.sort(rng.integers(9, size=ROWS, dtype=np.int32)), tuple(range(10))),
        "f": Coded(rng.integers(3, size=ROWS, dtype=np.int32), ("c", "a", "b")),
        **{name: rng.uniform(0.5, 2, ROWS) for name in (OFFSET, WEIGHTS, RESPONSE)},
    }
    return Frame(ROWS, series)


def in_pieces(frame):
    pieces = (frame.take(slice(i, i + 700)) for i in range(0, ROWS, 700))
    return functools.reduce(added, (working_sums(FAMILY, each, 2.0) for each in pieces))


def test_pieces_with_their_own_levels_and_centres_add_up_to_dense_algebra(frame):
    sums, rng = in_pieces(frame), np.random.default_rng(1)
    exposure = np.exp(frame.numbers(OFFSET))
    numbers = {"x": frame.numbers("x"), RESPONSE: frame.numbers(RESPONSE) / exposure}
    columns = [np.ones(ROWS), *(numbers[k] - centre for k, centre in sums.centres.items())]
    for label in "fg":
        values = np.array(frame.series[label].levels, object)[frame.series[label].codes]
        columns += [values == level for level in sums.levels[label]]
    x, weights = np.column_stack(columns).astype(float), 2 * frame.numbers(WEIGHTS) * exposure**0.5
    vector = rng.standard_normal(3 + 3 + 9)
    dense, by_level = sums.times(vector[:3], {"f": vector[3:6], "g": vector[6:]})
    found = np.concatenate([dense, by_level["f"], by_level["g"]])
    np.testing.assert_allclose(found, x.T @ (weights * (x @ vector)), rtol=1e-10)


@pytest.mark.parametrize(("most", "factors", "pairs"), [(36, 2, 1), (35, 0, 0)])
def test_what_is_too_large_is_left_out_however_the_rows_were_cut(
    frame, monkeypatch, most, factors, pairs
):
    monkeypatch.setattr(module, "MOST_VALUES", most)
    for sums in (in_pieces(frame), working_sums(FAMILY, frame, 2.0)):
        assert (len(sums.levels), len(sums.crossed), len(sums.dense)) == (factors, pairs, 3)


def test_a_variable_that_two_shards_read_unlike_is_left_out(frame):
    other = Frame(ROWS, {**frame.series, "g": frame.series["g"].codes * 1.0})
    sums = added(working_sums(FAMILY, frame, 1.0), working_sums(FAMILY, other, 1.0))
    assert (list(sums.centres), list(sums.levels)) == (["x", RESPONSE], ["f"])


def test_only_a_positive_response_adds_its_log(frame):
    assert LOG_RESPONSE in working_rows(choose_family("gamma"), frame)[0].series
    assert LOG_RESPONSE not in working_rows(FAMILY, frame)[0].series


@pytest.mark.parametrize(
    ("mixture", "scale", "multiplicity", "error"),
    [(1, 1, 3.0, 1e-6), (1, 1, 1.0, 1e-13), (1e-3, 1, 3.0, 1e-13), (1, 1e25, 3.0, 1e-13)],
)
def test_only_a_well_conditioned_subsample_is_summed_roughly(mixture, scale, multiplicity, error):
    x = np.random.default_rng(0).standard_normal((20, ROWS))
    x[1] = scale * (x[0] + mixture * x[1])
    frame = Frame(ROWS, dict(zip([*"abcdefghijklmnopqrs", RESPONSE], x, strict=True)))
    found = working_sums(choose_family("gaussian"), frame, multiplicity)
    columns = np.vstack([np.ones(ROWS), x - np.array([*found.centres.values()])[:, None]])
    wanted = multiplicity * columns @ columns.T
    sizes = np.sqrt(wanted.diagonal())
    assert np.abs((found.dense - wanted) / sizes / sizes[:, None]).max() < error
