"""Dates and times: in literals, in text files, and across zones."""

import datetime as dt

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pilotglm import DataError
from pilotglm_common.model.columns import dates, periods
from tests.commands import run
from tests.data import codes, message
from tests.meanings import GROUP, MEANS, Y, assert_selects, fit

DAYS = pd.date_range("2022-06-01", periods=4)
SEASONS = pd.DatetimeIndex(["2022-01-01", "2022-07-01", "2022-07-02", "2022-12-01"])


def frame(values):
    return pd.DataFrame({"y": Y, "t": pd.Series(values).take(GROUP).array})


def csv(folder, values, name="a.csv", rows=slice(None)):
    frame(values)[rows].to_csv(folder / name, index=False)
    return folder / name


@given(st.datetimes(dt.datetime(1000, 1, 1)), st.integers(-14 * 60, 14 * 60))
def test_every_iso_spelling_is_one_instant(moment, minutes):
    clock = (moment - dt.datetime(1970, 1, 1)) // dt.timedelta(microseconds=1) * 1000
    zoned = moment.replace(tzinfo=dt.timezone(dt.timedelta(minutes=minutes)))
    for form in (
        "%Y-%m-%dT%H:%M:%S.%f",
        "%Y%m%dT%H%M%S,%f",
        "%G-W%V-%u %H:%M:%S.%f",
        "%Y-%jT%T.%f",
    ):
        assert dates.parse_date(moment.strftime(form)) == (clock, None)
        assert dates.parse_date(zoned.strftime(form + "%z")) == (clock, minutes * dates.MINUTE)


@given(
    st.datetimes(dt.datetime(1700, 1, 1), dt.datetime(2200, 1, 1)),
    st.sampled_from(
        ["Y", "Y-JUN", "Q", "Q-JAN", "Q-NOV", "M", "W", "W-WED", "D", "h", "min", "ms"]
    ),
)
def test_periods_have_the_labels_and_bounds_of_pandas(moment, frequency):
    period, own = pd.Period(moment, frequency), periods.canonical(frequency)
    assert periods.label(period.ordinal, own) == str(period)
    assert periods.ordinal(str(period), own) == period.ordinal
    assert periods.ordinal(moment.isoformat(), own) == period.ordinal


@pytest.mark.parametrize(
    ("literal", "text"),
    [
        *(
            (f"'{x}'", "impossible")
            for x in ("2022-13-45", "2023-02-29", "2022-06-01 25:00", "2022-366")
        ),
        ("'01/06/2022'", "more than one way"),
        ("'soon'", "not a date"),
        ("2022-06-01", "in quotes"),
    ],
)
def test_a_literal_that_is_no_date_is_an_error(literal, text):
    with pytest.raises(DataError, match=text):
        fit(f"y ~ I(t > {literal})", frame(DAYS))


def test_each_comparison_holds_either_way_round_and_between_ticks():
    for term, rows in {
        "t == '2022-06-02T00:00'": GROUP == 1,
        "t != '2022-06-02'": GROUP != 1,
        "'2022-06-02' >= t": GROUP <= 1,
        "t >= '2022-06-02 00:00:00.001'": GROUP > 1,
        "t < '2 June 2022 24:00' & t < '9999-12-31'": GROUP <= 1,
    }.items():
        for values in (DAYS.as_unit("ns"), DAYS.date, DAYS.strftime("%Y-%m-%d")):
            assert_selects(fit(f"y ~ I({term})", frame(values)), rows)


def test_two_columns_compare_as_instants_whatever_their_units_and_zones():
    rows = frame(DAYS.tz_localize("Asia/Tokyo").as_unit("ns"))
    for other in (pd.Timestamp("2022-06-01 15:00", tz="UTC"), "2022-6-2"):
        assert_selects(fit("y ~ I(t > u)", rows.assign(u=other)), GROUP > 1)
        assert_selects(fit("y ~ I(u == t)", rows.assign(u=other)), GROUP == 1)
    unzoned = fit("y ~ I(t > u)", rows.assign(u=pd.Timestamp("2022-06-01 15:00")))
    assert_selects(unzoned, GROUP > 1)
    assert "taken as UTC" in message(unzoned, "time-zone")
    assert codes(fit("y ~ C(t)", [frame(DAYS), rows])) == ["time-zone", "same-rows"]
    with pytest.raises(DataError, match="cannot be compared with dates"):
        fit("y ~ I(t > u)", rows.assign(u=1))


def test_text_is_never_ranked_against_a_date_as_text():
    for values, literal, text in (
        (["2022-06-01", "2022-06-02", "2022-06-03", "unknown"], "2022-06-02", "'unknown'"),
        (DAYS.strftime("%d/%m/%Y"), "2022-06-02", "more than one way"),
        (DAYS.strftime("%Y-%m-%d"), "2022-13-45", "impossible"),
    ):
        with pytest.raises(DataError, match=text):
            fit(f"y ~ I(t > '{literal}')", frame(values))


def test_the_hour_that_occurs_twice_is_two_levels_and_needs_an_offset():
    rows = frame(pd.date_range("2022-10-30 01:30", periods=4, freq="h", tz="Europe/Berlin"))
    names = [name[16:-1] for name in fit("y ~ 0 + C(t)", rows).coefficients]
    assert names == ["01:30:00", "02:30:00+02:00", "02:30:00+01:00", "03:30:00"]
    assert_selects(fit("y ~ I(t >= '2022-10-30 02:30+01:00')", rows), GROUP > 1)
    with pytest.raises(DataError, match=r"occurs twice in Europe/Berlin.*\+02:00 or \+01:00"):
        fit("y ~ I(t >= '2022-10-30 02:30')", rows)


def test_a_model_keeps_the_zone_that_it_was_fitted_in():
    berlin = DAYS.tz_localize("Europe/Berlin")
    for formula in ("y ~ I(t >= '2022-06-03')", "y ~ C(t, ref='2022-06-02T00:00')"):
        found = fit(formula, frame(berlin))
        for new in (berlin.tz_convert("UTC"), DAYS, DAYS.date, [x.isoformat() for x in berlin]):
            np.testing.assert_allclose(found.predict({"t": new}), found.predict({"t": berlin}))
    assert found.coefficients["Intercept"] == pytest.approx(MEANS[1])
    with pytest.raises(DataError, match="never saw: '2022-06-09'"):
        found.predict({"t": "2022-06-09"})


def test_a_zone_that_had_to_be_assumed_is_pointed_out():
    places = [frame(DAYS.tz_localize(zone)) for zone in ("Asia/Tokyo", "America/Lima")]
    found = fit("y ~ I(t >= '2022-06-03')", places)
    assert_selects(found, GROUP > 1)
    assert "several zones" in message(found, "time-zone")
    assert codes(fit("y ~ I(t >= '2022-06-03T00:00Z')", places)) == []
    assert "taken as UTC" in message(
        fit("y ~ I(t >= '2022-06-03T00:00Z')", frame(DAYS)), "time-zone"
    )


@pytest.mark.sweep
@pytest.mark.parametrize(
    "form",
    [
        *("%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%-m/%-d/%Y", "%d-%m-%Y"),
        *("%d %b %Y", "%d-%b-%Y", "%d%^b%Y", "%B %d, %Y", "%a, %d %b %Y", "%Y-%-m-%-d"),
        *("%m/%d/%Y %I:%M %p", "%d.%m.%Y %H:%M:%S,000", "%d%^b%Y:%T", "%Y-%m-%d %T UTC"),
    ],
)
def test_csv_dates_that_read_one_way_are_dates(tmp_path, form):
    days = pd.DatetimeIndex(["2022-12-28", "2023-01-02", "2023-02-01", "2023-11-03"])
    path = csv(tmp_path, days.strftime(form))
    path.write_text(path.read_text() + "1,.\n1,\n")
    assert_selects(found := fit("y ~ I(t >= '2023-02-01')", path), GROUP > 1)
    assert (found.rows_dropped, codes(found)) == (2, [])
    assert list(fit("y ~ C(t)", path).coefficients)[1] == "C(t)[T.2023-01-02]"
    assert_selects(
        fit(f"y ~ I(t == '{days[1].strftime(form)}')", csv(tmp_path, days.strftime(form))),
        GROUP == 1,
    )


@pytest.mark.parametrize(
    ("form", "order", "text"),
    [
        ("%d/%m/%Y", "dmy", "two ways, such as '01/06/2022' in row 1.*dmy or --date-order mdy"),
        ("%m.%d.%Y", "mdy", "two ways"),
        ("%y/%m/%d", "ymd", "no century"),
        ("%d-%b-%y", "dmy", "no century"),
    ],
)
def test_csv_dates_that_read_two_ways_name_the_flag(tmp_path, form, order, text):
    path, formula = csv(tmp_path, DAYS.strftime(form)), "y ~ I(t >= '2022-06-03')"
    with pytest.raises(DataError, match=text):
        fit(formula, path)
    with pytest.raises(DataError, match="--date-order"):
        fit("y ~ I(t == '2022-06-03')", path)
    assert_selects(found := fit(formula, path, date_order=order), GROUP > 1)
    assert found.predict(path, date_order=order)[3] == pytest.approx(MEANS[2:].mean())
    assert len(fit("y ~ C(t)", path).coefficients) == 4


@pytest.mark.parametrize(
    ("odd", "text"),
    [
        ("30/02/2022", "'30/02/2022' in row 4.* impossible"),
        ("01/28/2022", "'01/28/2022' in row 4.* is not dmy"),
        ("28/01/2022 24:01", "time is impossible"),
        ("soon", "'soon' in row 4.*--na"),
    ],
)
def test_one_bad_csv_date_is_named(tmp_path, odd, text):
    with pytest.raises(DataError, match=text):
        fit(
            "y ~ I(t > '2022-02-01')",
            csv(tmp_path, ["28/01/2022", "28/02/2022", "28/03/2022", odd]),
        )


def test_a_date_is_not_two_levels_for_being_unclear_on_one_shard(tmp_path):
    days = ["28/01/2022", "01/02/2022"] * 2
    paths = [csv(tmp_path, days), csv(tmp_path, days, "b.csv", GROUP % 2 == 1)]
    with pytest.raises(DataError, match=r"some are text.*b\.csv.*--date-order"):
        fit("y ~ C(t)", paths)
    for data, order in ((paths, "dmy"), (tmp_path, None)):
        assert list(fit("y ~ C(t)", data, date_order=order).coefficients)[1:] == [
            "C(t)[T.2022-02-01]"
        ]


def test_offsets_in_a_csv_are_its_clock_in_summer_and_winter(tmp_path):
    local = SEASONS.tz_localize("Europe/Berlin")
    whole = csv(tmp_path, local)
    apart = [csv(tmp_path, local, f"{g}.csv", g == GROUP) for g in range(4)]
    for data in (whole, apart):
        for term in ("t >= '2022-07-02'", "t > '2022-07-01'", "t >= '2022-07-01T22:00Z'"):
            assert_selects(found := fit(f"y ~ I({term})", data), GROUP > 1)
            assert codes(found) == []
            assert found.predict(whole)[2] == pytest.approx(MEANS[2:].mean())
    assert "stored in UTC" in run("shard", whole, "--out", tmp_path / "out", "--shards", 1).stderr


def test_a_duration_is_a_number_in_units_that_the_formula_names():
    rows = pa.table({"y": Y, "d": pa.array(GROUP * 5_400, pa.duration("s")), "hours": GROUP * 1.5})
    slope = fit("y ~ hours", rows).coefficients["hours"]
    assert fit("y ~ I(d / '1 hour')", rows).coefficients["I(d / '1 hour')"] == pytest.approx(slope)
    for term, text in (
        ("log(d)", "durations"),
        ("I(d > 5)", "quotes"),
        ("I(d / 'P1M')", "not a dur"),
    ):
        with pytest.raises(DataError, match=text):
            fit(f"y ~ {term}", rows)


def test_dates_subtract_to_durations():
    end = DAYS.tz_localize("Asia/Tokyo").as_unit("ns")
    rows = frame(end).assign(start=pd.Timestamp("2022-05-31 15:00", tz="UTC"), days=GROUP)
    expected = list(fit("y ~ days", rows).coefficients.values())
    for term in ("t - start", "t - '2022-06-01'", "abs(start - t)", "-('2022-05-31T15Z' - t)"):
        found = fit(f"y ~ I(({term}) / '1 day')", rows)
        assert list(found.coefficients.values()) == pytest.approx(expected)
        assert_selects(fit(f"y ~ I({term} > '24 h')", rows), GROUP > 1)
    for term, text in (
        ("t - start", "1 day"),
        ("t / '1 day'", "subtracted"),
        ("days / '1h'", "numbers"),
    ):
        with pytest.raises(DataError, match=text):
            fit(f"y ~ I({term})", rows)


def test_negative_durations():
    spans = pd.to_timedelta([-27, -3, 2, 5], "h")
    assert_selects(fit("y ~ I(t > 0)", frame(spans)), GROUP > 1)
    assert fit("y ~ C(t)", frame(spans)).predict({"t": list(map(str, spans))}) == pytest.approx(
        MEANS
    )


def test_a_coarser_literal_covers_all_its_periods():
    rows = frame(pd.PeriodIndex(["2021-12", "2022-07", "2022-09", "2023-01"], freq="M"))
    for term, selected in (("== '2022'", [1, 2]), ("== '2022Q3'", [1, 2]), ("> '2022'", [3])):
        assert_selects(fit(f"y ~ I(t {term})", rows), np.isin(GROUP, selected))
    hours = frame(pd.period_range("2022-06-01 22:00", periods=4, freq="h"))
    assert_selects(fit("y ~ I(t <= '2022-06-01')", hours), GROUP < 2)


def test_blanks_among_dates_in_text_are_missing_and_months_may_be_worded():
    found = fit("y ~ I(t > '2022-06-01')", frame(["Jan-2022", "07/2022", "", "NULL"]))
    assert list(found.coefficients.values()) == pytest.approx([MEANS[0], MEANS[1] - MEANS[0]])
    assert found.rows_dropped == 20
    spelled = fit("y ~ C(t)", frame(DAYS.strftime("%Y-%m-%d %T")))
    assert spelled.predict({"t": DAYS}) == pytest.approx(MEANS)


@pytest.mark.parametrize(
    "pair",
    [
        (DAYS.date, DAYS),
        (DAYS.tz_localize("UTC"), DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo")),
    ],
)
def test_files_of_unlike_dates_are_sharded_as_dates(tmp_path, pair):
    (folder := tmp_path / "in").mkdir()
    for k, values in enumerate(pair):
        frame(values).to_parquet(folder / f"{k}.parquet")
    said = run("shard", folder, "--out", tmp_path / "out", "--shards", 1).stderr
    assert ("stored in UTC" in said) == (pair[1].tz is not None)
    assert fit("y ~ C(t)", tmp_path / "out").coefficients == pytest.approx(
        fit("y ~ C(t)", folder).coefficients
    )
    frame(DAYS.strftime("%Y-%m-%dT%T")).to_parquet(folder / "1.parquet")
    with pytest.raises(DataError, match="some are text"):
        fit("y ~ C(t)", folder)
