"""Parses what stands inside a call, on the left of ~, and in options, with R's precedence."""

import math
from decimal import Decimal

from pilotglm.formula.calls import conditions, statistics, vectors
from pilotglm.formula.calls.arguments import Arguments, plain
from pilotglm.formula.calls.table import builder
from pilotglm.formula.parsed import ATOM, Parsed
from pilotglm.formula.summaries import Summaries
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
    columns_of,
    constant,
    depth_of,
    flattened,
    walk,
)

_NOT, _COMPARE, _SPECIAL, _RANGE, _NEGATE, _POWER = 3, 4, 7, 8, 9, 10
_BINARY = {"|": 1, "&": 2, "+": 5, "-": 5, ":": _RANGE, "**": _POWER, "^": _POWER}
_BINARY |= dict.fromkeys(COMPARISONS, _COMPARE) | dict.fromkeys(("*", "/", "%", "//"), 6)
_BINARY |= dict.fromkeys(("%%", "%/%", "%in%"), _SPECIAL)
_BINARY |= dict.fromkeys(conditions.WORDS, _COMPARE)
_SPELLINGS = {"^": "**", "%": "%%", "//": "%/%"}
_ARITHMETIC = ("+", "-", "*", "/", "**")
_FOREIGN = {"and": "&", "&&": "&", "or": "|", "||": "|", "<>": "!="}
_FEW = 32  # pieces of a sum; a longer one is not noted at every step
_MOST_DIGITS = 100  # more than any stored decimal has
_CONSTANTS = {"TRUE": 1.0, "True": 1.0, "FALSE": 0.0, "False": 0.0, "np.pi": math.pi}
_CONSTANTS |= dict.fromkeys(("Inf", "np.inf"), math.inf)


def parse_value(text: str, what: str, summaries: Summaries | None = None) -> Expression:
    """All of an option's text."""
    tokens = Tokens(text, what, summaries)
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
            tokens.fail("a contrast can only stand in C()", at)
    return node


def parse_arithmetic(tokens: Tokens, least: int = 1) -> Parsed:
    with tokens.nested():
        left, compared = _operand(tokens), None
        pieces = [left.text]  # joined once, since a sum may have thousands
        while (level := _BINARY.get(sign := _operator(tokens), 0)) >= least:
            token = tokens.peek()._replace(text=sign)
            _noted(tokens, left._replace(text="".join(pieces) if len(pieces) < _FEW else ""))
            tokens.spend(1, token.at, "operators")
            sides = (level + 1, _NEGATE) if level == _POWER else (level, level + 1)
            pieces = pieces if left.precedence >= sides[0] else ["(", *pieces, ")"]
            if sign in conditions.WORDS:
                node = conditions.parse(
                    tokens, left, lambda: parse_arithmetic(tokens, _COMPARE + 1)
                )
                pieces += [" ", tokens.since(token)]
                left, compared = Parsed(node, "", left.at, level), None
                continue
            tokens.take()
            if (
                sign == "-"
                and tokens.what == "--where"
                and tokens.peek()[1:] == ("-", token.at + 1)
                and tokens.peek(1).kind != "number"
            ):
                tokens.fail("a comment begins with #, and -- would be two minus signs", token.at)
            right = parse_arithmetic(tokens, sides[1])
            pieces += [sign if level == _RANGE else f" {sign} ", right.within(sides[1])]
            text = "".join(pieces) if level == _RANGE else ""
            if level == _COMPARE and compared is not None:  # a < x < b, as in Python
                token, right, compared = (
                    token._replace(text="&"),
                    _binary(tokens, token, compared, right, ""),
                    right,
                )
            else:
                compared = right if level == _COMPARE else None
            left = _binary(tokens, token, left, right, text)._replace(precedence=level)
        return _noted(tokens, left._replace(text="".join(pieces)))


def _operator(tokens: Tokens) -> str:
    """The next token as R would spell it, if it can be an operator."""
    kind, text, _ = tokens.peek()
    if (kind, text, tokens.what) == ("sign", "=", "--where"):
        return "=="
    return _FOREIGN.get(text.lower(), text.lower()) if kind in ("sign", "name") else ""


def parse_arguments(tokens: Tokens, name: Token, closing: str = ")") -> Arguments:
    """The rest of a call, after its opening bracket."""
    given: list[tuple[Token | None, Parsed]] = []
    while not tokens.accept(closing):
        if given and not tokens.accept(","):
            tokens.unexpected(f"{closing!r} or ','")
        if given and tokens.accept(closing):
            break
        key = None
        if tokens.peek().kind == "name" and tokens.peek(1)[:2] == ("sign", "="):
            key, _ = tokens.take(), tokens.take()
        given.append((key, parse_arithmetic(tokens)))
    return Arguments(tokens, name, given)


def parse_call(tokens: Tokens, name: Token) -> Parsed:
    build = builder(tokens, name)
    found = build(parse_arguments(tokens, name))
    if found.basis is not None and tokens.accept("["):
        tokens.expect(",")
        column = parse_arithmetic(tokens)
        tokens.expect("]")
        found = statistics.column_of(tokens, found, column)
    elif found.items is not None and tokens.accept("["):
        found = vectors.item_of(tokens, found, parse_arithmetic(tokens))
        tokens.expect("]")
    return _shallow(tokens, found)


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
    is_of_vector = (left.items is None) != (right.items is None)
    if (
        operation in _ARITHMETIC
        and is_of_vector
        and not any(columns_of(x.expression) for x in (left, right))
    ):
        return vectors.combined(tokens, operation, left, right)
    if operation == "%in%":
        node = conditions.among(tokens, plain(tokens, left, True), right)
    else:
        sides = [plain(tokens, x, operation in EQUALITIES) for x in (left, right)]
        if tokens.last_summary >= left.at and not all(map(columns_of, sides)):
            # The summary of a column of dates is a number, so the column must be one too.
            sides = [call("position", x) if isinstance(x, Column) else x for x in sides]
        node = call(operation, *sides)
    return _shallow(tokens, Parsed(node, text, left.at))


def _operand(tokens: Tokens) -> Parsed:
    token = tokens.take()
    sign = token.text if token.kind == "sign" else None
    if sign == "~" or ((token.kind, token.text.lower()) == ("name", "not") and _is_operand(tokens)):
        sign, token = "!", token._replace(text="!")
    if sign in ("-", "+", "!"):
        level = _NOT if sign == "!" else _NEGATE
        inner = parse_arithmetic(tokens, level)
        if sign == "+":
            return inner
        node = call("not" if sign == "!" else "negate", plain(tokens, inner))
        return _shallow(tokens, Parsed(node, token.text + inner.within(level), token.at, level))
    if sign == "(":
        inner = parse_arithmetic(tokens)
        if tokens.accept(","):  # a tuple, or SQL's list
            items = [inner, *parse_arguments(tokens, token).unnamed()]
            return vectors.vector(tokens, items, tokens.since(token), token.at)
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
        words = token.text[1:-1] if token.text[0] == '"' else token.text[1:-1].replace("''", "'")
        return Parsed(Literal(words), repr(words), token.at)
    if token.kind == "quoted":
        return Parsed(Column(token.text), f"`{token.text}`", token.at)
    if token.kind != "name":
        tokens.unexpected("a column, a number or a call", token)
    if token.text.lower() in ("date", "timestamp") and tokens.peek().kind == "text":
        return _operand(tokens)._replace(at=token.at)  # as SQL writes one
    if tokens.accept("("):
        return parse_call(tokens, token)
    if token.text in _CONSTANTS:
        return Parsed(constant(_CONSTANTS[token.text]), token.text, token.at)
    return Parsed(Column(token.text), token.text, token.at)


def _is_operand(tokens: Tokens) -> bool:
    """Whether one comes next, so that `not` is no column."""
    return tokens.peek().kind not in ("sign", "end") or tokens.peek().text in ("(", "!", "~")


def _noted(tokens: Tokens, parsed: Parsed) -> Parsed:
    """Workers can compute it in round 1, unless it holds a summary."""
    if tokens.last_summary < parsed.at and parsed.basis is None:
        tokens.summaries.note(parsed.expression, parsed.text)
    return parsed


def _shallow(tokens: Tokens, parsed: Parsed) -> Parsed:
    if depth_of(parsed.expression) > limits.EXPRESSION_DEPTH:
        parsed = parsed._replace(expression=flattened(parsed.expression))
    if depth_of(parsed.expression) > limits.EXPRESSION_DEPTH:
        tokens.fail(f"an expression is more than {limits.EXPRESSION_DEPTH} operations deep")
    return _noted(tokens, parsed)
