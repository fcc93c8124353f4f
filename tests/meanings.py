"""What the owner of a column of each type takes `v`, `C(v)` and `I(v > literal)` to mean.

Every case has four values, in their own order. The literal stands for the second, or lies between
it and the third.
"""

import datetime as dt
import uuid
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import pilotglm

GROUP = np.tile([0, 1, 2, 3], 10)
Y = np.array([0.0, 3, 1, 5])[GROUP] + np.sin(np.arange(len(GROUP)))
MEANS = np.array([Y[g::4].mean() for g in range(4)])
FACTOR = "factor"


class Case(NamedTuple):
    values: Any  # an Arrow array, a pandas or Polars Series, or Spark SQL in g
    bare: Any  # its numbers, FACTOR, or a word of the error
    labels: list[str]
    literals: list[str]


def frame(case):
    if isinstance(case.values, pl.Series):
        return pl.DataFrame({"y": Y, "v": case.values.gather(GROUP)})
    if isinstance(case.values, pd.Series):
        return pd.DataFrame({"y": Y, "v": case.values.take(GROUP).array})
    return pa.table({"y": Y, "v": pa.concat_arrays([case.values] * 10)})


def fit(formula, data=None, **options):
    return pilotglm.fit(formula, family="gaussian", data=data, **options)


def assert_selects(found, rows):
    assert list(found.coefficients.values()) == pytest.approx(
        [Y[~rows].mean(), Y[rows].mean() - Y[~rows].mean()]
    )


def assert_means(case, column="v", **where):
    """Returns each fit, with the predictions that it should give."""
    fits = []
    for term in (f"C({column})", *[column] * (case.bare == FACTOR)):
        found = fit(f"y ~ 0 + {term}", **where)
        names = [f"{term}[{label}]" for label in case.labels]
        assert found.coefficients == pytest.approx(dict(zip(names, MEANS, strict=True)))
        fits.append((found, MEANS[GROUP]))
    if isinstance(case.bare, list):
        found, x = fit(f"y ~ {column}", **where), np.array(case.bare, float)[GROUP]
        line = np.polynomial.Polynomial.fit(x, Y, 1)
        assert found.coefficients[column] == pytest.approx(line.deriv()(0), rel=1e-5)
        fits.append((found, line(x)))
    elif case.bare not in (FACTOR, None):
        with pytest.raises(pilotglm.DataError, match=case.bare):
            fit(f"y ~ {column}", **where)
    for literal in case.literals:
        assert_selects(found := fit(f"y ~ I({column} > {literal})", **where), GROUP > 1)
        fits.append((found, np.where(GROUP > 1, MEANS[2:].mean(), MEANS[:2].mean())))
    return fits


def _numbers(values, arrow_type, bare=True):
    texts = [str(each) for each in values]
    return Case(pa.array(values, arrow_type), list(values) if bare else None, texts, [texts[1]])


def _periods(start, frequency, *literals):
    periods = pd.period_range(start, periods=4, freq=frequency)
    quoted = [f"'{each}'" for each in (periods[1], *literals)]
    return Case(pd.Series(periods), FACTOR, [str(each) for each in periods], quoted)


SMALL, TENTHS, LETTERS = [1, 2, 4, 9], [0.1, 0.2, 0.3, 0.4], ["A", "b", "c", "é"]
IDS, GRADES = [2**60 + k for k in range(4)], ["none", "low", "mid", "high"]
FINE = [Decimal(f"1234567890.12345678901{k}") for k in range(1, 5)]
DAYS = [dt.date(2022, 6, day) for day in (1, 2, 3, 10)]
DAY_NAMES, SECOND_DAY = [str(day) for day in DAYS], ["'2022-06-02'", "'2022-6-2'", "'20220602'"]
HOURS = [dt.datetime(2022, 6, 1, hour) for hour in (9, 12, 13, 18)]
HOUR_NAMES = [str(hour) for hour in HOURS]
NOON = ["'2022-06-01T12:00:00'", "'2022-06-01 12:00'", "'2022-W22-3T12'", "'2022-152T120000,0'"]
TIMES, CLOCK = [hour.time() for hour in HOURS], ["'12:00'", "'12:00:00.000'", "'12 pm'"]
SPANS = [dt.timedelta(hours=hours) for hours in (1, 48, 51, 240)]
SPAN_NAMES = ["0 days 01:00:00", "2 days", "2 days 03:00:00", "10 days"]
TWO_DAYS = ["'2 days'", "'48h'", "'P2D'", "'1 day 24:00:00'"]
UUIDS = [uuid.UUID(int=k << 124 | 0xABC) for k in (1, 2, 10, 15)]
BANDS = ["(0, 5]", "(5, 10]", "(10, 20]", "(20, 100]"]


def _names(values):
    return [str(each) for each in values]


ARROW = {
    **{
        name: _numbers(SMALL, name)
        for name in (f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))
    },
    "float16": Case(
        pa.array(np.float16(TENTHS)), list(np.float16(TENTHS)), _names(TENTHS), ["0.2"]
    ),
    "float32": _numbers(TENTHS, pa.float32())._replace(literals=["0.2", "1 / 5"]),
    "float64": _numbers(TENTHS, pa.float64()),
    "long int64": _numbers(IDS, pa.int64(), bare=False),
    "long negative int64": _numbers([-each for each in IDS[::-1]], pa.int64(), bare=False),
    "long uint64": _numbers([2**64 - k for k in (4, 3, 2, 1)], pa.uint64(), bare=False),
    **{
        str(each): _numbers([Decimal(str(x)) for x in TENTHS], each)
        for each in (pa.decimal128(5, 2), pa.decimal128(38, 18), pa.decimal256(50, 3))
    },
    "long decimal": _numbers([Decimal(10**30 + k) for k in SMALL], pa.decimal128(38, 4), False),
    "fine decimal": _numbers(FINE, pa.decimal128(30, 14), bare=False),
    **{
        name: Case(pa.array(LETTERS).cast(name), FACTOR, LETTERS, ["'b'"])
        for name in ("string", "large_string", "string_view", "binary")
    },
    "text of dates": Case(pa.array(HOUR_NAMES), FACTOR, HOUR_NAMES, NOON),
    "text of times": Case(pa.array(t := ["9:00", "9:30", "10:00", "11:00"]), FACTOR, t, ["'9:30'"]),
    "dictionary of text": Case(pa.array(LETTERS).dictionary_encode(), FACTOR, LETTERS, ["'b'"]),
    "uuid": Case(
        pa.array([each.bytes for each in UUIDS], pa.uuid()),
        FACTOR,
        _names(UUIDS),
        [f"'{UUIDS[1]}'", f"'{UUIDS[1].hex.upper()}'"],
    ),
    **{x: Case(pa.array(DAYS, x), "dates", DAY_NAMES, SECOND_DAY) for x in ("date32", "date64")},
    **{
        f"timestamp[{unit}]": Case(pa.array(HOURS, pa.timestamp(unit)), "dates", HOUR_NAMES, NOON)
        for unit in ("s", "ms", "us", "ns")
    },
    "nanoseconds": Case(
        pa.array([1, 2, 3, 4], pa.timestamp("ns")),
        "dates",
        [f"1970-01-01 00:00:00.00000000{k}" for k in (1, 2, 3, 4)],
        ["'1970-01-01T00:00:00.000000002'"],
    ),
    **{
        str(each): Case(pa.array(TIMES, each), "dates or times", _names(TIMES), CLOCK)
        for each in (pa.time32("s"), pa.time64("ns"))
    },
    "duration": Case(pa.array(SPANS, pa.duration("ms")), "/ '1 day'", SPAN_NAMES, TWO_DAYS),
}
PANDAS = {
    "Int16": Case(pd.Series(SMALL, dtype="Int16"), SMALL, _names(SMALL), ["2"]),
    "Float32": Case(pd.Series(TENTHS, dtype="Float32"), TENTHS, _names(TENTHS), ["0.2"]),
    "str": Case(pd.Series(LETTERS, dtype="string"), FACTOR, LETTERS, ["'b'"]),
    "objects of dates": Case(pd.Series(DAYS), "dates", DAY_NAMES, SECOND_DAY),
    "category of integers": Case(pd.Series(SMALL, dtype="category"), FACTOR, _names(SMALL), ["2"]),
    "category of floats": Case(
        pd.Series(TENTHS, dtype="category"), FACTOR, _names(TENTHS), ["0.2"]
    ),
    "category of dates": Case(pd.Series(HOURS, dtype="category"), FACTOR, HOUR_NAMES, NOON),
    "ordered": Case(pd.Series(pd.Categorical(GRADES, GRADES, True)), FACTOR, GRADES, ["'low'"]),
    **{
        f"zone {zone}": Case(
            pd.Series(HOURS).dt.tz_localize(zone), "dates", HOUR_NAMES, [*NOON, f"'{utc}'"]
        )
        for zone, utc in (
            ("UTC", "2022-06-01T14:00+02"),
            ("Europe/Berlin", "2022-06-01T10:00:00Z"),
            ("-03:30", "2022-06-01 15:30 UTC"),
        )
    },
    "timedelta": Case(pd.Series(SPANS), "durations", SPAN_NAMES, TWO_DAYS),
    "years": _periods("2019", "Y")._replace(literals=["'2020'", "2020"]),
    "fiscal quarters": _periods("2022Q3", "Q-MAR", "2022-02-15"),
    "months": _periods("2022-08", "M", "2022-9", "2022-09-15"),
    "weeks": _periods("2022-12-19", "W", "2022-12-28"),
    "hours": _periods("2022-06-01 22:00", "h", "2022-06-01T23:30"),
    "intervals": Case(
        pd.Series(pd.IntervalIndex.from_breaks([0, 5, 10, 20, 100])), FACTOR, BANDS, ["'(5,10]'"]
    ),
}
POLARS = {
    "Float32": Case(pl.Series(TENTHS, dtype=pl.Float32), TENTHS, _names(TENTHS), ["0.2"]),
    "Decimal": Case(pl.Series(list(map(Decimal, IDS))), None, _names(IDS), [str(IDS[1])]),
    "String": Case(pl.Series(LETTERS), FACTOR, LETTERS, ["'b'"]),
    "Categorical": Case(pl.Series(LETTERS, dtype=pl.Categorical), FACTOR, LETTERS, ["'b'"]),
    "Enum": Case(pl.Series(GRADES, dtype=pl.Enum(["x;é", *GRADES])), FACTOR, GRADES, ["'low'"]),
    "Date": Case(pl.Series(DAYS), "dates", DAY_NAMES, SECOND_DAY),
    "Datetime": Case(
        pl.Series(HOURS).dt.replace_time_zone("Asia/Tokyo"), "dates", HOUR_NAMES, NOON
    ),
    "Time": Case(pl.Series(TIMES), "dates or times", _names(TIMES), CLOCK),
    "Duration": Case(pl.Series(SPANS), "durations", SPAN_NAMES, TWO_DAYS),
}
STORABLE = {
    f"{library} {name}": case
    for library, cases in (("arrow", ARROW), ("pandas", PANDAS), ("polars", POLARS))
    for name, case in cases.items()
}
# Their own libraries cannot write these as Parquet, or not with their meaning.
IN_MEMORY = {
    "arrow dictionary of integers": Case(
        pa.array(SMALL).dictionary_encode(), FACTOR, _names(SMALL), ["2"]
    ),
    "arrow run ends": Case(
        pa.RunEndEncodedArray.from_arrays([1, 2, 3, 4], SMALL), SMALL, _names(SMALL), ["2"]
    ),
    "pandas cut": Case(
        pd.Series(pd.cut([1, 7, 15, 50], [0, 5, 10, 20, 100])), FACTOR, BANDS, ["'(5, 10]'"]
    ),
    "pandas cut of floats": Case(
        pd.Series(bands := pd.cut([-9, 1, 3, 50], [-np.inf, 0.5, 2, 10, np.inf])),
        FACTOR,
        _names(bands),
        ["'(0.5, 2]'"],
    ),
    "pandas ordered integers": Case(
        pd.Series(pd.Categorical(c := [9, 4, 2, 1], c, True)), FACTOR, _names(c), ["4"]
    ),
    "pandas category of months": Case(
        PANDAS["months"].values.astype("category"), *PANDAS["months"][1:]
    ),
    "pandas objects of months": Case(PANDAS["months"].values.astype(object), *PANDAS["months"][1:]),
    "pandas sparse": Case(pd.Series(SMALL, dtype="Sparse[int]"), SMALL, _names(SMALL), ["2"]),
    "pandas objects of long integers": Case(
        pd.Series(c := [2**70 + k for k in SMALL]), None, _names(c), [str(c[1])]
    ),
    "polars Int128": Case(pl.Series(c, dtype=pl.Int128), None, _names(c), [str(c[1])]),
}


def _sql(values, sql_type):
    return f"CAST(array({', '.join(repr(str(each)) for each in values)})[g] AS {sql_type})"


# In a session whose zone is America/New_York.
SPARK = {
    "SMALLINT": Case(_sql(SMALL, "SMALLINT"), SMALL, _names(SMALL), ["2"]),
    "BIGINT": Case(_sql(IDS, "BIGINT"), None, _names(IDS), [str(IDS[1])]),
    "FLOAT": Case(_sql(TENTHS, "FLOAT"), TENTHS, _names(TENTHS), ["0.2"]),
    "DECIMAL": Case(_sql(FINE, "DECIMAL(30, 14)"), None, _names(FINE), [str(FINE[1])]),
    "STRING": Case(_sql(HOURS, "STRING"), None, HOUR_NAMES, NOON[:1]),
    "DATE": Case(_sql(DAYS, "DATE"), "dates", DAY_NAMES, SECOND_DAY[1:2]),
    "TIMESTAMP": Case(_sql(HOURS, "TIMESTAMP"), "dates", HOUR_NAMES, NOON[:1]),
    "TIMESTAMP_NTZ": Case(_sql(HOURS, "TIMESTAMP_NTZ"), "dates", HOUR_NAMES, NOON[:1]),
    "INTERVAL": Case(
        f"make_dt_interval(0, {_sql([1, 48, 51, 240], 'INT')})", "durations", SPAN_NAMES, ["'48h'"]
    ),
}
