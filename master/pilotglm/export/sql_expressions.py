"""A formula's expressions in the SQL that DuckDB and SQLite share. NULL is a missing value."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from pilotglm_common.errors import UsageError
from pilotglm_common.model.arithmetic.comparisons import COMPARISONS, WHOLE_DOUBLES
from pilotglm_common.model.arithmetic.evaluation import CONDITIONS, constant_of
from pilotglm_common.model.arithmetic.joining import MISSING_LEVEL, parts_of
from pilotglm_common.model.columns.types import ColumnType, Kind, Mark
from pilotglm_common.model.expressions import MISSING, Call, Column, Expression, Literal, call
from pilotglm_common.model.factors import Level, level_name, spelled_numbers

_OF_NUMBERS = {
    **{x: x.upper() + "({0})" for x in "exp sqrt floor abs sign sin cos tan log2 log10".split()},  # noqa: SIM905
    **dict.fromkeys(("position", "as.numeric", "spelled"), "{0}"),
    "log": "LN({0})",
    "log1p": "LN(1 + {0})",
    "expm1": "(EXP({0}) - 1)",
    "ceiling": "CEIL({0})",
    "trunc": "(SIGN({0}) * FLOOR(ABS({0})))",
    "tanh": "(SIGN({0}) * (2 / (1 + EXP(-2 * ABS({0}))) - 1))",
    "asinh": "(SIGN({0}) * LN(ABS({0}) + SQRT({0} * {0} + 1)))",
    "negate": "(0 - {0})",
    "-": "({0} - {1})",
    "/": "({0} / {1})",
    "**": "POWER({0}, {1})",
    "%%": "({0} - {1} * FLOOR({0} / {1}))",
    "%/%": "FLOOR({0} / {1})",
}
# A half goes to the even number, as in R.
_ROUND = (
    "(CASE WHEN {0} - FLOOR({0}) = 0.5 THEN 2 * FLOOR({0} / 2 + 0.5) ELSE FLOOR({0} + 0.5) END)"
)
_EXTREMES = {"pmin": "<=", "pmax": ">="}
_JOINED = {"+": " + ", "*": " * ", "&": " AND ", "|": " OR "}
_LONGEST_CHAIN = 50  # SQLite limits an expression's depth


def number(value: float) -> str:
    """With an exponent, so that every database takes it as a double."""
    text = repr(float(value)) if math.isfinite(value) else "-1e999" if value < 0 else "1e999"
    text += "e0" * ("e" not in text)
    return f"({text})" if text.startswith("-") else text


def quoted(text: str, mark: str) -> str:
    if "\0" in text:
        raise UsageError(f"SQL cannot hold the name or level {text!r}.")
    return mark + text.replace(mark, 2 * mark) + mark


def chain(pieces: Sequence[str], between: str) -> str:
    while len(pieces) > _LONGEST_CHAIN:
        starts = range(0, len(pieces), _LONGEST_CHAIN)
        pieces = [chain(pieces[k : k + _LONGEST_CHAIN], between) for k in starts]
    return pieces[0] if len(pieces) == 1 else f"({between.join(pieces)})"


def case(branches: Iterable[tuple[str, str]], between: str = " ") -> str:
    """It is NULL where no condition holds."""
    whens = (f"WHEN {test} THEN {value}" for test, value in branches)
    return between.join(["CASE", *whens]) + " END"


@dataclass(frozen=True)
class Sql:
    """Translates the expression of one variable, which is named when that cannot be done."""

    label: str
    types: Mapping[str, ColumnType]

    def value(self, node: Expression) -> str:
        """As a double."""
        if (known := constant_of(node)) is not None:
            return number(known)
        if isinstance(node, Column) and self._kind(node) is Kind.NUMBER:
            return f"CAST({self._column(node)} AS DOUBLE PRECISION)"
        if not isinstance(node, Call):
            self._refuse("takes text as a number")
        name, arguments = node.operation, node.arguments
        if node == MISSING:
            return "NULL"
        if name in CONDITIONS:
            return self._choice(node, number(1), number(0))
        if name == "ifelse":
            return self._choice(arguments[0], *map(self.value, arguments[1:]))
        if name == "round" and constant_of(arguments[1]) == 0:
            return _ROUND.format(self.value(arguments[0]))
        if name not in (*_OF_NUMBERS, *_JOINED, *_EXTREMES):
            self._refuse(f"uses {name.removesuffix('.rm')}()")
        values = list(map(self.value, arguments))
        if name in _EXTREMES:  # LEAST and MIN differ between databases
            tests = (chain([f"{a} {_EXTREMES[name]} {b}" for b in values], " AND ") for a in values)
            return case(zip(tests, values, strict=True))
        return (
            chain(values, _JOINED[name]) if name in _JOINED else _OF_NUMBERS[name].format(*values)
        )

    def condition(self, node: Expression) -> str:
        if not (isinstance(node, Call) and node.operation in CONDITIONS):
            return f"({self.value(node)} <> 0)"
        name, (first, *rest) = node.operation, node.arguments
        if name in _JOINED:
            return chain(list(map(self.condition, node.arguments)), _JOINED[name])
        if name == "not":
            return f"(NOT {self.condition(first)})"
        if name == "is.na":
            return f"({self._stored(first)} IS NULL)"
        if name == "%in%":
            return f"COALESCE({self._among(first, rest)}, FALSE)"
        return self._compared(name, first, rest[0])

    def has_level(self, node: Expression, level: Level) -> str:
        name, arguments = (node.operation, node.arguments) if isinstance(node, Call) else ("", ())
        if name == "label":
            places = [k for k, each in enumerate(arguments) if k and each == Literal(str(level))]
            return chain([self._numbered(arguments[0], k) for k in places] or ["FALSE"], " OR ")
        if name == "addNA":
            inner = arguments[0]
            return (
                self._is_missing(inner) if level == MISSING_LEVEL else self.has_level(inner, level)
            )
        if name == "interaction":
            pairs = zip(
                arguments[1:], parts_of(str(level), str(vars(arguments[0])["value"])), strict=True
            )
            return chain(list(itertools.starmap(self.has_level, pairs)), " AND ")
        if name == "ifelse" and self._is_text(node):
            return self._choice(arguments[0], *(self.has_level(x, level) for x in arguments[1:]))
        if node == MISSING or isinstance(node, Literal):
            return (
                "TRUE"
                if level_name(level) == level_name(vars(node).get("value", "\0"))
                else "FALSE"
            )
        is_untyped = isinstance(node, Column) and node.name not in self.types
        if self._is_text(node) or (is_untyped and isinstance(level, str)):
            return f"{self._stored(node)} = {quoted(level_name(level), chr(39))}"
        value = (spelled_numbers([level]) or [math.nan])[0] if isinstance(level, str) else level
        if math.isnan(value):
            return "FALSE"
        if isinstance(node, Call) and not float(value).is_integer():  # a level has 15 digits
            gap = f"{self.value(node)} - {number(float(value))}"
            return f"ABS({gap}) < {number(abs(float(value)) * 1e-14)}"
        return self._compared("==", node, Literal(float(value), str(value)))

    def _numbered(self, node: Expression, place: int) -> str:
        if isinstance(node, Call) and node.operation == "match":
            return self._among(node.arguments[0], [node.arguments[place]])
        if not (isinstance(node, Call) and node.operation == "interval"):
            return f"{self.value(node)} = {place}"
        x, right, closed, *breaks = node.arguments
        on_right, is_closed = bool(constant_of(right)), bool(constant_of(closed))
        ends = [
            (">=" if not on_right or (is_closed and place == 1) else ">", breaks[place - 1]),
            ("<=" if on_right or (is_closed and place == len(breaks) - 1) else "<", breaks[place]),
        ]
        finite = [(sign, end) for sign, end in ends if math.isfinite(constant_of(end) or 0)]
        tests = [self._compared(sign, x, end) for sign, end in finite]
        return chain(tests or [f"{self.value(x)} IS NOT NULL"], " AND ")

    def _among(self, node: Expression, listed: Sequence[Expression]) -> str:
        def test(each: Expression) -> str:
            if each == MISSING:
                return self._is_missing(node)
            value = constant_of(each)
            return self.has_level(node, vars(each)["value"] if value is None else value)

        return chain(list(map(test, listed)), " OR ")

    def _compared(self, name: str, left: Expression, right: Expression) -> str:
        assert name in COMPARISONS
        sign, sides = {"==": "=", "!=": "<>"}.get(name, name), (left, right)
        own = next((self.types.get(x.name) for x in sides if isinstance(x, Column)), None)
        is_ranked = own is not None and Mark.ORDERED in own.marks
        if sign not in ("=", "<>") and (is_ranked or any(map(self._is_text, sides))):
            self._refuse("ranks text or categories")
        if any(map(self._is_text, sides)):
            return f"{self._stored(left)} {sign} {self._stored(right)}"
        digits = right.digits if isinstance(right, Literal) else ""
        if digits.lstrip("-").isdigit() and abs(int(digits)) >= WHOLE_DOUBLES:
            return f"{self._stored(left)} {sign} {digits}"
        texts = [
            number(float(np.array(known, own.narrow)))
            if own and own.narrow and (known := constant_of(each)) is not None
            else self.value(each)
            for each in sides
        ]
        return f" {sign} ".join(texts)

    def _choice(self, test: Expression, yes: str, no: str) -> str:
        holds = self.condition(test)
        return case([(holds, yes), (f"NOT ({holds})", no)])

    def _is_missing(self, node: Expression) -> str:
        if not (isinstance(node, Call) and node.operation == "label"):
            return self.condition(call("is.na", node))
        tests = [self._numbered(node.arguments[0], k) for k in range(1, len(node.arguments))]
        return f"(NOT COALESCE({chain(tests, ' OR ')}, FALSE))"

    def _stored(self, node: Expression) -> str:
        if isinstance(node, Column):
            return self._column(node)
        if isinstance(node, Literal) and isinstance(node.value, str):
            return quoted(node.value, "'")
        return self.value(node)

    def _column(self, node: Column) -> str:
        self._kind(node)
        return quoted(node.name, '"')

    def _is_text(self, node: Expression) -> bool:
        if isinstance(node, Call):
            return node.operation == "ifelse" and any(map(self._is_text, node.arguments[1:]))
        return (
            self._kind(node) is Kind.TEXT
            if isinstance(node, Column)
            else isinstance(node.value, str)
        )

    def _kind(self, node: Column) -> Kind:
        kind = self.types[node.name].kind if node.name in self.types else Kind.NUMBER
        if kind not in (Kind.NUMBER, Kind.TEXT):
            self._refuse(f"uses the {kind.value} in {node.name}")
        return kind

    def _refuse(self, what: str) -> NoReturn:
        raise UsageError(
            f"Cannot write {self.label} as SQL: it {what}, on which databases differ. Store it as "
            "a column of numbers or text, and fit the model to that."
        )
