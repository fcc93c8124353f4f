"""Parses what stands inside a call, on the left of ~, and in options, with R's precedence."""

import math
from decimal import Decimal

from pilotglm.formula.calls import vectors
from pilotglm.formula.calls.arguments import Arguments, constants, plain
from pilotglm.formula.calls.table import builder
from pilotglm.formula.parsed import ATOM, Parsed
from pilotglm.formula.tokens import Token, Tokens
from pilotglm_common import limits
from pilotglm_common.model.arithmetic.comparisons import COMPARISONS, EQUALITIES
from pilotglm_common.model.arithmetic.evaluation import ARITY, constant_of
from pilotglm_common.model.expressions import (
    Call,
    Column,
    Expression,
    Literal,
    call,
    constant,
    depth_of,
    flattened,
    walk,
)

_NOT, _COMPARE, _SPECIAL, _RANGE, _NEGATE, _POWER = 3, 4, 7, 8, 9, 10
_BINARY = {"|": 1, "&": 2, "+": 5, "-": 5, ":": _RANGE, "**": _POWER, "^": _POWER}
_BINARY |= dict.fromkeys(COMPARISONS, _COMPARE) | dict.fromkeys(("*", "/", "%", "//"), 6)
_BINARY |= dict.fromkeys(("%%", "%/%", "%in%"), _SPECIAL)
_SPELLINGS = {"^": "**", "%": "%%", "//": "%/%"}
_MOST_DIGITS = 100  # more than any stored decimal has
_CONSTANTS = {"TRUE": 1.0, "True": 1.0, "FALSE": 0.0, "False": 0.0, "np.pi": math.pi}
_CONSTANTS |= dict.fromkeys(("Inf", "np.inf"), math.inf)


def parse_value(text: str, what: str) -> Expression:
    """All of an option's text."""
    tokens = Tokens(text, what)
    node = checked(tokens, plain(tokens, parse_arithmetic(tokens)), 0)
    if tokens.peek().kind != "end":
        tokens.unexpected("an operator or the end")
    return node


def checked(tokens: Tokens, node: Expression, at: int) -> Expression:
    """Of a whole variable, which counts toward the formula's size."""
    calls = [each for each in walk(node) if isinstance(each, Call)]
    tokens.spend(1 + sum(len(each.arguments) for each in calls), at, "operations")
    for each in calls:
        if each.operation not in ARITY:
            tokens.fail(f"{each.operation}() can only stand in C()", at)
    return node


def parse_arithmetic(tokens: Tokens, least: int = 1) -> Parsed:
    with tokens.nested():
        left = _operand(tokens)
        pieces = [left.text]  # joined once, since a sum may have thousands
        while tokens.peek().kind == "sign" and _BINARY.get(tokens.peek().text, 0) >= least:
            token = tokens.take()
            level = _BINARY[token.text]
            if level == _COMPARE == left.precedence:
                tokens.fail("comparisons do not chain; write (a < x) & (x < b)", token.at)
            sides = (level + 1, _NEGATE) if level == _POWER else (level, level + 1)
            right = parse_arithmetic(tokens, sides[1])
            pieces = pieces if left.precedence >= sides[0] else ["(", *pieces, ")"]
            pieces += [token.text if level == _RANGE else f" {token.text} ", right.within(sides[1])]
            text = "".join(pieces) if level == _RANGE else ""
            tokens.spend(1, token.at, "operators")
            left = _binary(tokens, token, left, right, text)._replace(precedence=level)
        return left._replace(text="".join(pieces))


def parse_arguments(tokens: Tokens, name: Token, closing: str = ")") -> Arguments:
    """The rest of a call, after its opening bracket."""
    given: list[tuple[Token | None, Parsed]] = []
    while not tokens.accept(closing):
        if given and not tokens.accept(","):
            tokens.unexpected(f"{closing!r} or ','")
        key = None
        if tokens.peek().kind == "name" and tokens.peek(1)[:2] == ("sign", "="):
            key, _ = tokens.take(), tokens.take()
        given.append((key, parse_arithmetic(tokens)))
    return Arguments(tokens, name, given)


def parse_call(tokens: Tokens, name: Token) -> Parsed:
    build = builder(tokens, name)
    return _shallow(tokens, build(parse_arguments(tokens, name)))


def number(tokens: Tokens, token: Token) -> int | float:
    if not math.isfinite(float(token.text)):
        tokens.fail("this number is too large", token.at)
    return int(token.text.lstrip("0") or 0) if token.text.isdigit() else float(token.text)


def _binary(tokens: Tokens, token: Token, left: Parsed, right: Parsed, text: str) -> Parsed:
    operation = _SPELLINGS.get(token.text, token.text)
    if operation == ":":
        start, stop = (constant_of(plain(tokens, each)) for each in (left, right))
        if start is None or stop is None:
            tokens.fail("inside a call, : makes a range such as 1:5; a product is a * b", token.at)
        return vectors.stepped(tokens, start, stop, 1 if stop >= start else -1, text, left.at)
    if operation == "%in%":
        if not (listed := constants(tokens, right)):
            tokens.fail("%in% needs some values", right.at)
        node = call(operation, plain(tokens, left, True), *(x.expression for x in listed))
    else:
        node = call(operation, *(plain(tokens, x, operation in EQUALITIES) for x in (left, right)))
    return _shallow(tokens, Parsed(node, text, left.at))


def _operand(tokens: Tokens) -> Parsed:
    token = tokens.take()
    sign = token.text if token.kind == "sign" else None
    if sign in ("-", "+", "!"):
        level = _NOT if sign == "!" else _NEGATE
        inner = parse_arithmetic(tokens, level)
        if sign == "+":
            return inner
        node = call("not" if sign == "!" else "negate", plain(tokens, inner))
        return _shallow(tokens, Parsed(node, token.text + inner.within(level), token.at, level))
    if sign == "(":
        inner = parse_arithmetic(tokens)
        tokens.expect(")")
        if inner.precedence in (_COMPARE, _NOT):
            return inner._replace(text=f"({inner.text})", precedence=ATOM)
        return inner
    if sign == "[":
        given = parse_arguments(tokens, token._replace(text="c"), "]")
        return vectors.vector(tokens, given.unnamed(), f"[{given.text[2:-1]}]", token.at)
    if token.kind == "number":
        text, value = repr(number(tokens, token)), float(token.text)
        exact = Decimal(token.text if value and len(token.text) <= _MOST_DIGITS else repr(value))
        digits = str(exact) if exact != Decimal(repr(value)) else ""
        return Parsed(Literal(value, digits), text, token.at)
    if token.kind == "text":
        return Parsed(Literal(token.text[1:-1]), repr(token.text[1:-1]), token.at)
    if token.kind == "quoted":
        return Parsed(Column(token.text), f"`{token.text}`", token.at)
    if sign == "~":
        tokens.fail("for a logical not, write !", token.at)
    if token.kind != "name":
        tokens.unexpected("a column, a number or a call", token)
    if tokens.accept("("):
        return parse_call(tokens, token)
    if token.text in _CONSTANTS:
        return Parsed(constant(_CONSTANTS[token.text]), token.text, token.at)
    return Parsed(Column(token.text), token.text, token.at)


def _shallow(tokens: Tokens, parsed: Parsed) -> Parsed:
    if depth_of(parsed.expression) > limits.EXPRESSION_DEPTH:
        parsed = parsed._replace(expression=flattened(parsed.expression))
    if depth_of(parsed.expression) > limits.EXPRESSION_DEPTH:
        tokens.fail(f"an expression is more than {limits.EXPRESSION_DEPTH} operations deep")
    return parsed
