"""Makes a column's values what the model takes them for: its shard's type, or that of the fit."""

import uuid
from decimal import Decimal

import numpy as np

from pilotglm_common.errors import DataError
from pilotglm_common.model.columns import periods, text_order
from pilotglm_common.model.columns.labels import level_of
from pilotglm_common.model.columns.times import Times
from pilotglm_common.model.columns.types import NULL_WORDS, WIDTHS, ColumnType, Kind, Mark
from pilotglm_common.model.columns.values import Decimals, Periods, Values, as_levels
from pilotglm_common.model.factors import Coded, level_name, spelled_numbers
from pilotglm_common.numerics.arrays import Mask

_TIMES = (Kind.DATE, Kind.CLOCK, Kind.DURATION)


def words_for_missing(values: Values, wanted: ColumnType, dated: bool) -> Mask | None:
    """The rows that hold a word such as NULL, if it is no level. `dated` text is used as dates."""
    if not isinstance(values, Coded) or (wanted.kind in (Kind.TEXT, Kind.BLANK) and not dated):
        return None
    words = [level in NULL_WORDS or level == "" for level in values.levels]
    return np.array(words)[values.codes] if any(words) else None


def conform(name: str, values: Values, wanted: ColumnType) -> Values:
    """Of rows with nothing missing."""
    kind = wanted.kind
    if kind is Kind.NUMBER:
        return _as_stored_numbers(values, wanted) if isinstance(values, Coded) else values
    if isinstance(values, Periods) and wanted.frequency not in ("", values.frequency):
        raise DataError(f"{name!r} holds periods of {values.frequency}, not of {wanted.frequency}.")
    if isinstance(values, Times) and values.kind is kind:
        return values if wanted.zone in (None, values.zone) else values.in_zone(wanted.zone or "")
    if isinstance(values, Times) and values.kind is Kind.DATE and kind is Kind.PERIOD:
        local = values.on_the_clock()
        days = as_levels(local.ticks)
        held = (periods.containing(int(x) * local.unit, wanted.frequency) for x in days.levels)
        return days.relabelled([periods.label(each, wanted.frequency) for each in held])
    if kind in _TIMES and isinstance(values, np.ndarray | Decimals):
        raise DataError(f"{name!r} holds numbers, where the model needs {kind.value}.")
    text = as_levels(values)
    if not isinstance(values, Coded):
        text = text.relabelled([level_name(level) for level in text.levels])
    if kind in _TIMES:
        return conform(name, text_order.as_times(name, text, kind, wanted.zone), wanted)
    if kind in (Kind.PERIOD, Kind.INTERVAL, Kind.UUID) and not isinstance(values, Periods):
        text = text.compacted()
        return text.relabelled([_level(name, str(level), wanted) for level in text.levels])
    return Coded(text.codes, text.levels) if text.numerals else text


def untyped(name: str, values: Values, stored: ColumnType) -> Values:
    """As an untyped model takes them: what Arrow stores, with dates as text in UTC."""
    if isinstance(values, Periods):
        return values.ordinals
    if isinstance(values, Decimals):
        return values.nearest
    if stored.kind is Kind.UUID and isinstance(values, Coded):
        raw = (uuid.UUID(str(level)).bytes for level in values.levels)
        return values.relabelled([each.decode(errors="backslashreplace") for each in raw])
    return as_levels(values) if isinstance(values, Times) else values


def _as_stored_numbers(values: Coded, wanted: ColumnType) -> Values:
    """Numerals beside files that store numbers take the form of those."""
    numbers = spelled_numbers(values.levels) if values.numerals and wanted.marks & WIDTHS else None
    if numbers is None:
        return values
    held = np.array(numbers)
    if held.dtype != object and (Mark.LONG not in wanted.marks or held.dtype.kind != "f"):
        return held[values.codes]
    return Decimals.of([Decimal(str(x)) for x in values.levels])[values.codes.astype(np.int64)]


def _level(name: str, text: str, wanted: ColumnType) -> str:
    try:
        return level_of(text, wanted)
    except ValueError as error:
        raise DataError(f"{name!r} holds {text!r}, which {error}.") from None
