"""Text that spells dates or times compares as they do. Other text compares by code point."""

import contextlib
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pilotglm_common.errors import DataError
from pilotglm_common.model.columns import dates
from pilotglm_common.model.columns.dates import Moment
from pilotglm_common.model.columns.labels import value_of
from pilotglm_common.model.columns.times import Times
from pilotglm_common.model.columns.types import ColumnType, Kind
from pilotglm_common.model.factors import Coded, plain_text

_MONTH = re.compile(r"\d{4}-(?:0?[1-9]|1[0-2])")
_CLOCK = re.compile(r"(?:[01]?\d|2[0-3]):[0-5]\d(?::[0-5]\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?")
_REMEDY = "; store dates as dates, or for a CSV file give --date-order"


def against(literal: str, ranks: bool, as_written: bool) -> Callable[[str], int]:
    """The sign of a level less the literal. This, and that function, may raise `ValueError`."""
    dated, moment, fault = dates.looks_like_date(literal), None, None
    plain = literal if as_written else plain_text(literal)
    try:
        moment = dates.parse_date(literal) if ranks or dates.is_iso(literal) else None
    except ValueError as error:
        fault = error

    def sign(level: str) -> int:
        if moment is not None and ((dated and ranks) or dates.looks_like_date(level)):
            return _between(_parsed(level), moment)
        if ranks and fault is not None and dates.looks_like_date(level):
            raise ValueError(f"is a date, while {literal!r} {fault}")
        if ranks and moment is not None and _MONTH.fullmatch(level):
            return _between(_parsed(level), moment)
        if ranks and _CLOCK.fullmatch(literal) and _CLOCK.fullmatch(level):
            return _between(dates.parse_time(level), dates.parse_time(literal))
        text = level if as_written else plain_text(level)
        return (text > plain) - (text < plain)

    return sign


def key_for(levels: Sequence[Any], ranks: bool) -> Callable[[str], Any]:
    """For comparing two columns that have these levels between them."""

    def instant(level: str) -> int:
        clock, offset = _parsed(level)
        return clock - (offset or 0)

    def instant_or_text(level: str) -> str:
        with contextlib.suppress(ValueError):
            return f"\0{instant(level)}" if dates.is_iso(level) else level
        return level

    if not ranks:
        return instant_or_text
    if any(map(dates.looks_like_date, levels)):
        return instant
    return dates.parse_time if all(map(_CLOCK.fullmatch, levels)) else str


def as_times(name: str, text: Coded, kind: Kind, zone: str | None) -> Times:
    """Of rows with nothing missing. Dates written with no offset are in `zone`."""
    text, moments = text.compacted(), []
    for level in map(str, text.levels):
        try:
            dated = kind is Kind.DATE
            moments.append(_parsed(level) if dated else Moment(value_of(level, ColumnType(kind))))
        except ValueError as error:
            raise DataError(f"{name!r} holds {level!r}, which {error}.") from None
    return Times.of(kind, moments, zone)[text.codes.astype(np.int64)]


def _parsed(level: str) -> Moment:
    try:
        return dates.parse_date(level)
    except ValueError as error:
        remedy = _REMEDY if "one way" in str(error) else "; correct it, or make it missing"
        raise ValueError(f"{error}{remedy}") from None


def _between(a: Moment, b: Moment) -> int:
    """With no offset of its own, the literal `b` is on the clock of `a`."""
    gap = a.clock - b.clock + (0 if b.offset is None else b.offset - (a.offset or 0))
    return (gap > 0) - (gap < 0)
