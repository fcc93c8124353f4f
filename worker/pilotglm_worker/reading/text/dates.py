"""Dates in a text column: the one way that all of them can be read, and their conversion.

Python reads each distinct day and each distinct second once; Arrow does the rest.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pilotglm_common.model.columns import dates, zones
from pilotglm_common.model.columns.times import UNITS
from pilotglm_common.numerics.arrays import Indices
from pilotglm_worker.reading.columns import WITH_OFFSETS

_FRACTION = "(?P<seconds>:[0-9]{1,2}:[0-9]{1,2})[.,](?P<digits>[0-9]+)"
_NANOSECOND_DAYS = 106_750  # on either side of 1970, that 64 bits hold


class DateForm(NamedTuple):
    order: str  # of those dates that do not show their own
    has_times: bool
    offsets: frozenset[int]  # from UTC, if they are written
    unit: str  # "ns" only where it is needed, and holds all the dates

    @property
    def type(self) -> pa.DataType:
        if len(self.offsets) == 1:
            return pa.timestamp(self.unit, zones.canonical(zones.offset_name(min(self.offsets))))
        plain = pa.timestamp(self.unit) if self.has_times else pa.date32()
        return pa.timestamp("us", "UTC") if self.offsets else plain


def find_form(
    chunks: Iterable[pa.Array], order: str | None, place: Callable[[str], str]
) -> DateForm | str:
    """Or why there is none. `place` finds the first cell that contains some text."""
    days: dict[str, None] = {}
    clocks: dict[str, None] = {}
    fine = False
    for chunk in chunks:
        *parts, fractions = _split(chunk)
        for found, part in zip((days, clocks), parts, strict=True):
            found |= dict.fromkeys(pc.unique(part).drop_null().to_pylist())
        fine = fine or pc.any(pc.match_substring_regex(fractions, "^.{6}0{0,2}[1-9]")).as_py()
    offsets = {}
    for clock in clocks:
        try:
            offsets[dates.parse_time(clock or "0").offset] = clock
        except ValueError:
            return f"holds dates, but the time is impossible or unreadable in {place(clock)}."
    if None in offsets and len(offsets) > 1:
        zoned = next(clock for offset, clock in offsets.items() if offset is not None)
        return f"holds dates with no zone beside others with one, such as {place(zoned)}."
    readings = {day: dates.day_readings(day) for day in days}
    if impossible := next((day for day in days if not readings[day]), None):
        return f"holds dates, but {place(impossible)} is an impossible one."
    unclear = [day for day in days if not _shows_its_order(day)]
    possible = [order] if order else list(dates.DATE_ORDERS)
    for day in unclear:
        if not (left := [each for each in possible if each in readings[day]]):
            told = "--date-order says" if order else "earlier rows are"
            return f"holds dates, but {place(day)} is not {possible[0]}, as {told}."
        possible = left
    flags = " or ".join(f"--date-order {each}" for each in possible)
    for day in () if order else unclear:
        if dates.has_short_year(day):
            return (
                f"holds dates with no century, such as {place(day)}. Give {flags} to take their "
                "years as 1969 to 2068."
            )
        if len({readings[day][each] for each in possible}) > 1:
            return (
                f"holds dates that can be read two ways, such as {place(day)}. Say which: {flags}."
            )
    furthest = max(abs(number) for each in readings.values() for number in each.values())
    unit = "ns" if fine and furthest < _NANOSECOND_DAYS and len(offsets) == 1 else "us"
    return DateForm(possible[0], any(clocks), frozenset(x for x in offsets if x is not None), unit)


def convert(cells: pa.Array, form: DateForm, with_offsets: bool) -> pa.Array:
    """Digits beyond the unit are dropped."""

    def day_number(day: str) -> int:
        readings = dates.day_readings(day)
        return min(readings.values()) if _shows_its_order(day) else readings[form.order]

    missing = cells.is_null().to_numpy(zero_copy_only=False)
    days, clocks, fractions = _split(cells)
    numbers = _each(days, day_number)
    if not form.has_times:
        return pa.array(numbers.astype(np.int32), pa.date32(), mask=missing)
    offsets = _each(clocks, lambda clock: dates.parse_time(clock or "0").offset or 0)
    times = _each(clocks, lambda clock: dates.parse_time(clock or "0").clock) - offsets
    unit, places = UNITS[form.unit], 9 if form.unit == "ns" else 6
    digits = pc.utf8_rpad(pc.utf8_slice_codeunits(fractions, 0, places), places, "0")
    ticks = numbers * (dates.DAY // unit) + times // unit
    ticks += digits.cast(pa.int64()).fill_null(0).to_numpy()
    instants = pa.array(ticks, form.type, mask=missing)
    if not with_offsets or len(form.offsets) < 2:
        return instants
    arrays = [instants, pa.array(offsets // dates.SECOND)]
    return pa.StructArray.from_arrays(arrays, fields=list(WITH_OFFSETS), mask=pa.array(missing))


def _shows_its_order(day: str) -> bool:
    return not dates.has_short_year(day) and (day[:4].isdigit() or day.lower() != day.upper())


def _split(cells: pa.Array) -> tuple[pa.Array, pa.Array, pa.Array]:
    """Days, times without their fractions of a second, and the digits of those."""
    days, clocks = pc.extract_regex(cells, dates.DATE).flatten()
    fractions = pc.extract_regex(clocks, _FRACTION).flatten()[1]
    if fractions.null_count < len(fractions):
        clocks = pc.replace_substring_regex(clocks, _FRACTION, r"\1")
    return days, clocks, fractions


def _each(cells: pa.Array, function: Callable[[str], int]) -> Indices:
    encoded = cells.dictionary_encode()
    table = np.array([*map(function, encoded.dictionary.to_pylist()), 0], np.int64)
    return np.asarray(table[encoded.indices.fill_null(len(table) - 1).to_numpy()])
