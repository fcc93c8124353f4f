"""The functions of numbers and of dates that a formula may call. To add one, list it here."""

import calendar
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pilotglm_common.model.columns.dates import DAY, MINUTE
from pilotglm_common.model.expressions import Call, Expression, Literal, call, constant
from pilotglm_common.numerics.arrays import AnyArray, Floats


@dataclass(frozen=True)
class Function:
    name: str  # R's
    # Of arrays of doubles; or with a `step`, of the whole steps from 1970 to each clock reading.
    apply: Callable[..., Any] | None = None
    spellings: tuple[str, ...] = ()  # other names. Any name may follow `np.`
    parameters: tuple[str, ...] = ("x",)
    defaults: tuple[Expression, ...] = ()  # of the last parameters
    # One tree for all the ways to write one thing. It takes a tree for each parameter.
    rewrite: Callable[..., Expression] | None = None
    step: int = 0  # nanoseconds

    @property
    def arity(self) -> int:
        """Of the operation that workers apply."""
        return 1 if self.rewrite else len(self.parameters)


_E = call("exp", Literal(1.0))


def _logarithm(x: Expression, base: Expression) -> Expression:
    named: dict[Expression, str] = {_E: "log", Literal(2.0): "log2", Literal(10.0): "log10"}
    return call(named[base], x) if base in named else call("/", call("log", x), call("log", base))


def _round(x: Floats, digits: Floats) -> Floats:
    """As R 4 does: to the nearer of two doubles, and to an even last digit if they tie."""
    digits = np.floor(digits + 0.5)
    if not digits.any():
        return np.rint(x)
    power = 10.0 ** np.abs(digits)
    scaled = np.where(digits > 0, x * power, x / power)
    below = np.floor(scaled)
    down, up = (np.where(digits > 0, k / power, k * power) for k in (below, np.ceil(scaled)))
    nearer = np.where((x - down < up - x) | ((x - down == up - x) & (below % 2 == 0)), down, up)
    return np.where(np.abs(scaled) < 1e15, np.where(np.isfinite(power), nearer, 0 * x), x)


def _of_numbers() -> Iterator[Function]:
    yield Function("log", np.log, (), ("x", "base"), (_E,), _logarithm)
    for name in ("log1p", "log2", "log10", "exp", "expm1", "sqrt", "floor", "trunc", "sign"):
        yield Function(name, getattr(np, name))
    for name in ("sin", "cos", "tan", "tanh"):
        yield Function(name, getattr(np, name))
    yield Function("abs", np.abs, ("absolute", "fabs"))
    yield Function("ceiling", np.ceil, ("ceil",))
    yield Function("asinh", np.arcsinh, ("arcsinh",))
    yield Function("round", _round, ("around", "rint"), ("x", "digits"), (Literal(0.0),))
    yield Function("square", rewrite=lambda x: call("**", x, Literal(2.0)))
    yield Function("power", None, (), ("x", "y"), rewrite=lambda *pair: Call("**", pair))
    yield Function(
        "clip",
        parameters=("x", "a_min", "a_max"),
        defaults=(constant(-np.inf), constant(np.inf)),
        rewrite=lambda x, low, high: call("pmin", call("pmax", x, low), high),
    )
    yield Function("logical_not", rewrite=functools.partial(call, "not"))
    for name, sign in (("logical_and", "&"), ("logical_or", "|")):
        yield Function(name, None, (), ("x", "y"), rewrite=functools.partial(call, sign))


def _since_1970(days: AnyArray, unit: str) -> AnyArray:
    return days.astype("datetime64[D]").astype(f"datetime64[{unit}]").astype(np.int64)


def _day_of(unit: str) -> Callable[[AnyArray], AnyArray]:
    def day(days: AnyArray) -> AnyArray:
        first = _since_1970(days, unit).astype(f"datetime64[{unit}]").astype("datetime64[D]")
        return np.asarray(days - first.astype(np.int64) + 1)

    return day


def _named(operation: str, names: str) -> Callable[[Expression], Expression]:
    return lambda x: call("label", call(operation, x), *map(Literal, names.split()))


_WEEKDAYS = "Monday Tuesday Wednesday Thursday Friday Saturday Sunday"
_MONTHS = "January February March April May June July August September October November December"


def _of_dates() -> Iterator[Function]:
    yield Function("year", lambda days: _since_1970(days, "Y") + 1970, step=DAY)
    yield Function("quarter", lambda days: _since_1970(days, "M") % 12 // 3 + 1, step=DAY)
    yield Function("month", lambda days: _since_1970(days, "M") % 12 + 1, step=DAY)
    yield Function("day", _day_of("M"), ("mday",), step=DAY)
    yield Function("yday", _day_of("Y"), step=DAY)
    yield Function("weekday", lambda days: (days + calendar.THURSDAY) % 7 + 1, step=DAY)
    yield Function("wday", lambda days: (days + calendar.THURSDAY + 1) % 7 + 1, step=DAY)
    yield Function("hour", lambda hours: hours % 24, step=60 * MINUTE)
    yield Function("minute", lambda minutes: minutes % 60, step=MINUTE)
    yield Function("weekdays", rewrite=_named("weekday", _WEEKDAYS))
    yield Function("months", rewrite=_named("month", _MONTHS))


FUNCTIONS = {each.name: each for each in (*_of_numbers(), *_of_dates())}
