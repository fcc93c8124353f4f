"""How a model uses each of its columns, which decides how they must be read."""

import enum
from collections.abc import Iterator
from typing import NamedTuple

from pilotglm_common.model.arithmetic.comparisons import COMPARISONS, EQUALITIES
from pilotglm_common.model.arithmetic.evaluation import MATCHING
from pilotglm_common.model.arithmetic.functions import FUNCTIONS
from pilotglm_common.model.expressions import (
    MISSING,
    Call,
    Column,
    Expression,
    Literal,
    columns_of,
)


class Role(enum.Enum):
    BARE = enum.auto()  # x
    LEVELS = enum.auto()  # C(x)
    EQUALS = enum.auto()  # x == other, or x %in% c(other, ...)
    RANKS = enum.auto()  # x < other
    ELAPSED = enum.auto()  # (x - y) / '1 day', or x - y > '1 day'
    NUMBERS = enum.auto()  # log(x), or an offset
    CALENDAR = enum.auto()  # month(x)
    CONVERTED = enum.auto()  # as.numeric(x)
    SPELLED = enum.auto()  # as.numeric(as.character(x))
    POSITION = enum.auto()  # ns(x, 4)
    PRESENCE = enum.auto()  # is.na(x), or another call that takes any type
    CLUSTER = enum.auto()


_ROLES = {
    **{each.name: Role.CALENDAR for each in FUNCTIONS.values() if each.step},
    "as.numeric": Role.CONVERTED,
    "fold": Role.CLUSTER,
    "spelled": Role.SPELLED,
    "position": Role.POSITION,
    **dict.fromkeys(("is.na", "addNA", "interaction", "carried", "filled"), Role.PRESENCE),
}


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
    if not isinstance(node, Call) or not node.arguments:
        return
    first, last = node.arguments[0], node.arguments[-1]
    if node.operation in COMPARISONS:
        role = Role.EQUALS if node.operation in EQUALITIES else Role.RANKS
        yield from (*uses_in(first, role, last), *uses_in(last, role, first))
    elif node.operation in MATCHING:
        listed = [each for each in node.arguments[1:] if each != MISSING]
        for each in listed if isinstance(first, Column) else listed[:1]:
            yield from uses_in(first, Role.EQUALS, each)
        yield from (use for each in listed for use in uses_in(each, Role.NUMBERS))
        yield from () if listed else uses_in(first, Role.PRESENCE)
    elif node.operation in _ROLES:
        yield from (use for x in node.arguments for use in uses_in(x, _ROLES[node.operation]))
    elif node.operation == "days":
        is_difference = isinstance(first, Call) and first.operation == "-"
        for each in first.arguments if isinstance(first, Call) and is_difference else [first]:
            yield from uses_in(each, Role.POSITION)
    elif node.operation == "ifelse":
        yield from uses_in(first, Role.NUMBERS)
        for branch in node.arguments[1:]:
            yield from uses_in(branch, Role.LEVELS if gives_text(node) else Role.NUMBERS)
    elif node.operation == "/" and _is_text(last):
        yield from uses_in(first, Role.ELAPSED)
    elif node.operation in ("-", "negate", "abs") and (role is Role.ELAPSED or _is_text(other)):
        for argument, opposite in zip(node.arguments, (last, first), strict=False):
            yield from uses_in(argument, Role.ELAPSED, opposite if _is_text(opposite) else None)
    else:  # a sign keeps a number's precision, and so what it is compared with
        kept = other if node.operation in ("negate", "abs") else None
        for argument in node.arguments:
            yield from uses_in(argument, Role.NUMBERS, kept)


def gives_text(node: Expression) -> bool:
    """Whether the formula alone shows that it does."""
    if isinstance(node, Call) and node.operation == "ifelse":
        return any(map(gives_text, node.arguments[1:]))
    return _is_text(node) or (
        isinstance(node, Call) and node.operation in ("label", "addNA", "interaction")
    )


def _is_text(node: Expression | None) -> bool:
    return isinstance(node, Literal) and isinstance(node.value, str)
