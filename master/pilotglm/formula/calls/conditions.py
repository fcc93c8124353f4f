"""Conditions as SQL and pandas write them: `IN`, `BETWEEN`, `IS NULL`, `isin` and the like."""

from collections.abc import Callable

from pilotglm.formula.calls.arguments import Arguments, constants, plain
from pilotglm.formula.parsed import Parsed
from pilotglm.formula.tokens import Tokens
from pilotglm_common.model.expressions import MISSING, Expression, Literal, call

WORDS = ("in", "not", "between", "is")


def parse(tokens: Tokens, left: Parsed, operand: Callable[[], Parsed]) -> Expression:
    """The rest of a condition on `left`, from one of the `WORDS` on."""
    x = plain(tokens, left, may_be_factor=True)
    if tokens.accept_word("is"):
        is_negated = tokens.accept_word("not")
        if not (word := tokens.accept_word("null", "none", "true", "false")):
            tokens.unexpected("NULL, TRUE or FALSE")
        node: Expression = call("is.na", x)
        if word in ("true", "false"):
            node = call("&", call("not", node), call("==", x, Literal(float(word == "true"))))
        return call("not", node) if is_negated else node
    is_negated = tokens.accept_word("not")
    if tokens.accept_word("between"):
        low = plain(tokens, operand())
        if not tokens.accept_word("and"):
            tokens.unexpected("AND")
        node = _within(x, low, plain(tokens, operand()))
        return call("not", node) if is_negated else node
    if not tokens.accept_word("in"):
        tokens.unexpected("IN or BETWEEN")
    is_sql, node = tokens.peek().text == "(", among(tokens, x, operand())
    if is_sql:  # which is missing where x is, whereas that of pandas is false
        node = call("|", node, call("&", call("is.na", x), MISSING))
    return call("not", node) if is_negated else node


def among(tokens: Tokens, x: Expression, values: Parsed) -> Expression:
    if not (listed := constants(tokens, values)):
        tokens.fail("the list needs some values", values.at)
    return call("%in%", x, *(each.expression for each in listed))


def _within(x: Expression, low: Expression, high: Expression) -> Expression:
    return call("&", call(">=", x, low), call("<=", x, high))


def _between(given: Arguments) -> Parsed:
    given.bind("x", "left", "right")
    return given.result(_within(*map(given.value, ("x", "left", "right"))))


def _is_in(given: Arguments) -> Parsed:
    given.bind("x", "values")
    return given.result(among(given.tokens, given.value("x", True), given.required("values")))


def _is_missing(given: Arguments) -> Parsed:
    given.bind("x")
    return given.result(call("is.na", given.value("x", True)))


def _is_present(given: Arguments) -> Parsed:
    return given.result(call("not", _is_missing(given).expression))


def _filled(given: Arguments) -> Parsed:
    """The first of its arguments that is not missing."""
    *earlier, found = [plain(given.tokens, each) for each in given.unnamed()] or [MISSING]
    for each in earlier[::-1]:
        found = call("ifelse", call("is.na", each), found, each)
    return given.result(found)


CALLS: dict[str, Callable[[Arguments], Parsed]] = {
    "between": _between,
    "isin": _is_in,
    **dict.fromkeys(("coalesce", "fillna"), _filled),
    **dict.fromkeys(("is.na", "isnan", "isna", "isnull"), _is_missing),
    **dict.fromkeys(("notna", "notnull"), _is_present),
}
