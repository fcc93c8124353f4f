"""Terms that depend on all rows. Their values are compared with R's in test_against_r.py."""

import functools

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import BSpline

import pilotglm
from benchmarks.honesty.analyses import hard_analysis
from benchmarks.honesty.trials import on_all_rows, trial
from pilotglm import DataError
from pilotglm_common.model import summaries
from pilotglm_common.model.summaries import MOST_BINS, Needed
from tests import r_analyses
from tests.data import binomial, codes, distance, field, simulate, split, with_columns, write_shards

SHAPES = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "seconds since 1970": lambda rng, n: 1.7e9 + rng.uniform(0, 1e5, n),
    "skewed": lambda rng, n: rng.lognormal(0, 1.5, n),
    "half zero": lambda rng, n: np.maximum(rng.standard_normal(n), -0.0),
    "few": lambda rng, n: rng.integers(-500, 500, n) / 7,
}
SHARES = np.array([0.01, 0.25, 0.4, 0.75, 0.99])


def summary_of(parts):
    needed = Needed("x", 6, True)
    each = [summaries.summarise(needed, x, summaries.histogram(x, 0)) for x in parts if len(x)]
    return functools.reduce(summaries.merged, each)


@settings(max_examples=25)
@given(st.sampled_from(sorted(SHAPES)), st.lists(st.integers(0, 60_000), max_size=6), st.booleans())
def test_a_summary_has_the_datas_moments_and_quantiles_however_it_is_split(shape, cuts, ordered):
    x = SHAPES[shape](np.random.default_rng(len(cuts)), 60_000)
    found, whole = summary_of(np.split(np.sort(x) if ordered else x, sorted(cuts))), summary_of([x])
    np.testing.assert_equal(found.bins, whole.bins)
    assert (found.rows, found.low, found.high) == (len(x), x.min(), x.max())
    assert len(found.bins.lows) <= MOST_BINS
    near = 0 if shape == "few" else 2e-3 * x.std()
    quantiles = found.quantiles(SHARES, found.low, found.high)
    np.testing.assert_allclose(quantiles, np.quantile(x, SHARES), rtol=1e-12, atol=near)
    low, high = np.quantile(x, [0.6, 0.9])
    within = np.quantile(x[(x >= low) & (x <= high)], SHARES)
    np.testing.assert_allclose(found.quantiles(SHARES, low, high), within, rtol=1e-12, atol=near)
    for power in range(14):
        moment = found.rule.weights @ found.rule.points**power
        assert moment == pytest.approx(np.sum((x - x.min()) ** power), rel=1e-8)


def test_a_polynomial_is_orthonormal_at_a_high_degree_and_a_huge_mean():
    x = 1e9 + np.random.default_rng(0).uniform(0, 100, 5_000)
    data = pa.table({"x": x, "y": np.sin((x - 1e9) / 10)})
    fit = pilotglm.fit("y ~ poly(x, 15)", family="gaussian", data=split(data.sort_by("x"), 7))
    unit = fit.covariance()[1:, 1:] / fit.dispersion
    np.testing.assert_allclose(unit, np.eye(15), atol=1e-6)
    np.testing.assert_allclose(fit.predict(data), data["y"], atol=1e-5)


def test_knots_and_answer_are_the_same_whatever_the_files_and_threads(tmp_path):
    table, formula = simulate(300_000), "y ~ ns(x1, 4) + bs(x2, df = 5):group + poly(exposure, 3)"
    write_shards(table, tmp_path, 5, row_group_size=7_000)
    whole, pieces = binomial(formula, table, threads=1), binomial(formula, tmp_path, threads=2)
    first, second = (x.to_dict()["design"]["bases"]["ns(x1, 4)"] for x in (whole, pieces))
    assert (first, whole.rounds, whole.warnings) == (second, 2, ())
    assert distance(whole, pieces) < 1e-5


def test_the_summary_prints_the_knots():
    fit = pilotglm.fit("size ~ ns(age, 3) + bs(x)", family="gaussian", data=r_analyses.rows())
    low, high = np.quantile(r_analyses.rows()["age"], [1 / 3, 2 / 3])
    assert f"Knots:   ns(age): {low:g}, {high:g}; boundary 18 and 90" in str(fit)
    assert "Knots:   bs(x): none; boundary" in str(fit)
    assert [each["name"] for each in fit.to_dict()["covariates"]] == ["age", "x"]


def test_a_knot_at_an_end_is_moved_an_eighth_of_the_way_to_the_next():
    data = with_columns(simulate(1_001), z=np.maximum(np.arange(1_001.0) - 300, 0))
    basis = binomial("y ~ ns(z, 4)", data).to_dict()["design"]["bases"]["ns(z, 4)"]
    assert basis["knots"] == [0, 25, 200, 450, 700]


def test_a_knot_interval_with_few_rows_is_in_the_pilot_whole():
    table = simulate(200_000)
    x = np.random.default_rng(1).choice([-1, 1], 200_000) * (1 + table["exposure"].to_numpy())
    x[::2_000] = np.linspace(-0.9, 0.9, 100)  # in the middle, where no leverage would find them
    data, options = with_columns(table, x=x), {"method": "pilot"}
    fit = binomial("y ~ bs(x, knots = c(-1, -0.3, 0.3, 1), degree = 1)", data, **options)
    exact = binomial(fit.formula, data, max_rounds=9)
    middle = list(fit.coefficients)[2:4]
    for name in middle:  # whose errors are then nearly those of all rows
        assert fit.std_errors[name] == pytest.approx(exact.std_errors[name], rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("analysis", ["ns by df", "bs by knots", "poly"])
def test_two_rounds_are_right_on_a_hard_table(analysis):
    problem = hard_analysis("one odd shard", analysis, count=100_000)
    found = trial(problem, on_all_rows(problem))
    assert (found.rounds, found.warned, found.worst < 0.5) == (2, False, True)


def test_a_knot_interval_with_no_event_leaves_the_other_terms_tests_right():
    problem = hard_analysis("steep", "bs by knots")
    truth = on_all_rows(problem)
    assert codes(truth) == ["separation"]
    assert trial(problem, truth, seed=3).gaps["tests"] < 0.2


def test_a_number_of_intervals_cuts_the_range_of_all_rows_as_in_r():
    # R: coef(glm(count ~ cut(x, 4) * b, poisson, d, subset = x > -1))
    rows = split(r_analyses.rows(), 3)
    fit = pilotglm.fit("count ~ cut(x, 4) * b", family="poisson", data=rows, where="x > -1")
    assert list(fit.coefficients)[1:3] == ["cut(x, 4)[T.(-0.387,1.52]]", "cut(x, 4)[T.(1.52,3.44]]"]
    assert list(fit.coefficients.values()) == pytest.approx(
        [1.3628741, 0.2136109, 0.3006310, 0.1518986, -0.0956210, -0.3079650], abs=1e-6
    )
    assert np.isnan(fit.predict({"x": [9, 1], "b": ["u", "u"]})).tolist() == [True, False]


def test_an_empty_interval_of_an_even_cut_is_aliased():
    data = with_columns(simulate(300), z=np.resize([0, 1, 9], 300))
    fit = binomial("y ~ cut(z, 3, c('low', 'mid', 'high'))", data)
    assert np.isnan(list(fit.coefficients.values())).tolist() == [False, True, False]
    assert codes(fit) == ["aliased"]


@pytest.mark.parametrize(
    ("term", "text"),
    [
        ("poly(y + 1e9, 2)", "only 2 that can be told apart"),
        ("scale(0 * x1)", "constant"),
        ("ns(0 * x1, 2)", "constant"),
        ("cut(0 * x1, 2)", "hardly differ"),
        ("ns(x1 > 2, 3)", "every knot at an end"),
        ("ns(exposure, knots = c(0.5, 7))", "knot 7 .* not inside its boundary"),
        ("bs(group)", "holds text"),
        ("ns(log(count), 3)", "infinite"),
    ],
)
def test_a_basis_that_cannot_be_made_says_why(term, text):
    with pytest.raises(DataError, match=text):
        binomial(f"y ~ {term}", split(simulate(3_000), 3))


def test_dates_that_could_count_days_or_seconds_are_refused():
    first, second = split(r_analyses.rows(), 2)
    second = with_columns(second, day=second["day"].cast(pa.timestamp("s")))
    with pytest.raises(DataError, match="days or seconds"):
        binomial("event ~ ns(day, 3)", [first, second], where="x < -1")
    fit = binomial("event ~ ns(day, 3) + as.numeric(day)", first)
    as_times = with_columns(first, day=first["day"].cast(pa.timestamp("ns")))
    np.testing.assert_allclose(fit.predict(as_times), fit.predict(first))


@pytest.mark.parametrize("far", [-1e13, -1e8, -1e5, 1e5, 1e8, 1e13])
@pytest.mark.parametrize("inner", [(), (-0.5, 0.5)])
def test_one_far_value_neither_aliases_a_spline_nor_costs_it_digits(far, inner, tmp_path):
    x, noise = np.random.default_rng(0).normal(size=(2, 400))
    rows = {"x": np.append(x, far), "y": np.append(np.sin(2 * x) + noise / 10, 1)}
    knots = f", knots = c{inner}" if inner else ""
    fit = pilotglm.fit(f"y ~ bs(x{knots})", family="gaussian", data=rows)
    assert not fit.warnings

    # SciPy's basis, by de Boor's recurrence at each row, loses no digits.
    padded = np.pad([rows["x"].min(), *inner, rows["x"].max()], 3, "edge")
    basis = BSpline.design_matrix(rows["x"], padded, 3).toarray()
    basis /= np.linalg.norm(basis, axis=0)
    wanted = basis @ np.linalg.lstsq(basis, rows["y"])[0]
    fit.save(tmp_path / "m.json")
    np.testing.assert_allclose(pilotglm.load(tmp_path / "m.json").predict(rows), wanted, atol=1e-5)


def test_patsys_keywords_are_rs():
    def estimates(term):
        return field(
            pilotglm.fit(f"size ~ 0 + {term}", family="gaussian", data=r_analyses.rows()),
            "estimate",
        )

    np.testing.assert_allclose(
        estimates("bs(age, df=5, include_intercept=True, lower_bound=10)"),
        estimates("bs(age, df = 5, intercept = TRUE, Boundary.knots = c(10, 90))"),
    )
