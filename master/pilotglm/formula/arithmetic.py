"""Parses what stands inside I(), C() and functions, and on the left of ~, with R's precedence."""

import math
from decimal import Decimal
from typing import NamedTuple

from pilotglm.formula.tokens import Token, Tokens
from pilotglm_common import limits
from pilotglm_common.model.comparisons import COMPARISONS
from pilotglm_common.model.expressions import (
    FUNCTIONS,
    Call,
    Column,
    Expression,
    Literal,
)

_NOT, _COMPARE, _NEGATE, _POWER, _ATOM = 3, 4, 7, 8, 9
_BINARY = {"|": 1, "&": 2, "+": 5, "-": 5, "*": 6, "/": 6, "**": _POWER, "^": _POWER}
_BINARY |= dict.fromkeys(COMPARISONS, _COMPARE)
_MOST_DIGITS = 100  # more than any stored decimal has
TRUTH = {"TRUE": True, "True": True, "FALSE": False, "False": False}
_INSTEAD = {
    "factor": "write C(x)",
    "as.factor": "write C(x)",
    "relevel": "write C(x, ref='level')",
    "cbind": "model I(successes / trials) with --weights trials",
    "poly": "write x + I(x ** 2)",
    "C": "C() cannot stand inside another call",
    "offset": "offset() cannot stand inside another call",
}


class Parsed(NamedTuple):
    expression: Expression
    text: str  # with standard spacing, for coefficient names
    precedence: int = _ATOM
    depth: int = 1

    def within(self, precedence: int) -> str:
        return self.text if self.precedence >= precedence else f"({self.text})"


def parse_arithmetic(tokens: Tokens, least: int = 1) -> Parsed:
    with tokens.nested():
        left = _operand(tokens)
        while tokens.peek().kind == "sign" and _BINARY.get(tokens.peek().text, 0) >= least:
            token = tokens.take()
            level = _BINARY[token.text]
            if level == _COMPARE == left.precedence:
                tokens.fail("comparisons do not chain; write (a < x) & (x < b)", token)
            sides = (level + 1, _NEGATE) if level == _POWER else (level, level + 1)
            right = parse_arithmetic(tokens, sides[1])
            text = f"{left.within(sides[0])} {token.text} {right.within(sides[1])}"
            left = _call(tokens, token.text.replace("^", "**"), [left, right], text, level)
        return left


def parse_call(tokens: Tokens, name: Token) -> Parsed:
    """The rest of a call, after its opening bracket."""
    function = name.text.removeprefix("np.")
    if function != "I" and function not in FUNCTIONS:
        remedy = _INSTEAD.get(function, f"use {', '.join(FUNCTIONS)}, I, C or offset")
        tokens.fail(f"{name.text}() is not available here; {remedy}", name)
    inner = parse_arithmetic(tokens)
    tokens.expect(")")
    text = f"{name.text}({inner.text})"
    if function == "I":
        return inner._replace(text=text, precedence=_ATOM)
    return _call(tokens, function, [inner], text, _ATOM)


def number(tokens: Tokens, token: Token) -> int | float:
    if not math.isfinite(float(token.text)):
        tokens.fail("this number is too large", token)
    return int(token.text.lstrip("0") or 0) if token.text.isdigit() else float(token.text)


def _operand(tokens: Tokens) -> Parsed:
    if sign := tokens.accept("-", "+", "!"):
        level = _NOT if sign == "!" else _NEGATE
        inner = parse_arithmetic(tokens, level)
        if sign == "+":
            return inner
        operation = "not" if sign == "!" else "negate"
        return _call(tokens, operation, [inner], sign + inner.within(level), level)
    if tokens.accept("("):
        inner = parse_arithmetic(tokens)
        tokens.expect(")")
        if inner.precedence in (_COMPARE, _NOT):
            return inner._replace(text=f"({inner.text})", precedence=_ATOM)
        return inner
    token = tokens.take()
    if token.kind == "number":
        text, value, exact = repr(number(tokens, token)), float(token.text), Decimal(token.text)
        rounded = value and exact != Decimal(repr(value)) and len(token.text) <= _MOST_DIGITS
        return Parsed(Literal(value, str(exact) if rounded else ""), text)
    if token.kind == "text":
        return Parsed(Literal(token.text[1:-1]), repr(token.text[1:-1]))
    if token.kind == "quoted":
        return Parsed(Column(token.text), f"`{token.text}`")
    if token.kind != "name":
        tokens.unexpected("a column, a number or a call", token)
    if tokens.accept("("):
        return parse_call(tokens, token)
    if token.text in TRUTH:
        return Parsed(Literal(float(TRUTH[token.text])), token.text)
    return Parsed(Column(token.text), token.text)


def _call(tokens: Tokens, operation: str, inputs: list[Parsed], text: str, level: int) -> Parsed:
    depth = 1 + max(each.depth for each in inputs)
    if depth > limits.EXPRESSION_DEPTH:
        tokens.fail(f"an expression is more than {limits.EXPRESSION_DEPTH} operations deep")
    return Parsed(Call(operation, tuple(each.expression for each in inputs)), text, level, depth)
