"""Splits a formula into tokens, and reports a mistake by its place."""

import contextlib
import re
from collections.abc import Iterator
from typing import NamedTuple, NoReturn

from pilotglm_common import limits
from pilotglm_common.errors import UsageError

_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.]))
      | (?P<name>(?:[^\W\d]|\.[^\W\d])[\w.\u0300-\u036f]*)
      | `(?P<quoted>[^`\0]+)`
      | (?P<text>"[^"\0]*"|'[^'\0]*')
      | (?P<sign>\*\*|[<>=!]=|[-+*/:^~.,()<>=&|!])
      | (?P<space>\s+)""",
    re.VERBOSE,
)
_MOST_NESTING = 32


class Token(NamedTuple):
    kind: str  # a group of _TOKEN, or "end"
    text: str
    at: int


class Tokens:
    def __init__(self, source: str) -> None:
        limits.enforce("characters in the formula", len(source), limits.FORMULA_CHARACTERS)
        self._source, self._next, self._nesting = source, 0, 0
        self._tokens: list[Token] = []
        at = 0
        while at < len(source):
            found = _TOKEN.match(source, at)
            if found is None or found.lastgroup is None:
                problem = f"this {source[at]} is never closed, or holds nothing"
                if source[at] not in "`'\"":
                    problem = f"unexpected {source[at]!r}; put an unusual column name in backticks"
                self.fail(problem, Token("end", "", at))
            if found.lastgroup != "space":
                self._tokens.append(Token(found.lastgroup, found[found.lastgroup], at))
            at = found.end()
        self._tokens.append(Token("end", "", at))

    def peek(self) -> Token:
        return self._tokens[self._next]

    def take(self) -> Token:
        token = self.peek()
        self._next += token.kind != "end"
        return token

    def accept(self, *signs: str) -> str | None:
        token = self.peek()
        return self.take().text if token.kind == "sign" and token.text in signs else None

    def expect(self, sign: str) -> None:
        if not self.accept(sign):
            self.unexpected(repr(sign))

    def unexpected(self, wanted: str, token: Token | None = None) -> NoReturn:
        token = token or self.peek()
        found = "the formula ends" if token.kind == "end" else f"found {token.text!r}"
        self.fail(f"expected {wanted}, but {found}", token)

    def fail(self, problem: str, token: Token | None = None) -> NoReturn:
        at = (token or self.peek()).at
        near = self._source[max(at - 24, 0) : at + 16].strip()
        raise UsageError(f"Bad formula at character {at + 1}, near {near!r}: {problem}.")

    @contextlib.contextmanager
    def nested(self) -> Iterator[None]:
        """Around every recursion of a parser, so that none reaches Python's limit."""
        self._nesting += 1
        if self._nesting > _MOST_NESTING:
            self.fail(f"it is nested more than {_MOST_NESTING} deep")
        yield
        self._nesting -= 1
