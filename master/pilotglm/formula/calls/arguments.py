"""A call's arguments, matched to its parameters as in R, and read as what each must be."""

import math
from collections.abc import Sequence
from typing import NoReturn

from pilotglm.formula.calls.rescaling import as_arithmetic
from pilotglm.formula.parsed import CutSpec, Parsed, PolySpec, ScaleSpec
from pilotglm.formula.tokens import Token, Tokens
from pilotglm_common.message_text import suggestion
from pilotglm_common.model.arithmetic.evaluation import constant_of
from pilotglm_common.model.expressions import MISSING, Column, Expression, Literal, columns_of
from pilotglm_common.model.factors import Level, level_name, significant

REST = "..."
_NOTHING = (Column("NULL"), Column("None"))
_TRUTH: dict[Expression, bool] = {Column("T"): True, Column("F"): False}


def plain(
    tokens: Tokens, parsed: Parsed, may_be_factor: bool = False, last_column: bool = False
) -> Expression:
    """One value for each row."""
    if parsed.basis is not None:
        kind = parsed.basis.kind
        if isinstance(kind, ScaleSpec) or (
            isinstance(kind, PolySpec) and (last_column or kind.degree == 1)
        ):
            return as_arithmetic(tokens, parsed, kind)
        problem = "has several columns, so it can only stand as a term or in an interaction"
        if isinstance(kind, CutSpec):
            problem = "cannot stand inside a call; give the breaks, as in seq(0, 100, by = 10)"
        tokens.fail(f"{parsed.text} {problem}", parsed.at)
    if parsed.items is not None:
        tokens.fail(f"{parsed.text} is a vector, where one value is needed", parsed.at)
    if parsed.coding is not None and not may_be_factor:
        tokens.fail(f"{parsed.text} is a factor, where numbers are needed", parsed.at)
    return parsed.expression


def constants(tokens: Tokens, parsed: Parsed) -> tuple[Parsed, ...]:
    """A vector's items. One value is a vector too."""
    items = (parsed,) if parsed.items is None else parsed.items
    items = tuple(x._replace(expression=or_missing(plain(tokens, x))) for x in items)
    for each in items:
        is_text = isinstance(each.expression, Literal)
        if not is_text and each.expression != MISSING and constant_of(each.expression) is None:
            quote = "; put text in quotes" if columns_of(each.expression) else ""
            tokens.fail(f"expected a constant, but found {each.text}{quote}", each.at)
    return items


def or_missing(node: Expression) -> Expression:
    """Where a constant is expected, NA is no column."""
    return MISSING if node in (Column("NA"), Column("np.nan"), Column("NaN")) else node


def level_of(parsed: Parsed) -> Level:
    """Of a constant."""
    node = parsed.expression
    if isinstance(node, Literal) and isinstance(node.value, str):
        return node.value
    if parsed.text.lower() in ("true", "false"):
        return parsed.text.lower() == "true"
    whole = parsed.text.removeprefix("-").isdigit()
    return int(parsed.text) if whole else constant_of(node) or 0.0


class Arguments:
    def __init__(
        self, tokens: Tokens, name: Token, given: Sequence[tuple[Token | None, Parsed]]
    ) -> None:
        self.tokens, self.name, self.given = tokens, name, given
        self._bound: dict[str, Parsed] = {}
        self.rest: list[Parsed] = []
        written = (each.text if key is None else f"{key.text}={each.text}" for key, each in given)
        self.text = f"{name.text}({', '.join(written)})"

    def bind(self, *parameters: str) -> None:
        """By name, then by the start of a name, then by position. `REST` takes what is left."""
        by_position = parameters[: parameters.index(REST)] if REST in parameters else parameters
        for key, value in ((key, value) for key, value in self.given if key is not None):
            near = [each for each in by_position if each.startswith(key.text)]
            name = key.text if key.text in parameters or len(near) != 1 else near[0]
            if name not in parameters:
                hint = suggestion(name, [each for each in parameters if each != REST])
                self.fail(f"has no argument {name!r}. {hint}".rstrip(". "), key.at)
            if name in self._bound:
                self.fail(f"is given {name!r} twice", key.at)
            self._bound[name] = value
        free = [each for each in by_position if each not in self._bound][::-1]
        for value in (value for key, value in self.given if key is None):
            if free:
                self._bound[free.pop()] = value
            elif REST in parameters:
                self.rest.append(value)
            else:
                self.fail(f"takes only {', '.join(parameters)}", value.at)

    def unnamed(self) -> list[Parsed]:
        """For a call in which names are only labels."""
        return [value for _, value in self.given]

    def fail(self, problem: str, at: int | None = None) -> NoReturn:
        self.tokens.fail(f"{self.name.text}() {problem}", self.name.at if at is None else at)

    def result(self, expression: Expression) -> Parsed:
        return Parsed(expression, self.text, self.name.at)

    def get(self, name: str) -> Parsed | None:
        found = self._bound.get(name)
        return None if found is None or found.expression in _NOTHING else found

    def required(self, name: str) -> Parsed:
        return self._bound.get(name) or self.fail(f"needs its argument {name!r}")

    def value(self, name: str, may_be_factor: bool = False) -> Expression:
        return plain(self.tokens, self.required(name), may_be_factor)

    def flag(self, name: str, default: bool) -> bool:
        if (given := self.get(name)) is None:
            return default
        if (found := self.as_flag(given)) is None:
            self.fail(f"needs TRUE or FALSE for {name!r}", given.at)
        return found

    @staticmethod
    def as_flag(given: Parsed) -> bool | None:
        if given.text.lower() in ("true", "false") and isinstance(given.expression, Literal):
            return bool(given.expression.value)
        return _TRUTH.get(given.expression)

    def numbers(self, name: str, finite: bool = True) -> tuple[float, ...]:
        """None are there if the argument is absent."""
        given, found = self.get(name), []
        for each in () if given is None else constants(self.tokens, given):
            value = constant_of(each.expression)
            if value is None or math.isnan(value) or (finite and math.isinf(value)):
                self.fail(f"needs {'finite ' * finite}numbers for {name!r}", each.at)
            found.append(value)
        return tuple(found)

    def number(self, name: str) -> float | None:
        if len(found := self.numbers(name)) > 1:
            self.fail(f"needs one number for {name!r}", self.required(name).at)
        return found[0] if found else None

    def whole(self, name: str, least: int, most: int) -> int | None:
        if (found := self.number(name)) is None:
            return None
        if not (found.is_integer() and least <= found <= most):
            at = self.required(name).at
            self.fail(f"needs a whole number from {least} to {most:,} for {name!r}", at)
        return int(found)

    def constant(self, name: str) -> Parsed:
        found = constants(self.tokens, self.required(name))
        if len(found) != 1 or found[0].expression == MISSING:
            self.fail(f"needs one level for {name!r}", self.required(name).at)
        return found[0]

    def names(self, name: str) -> tuple[str, ...]:
        """Of the constants listed, as levels."""
        given = self.get(name)
        items = () if given is None else constants(self.tokens, given)
        return tuple(level_name(significant(level_of(x))) for x in items if x.expression != MISSING)
