"""Numbers from other kinds of value: `as.numeric`, and the parts of a date."""

import numpy as np

from pilotglm_common.errors import DataError
from pilotglm_common.model.arithmetic.functions import Function
from pilotglm_common.model.arithmetic.operands import Argument, Result, any_of
from pilotglm_common.model.columns import text_order
from pilotglm_common.model.columns.dates import DAY, SECOND
from pilotglm_common.model.columns.times import Times
from pilotglm_common.model.columns.types import Kind, Mark
from pilotglm_common.model.factors import Coded, spelled_numbers
from pilotglm_common.numerics.arrays import AnyArray


def as_numeric(x: Argument) -> Result:
    """As in R: text is read, dates count days from 1970, and dates with a time count seconds."""
    if isinstance(x.value, Times) and x.value.kind is Kind.DATE and x.type is not None:
        unit = DAY if Mark.DAYS in x.type.marks else SECOND
        return Result(x.value.ticks * (x.value.unit / unit), x.missing)
    return spelled(x)


def spelled(x: Argument) -> Result:
    """Text that spells no number is missing."""
    if not isinstance(x.value, Coded):
        return Result(x.numbers(), x.missing)
    found = (spelled_numbers([str(level).strip()]) for level in x.value.levels)
    values = np.array([each[0] if each else np.nan for each in found], float)[x.value.codes]
    return Result(values, any_of([x.missing, np.isnan(values)]))


def position(x: Argument) -> Result:
    """The argument of a spline or polynomial. Only dates are converted."""
    return as_numeric(x) if isinstance(x.value, Times) else Result(x.numbers(), x.missing)


def days(x: Argument) -> Result:
    """A time in `Surv`. A duration counts days, and a number is as it is."""
    if not isinstance(x.value, Times):
        return Result(x.numbers(), x.missing)
    if x.value.kind is not Kind.DURATION:
        raise DataError(
            f"Surv() needs a length of time, and {x.name!r} holds dates or times. Subtract the "
            "origin, as in Surv(end - start, event), or Surv(start - origin, end - origin, event)."
        )
    return Result(x.value.ticks / (DAY / x.value.unit), x.missing)


def carried(x: Argument) -> Result:
    """For the pilot, which holds only numbers and levels."""
    is_held = isinstance(x.value, np.ndarray) or (
        isinstance(x.value, Coded) and x.value.numbers() is None
    )
    return Result(x.value, x.missing) if is_held else position(x)


def filled(x: Argument) -> Result:
    """The same, with any value at all where it is missing, so that it drops no row."""
    if x.value is None:
        is_text = x.type is not None and x.type.kind is Kind.TEXT
        return Result(Coded(np.zeros(1, np.int32), ("",)) if is_text else 0.0)
    value = carried(x).value
    return Result(value if isinstance(value, Coded) else np.where(x.is_absent(), 0, value))


def part_of_date(function: Function, x: Argument) -> Result:
    """By the clock of the column's zone."""
    times = x.value
    if isinstance(times, Coded) and x.type is not None and x.type.kind is Kind.TEXT:
        times = text_order.as_times(x.name, times, Kind.DATE, None)
    kinds = (Kind.DATE,) if function.step >= DAY else (Kind.DATE, Kind.CLOCK)
    if not isinstance(times, Times) or times.kind not in kinds:
        held = "none" if x.type is None else x.type.kind.value
        raise DataError(f"{function.name}() needs dates, and {x.name!r} holds {held}.")
    assert function.apply is not None
    steps = _steps(times.on_the_clock(), function.step)
    low, high = int(steps.min()), int(steps.max())
    if high - low < len(steps) // 4:  # the calendar is slow, and the days are few
        return Result(function.apply(np.arange(low, high + 1))[steps - low], x.missing)
    return Result(function.apply(steps), x.missing)


def _steps(times: Times, step: int) -> AnyArray:
    ticks = times.ticks.astype(np.int64, copy=False)
    return ticks // (step // times.unit) if step >= times.unit else ticks * (times.unit // step)
