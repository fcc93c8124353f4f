import numpy as np
import pyarrow as pa
import pytest

import pilotglm
from pilotglm import DataError, UsageError
from pilotglm.demo.flights import read_flights
from tests.data import binomial, codes, distance, field, message, simulate, split, with_columns


def plant(table, level, rows, **values):
    """The table with `rows` moved to a level, and given values."""
    columns = {name: table[name].to_numpy().copy() for name in ("group", *values)}
    for name, value in {"group": level, **values}.items():
        columns[name][rows] = value
    return with_columns(table, **columns)


def test_an_aliased_column_has_no_estimate_and_the_rest_stay_right(table):
    fit = binomial(
        "y ~ x1 + I(2 * x1 + 1) + group + I(x2 * 0)", split(table, 3), tests=["x1", "group"]
    )
    plain = binomial("y ~ x1 + group", table, max_rounds=9)
    assert codes(fit) == ["aliased"]
    assert "I(2 * x1 + 1), I(x2 * 0)" in message(fit, "aliased")
    assert np.isnan(fit.coefficients["I(2 * x1 + 1)"])
    for name, value in plain.coefficients.items():
        assert fit.coefficients[name] == pytest.approx(value, abs=0.02 * plain.std_errors[name])
    assert [test.df for test in fit.tests] == [4, 0, 3]
    assert fit.df_residual == plain.df_residual


def test_a_level_that_only_the_pilot_lacks_is_not_aliased(table):
    rare = plant(table, "rare", [5, 9, 11], y=[0, 1, 0])
    fit = binomial("y ~ x1 + group", rare, sampling="simple", pilot_size=500)
    assert np.isfinite(fit.coefficients["group[T.rare]"])
    assert "group[T.rare]" in message(fit, "pilot-missed")
    assert "--sampling guarded" in message(fit, "pilot-missed")


@pytest.mark.sweep
@pytest.mark.parametrize("sampling", ["guarded", "simple"])
@pytest.mark.parametrize(
    ("response", "family", "link", "value"),
    [
        ("y", "binomial", "logit", 1),
        ("y", "binomial", "probit", 0),
        ("y", "binomial", "cloglog", 1),
        ("count", "poisson", "log", 0),
    ],
)
def test_a_separated_level_is_named_and_the_rest_stay_right(
    table, response, family, link, value, sampling
):
    rows = np.arange(7, len(table), 40)
    options = {"formula": f"{response} ~ x1 + group", "family": family, "link": link}
    fit = pilotglm.fit(
        data=split(plant(table, "z", rows, **{response: value}), 3), sampling=sampling, **options
    )
    rest = pilotglm.fit(
        data=table.take(np.delete(np.arange(len(table)), rows)), max_rounds=9, **options
    )
    assert codes(fit) == ["separation"]
    assert f"for group[T.z]: the response is {value} in the 1,500 rows" in message(
        fit, "separation"
    )
    assert np.isnan(fit.std_errors["group[T.z]"])
    gaps = (field(fit, "estimate")[:-1] - field(rest, "estimate")) / field(rest, "std_error")
    assert np.abs(gaps).max() < 0.1
    np.testing.assert_allclose(field(fit, "std_error")[:-1], field(rest, "std_error"), rtol=0.01)
    assert fit.deviance == pytest.approx(rest.deviance, rel=1e-5)


def test_a_separated_reference_level_is_not_taken_for_aliasing(table):
    fit = binomial("y ~ x1 + group", split(plant(table, "0", [3, 40_000], y=0), 3))
    assert codes(fit) == ["separation"]
    assert "Intercept, group[T.a], group[T.b], group[T.c], group[T.late]:" in message(
        fit, "separation"
    )
    plain = binomial("y ~ x1 + group", table)
    assert fit.coefficients["x1"] == pytest.approx(plain.coefficients["x1"], abs=1e-3)
    assert fit.std_errors["x1"] == pytest.approx(plain.std_errors["x1"], rel=1e-3)


def test_a_separated_level_is_named_though_the_pilot_missed_it(table):
    fit = binomial("y ~ x1 + group", plant(table, "z", [7], y=1), sampling="simple", pilot_size=500)
    assert "group[T.z]" in message(fit, "separation")


@pytest.mark.parametrize("rows", [500, 60_000])
@pytest.mark.parametrize("max_rounds", [2, 40])
@pytest.mark.parametrize("response", ["I(x1 > 0.3)", "I(x1 + x2 > 0)"])
def test_complete_separation_by_numbers_is_named(rows, response, max_rounds):
    fit = binomial(f"{response} ~ x1 + x2", split(simulate(rows), 2), max_rounds=max_rounds)
    assert "x1" in message(fit, "separation")


def test_quasi_separation_by_a_number_names_only_that_column(table):
    dose = np.maximum(np.array(table["x2"]) - 1, 0)
    data = with_columns(table, dose=dose, y=np.maximum(table["y"], dose > 0))
    assert "exists for dose:" in message(binomial("y ~ x1 + dose", split(data, 2)), "separation")


@pytest.mark.parametrize("max_rounds", [2, 25])
def test_separation_of_the_pilot_alone_is_not_named(table, max_rounds):
    rows = np.arange(7, len(table), 100)
    data = plant(table, "z", rows, y=np.arange(len(rows)) == 123)
    options = {"sampling": "simple", "pilot_size": 3_000, "max_rounds": max_rounds}
    fit = binomial("y ~ x1 + group", data, **options)
    assert field(fit, "pilot")[-1] < -12
    assert "separation" not in codes(fit)
    assert fit.warnings or distance(fit, binomial("y ~ x1 + group", data, max_rounds=9)) < 0.2
    assert max_rounds == 2 or not fit.warnings


def test_a_few_contrary_rows_outside_the_pilot_refute_separation(table):
    y = np.array(table["x1"]) > 0
    y[[900, 5_000, 51_000]] ^= True
    data = with_columns(table, y=y)
    fit = binomial("y ~ x1", data, sampling="simple", pilot_size=1_000)
    assert field(fit, "pilot")[1] > 1_000
    assert fit.warnings and "separation" not in codes(fit)
    more = binomial("y ~ x1", data, sampling="simple", pilot_size=1_000, max_rounds=40)
    assert more.warnings == ()
    assert distance(more, binomial("y ~ x1", data, pilot_fraction=1)) < 1e-3


@pytest.mark.sweep
@pytest.mark.parametrize("layout", ["{}", "{} * group", "{} * x2", "0 + {} + group", "group / {}"])
@pytest.mark.parametrize(("shift", "scale"), [(1e9, 1), (0, 1e-6)])
def test_a_huge_mean_or_a_tiny_scale_loses_no_accuracy(table, layout, shift, scale):
    x = np.round(np.array(table["x1"]) * 1024) / 1024  # so that adding 1e9 is exact
    data = with_columns(table, x=x, v=x * scale + shift)
    plain, hard = (binomial(f"y ~ {layout.format(name)}", data, max_rounds=9) for name in "xv")
    slopes = np.array(["v" in name for name in hard.coefficients])
    assert hard.warnings == ()
    for name in ("estimate", "std_error"):
        np.testing.assert_allclose(
            field(hard, name)[slopes] * scale, field(plain, name)[slopes], rtol=1e-6
        )
    assert hard.deviance == pytest.approx(plain.deviance, rel=1e-11)
    np.testing.assert_allclose(
        hard.predict_intervals(data), plain.predict_intervals(data), rtol=1e-6
    )


def test_a_rare_flag_and_a_rare_cell_get_the_care_of_a_rare_level():
    rng, table = np.random.default_rng(3), simulate(400_000)
    flag = np.zeros(len(table))
    flag[rng.choice(len(table), 40, replace=False)] = 1
    side = np.where((np.array(table["group"]) == "b") ^ (rng.random(len(table)) < 0.002), "l", "r")
    side[np.array(table["group"]) == "late"] = rng.choice(
        ["l", "r"], np.sum(np.array(table["group"]) == "late")
    )
    shards = split(with_columns(table, flag=flag, side=side), 4)
    fit = binomial("y ~ x1 + flag + group * side", shards)
    assert fit.warnings == ()
    assert distance(fit, binomial("y ~ x1 + flag + group * side", shards, max_rounds=9)) < 0.02


def test_rows_beyond_the_links_domain_are_never_left_out_silently():
    rng = np.random.default_rng(0)
    x = np.append(rng.random(20_000), 2.5)
    data = pa.table({"x": x, "y": rng.gamma(4, 0.25 / np.maximum(1 - x / 2, 0.2))})
    options = {"family": "gamma", "data": data, "sampling": "simple", "pilot_size": 500}
    with pytest.raises(DataError, match=r"rows? no valid mean.*--max-rounds"):
        pilotglm.fit("y ~ x", **options)
    whole = pilotglm.fit("y ~ x", family="gamma", data=data, pilot_fraction=1)
    assert distance(pilotglm.fit("y ~ x", max_rounds=40, **options), whole) < 1e-3


def test_a_perfect_gaussian_fit_is_reported_without_doubt():
    fit = pilotglm.fit("I(2 * x1 + 1) ~ x1", family="gaussian", data=simulate(50_000))
    assert list(fit.coefficients.values()) == pytest.approx([1, 2])
    assert fit.deviance == pytest.approx(0, abs=1e-18)
    assert fit.warnings == ()


def test_two_text_values_make_the_later_the_event_even_if_shards_hold_one_each(table):
    data = with_columns(table, said=np.where(table["y"], "yes", "no"))
    yes = np.array(table["y"]) == 1
    fit = binomial("said ~ x1", [data.filter(yes), data.filter(~yes)], max_rounds=9)
    assert distance(fit, binomial("y ~ x1", table, max_rounds=9)) < 1e-5
    assert "the event is said = yes" in fit.summary()


def test_levels_that_differ_by_case_or_spaces_get_a_warning(table):
    fit = binomial("y ~ group", plant(table, "B ", np.arange(0, 60_000, 50)))
    assert "'B ' and 'b'" in message(fit, "similar-levels")


def test_a_proportion_of_no_whole_count_has_no_likelihood(table):
    fit = binomial("exposure ~ x1", table)
    assert (fit.log_likelihood, fit.aic) == (None, None)


@pytest.mark.parametrize(
    ("formula", "options", "error", "text"),
    [
        ("y ~ x11", {}, DataError, "no column 'x11' in table 1. Did you mean 'x1'"),
        ("y ~ . - exposur", {}, DataError, "Did you mean 'exposure'"),
        ("count ~ x1", {}, DataError, r"between 0 and 1 for the binomial family.* in [\d,]+ rows"),
        ("size ~ x1", {"family": "poisson"}, DataError, "0 or more"),
        ("count ~ x1", {"family": "gamma"}, DataError, "above 0"),
        ("group ~ x1", {}, DataError, "has 4 values"),
        ("group ~ x1", {"family": "poisson"}, DataError, "'group' holds text"),
        ("y ~ log(group)", {}, DataError, "'group' holds text"),
        ("y ~ wild", {}, DataError, "wild is infinite in 1 row of table 2"),
        ("y ~ log(x1)", {}, DataError, "log of a negative"),
        ("y ~ I(log(x1) > 0)", {}, DataError, "undefined"),
        ("y ~ I(x1 * 1e200)", {}, DataError, "too large"),
        (
            "count ~ offset(log(time))",
            {"family": "poisson"},
            DataError,
            "infinite in 3 rows of table 1, table 2",
        ),
        ("y ~ x1", {"weights": "x2"}, DataError, "'x2' is negative"),
        ("y ~ same", {}, DataError, "only one level"),
        ("I(x1 > 99) ~ x2", {}, DataError, "is constant"),
        ("y ~ id", {}, DataError, "looks like an id"),
        ("y ~ nothing", {}, DataError, r"missing value \(nothing in 2,000\)"),
        ("y ~ C(group, ref='B')", {}, UsageError, "Did you mean 'b'"),
        ("y ~ x1", {"tests": ["x2"]}, UsageError, "Cannot test 'x2'"),
        ("y ~ x1", {"tests": ["x1 = one"]}, UsageError, "Cannot test 'one'"),
        ("y ~ x1", {"tests": ["x1 = 1, x1 = 2"]}, UsageError, "two values"),
        ("y ~ 0", {}, UsageError, "nothing to fit"),
        ("y ~ x1", {"max_rounds": 1}, UsageError, "--max-rounds"),
        ("y ~ x1", {"pilot_fraction": 2}, UsageError, "--pilot-fraction"),
        ("y ~ x1", {"method": "best"}, UsageError, "--method"),
    ],
)
def test_bad_input_gets_a_message_naming_the_cause(formula, options, error, text):
    position = np.arange(2_000)
    data = with_columns(
        simulate(2_000),
        wild=np.where(position == 1_500, np.inf, 1),
        time=np.isin(position, [1, 2, 1_999], invert=True) * 1.0,
        same=["s"] * 2_000,
        id=position.astype(str),
        nothing=pa.nulls(2_000),
    )
    with pytest.raises(error, match=text):
        pilotglm.fit(formula, data=split(data, 2), **{"family": "binomial", **options})


def test_more_coefficients_than_rows_and_an_endless_id_are_named(table):
    with pytest.raises(DataError, match="more coefficients than rows: 4 against 3"):
        pilotglm.fit("size ~ x1 * x2", family="gaussian", data=table.slice(0, 3))
    with pytest.raises(DataError, match=r"'C\(x2\)' has 60,000 levels.* an id"):
        binomial("y ~ C(x2)", table)
    with pytest.raises(DataError, match=r"'C\(x\)' has more than 100,000 levels.* an id"):
        binomial("y ~ C(x)", {"y": np.arange(100_001) % 2, "x": np.arange(100_001)})


def test_standard_errors_that_a_few_unsampled_rows_decide_get_a_warning():
    flights = read_flights()
    options = {
        "formula": "I(dep_delay > 15) ~ arr_delay + origin",
        "family": "quasibinomial",
        "data": split(flights, 4),
    }
    exact = [pilotglm.fit(seed=seed, max_rounds=25, **options) for seed in (0, 5)]
    assert [(fit.dispersion, fit.warnings) for fit in exact] == [
        (pytest.approx(6.0669, rel=1e-4), ())
    ] * 2  # R's
    for fit in (pilotglm.fit(seed=seed, **options) for seed in range(4)):
        assert "rough-errors" in codes(fit) or fit.dispersion == pytest.approx(6.0669, rel=0.06)


def test_a_null_near_the_links_bound_is_still_fitted_and_an_impossible_one_is_no_warning():
    rng = np.random.default_rng(0)
    x = rng.random(2_000)
    data = pa.table({"x": x, "y": rng.gamma(9, 1 / 9 / (1.01 - x))})
    fit = pilotglm.fit("y ~ x", family="gamma", data=data, tests="x = -1.001")
    eta = np.linspace(1.001, 1.03, 3_000)[:, None] - 1.001 * x
    ratio = np.array(data["y"]) * eta
    deviance = 2 * (ratio - 1 - np.log(ratio)).sum(axis=1).min()
    assert fit.tests[1].statistic == pytest.approx(
        (deviance - fit.deviance) / fit.dispersion, abs=0.01
    )
    assert np.isnan(fit.predict_intervals({"x": [2.0]})).all()
    through_origin = pilotglm.fit("y ~ 0 + x", family="gamma", link="identity", data=data)
    assert (through_origin.tests[0].statistic, through_origin.warnings) == (None, ())


def test_a_maximum_at_the_links_bound_is_reached_and_named():
    x, y = np.arange(40.0), np.maximum(np.arange(40) - 15, 0)
    fit = pilotglm.fit("y ~ x", family="poisson", link="identity", data=pa.table({"x": x, "y": y}))
    assert codes(fit) == ["boundary"]
    np.testing.assert_allclose(field(fit, "estimate"), [0, y.sum() / x.sum()], atol=1e-8)


@pytest.mark.parametrize(
    ("scale", "text"), [(1e-160, "small"), (1e-300, "small"), (1e200, "large")]
)
def test_a_column_whose_squares_do_not_exist_is_refused(table, scale, text):
    scaled = with_columns(table, x1=table["x1"].to_numpy() * scale)
    with pytest.raises(DataError, match=f"'x1' are too {text} to square"):
        binomial("y ~ x1 + x2", scaled)
