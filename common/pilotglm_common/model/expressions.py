"""The expression trees that a worker evaluates. It never evaluates text."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TypeAlias

from pilotglm_common import limits

CHAINED = ("+", "*", "&", "|")  # these take any number of arguments, from left to right


@dataclass(frozen=True)
class Column:
    name: str


@dataclass(frozen=True)
class Literal:
    value: float | str  # finite, if a number
    digits: str = ""  # a number as written, if it has more of them than `value`


@dataclass(frozen=True)
class Call:
    operation: str
    arguments: tuple["Expression", ...]
    depth: int = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "depth", 1 + max(map(depth_of, self.arguments), default=0))


Expression: TypeAlias = Column | Literal | Call


def depth_of(node: Expression) -> int:
    return node.depth if isinstance(node, Call) else 1


def call(operation: str, *arguments: Expression) -> Call:
    return Call(operation, arguments)


def constant(value: float) -> Expression:
    """Infinity is 1 / 0, which JSON can hold and any release can evaluate."""
    if math.isinf(value):
        return call("/", Literal(math.copysign(1, value)), Literal(0.0))
    return Literal(float(value))


MISSING = call("NA")


def walk(expression: Expression) -> Iterator[Expression]:
    """Every node, arguments before their call."""
    if isinstance(expression, Call):
        for argument in expression.arguments:
            yield from walk(argument)
    yield expression


def columns_of(expression: Expression) -> list[str]:
    return [node.name for node in walk(expression) if isinstance(node, Column)]


def has_folds(expression: Expression) -> bool:
    """`fold()` differs between rows, though it may read no column."""
    return any(isinstance(x, Call) and x.operation == "fold" for x in walk(expression))


def varies(expression: Expression) -> bool:
    return bool(columns_of(expression)) or has_folds(expression)


def flattened(node: Expression) -> Expression:
    """The same arithmetic in the same order, with each long chain such as a + b - c as one call."""
    if not isinstance(node, Call) or node.depth <= limits.EXPRESSION_DEPTH // 2:
        return node
    operation = _chain_of(node)
    if operation not in CHAINED:
        return Call(node.operation, tuple(map(flattened, node.arguments)))
    rest: list[Expression] = []
    # A difference at the very start stays one, since it may be of dates.
    while isinstance(node, Call) and _chain_of(node) == operation and node.depth > 2:
        if len(node.arguments) > 2:
            return Call(operation, (*node.arguments, *rest[::-1]))
        last = flattened(node.arguments[1])
        rest.append(call("negate", last) if node.operation == "-" else last)
        node = node.arguments[0]
    if isinstance(node, Call) and node.operation == operation:
        return Call(operation, (*node.arguments, *rest[::-1]))
    return Call(operation, (flattened(node), *rest[::-1]))


def _chain_of(node: Call) -> str:
    return "+" if node.operation == "-" else node.operation
