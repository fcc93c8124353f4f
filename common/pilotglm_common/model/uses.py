"""How a model uses each of its columns, which decides how they must be read."""

import enum
from collections.abc import Iterator
from typing import NamedTuple

from pilotglm_common.model.comparisons import COMPARISONS, EQUALITIES
from pilotglm_common.model.expressions import Call, Column, Expression, Literal, columns_of


class Role(enum.Enum):
    BARE = enum.auto()  # x
    LEVELS = enum.auto()  # C(x)
    EQUALS = enum.auto()  # x == other
    RANKS = enum.auto()  # x < other
    ELAPSED = enum.auto()  # (x - y) / '1 day', or x - y > '1 day'
    NUMBERS = enum.auto()  # log(x), or an offset


class Use(NamedTuple):
    column: str
    role: Role
    other: Expression | None = None  # the other side of a comparison
    in_response: bool = False

    @property
    def text(self) -> str | None:
        """That it is compared with."""
        value = self.other.value if isinstance(self.other, Literal) else None
        return value if isinstance(value, str) else None

    @property
    def is_against_number(self) -> bool:
        return self.other is not None and self.text is None and not columns_of(self.other)


def uses_in(node: Expression, role: Role, other: Expression | None = None) -> Iterator[Use]:
    if isinstance(node, Column):
        yield Use(node.name, role, other)
    if not isinstance(node, Call):
        return
    first, last = node.arguments[0], node.arguments[-1]
    if node.operation in COMPARISONS:
        role = Role.EQUALS if node.operation in EQUALITIES else Role.RANKS
        yield from (*uses_in(first, role, last), *uses_in(last, role, first))
    elif node.operation == "/" and _is_text(last):
        yield from uses_in(first, Role.ELAPSED)
    elif node.operation in ("-", "negate", "abs") and (role is Role.ELAPSED or _is_text(other)):
        for argument, opposite in zip(node.arguments, (last, first), strict=False):
            yield from uses_in(argument, Role.ELAPSED, opposite if _is_text(opposite) else None)
    else:  # a sign keeps a number's precision, and so what it is compared with
        kept = other if node.operation in ("negate", "abs") else None
        for argument in node.arguments:
            yield from uses_in(argument, Role.NUMBERS, kept)


def _is_text(node: Expression | None) -> bool:
    return isinstance(node, Literal) and isinstance(node.value, str)
