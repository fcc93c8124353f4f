"""The expression trees that a worker evaluates. It never evaluates text."""

import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from pilotglm_common.errors import DataError
from pilotglm_common.model.factors import Coded
from pilotglm_common.numerics.arrays import AnyArray, Floats


@dataclass(frozen=True)
class Column:
    name: str


@dataclass(frozen=True)
class Literal:
    value: float | str


@dataclass(frozen=True)
class Call:
    operation: str
    arguments: tuple["Expression", ...]


Expression: TypeAlias = Column | Literal | Call
Values: TypeAlias = AnyArray | Coded

FUNCTIONS: dict[str, Callable[..., Any]] = {
    "log": np.log,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
}
COMPARISONS: dict[str, Callable[..., Any]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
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


def walk(expression: Expression) -> Iterator[Expression]:
    """Every node, arguments before their call."""
    if isinstance(expression, Call):
        for argument in expression.arguments:
            yield from walk(argument)
    yield expression


def columns_of(expression: Expression) -> list[str]:
    return [node.name for node in walk(expression) if isinstance(node, Column)]


def evaluate(expression: Expression, columns: Mapping[str, Values], rows: int) -> Values:
    """One value a row, from columns with nothing missing. Arithmetic is in float64."""
    if isinstance(expression, Column):
        return columns[expression.name]
    with np.errstate(all="ignore"):  # the caller counts and reports what is not finite
        value = _evaluate(expression, columns)
    if isinstance(value, str):
        raise DataError(f"The text {value!r} can only be compared with a text column.")
    return value if np.ndim(value) else np.full(rows, value)


def as_numbers(values: Values, name: str) -> Floats:
    if not isinstance(values, Coded):
        return np.ascontiguousarray(values, np.float64)
    numbers = values.numbers()
    if numbers is None:
        example = "".join(f", such as {values.levels[i]!r}" for i in values.used()[:1])
        raise DataError(f"{name!r} holds text{example}, where the model needs numbers.")
    return numbers


def _evaluate(expression: Expression, columns: Mapping[str, Values]) -> Any:
    if isinstance(expression, Literal):
        return expression.value
    if isinstance(expression, Column):
        return columns[expression.name]
    name, nodes = expression.operation, expression.arguments
    values = [_evaluate(node, columns) for node in nodes]
    if name in COMPARISONS and (compared := _compare_text(name, *values)) is not None:
        return compared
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


def _compare_text(name: str, left: Any, right: Any) -> AnyArray | None:
    """Compare levels, not rows. None unless both sides are text."""
    compare = COMPARISONS[name]
    if isinstance(left, Coded) and isinstance(right, str):
        return np.array([compare(level, right) for level in left.levels], bool)[left.codes]
    if isinstance(left, str) and isinstance(right, Coded):
        return np.array([compare(left, level) for level in right.levels], bool)[right.codes]
    if isinstance(left, Coded) and isinstance(right, Coded) and left.numbers() is None:
        levels = tuple(sorted({*left.levels, *right.levels}, key=str))
        return np.asarray(compare(left.recoded(levels).codes, right.recoded(levels).codes))
    return None
