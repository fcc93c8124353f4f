"""Levels that stand for something with an order of its own, such as months or intervals."""

import contextlib
import functools
import re
import uuid
from typing import Any

from pilotglm_common.model.columns import dates, periods, times
from pilotglm_common.model.columns.types import ColumnType, Kind
from pilotglm_common.model.factors import Level

_INTERVAL = re.compile(r"([(\[])\s*([^,]+?)\s*,\s*([^,]+?)\s*([)\]])")


def value_of(text: str, column: ColumnType) -> Any:
    """What a level or a literal stands for, as something to compare. May raise `ValueError`."""
    kind = column.kind
    if kind is Kind.DATE:
        return times.instant_of(dates.parse_date(text), column.zone or "")
    if kind is Kind.CLOCK:
        if (moment := dates.parse_time(text)).offset is not None:
            raise ValueError("has a zone, which times of day lack")
        return moment.clock
    if kind is Kind.DURATION:
        return dates.parse_duration(text)
    if kind is Kind.PERIOD:
        return periods.ordinal(text.strip(), column.frequency)
    if kind is Kind.INTERVAL:
        return _interval(text)
    if kind is Kind.UUID:
        try:
            return str(uuid.UUID(text))
        except ValueError:
            raise ValueError("is not a UUID") from None
    return text


def level_of(text: str, column: ColumnType) -> str:
    """The level that rows have for the value written so. May raise `ValueError`."""
    value = value_of(text, column)
    if column.kind in (Kind.DATE, Kind.CLOCK, Kind.DURATION):
        return times.label(column.kind, value)
    if column.kind is Kind.PERIOD:
        return periods.label(value, column.frequency)
    if column.kind is Kind.INTERVAL:  # (0, 2] is the category (0.0, 2.0]
        stored = (str(level) for order in column.orders for level in order)
        return next((level for level in stored if _interval(level) == value), text)
    return str(value)


def in_order(levels: tuple[Level, ...], column: ColumnType | None) -> list[Level]:
    """By value. Only intervals and durations have labels that sort in another order."""
    if column is not None and column.kind in (Kind.INTERVAL, Kind.DURATION):
        with contextlib.suppress(ValueError, TypeError):
            return sorted(levels, key=lambda level: value_of(str(level), column))
    return sorted(levels)


@functools.lru_cache(maxsize=1 << 12)
def _interval(text: str) -> tuple[Any, bool, Any, bool]:
    if found := _INTERVAL.fullmatch(text.strip()):
        for read in (float, lambda end: dates.parse_date(end).clock, dates.parse_duration):
            with contextlib.suppress(ValueError):
                return read(found[2]), found[1] == "(", read(found[3]), found[4] == "]"
    raise ValueError("is not an interval, such as '(0, 2]'")


def on_one_clock(values: times.Times, text: str) -> tuple[times.Times, int]:
    """A column, and a literal's nanoseconds by the same clock. Raises `ValueError`."""
    if values.kind is not Kind.DATE:
        return values, value_of(text, ColumnType(values.kind))
    moment = dates.parse_date(text)
    if moment.offset is None and values.offsets is not None:
        values = values.on_the_clock()
    return values, times.instant_of(moment, values.zone)


def local_names(levels: tuple[Level, ...], column: ColumnType | None) -> dict[Level, str]:
    """Dates that share a zone are named as its clock showed them."""
    if column is None or column.kind is not Kind.DATE or column.zone in (None, "", "UTC"):
        return {}
    names: dict[Level, str] = {}
    for level in levels:
        names[level] = str(level)
        with contextlib.suppress(ValueError):  # beyond the year 9999
            names[level] = times.local_label(dates.parse_date(str(level)).clock, column.zone or "")
    return names
