"""What people type out of habit either works, or gets advice that fits."""

import numpy as np
import pandas as pd
import pytest

import pilotglm
from pilotglm import DataError, UsageError
from tests.data import binomial, codes
from tests.meanings import GROUP, Y, fit

ROWS = pd.DataFrame(
    {
        "y": Y,
        "x": np.arange(40.0) % 7,
        "g": pd.Categorical(GROUP),
        "t": pd.date_range("2022-06-01", periods=40, tz="Asia/Tokyo"),
        "m": pd.period_range("2022-01", periods=5, freq="M").repeat(8),
    }
)


def test_proportions_with_no_trials_are_pointed_out():
    rows = ROWS.assign(p=GROUP / 4, n=4)
    assert codes(binomial("p ~ x", rows)) == ["no-trials"]
    assert codes(binomial("p ~ x", rows, weights="n")) == []
    assert codes(pilotglm.fit("p ~ x", family="quasibinomial", data=rows)) == []


def test_normal_is_gaussian():
    assert pilotglm.fit("y ~ x", family="Normal", data=ROWS).family == "gaussian"


def test_predict_takes_rows():
    model = fit("y ~ x + g + m + I(t > '2022-06-04')", ROWS)
    expected, records = model.predict(ROWS), ROWS.to_dict("records")
    for one in (records[5], ROWS.iloc[5], [records[5]], records[5] | {"x": np.array(5.0)}):
        assert model.predict(one) == pytest.approx(expected[5:6])
    for many in (records, (row for _, row in ROWS.iterrows())):
        np.testing.assert_allclose(model.predict(many), expected)
    assert model.predict_intervals(records[5]).shape == (1, 3)
    assert model.predict(records[5] | {"x": [5, 5]}) == pytest.approx(expected[[5, 5]])
    gaps = [records[0] | {"x": pd.NA}, records[0] | {"t": pd.NaT}, {"x": 1}, records[0]]
    assert np.isnan(model.predict(gaps)).tolist() == [True, True, True, False]


@pytest.mark.parametrize("weights", [ROWS["x"], np.ones(40), [1] * 40])
def test_weights_as_values_are_told_to_be_a_column(weights):
    with pytest.raises(UsageError, match=r"name of a column.*assign"):
        fit("y ~ x", ROWS, weights=weights)


def test_a_responses_coding_gets_its_own_advice():
    for values, text in (
        (1 + GROUP % 2, r"I\(r == 2\)"),
        (GROUP % 2 * 2 - 1, r"I\(r == 1\)"),
        (GROUP, "successes, failures"),
    ):
        with pytest.raises(DataError, match=text):
            binomial("r ~ x", ROWS.assign(r=values))
    with pytest.raises(DataError, match=r"in 40 rows.*successes, failures"):
        binomial("r ~ x", [ROWS.assign(r=1 + GROUP % 2), ROWS.assign(r=GROUP)])


@pytest.mark.parametrize(
    ("written", "wanted"),
    [
        ('quasipoisson(link = "sqrt")', ("quasipoisson", "sqrt", None, None)),
        ("stats::Gamma(log)", ("gamma", "log", None, None)),
        ("poisson()", ("poisson", "log", None, None)),
        ("MASS::negative.binomial(2)", ("negative-binomial", "log", None, 2)),
        ("tweedie(var.power = 1.5, link.power = 0)", ("tweedie", "log", 1.5, None)),
        ("sm.families.Gamma(link=sm.families.links.Log())", ("gamma", "log", None, None)),
        ("sm.families.NegativeBinomial(alpha=0.25)", ("negative-binomial", "log", None, 4)),
    ],
)
def test_a_family_may_be_written_as_a_call(written, wanted):
    found = pilotglm.fit("I(x + 1) ~ g", family=written, data=ROWS).to_dict()
    assert tuple(found[name] for name in ("family", "link", "power", "theta")) == wanted


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"family": "poisson(link = 'log')", "link": "sqrt"}, "disagree"),
        ({"family": "poisson(variance = 2)"}, "Cannot read 'variance = 2'"),
        ({"family": "tweedie(1.5)"}, "link.power = 0"),
        ({"family": "poisson", "offset": np.ones(40)}, "offset takes the name of a column"),
    ],
)
def test_a_family_or_an_offset_that_cannot_be_read_says_why(options, text):
    with pytest.raises(UsageError, match=text):
        pilotglm.fit("x ~ g", data=ROWS, **options)


def test_a_pasted_formula_and_an_offset_keyword_are_saved_as_one_line():
    pasted = """y ~ x +   # it's the dose
        # g +
        + (x %in% c(1, 2)) + \\
        ifelse(x > 3, '#1', '#2')  # last"""
    found = fit(pasted, ROWS, offset="x / 2")
    assert found.formula == "y ~ x + + (x %in% c(1, 2)) + ifelse(x > 3, '#1', '#2') + offset(x / 2)"
    wanted = fit("y ~ x + I(x == 1 | x == 2) + (x > 3) + offset(x / 2)", ROWS)
    assert found.deviance == pytest.approx(wanted.deviance)
    assert pilotglm.fit(like=found, data=ROWS).formula == found.formula


@pytest.mark.parametrize("family", ["poisson", "binomial(cloglog)", "tweedie(1.5, 0)"])
def test_a_row_with_no_exposure_expects_nothing(family):
    rows = ROWS.assign(n=GROUP % 2, years=1 + ROWS["x"])
    model = pilotglm.fit("n ~ x", family=family, data=rows, offset="log(years)")
    new = pd.concat([rows, rows[:2].assign(years=0, n=[0, 1])])
    assert model.predict_intervals(new)[-2:].tolist() == [[0, 0, 0]] * 2
    assert model.predict(new, scale="link")[-1] == -np.inf

    found, wanted = (model.evaluate(each, effects=True).to_dict() for each in (new, rows))
    assert (found["rows"], found["rows_no_mean"]) == (41, 1)
    assert "no exposure" in found["warnings"][0]["message"]
    for name in ("deviance", "null_deviance", "expected", "observed", "log_likelihood"):
        assert found[name] == pytest.approx(wanted[name])
    with pytest.raises(DataError, match="undefined"):
        model.predict(rows.assign(years=-1))


def test_dates_that_count_days_never_meet_dates_that_count_seconds():
    instants = ROWS.assign(t=ROWS.t.dt.tz_localize(None))
    days = instants.assign(t=instants.t.dt.date)
    with pytest.raises(DataError, match="days or seconds"):
        fit("y ~ I(t > median(t))", [instants[:20], days[20:]])
    for formula in ("y ~ scale(t)", "y ~ I(t > median(t))"):
        with pytest.raises(DataError, match="days in one and seconds in the other"):
            pilotglm.fit(like=fit(formula, instants), data=days)


def test_a_repeated_fits_offset_is_replaced_kept_or_cleared():
    first = fit("y ~ g", ROWS, offset="x")
    for given, formula in (
        ({}, "y ~ g + offset(x)"),
        ({"offset": "2 * x"}, "y ~ g + offset(2 * x)"),
        ({"offset": None}, "y ~ g"),
        ({"formula": "y ~ 1"}, "y ~ 1 + offset(x)"),
    ):
        assert pilotglm.fit(like=first, data=ROWS, **given).formula == formula


def test_sqls_in_is_missing_where_its_column_is():
    rows = ROWS.assign(k=ROWS.x.where(ROWS.x > 0))
    counts = {fit("y ~ 1", rows, where=x).rows for x in ("NOT (k IN (1, 2))", "k NOT IN (1, 2)")}
    assert counts == {(rows.k > 2).sum()}
    with pytest.raises(UsageError, match="a comment begins with #"):
        fit("y ~ 1", rows, where="x > 0 --k")


def test_contrasts_follow_an_ordered_category():
    order = ["lo", "mid", "hi"]
    rows = ROWS.assign(h=pd.Categorical(np.resize(order, 40), order, ordered=True))
    assert list(fit("y ~ C(h, Diff)", rows).coefficients)[1] == "C(h, Diff)[D.lo]"
    unordered = rows.assign(h=rows.h.cat.as_unordered())
    assert "level-order" in codes(fit("y ~ C(h, Diff)", unordered))


@pytest.mark.parametrize(
    ("term", "same"),
    [
        ("I(x / diff(range(x)))", "I(x / 6)"),
        ("I(x > quantile(x)[4])", "I(x > quantile(x, 0.75))"),
        ("as.vector(scale(x))", "scale(x)"),
        ("cut(x, np.linspace(-1, 7, 3), labels = paste0('Q', 1:2))", "cut(x, c(-1, 3, 7))"),
        ("COALESCE(ifelse(x > 2, x, NA), 0)", "ifelse(x > 2, x, 0)"),
        ("I(t > DATE '2022-06-09')", "I(t > '2022-06-09')"),
        ("factor(ordered(g), ordered = FALSE)", "factor(g)"),
    ],
)
def test_more_spellings(term, same):
    found, wanted = (list(fit(f"y ~ {x}", ROWS).coefficients.values()) for x in (term, same))
    assert found == pytest.approx(wanted)
