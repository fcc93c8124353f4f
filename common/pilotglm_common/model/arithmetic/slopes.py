"""Derivatives of expressions, as expressions; and what a variable can be said to depend on.

A `source` is a part of an expression that has no derivative to pass on: a column, a comparison, a
`cut`, a rounding, or a number made of dates. All else is smooth in its sources.
"""

import functools
import math
from collections.abc import Callable, Iterator, Mapping

from pilotglm_common.model.columns.types import ColumnType, Kind
from pilotglm_common.model.expressions import Call, Column, Expression, Literal, call, columns_of
from pilotglm_common.model.uses import gives_text

ZERO, ONE = Literal(0.0), Literal(1.0)


def _over(x: Expression, numerator: float = 1.0) -> Expression:
    return call("/", Literal(numerator), x)


def _squared(x: Expression) -> Expression:
    return call("*", x, x)


_OF_ONE: dict[str, Callable[[Expression], Expression]] = {
    **dict.fromkeys(("position", "as.numeric", "spelled"), lambda x: ONE),
    "negate": lambda x: Literal(-1.0),
    "abs": lambda x: call("sign", x),
    "log": _over,
    "log1p": lambda x: _over(call("+", x, ONE)),
    "log2": lambda x: _over(x, 1 / math.log(2)),
    "log10": lambda x: _over(x, 1 / math.log(10)),
    **dict.fromkeys(("exp", "expm1"), lambda x: call("exp", x)),
    "sqrt": lambda x: _over(call("sqrt", x), 0.5),
    "sin": lambda x: call("cos", x),
    "cos": lambda x: call("negate", call("sin", x)),
    "tan": lambda x: _over(_squared(call("cos", x))),
    "tanh": lambda x: call("-", ONE, _squared(call("tanh", x))),
    "asinh": lambda x: _over(call("sqrt", call("+", _squared(x), ONE))),
}
_EXTREMES = ("pmin", "pmax", "pmin.rm", "pmax.rm")
SMOOTH = {*_OF_ONE, *_EXTREMES, "+", "-", "*", "/", "**", "%%", "ifelse"}


def sources_in(node: Expression, types: Mapping[str, ColumnType]) -> Iterator[Expression]:
    """The condition of an `ifelse` has none."""
    if not columns_of(node):
        return
    if not (isinstance(node, Call) and node.operation in SMOOTH) or gives_text(node):
        yield node
        return
    arguments = node.arguments[node.operation == "ifelse" :]
    if all(_is_number(each, types) for each in arguments):
        yield from (source for each in arguments for source in sources_in(each, types))
    else:
        yield node


def _is_number(node: Expression, types: Mapping[str, ColumnType]) -> bool:
    if isinstance(node, Column):
        return node.name not in types or types[node.name].kind is Kind.NUMBER
    if isinstance(node, Call) and node.operation in ("+", "-", "*", "negate", "abs"):
        return all(_is_number(each, types) for each in node.arguments)  # or they give durations
    return not gives_text(node)


def substituted(node: Expression, old: Expression, new: Expression) -> Expression:
    if node == old:
        return new
    if not isinstance(node, Call):
        return node
    return Call(node.operation, tuple(substituted(each, old, new) for each in node.arguments))


def slope(node: Expression, source: Expression) -> Expression:
    """`ZERO` itself if the source does not move it. At a kink, it is the mean of both sides."""
    if node == source:
        return ONE
    if not isinstance(node, Call) or node.operation not in SMOOTH:
        return ZERO
    name, arguments = node.operation, node.arguments
    slopes = [slope(each, source) for each in arguments]
    if all(each == ZERO for each in slopes[name == "ifelse" :]):
        return ZERO
    if name == "ifelse":
        return call(name, arguments[0], *slopes[1:])
    if name in _EXTREMES:
        reach = [_reaches(each, node) for each in arguments]
        shares = (call("ifelse", *pair, ZERO) for pair in zip(reach, slopes, strict=True))
        return call("/", call("+", *shares), call("+", *reach))
    moved = [k for k, each in enumerate(slopes) if each != ZERO]
    terms = [_times(_partial(node, k), slopes[k]) for k in moved]
    return call("+", *terms) if terms[1:] else terms[0]


def _partial(node: Call, k: int) -> Expression:
    name, arguments = node.operation, node.arguments
    first, last = arguments[0], arguments[-1]
    if name in _OF_ONE:
        return _OF_ONE[name](first)
    if name == "*":
        return functools.reduce(_times, arguments[:k] + arguments[k + 1 :])
    if name == "/":
        return call("negate", call("/", node, last)) if k else _over(last)
    if name == "**" and k:
        return _times(node, call("log", first))
    if name == "**":
        return _times(last, call("**", first, call("-", last, ONE)))
    if name == "%%" and k:
        return call("negate", call("%/%", first, last))
    return Literal(-1.0) if name == "-" and k else ONE


def _times(a: Expression, b: Expression) -> Expression:
    return b if a == ONE else a if b == ONE else call("*", a, b)


def _reaches(argument: Expression, extreme: Expression) -> Expression:
    """By a difference, since `==` would compare in a narrow column's own precision."""
    same = call("==", call("sign", call("-", argument, extreme)), ZERO)
    return call("ifelse", call("is.na", argument), ZERO, same)
