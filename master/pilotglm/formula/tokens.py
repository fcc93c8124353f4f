"""Splits a formula into tokens, and reports a mistake by its place."""

import contextlib
import re
import textwrap
from collections.abc import Iterator
from typing import NamedTuple, NoReturn

from pilotglm.formula.summaries import Summaries
from pilotglm_common import limits
from pilotglm_common.errors import UsageError

_TOKEN = re.compile(
    r"""(?P<number>(?>[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)L?(?![\w.])
      | (?P<name>(?:[A-Za-z]+::)?(?:[^\W\d]|\.[^\W\d])[\w.\u0300-\u036f]*)
      | `(?P<quoted>[^`\0\ud800-\udfff]+)`
      | (?P<text>"[^"\0\ud800-\udfff]*"|(?:'[^'\0\ud800-\udfff]*')+)
      | (?P<sign>\*\*|//|&&|\|\||<>|[<>=!]=|%(?:in%|/%|%)?|[-+*/:^~.,()<>=&|!\[\]])
      | (?P<comment>\#.*|\\\r?\n)
      | (?P<space>\s+)""",
    re.VERBOSE,
)
_MOST_NESTING = 32
# What one text may make of each, which also bounds the time that parsing takes.
_BUDGETS = {
    "values in vectors": limits.EXPRESSION_NODES,
    "operators": limits.EXPRESSION_NODES // 2,
    "operations": limits.EXPRESSION_NODES,
    "products of terms": 1 << 18,
}
_FOREIGN = {
    "=": "for equality, write ==",
    "like": "write x %in% c('a', 'b')",
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), "put a condition in brackets"),
}


class Token(NamedTuple):
    kind: str  # a group of _TOKEN, or "end"
    text: str
    at: int


def without_comments(text: str) -> str:
    """On one line, if it had any."""
    if all(found.lastgroup != "comment" for found in _TOKEN.finditer(text)):
        return text
    bare = _TOKEN.sub(lambda x: "" if x.lastgroup == "comment" else x[0], text)
    return _TOKEN.sub(lambda x: " " if x.lastgroup == "space" else x[0], bare).strip()


class Tokens:
    def __init__(
        self, source: str, what: str = "formula", summaries: Summaries | None = None
    ) -> None:
        self._source, self.what, self._next, self._nesting = source, what, 0, 0
        self.summaries, self.last_summary = summaries or Summaries(), -1  # its place in the text
        self._tokens: list[Token] = []
        self._left = dict(_BUDGETS)
        if len(source) > (most := limits.FORMULA_CHARACTERS):
            self.fail(f"it has more than {most:,} characters", most)
        at = 0
        while at < len(source):
            found = _TOKEN.match(source, at)
            if found is None or found.lastgroup is None:
                problem = f"this {source[at]} is never closed, or holds nothing"
                if source[at] not in "`'\"":
                    problem = f"unexpected {source[at]!r}; put an unusual column name in backticks"
                self.fail(problem, at)
            if found.lastgroup not in ("space", "comment"):
                self._tokens.append(Token(found.lastgroup, found[found.lastgroup], at))
            at = found.end()
        self._tokens += [Token("end", "", at)] * 2

    def peek(self, ahead: int = 0) -> Token:
        return self._tokens[min(self._next + ahead, len(self._tokens) - 1)]

    def take(self) -> Token:
        token = self.peek()
        self._next += token.kind != "end"
        return token

    def accept(self, *signs: str) -> str | None:
        token = self.peek()
        return self.take().text if token.kind == "sign" and token.text in signs else None

    def accept_word(self, *words: str) -> str | None:
        """In any letter case, as SQL has them."""
        token = self.peek()
        is_one = token.kind == "name" and token.text.lower() in words
        return self.take().text.lower() if is_one else None

    def expect(self, sign: str) -> None:
        if not self.accept(sign):
            self.unexpected(repr(sign))

    def since(self, token: Token) -> str:
        """The text from that token to the last one taken."""
        return self._source[token.at : self.peek().at].rstrip()

    def spend(self, count: int, at: int | None = None, what: str = "values in vectors") -> None:
        self._left[what] -= count
        if self._left[what] < 0:
            self.fail(f"it has more than {_BUDGETS[what]:,} {what}", at)

    def unexpected(self, wanted: str, token: Token | None = None) -> NoReturn:
        token = token or self.peek()
        whole = "the formula" if self.what == "formula" else "it"
        found = f"{whole} ends" if token.kind == "end" else f"found {token.text[:40]!r}"
        hint = _FOREIGN.get(token.text.lower())
        self.fail(f"expected {wanted}, but {found}{f'; {hint}' if hint else ''}", token.at)

    def fail(self, problem: str, at: int | None = None) -> NoReturn:
        at = self.peek().at if at is None else at
        near = self._source[max(at - 24, 0) : at + 16].strip()
        problem = textwrap.shorten(problem, 400, placeholder=" ...") if problem[400:] else problem
        end = "" if problem.endswith("?") else "."
        raise UsageError(f"Bad {self.what} at character {at + 1}, near {near!r}: {problem}{end}")

    @contextlib.contextmanager
    def nested(self) -> Iterator[None]:
        """Around every recursion of a parser, so that none reaches Python's limit."""
        self._nesting += 1
        if self._nesting > _MOST_NESTING:
            self.fail(f"it is nested more than {_MOST_NESTING} deep")
        yield
        self._nesting -= 1
