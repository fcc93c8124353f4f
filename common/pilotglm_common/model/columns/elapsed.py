"""Arithmetic on dates and durations: differences, signs, and division by a unit."""

from dataclasses import replace
from typing import Any

import numpy as np

from pilotglm_common.errors import DataError
from pilotglm_common.model.columns import dates
from pilotglm_common.model.columns.labels import on_one_clock
from pilotglm_common.model.columns.times import Times
from pilotglm_common.model.columns.types import NO_ZONE, Kind

_SIGNS = {"negate": np.negative, "abs": np.abs}


def calculate(operation: str, left: Any, right: Any = None) -> Any:
    """At least one side is `Times`."""
    is_duration = isinstance(left, Times) and left.kind is Kind.DURATION
    try:
        if is_duration and operation in _SIGNS:
            return replace(left, ticks=_SIGNS[operation](left.ticks))
        if is_duration and operation == "/" and isinstance(right, str):
            return left.ticks.astype(np.float64) * left.unit / dates.parse_duration(right)
        if operation == "-" and isinstance(left, str):
            return calculate("negate", calculate("-", right, left))
        if operation == "-" and isinstance(left, Times) and isinstance(right, str):
            return _since(left, right)
    except DataError:
        raise
    except ValueError as error:
        raise DataError(f"{right!r} {error}.") from None
    if operation == "-" and isinstance(left, Times) and isinstance(right, Times):
        return _difference(left, right)
    raise DataError(
        "Dates can only be subtracted, and a duration divided by its unit, as in "
        "I((end - start) / '1 day')."
    )


def _since(values: Times, text: str) -> Times:
    values, amount = on_one_clock(values, text)
    unit = next(size for size in (dates.SECOND, 1000, 1) if not amount % size)
    if abs(amount // unit) >= 2**63:
        raise ValueError("has more digits than a time can hold")
    return _difference(values, Times(values.kind, np.array([amount // unit]), unit, values.zone))


def _difference(left: Times, right: Times) -> Times:
    if left.kind is not right.kind or (left.zone == NO_ZONE) != (right.zone == NO_ZONE):
        raise DataError(
            "Only times of one kind can be subtracted, both with a zone or both without."
        )
    # Nanoseconds would overflow at 292 years, as from a birth date to 9999-12-31.
    unit = min(left.unit, right.unit)
    if unit == 1 and left.kind is Kind.DATE:
        unit = 1000
    a, b = (
        x.ticks.astype(np.int64) * (x.unit // unit) if x.unit >= unit else x.ticks // unit
        for x in (left, right)
    )
    return Times(Kind.DURATION, a - b, unit)
