"""Vectors of constants: `c(...)`, `[...]`, `a:b` and `seq`."""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from pilotglm.formula.calls.arguments import Arguments, constants, level_of
from pilotglm.formula.parsed import Parsed
from pilotglm.formula.tokens import Tokens
from pilotglm_common import limits
from pilotglm_common.model.arithmetic.evaluation import constant_of
from pilotglm_common.model.expressions import MISSING, Literal, call, constant
from pilotglm_common.model.factors import level_name

_FUZZ = 1e-10  # R's, by which an end that rounding misses is still reached


def vector(tokens: Tokens, parts: Iterable[Parsed], text: str, at: int) -> Parsed:
    items = [x for each in parts for x in ((each,) if each.items is None else each.items)]
    tokens.spend(len(items), at)
    return Parsed(MISSING, text, at, items=tuple(items))


def stepped(tokens: Tokens, start: float, stop: float, step: float, text: str, at: int) -> Parsed:
    steps = (stop - start) / step if step else 0.0 if start == stop else -1.0
    if not 0 <= steps < limits.LISTED_LEVELS:
        tokens.fail(f"{text} must have from 1 to {limits.LISTED_LEVELS:,} values", at)
    within = min if step > 0 else max
    values = (within(start + k * step, stop) for k in range(math.floor(steps + _FUZZ) + 1))
    return of_numbers(tokens, values, text, at)


def of_numbers(tokens: Tokens, values: Iterable[float], text: str, at: int) -> Parsed:
    return vector(tokens, (Parsed(constant(x), level_name(x), at) for x in values), text, at)


def combined(tokens: Tokens, operation: str, left: Parsed, right: Parsed) -> Parsed:
    """Arithmetic of a vector with one number, as in `0:10 / 10`."""
    pairs = itertools.product(constants(tokens, left), constants(tokens, right))
    values = [constant_of(call(operation, a.expression, b.expression)) for a, b in pairs]
    if any(each is None or math.isnan(each) for each in values):
        tokens.fail("arithmetic on a vector needs numbers", left.at)
    return of_numbers(tokens, (each or 0.0 for each in values), "", left.at)


def _combine(given: Arguments) -> Parsed:
    parts = given.unnamed()
    if len(parts) == 1 and parts[0].basis is not None:  # c(scale(x))
        return parts[0]._replace(text=given.text)
    return vector(given.tokens, parts, given.text, given.name.at)


def _sequence(given: Arguments) -> Parsed:
    given.bind("from", "to", "by", "length.out")
    start, stop, step = map(given.number, ("from", "to", "by"))
    count, place = given.whole("length.out", 2, limits.LISTED_LEVELS), (given.text, given.name.at)
    if start is not None and stop is not None and count is None:
        step = math.copysign(1, stop - start) if step is None else step
        return stepped(given.tokens, start, stop, step, *place)
    if start is None or count is None or (stop is None) == (step is None):
        given.fail("needs 'from', and two of 'to', 'by' and 'length.out'")
    step = step or ((stop or 0) - start) / (count - 1) * (step is None)
    values = [start + k * step for k in range(count)]
    if not all(map(math.isfinite, values)):
        given.fail("reaches numbers that are too large")
    return of_numbers(given.tokens, values if stop is None else [*values[:-1], stop], *place)


def _distinct(given: Arguments) -> Parsed:
    given.bind("x")
    values = dict.fromkeys(given.numbers("x", finite=False))
    return of_numbers(given.tokens, values, given.text, given.name.at)


def _spaced(given: Arguments) -> Parsed:
    given.bind("start", "stop", "num")
    start, stop = given.number("start") or 0.0, given.number("stop") or 0.0
    values = np.linspace(start, stop, given.whole("num", 2, limits.LISTED_LEVELS) or 50)
    return of_numbers(given.tokens, values.tolist(), given.text, given.name.at)


def _differences(given: Arguments) -> Parsed:
    given.bind("x")
    if given.required("x").items is None:
        given.fail("is not available for a column, since rows have no order here")
    if len(values := np.diff(given.numbers("x")).tolist()) == 1:
        return given.result(constant(values[0]))
    return of_numbers(given.tokens, values, given.text, given.name.at)


def _pasted(given: Arguments) -> Parsed:
    """`paste0('Q', 1:4)`."""
    columns = [constants(given.tokens, each) for each in given.unnamed()]
    rows = range(max(map(len, columns), default=0))
    names = ("".join(level_name(level_of(x[k % len(x)])) for x in columns if x) for k in rows)
    items = (Parsed(Literal(name), repr(name), given.name.at) for name in names)
    return vector(given.tokens, items, given.text, given.name.at)


def item_of(tokens: Tokens, whole: Parsed, index: Parsed) -> Parsed:
    """`quantile(x)[4]`, which counts from 1. NumPy's would count from 0, so they are refused."""
    items, place = whole.items or (), constant_of(index.expression) or 0
    if place not in range(1, len(items) + 1) or whole.text.startswith(("np.", "numpy.")):
        tokens.fail(f"an index counts from 1 to {len(items)}, and follows a call of R's", index.at)
    return Parsed(items[int(place) - 1].expression, f"{whole.text}[{index.text}]", whole.at)


CALLS = {
    "c": _combine,
    "seq": _sequence,
    "unique": _distinct,
    "linspace": _spaced,
    "diff": _differences,
    "paste0": _pasted,
}
