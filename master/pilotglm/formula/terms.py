"""R's algebra of terms. Sums are read in a loop, so a long formula costs no recursion."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from pilotglm.formula.arithmetic import (
    checked,
    number,
    parse_arguments,
    parse_arithmetic,
    parse_call,
)
from pilotglm.formula.calls.arguments import Arguments, plain
from pilotglm.formula.calls.censoring import censored
from pilotglm.formula.calls.groupings import absorbed_labels, random_labels
from pilotglm.formula.calls.smooths import SMOOTHS, smooth_terms
from pilotglm.formula.parsed import Coding, Parsed
from pilotglm.formula.summaries import Summaries
from pilotglm.formula.tokens import Token, Tokens
from pilotglm.formula.variables import Variables
from pilotglm_common import limits
from pilotglm_common.errors import UsageError
from pilotglm_common.model.arithmetic.comparisons import COMPARISONS
from pilotglm_common.model.expressions import Column, Expression, columns_of
from pilotglm_common.model.model import Variable

Labels = tuple[str, ...]
_NOT_ALGEBRA = {*COMPARISONS, "&", "!", "%%", "%/%"}


class Side(NamedTuple):
    """The right-hand side, or what stands before or after its bar."""

    terms: tuple[Labels, ...]  # lower orders first, then as written; () is the intercept
    offsets: tuple[Variable, ...]
    written_offsets: tuple[str, ...]


class Response(NamedTuple):
    variable: Variable
    coding: Coding | None = None
    failures: Variable | None = None  # for cbind(); the variable then counts the successes
    times: tuple[Variable, ...] = ()  # for Surv(); the variable is then the status
    censoring: str = ""


@dataclass(frozen=True)
class Formula:
    response: Variable
    response_coding: Coding | None
    failures: Variable | None  # these three are as in `Response`
    times: tuple[Variable, ...]
    censoring: str
    sides: tuple[Side, ...]
    variables: Variables  # all that are named, those of removed terms included
    has_dot: bool
    written_response: str

    @property
    def terms(self) -> tuple[Labels, ...]:
        """Of every side."""
        found = {frozenset(x): x for side in self.sides[::-1] for x in side.terms}
        first = dict.fromkeys(frozenset(x) for side in self.sides for x in side.terms)
        return tuple(sorted((found[x] for x in first), key=len))

    @property
    def strata(self) -> tuple[str, ...]:
        codings = self.variables.codings
        labels = dict.fromkeys(label for term in self.terms for label in term)
        return tuple(x for x in labels if x in codings and codings[x].is_stratum)

    def groupings(self, kind: str) -> tuple[str, ...]:
        """The labels of the factors that are "absorbed", or "random"."""
        return tuple(
            dict.fromkeys(x[-1] for x in self.terms if x and self.variables.grouping(x[-1]) == kind)
        )

    @property
    def offsets(self) -> tuple[Variable, ...]:
        return self.sides[0].offsets

    @property
    def response_columns(self) -> list[str]:
        own = (self.response, self.failures or self.response, *self.times)
        return [name for each in own for name in columns_of(each.expression)]

    def keeping(self, kept: Collection[frozenset[str]]) -> "Formula":
        """With only the terms of those variables, and any strata."""
        kept = {*kept, *(frozenset([label]) for label in self.strata)}
        sides = (
            side._replace(terms=tuple(x for x in side.terms if frozenset(x) in kept))
            for side in self.sides
        )
        return replace(self, sides=tuple(sides))

    def __str__(self) -> str:
        """With every term written out. It parses to the same model."""

        def written(side: Side) -> str:
            terms = [":".join(map(self.variables.written.__getitem__, x)) for x in side.terms if x]
            first = ["0"] if () not in side.terms else [] if terms else ["1"]
            return " + ".join([*first, *terms, *side.written_offsets])

        return f"{self.written_response} ~ {' | '.join(map(written, self.sides))}"


def with_intercept(formula: Formula) -> Formula:
    """A Cox model is coded as if it had one, whatever its formula says."""
    (side,) = formula.sides
    return replace(formula, sides=(side._replace(terms=tuple(dict.fromkeys([(), *side.terms]))),))


def parse_formula(
    text: str, dot: Sequence[str] = (), summaries: Summaries | None = None, absorbs: bool = False
) -> Formula:
    """`dot` lists the columns that `.` stands for. If it `absorbs`, so do factors after a bar."""
    if not isinstance(text, str):
        raise UsageError("The formula must be text, such as 'y ~ x1 + x2'.")
    tokens = Tokens(text, summaries=summaries)
    if "~" not in text or (first := tokens.peek()).text == "~":
        tokens.fail("a formula reads 'response ~ terms', such as 'y ~ x1 + x2'")
    parser = _Parser(tokens, dot, Variables(tokens.summaries))
    left, response = parser.response()
    written = tokens.since(first)
    tokens.expect("~")
    sides = [parser.side()]
    if absorbs and tokens.accept("|"):
        absorbed = ((label,) for label in absorbed_labels(tokens, parser.variables))
        sides[0] = sides[0]._replace(terms=tuple(dict.fromkeys([(), *absorbed, *sides[0].terms])))
    elif tokens.accept("|"):
        sides.append(parser.side())
    if tokens.peek().kind != "end":
        tokens.unexpected("+, -, *, :, ^ or the end (arithmetic goes inside I())")
    is_plain = not (response.failures or response.times)
    if is_plain and any((parser.variables.label_of(left),) in side.terms for side in sides):
        tokens.fail(f"the response {left.text!r} is on both sides of the formula", left.at)
    return Formula(*response, tuple(sides), parser.variables, parser.has_dot, written)


def parse_terms(text: str, known: Variables) -> list[Labels]:
    """The terms of a right-hand side alone, under the labels that they have in `known`."""
    tokens = Tokens(text, summaries=known.summaries)
    found = _Parser(tokens, (), known).sum()
    if tokens.peek().kind != "end":
        tokens.unexpected("the end")
    return list(found.terms.values())


def _holds_condition(tokens: Tokens) -> bool:
    """Whether the brackets ahead hold a sign that the algebra of terms lacks, as `(g > 2)` does."""
    depth, ahead = 1, 0
    while depth and (token := tokens.peek(ahead := ahead + 1)).kind != "end":
        sign, following = token.text * (token.kind == "sign"), tokens.peek(ahead + 1)
        depth += (sign in ("(", "[")) - (sign in (")", "]"))
        lists = following.kind in ("text", "number") or (
            following.text,
            tokens.peek(ahead + 2).text,
        ) == ("c", "(")
        if depth == 1 and (sign in _NOT_ALGEBRA or (sign == "%in%" and lists)):
            return True
    return False


@dataclass
class _Terms:
    tokens: Tokens
    terms: dict[frozenset[str], Labels] = field(default_factory=dict)
    intercept: bool | None = None  # None where nothing was said of it
    offsets: dict[Expression, tuple[str, str]] = field(default_factory=dict)  # label, as written

    def add(self, terms: Iterable[Labels]) -> "_Terms":
        for term in terms:
            self.tokens.spend(1, None, "products of terms")
            if len(term) > limits.INTERACTION_ORDER:
                self.tokens.fail(f"an interaction has over {limits.INTERACTION_ORDER} variables")
            self.terms.setdefault(frozenset(term), term)
            if len(self.terms) > limits.COEFFICIENTS:
                self.tokens.fail(f"it has more than {limits.COEFFICIENTS:,} terms")
        return self


class _Parser:
    def __init__(self, tokens: Tokens, dot: Sequence[str], variables: Variables) -> None:
        self.tokens, self._dot, self.variables = tokens, dot, variables
        self.has_dot = False

    def response(self) -> tuple[Parsed, Response]:
        tokens, failures = self.tokens, None
        is_call = tokens.peek().kind == "name" and tokens.peek(1)[:2] == ("sign", "(")
        if is_call and tokens.peek().text in ("Surv", "survival::Surv"):
            name, _ = tokens.take(), tokens.take()
            return self._censored(parse_arguments(tokens, name))
        if is_call and tokens.peek().text == "cbind":
            name, _ = tokens.take(), tokens.take()
            given = parse_arguments(tokens, name)
            if len(counts := given.unnamed()) != 2:
                given.fail("needs the successes and the failures")
            first, second = (checked(tokens, plain(tokens, x), x.at) for x in counts)
            parsed, failures = given.result(first), Variable(counts[1].text, second)
        else:
            parsed = parse_arithmetic(tokens)
            node = checked(tokens, plain(tokens, parsed, may_be_factor=True), parsed.at)
            if isinstance(node, Column) and parsed.coding is None:
                parsed = parsed._replace(text=node.name)
            parsed = parsed._replace(expression=node, basis=None)
        if not columns_of(parsed.expression):
            tokens.fail("the response names no column", parsed.at)
        variable = Variable(parsed.text, parsed.expression, parsed.coding is not None)
        return parsed, Response(variable, parsed.coding, failures)

    def _censored(self, given: Arguments) -> tuple[Parsed, Response]:
        (censoring, status, times), at = censored(given), given.name.at
        if not columns_of(times[0]):
            given.fail("names no column for the time")
        order = ("time2", "time") if censoring == "counting" else ("time", "time2")
        names = (given.required(x).text for x in order[: len(times)])
        own = [Variable(x, checked(self.tokens, t, at)) for x, t in zip(names, times, strict=True)]
        variable = Variable(given.text, checked(self.tokens, status, at))
        if self.tokens.last_summary < at:  # round 1 can compute them
            self.tokens.summaries.texts |= {x.expression: x.label for x in (variable, *own)}
        return given.result(status), Response(variable, None, None, tuple(own), censoring)

    def side(self) -> Side:
        found = self.sum()
        terms = (
            *([] if found.intercept is False else [()]),
            *sorted(found.terms.values(), key=len),
        )
        offsets = tuple(Variable(label, node) for node, (label, _) in found.offsets.items())
        return Side(terms, offsets, tuple(own for _, own in found.offsets.values()))

    def sum(self) -> _Terms:
        total, sign = _Terms(self.tokens), self._sign() or "+"
        while True:
            found = self._product()
            if sign == "+":
                total.add(found.terms.values())
                for node, names in found.offsets.items():
                    total.offsets.setdefault(node, names)
            elif found.offsets:
                self.tokens.fail("an offset cannot be removed; write offset(-x) to subtract it")
            else:
                for key in found.terms:
                    total.terms.pop(key, None)
            if found.intercept is not None:
                total.intercept = found.intercept == (sign == "+")
            if not (sign := self._sign()):
                return total

    def _sign(self) -> str:
        """Pasted lines can leave several signs, of which one may be a minus."""
        found = ""
        while sign := self.tokens.accept("+", *["-"] * (found != "-")):
            found = "-" if found == "-" else sign
        return found

    def _product(self) -> _Terms:
        left = self._nested()
        while sign := self.tokens.accept("*", "/"):
            right = self._nested()
            if sign == "*":
                crossed = self._crossed(left, right)
                left.add(right.terms.values())
            else:  # a/b is a + a:b
                crossed = self._crossed(self._joined(left), right)
            left.add(crossed.terms.values())
        return left

    def _nested(self) -> _Terms:
        left = self._interaction()
        while self.tokens.accept("%in%"):
            if self.tokens.peek().kind == "text" or self.tokens.peek()[:2] == ("name", "c"):
                self.tokens.fail("to test for some values, write I(x %in% c(...))")
            left = self._crossed(left, self._joined(self._interaction()))
        return left

    def _joined(self, found: _Terms) -> _Terms:
        """All its variables as one interaction."""
        every = tuple(dict.fromkeys(x for term in found.terms.values() for x in term))
        return _Terms(self.tokens, {}, found.intercept, found.offsets).add([every] if every else [])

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
                self.tokens.fail(
                    f"a power of one term is that term; write I(x ** {order})", token.at
                )
            for _ in range(min(order, limits.INTERACTION_ORDER + 1) - 1):
                result = self._crossed(result, base)
        return result

    def _crossed(self, left: _Terms, right: _Terms) -> _Terms:
        if left.offsets or right.offsets or (left.intercept, right.intercept) != (None, None):
            self.tokens.fail("0, 1 and offset() cannot be part of an interaction")
        if any(map(self._stands_alone, (*left.terms.values(), *right.terms.values()))):
            self.tokens.fail(
                "a smooth or a random effect cannot be part of an interaction; write "
                "s(x, by = g), te(x, z) or (x | g)"
            )
        return _Terms(self.tokens).add(
            tuple(dict.fromkeys(a + b)) for a in left.terms.values() for b in right.terms.values()
        )

    def _atom(self) -> _Terms:
        tokens = self.tokens
        if tokens.peek()[:2] == ("sign", "(") and _holds_condition(tokens):
            opening, parsed = tokens.take(), parse_arithmetic(tokens)
            tokens.expect(")")
            parsed = parsed._replace(text=f"({parsed.text})")
            return _Terms(tokens).add(
                [(self.variables.add(tokens, parsed, tokens.since(opening)),)]
            )
        if tokens.accept("("):
            with tokens.nested():
                inner = self.sum()
            if bar := tokens.accept("|", "||"):
                inner = self._random(inner, are_correlated=bar == "|")
            tokens.expect(")")
            return inner
        if tokens.accept("."):
            self.has_dot = True
            return _Terms(tokens).add((self._column(name),) for name in self._dot)
        token = tokens.take()
        if token.kind == "number" and token.text in ("0", "1"):
            return _Terms(tokens, intercept=token.text == "1")
        if token.kind not in ("name", "quoted"):
            tokens.unexpected("a term (numbers and arithmetic go inside I())", token)
        if token[:2] == ("name", "offset") and tokens.accept("("):
            return self._offset(token)
        if token.kind == "name" and token.text in SMOOTHS and tokens.accept("("):
            return _Terms(tokens).add(smooth_terms(parse_arguments(tokens, token), self.variables))
        return _Terms(tokens).add([(self._variable(token),)])

    def _random(self, inner: _Terms, are_correlated: bool) -> _Terms:
        """From what stands before the bar of `(1 + x | g)`."""
        effects = [*[()] * (inner.intercept is not False), *sorted(inner.terms.values(), key=len)]
        if inner.offsets or not effects or any(map(self._stands_alone, inner.terms.values())):
            self.tokens.fail(
                "a random effect is of the intercept or of plain terms, as in (1 + x | g)"
            )
        found = _Terms(self.tokens)
        for label in random_labels(self.tokens, self.variables):
            found.add(terms := [(*each, label) for each in effects])
            self.variables.correlated += [terms] if are_correlated else [[x] for x in terms]
        return found

    def _stands_alone(self, term: Labels) -> bool:
        return self.variables.is_smooth(term[0]) or bool(self.variables.grouping(term[-1]))

    def _offset(self, name: Token) -> _Terms:
        given = parse_arguments(self.tokens, name)
        given.bind("object")
        node = checked(self.tokens, given.value("object"), name.at)
        return _Terms(self.tokens, offsets={node: (given.text, self.tokens.since(name))})

    def _variable(self, name: Token) -> str:
        parsed = Parsed(Column(name.text), name.text, name.at)
        if name.kind == "name" and self.tokens.accept("("):
            parsed = parse_call(self.tokens, name)
            if name.text == "Q" and isinstance(parsed.expression, Column):
                parsed = parsed._replace(text=parsed.expression.name)
        return self.variables.add(self.tokens, parsed, self.tokens.since(name))

    def _column(self, name: str) -> str:
        parsed = Parsed(Column(name), name, self.tokens.peek().at)
        quoted = f"Q('{name}')" if "`" in name else f"`{name}`"
        is_plain = name.isascii() and name.isidentifier() and name[0].isalpha()
        return self.variables.add(self.tokens, parsed, name if is_plain else quoted)
