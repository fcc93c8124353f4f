"""The expression trees that a worker evaluates. It never evaluates text."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal, localcontext
from typing import Any, TypeAlias

import numpy as np

from pilotglm_common.errors import DataError
from pilotglm_common.model.columns import elapsed
from pilotglm_common.model.columns.times import Times
from pilotglm_common.model.columns.types import ColumnType
from pilotglm_common.model.columns.values import Values, as_numbers
from pilotglm_common.model.comparisons import (
    COMPARISONS,
    WHOLE_DOUBLES,
    Operand,
    compare,
    compare_as_text,
)


@dataclass(frozen=True)
class Column:
    name: str


@dataclass(frozen=True)
class Literal:
    value: float | str
    digits: str = ""  # a number as written, if it has more of them than `value`


@dataclass(frozen=True)
class Call:
    operation: str
    arguments: tuple["Expression", ...]


Expression: TypeAlias = Column | Literal | Call
Types: TypeAlias = Mapping[str, ColumnType] | None  # None in an untyped model

FUNCTIONS: dict[str, Callable[..., Any]] = {
    "log": np.log,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
}
_LOGIC: dict[str, Callable[..., Any]] = {
    "&": np.logical_and,
    "|": np.logical_or,
    "not": np.logical_not,
}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **FUNCTIONS,
    **COMPARISONS,
    **_LOGIC,
    "negate": np.negative,
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
}
ARITY = {name: 1 if name.isalpha() else 2 for name in _OPERATIONS}
_DIGITS = 100  # more than any stored decimal has


def walk(expression: Expression) -> Iterator[Expression]:
    """Every node, arguments before their call."""
    if isinstance(expression, Call):
        for argument in expression.arguments:
            yield from walk(argument)
    yield expression


def columns_of(expression: Expression) -> list[str]:
    return [node.name for node in walk(expression) if isinstance(node, Column)]


def constant_of(expression: Expression) -> float | None:
    """Its value, if it is made of numbers alone."""
    leaves = (node for node in walk(expression) if not isinstance(node, Call))
    if any(isinstance(node, Column) or isinstance(node.value, str) for node in leaves):
        return None
    with np.errstate(all="ignore"):
        return float(_evaluate(expression, {}, None))


def evaluate(
    expression: Expression, columns: Mapping[str, Values], rows: int, types: Types
) -> Values:
    """One value a row, from columns with nothing missing. Arithmetic is in float64."""
    if isinstance(expression, Column):
        return columns[expression.name]
    with np.errstate(all="ignore"):  # the caller counts and reports what is not finite
        value = _evaluate(expression, columns, types)
    if isinstance(value, str):
        raise DataError(f"The text {value!r} can only be compared with a text column.")
    return value if isinstance(value, Times) or np.ndim(value) else np.full(rows, value)


def _evaluate(expression: Expression, columns: Mapping[str, Values], types: Types) -> Any:
    if isinstance(expression, Literal):
        return expression.value
    if isinstance(expression, Column):
        return columns[expression.name]
    name, nodes = expression.operation, expression.arguments
    values = [_evaluate(node, columns, types) for node in nodes]
    if name in COMPARISONS:
        if types is None:
            compared = compare_as_text(name, *values)
        else:
            operands = (_operand(*each, columns, types) for each in zip(nodes, values, strict=True))
            compared = compare(name, *operands)
        if compared is not None:
            return compared
    if any(isinstance(value, Times) for value in values):
        return elapsed.calculate(name, *values)
    if text := [value for value in values if isinstance(value, str)]:
        raise DataError(f"The text {text[0]!r} can only be compared with a text column.")
    numbers = [
        as_numbers(value, node.name) if isinstance(node, Column) else np.asarray(value, np.float64)
        for node, value in zip(nodes, values, strict=True)
    ]
    result = _OPERATIONS[name](*numbers)
    if name in COMPARISONS or name in _LOGIC:
        for node, value in zip(nodes, numbers, strict=True):
            # log(-1) > 0 is undefined, not false.
            if isinstance(node, Call) and (undefined := np.isnan(value)).any():
                result = np.where(undefined, np.nan, result)
    return result


def _in_decimals(node: Expression) -> Decimal:
    """A constant such as 2^60 + 1, with the digits that doubles would lose."""
    if isinstance(node, Literal):
        return Decimal(node.digits or repr(node.value))
    if isinstance(node, Call) and node.operation in ("+", "-", "*", "/", "**", "negate", "abs"):
        return Decimal(_OPERATIONS[node.operation](*map(_in_decimals, node.arguments)))
    return Decimal(float(_evaluate(node, {}, None)))


def _operand(
    node: Expression, value: Any, columns: Mapping[str, Values], types: Mapping[str, ColumnType]
) -> Operand:
    if isinstance(node, Column):
        return Operand(value, node.name, types[node.name])
    if isinstance(node, Call) and not columns_of(node) and WHOLE_DOUBLES <= abs(value) < np.inf:
        with contextlib.suppress(ArithmeticError), localcontext(prec=_DIGITS):
            exact = _in_decimals(node)
            return Operand(float(exact), exact=exact)
    while isinstance(node, Call) and node.operation in ("negate", "abs"):  # they lose no digits
        node = node.arguments[0]
    if isinstance(node, Literal) and node.digits:
        return Operand(value, exact=Decimal(node.digits).copy_sign(Decimal(float(value))))
    if isinstance(value, Times):
        return Operand(value, "the duration", ColumnType(value.kind))
    if isinstance(node, Column):
        dtype = getattr(columns[node.name], "dtype", None)
        narrow = dtype if dtype in (np.float16, np.float32) else types[node.name].narrow
        return Operand(value if narrow is None else value.astype(narrow))
    return Operand(value)
