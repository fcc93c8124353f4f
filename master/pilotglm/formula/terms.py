"""R's algebra of terms. Sums are read in a loop, so a long formula costs no recursion."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from pilotglm.formula.arithmetic import TRUTH, number, parse_arithmetic, parse_call
from pilotglm.formula.tokens import Token, Tokens
from pilotglm_common import limits
from pilotglm_common.errors import UsageError
from pilotglm_common.model.expressions import Column, columns_of
from pilotglm_common.model.factors import Level
from pilotglm_common.model.model import Variable

Labels = tuple[str, ...]
_MOST_PRODUCTS = 1 << 20  # in a whole formula, before duplicates are dropped


@dataclass(frozen=True)
class Formula:
    response: Variable
    terms: tuple[Labels, ...]  # lower orders first, then as written; () is the intercept
    variables: dict[str, Variable]  # all that are named, those of removed terms included
    offsets: tuple[Variable, ...]
    references: dict[str, Level]  # by label, from C(x, ref=...)
    has_dot: bool


def parse_formula(text: str, dot: Sequence[str] = ()) -> Formula:
    """`dot` lists the columns that `.` stands for."""
    if not isinstance(text, str):
        raise UsageError("The formula must be text, such as 'y ~ x1 + x2'.")
    tokens = Tokens(text)
    if "~" not in text or tokens.peek().text == "~":
        raise UsageError(
            f"A formula reads 'response ~ terms', such as 'y ~ x1 + x2', not {text!r}."
        )
    parser = _Parser(tokens, dot)
    response = parser.response()
    tokens.expect("~")
    found = parser.sum()
    if tokens.peek()[:2] == ("sign", "|"):
        tokens.fail("for fixed effects, write + C(g) in place of | g; for a logical or, I(a | b)")
    if tokens.peek().kind != "end":
        tokens.unexpected("+, -, *, :, ^ or the end (arithmetic goes inside I())")
    terms = sorted(found.terms.values(), key=len)
    if (response.label,) in terms:
        raise UsageError(f"The response {response.label!r} is on both sides of the formula.")
    intercept = [] if found.intercept is False else [()]
    variables, offsets = parser.variables, tuple(found.offsets.values())
    return Formula(
        response, (*intercept, *terms), variables, offsets, parser.references, parser.has_dot
    )


def parse_terms(text: str) -> list[Labels]:
    """The terms of a right-hand side alone."""
    tokens = Tokens(text)
    found = _Parser(tokens, ()).sum()
    if tokens.peek().kind != "end":
        tokens.unexpected("the end")
    return list(found.terms.values())


@dataclass
class _Terms:
    terms: dict[frozenset[str], Labels] = field(default_factory=dict)
    intercept: bool | None = None  # None where nothing was said of it
    offsets: dict[str, Variable] = field(default_factory=dict)

    def add(self, terms: Iterable[Labels]) -> "_Terms":
        for term in terms:
            limits.enforce("variables in one interaction", len(term), limits.INTERACTION_ORDER)
            self.terms.setdefault(frozenset(term), term)
            limits.enforce("terms", len(self.terms), limits.COEFFICIENTS)
        return self


class _Parser:
    def __init__(self, tokens: Tokens, dot: Sequence[str]) -> None:
        self.tokens, self._dot = tokens, dot
        self.variables: dict[str, Variable] = {}
        self.references: dict[str, Level] = {}
        self.has_dot = False
        self._products = 0

    def response(self) -> Variable:
        if self.tokens.peek()[:2] == ("name", "C"):
            variable = self._variable(self.tokens.take())
        else:
            parsed = parse_arithmetic(self.tokens)
            node = parsed.expression
            variable = Variable(node.name if isinstance(node, Column) else parsed.text, node)
        if not columns_of(variable.expression):
            self.tokens.fail("the response names no column")
        return variable

    def sum(self) -> _Terms:
        total, sign = _Terms(), self.tokens.accept("+", "-") or "+"
        while True:
            found = self._product()
            if sign == "+":
                total.add(found.terms.values())
                total.offsets |= found.offsets
            elif found.offsets:
                self.tokens.fail("an offset cannot be removed; write offset(-x) to subtract it")
            else:
                for key in found.terms:
                    total.terms.pop(key, None)
            if found.intercept is not None:
                total.intercept = found.intercept == (sign == "+")
            if not (sign := self.tokens.accept("+", "-") or ""):
                return total
            sign = "-" if sign == "+" and self.tokens.accept("-") else sign

    def _product(self) -> _Terms:
        left = self._interaction()
        while sign := self.tokens.accept("*", "/"):
            right = self._interaction()
            if sign == "*":
                crossed = self._crossed(left, right)
                left.add(right.terms.values())
            else:  # a/b is a + a:b
                outer = tuple(dict.fromkeys(x for term in left.terms.values() for x in term))
                crossed = self._crossed(_Terms(intercept=left.intercept).add([outer]), right)
            left.add(crossed.terms.values())
        return left

    def _interaction(self) -> _Terms:
        left = self._power()
        while self.tokens.accept(":"):
            left = self._crossed(left, self._power())
        return left

    def _power(self) -> _Terms:
        base = result = self._atom()
        if self.tokens.accept("^", "**"):
            token = self.tokens.take()
            order = number(self.tokens, token) if token.kind == "number" else 0
            if not isinstance(order, int) or order < 1:
                self.tokens.unexpected("a whole number (for arithmetic, write I(x ** 0.5))", token)
            if len(base.terms) == 1 and order > 1:  # R would silently drop the power
                self.tokens.fail(f"a power of one term is that term; write I(x ** {order})", token)
            for _ in range(min(order, limits.INTERACTION_ORDER + 1) - 1):
                result = self._crossed(result, base)
        return result

    def _crossed(self, left: _Terms, right: _Terms) -> _Terms:
        if left.offsets or right.offsets or (left.intercept, right.intercept) != (None, None):
            self.tokens.fail("0, 1 and offset() cannot be part of an interaction")
        self._products += len(left.terms) * len(right.terms)
        limits.enforce("products of terms", self._products, _MOST_PRODUCTS)
        return _Terms().add(
            tuple(dict.fromkeys(a + b)) for a in left.terms.values() for b in right.terms.values()
        )

    def _atom(self) -> _Terms:
        tokens = self.tokens
        if tokens.accept("("):
            with tokens.nested():
                inner = self.sum()
            if tokens.peek()[:2] == ("sign", "|"):
                tokens.fail(
                    "random effects such as (1 | g) are not supported; write C(g) for a fixed "
                    "effect of each group, or I(a | b) for a logical or"
                )
            tokens.expect(")")
            return inner
        if tokens.accept("."):
            self.has_dot = True
            return _Terms().add((self._named(Variable.of_column(name)),) for name in self._dot)
        token = tokens.take()
        if token.kind == "number" and token.text in ("0", "1"):
            return _Terms(intercept=token.text == "1")
        if token.kind not in ("name", "quoted"):
            tokens.unexpected("a term (numbers and arithmetic go inside I())", token)
        if token[:2] == ("name", "offset") and tokens.accept("("):
            parsed = parse_arithmetic(tokens)
            tokens.expect(")")
            offset = Variable(f"offset({parsed.text})", parsed.expression)
            return _Terms(offsets={offset.label: offset})
        return _Terms().add([(self._named(self._variable(token)),)])

    def _variable(self, name: Token) -> Variable:
        tokens = self.tokens
        if name.kind == "quoted" or not tokens.accept("("):
            return Variable.of_column(name.text)
        if name.text != "C":
            parsed = parse_call(tokens, name)
            return Variable(parsed.text, parsed.expression)
        parsed = parse_arithmetic(tokens)
        label = f"C({parsed.text})"
        if tokens.accept(","):
            if (token := tokens.take())[:2] != ("name", "ref"):
                tokens.unexpected("ref=, as in C(x, ref='b')", token)
            tokens.expect("=")
            reference = self._level()
            label = f"C({parsed.text}, ref={reference!r})"
            self.references[label] = reference
        tokens.expect(")")
        return Variable(label, parsed.expression, factor=True)

    def _level(self) -> Level:
        sign = -1 if self.tokens.accept("-") else 1
        token = self.tokens.take()
        if token.kind == "number":
            return sign * number(self.tokens, token)
        if token.kind == "text":
            return token.text[1:-1]
        if token.text not in TRUTH:
            self.tokens.unexpected("a number, or a level in quotes", token)
        return TRUTH[token.text]

    def _named(self, variable: Variable) -> str:
        if self.variables.setdefault(variable.label, variable) != variable:
            self.tokens.fail(f"{variable.label!r} is both a column and a call; rename the column")
        return variable.label
