"""Every call by name, and those that are too small for a file of their own."""

import functools
import re
from collections.abc import Callable

import numpy as np

from pilotglm.formula.calls import bases, conditions, contrasts, cuts, factors, statistics, vectors
from pilotglm.formula.calls.arguments import REST, Arguments, or_missing, plain
from pilotglm.formula.parsed import ATOM, Parsed
from pilotglm.formula.tokens import Token, Tokens
from pilotglm_common import limits
from pilotglm_common.message_text import nearest
from pilotglm_common.model.arithmetic.functions import FUNCTIONS, Function
from pilotglm_common.model.expressions import Call, Column, Literal, call

_PACKAGE = re.compile(r"^(?:np\.|numpy\.|pd\.|[A-Za-z]+::)")
_METHODS = {*statistics.CALLS, *conditions.CALLS, "abs", "clip"}
_NO_REMEDY = "the manual lists every function under Formulas"
_INSTEAD = {
    "ln": "the natural logarithm is log()",
    "logit": "write log(p / (1 - p))",
    "weighted.mean": "compute it first, and write the number",
    "cbind": "it can only be the whole response",
    "cluster": "give its column with --cluster",
    "tt": "split each row at some times, and write Surv(start, stop, event)",
    **dict.fromkeys(("offset", "s", "te"), "it can only be a term of its own"),
    **dict.fromkeys(("cr", "rcs", "pspline"), "for a smooth term, write s(x) or ns(x, df = 4)"),
    **dict.fromkeys(("ti", "t2"), "for a smooth surface, write te(x, z)"),
}


def builder(tokens: Tokens, name: Token) -> Callable[[Arguments], Parsed]:
    bare = _PACKAGE.sub("", name.text)
    bare = bare.lower() if bare not in _CALLS and bare.isupper() and bare[1:] else bare  # as in SQL
    column, _, method = bare.rpartition(".")
    if bare not in (*_CALLS, *_INSTEAD) and column and method in _METHODS:
        return functools.partial(_method, _CALLS[method], Parsed(Column(column), column, name.at))
    if bare not in _CALLS:
        # A function that NumPy has, such as cosh, is no slip for cos.
        near = None if hasattr(np, bare) else nearest(bare, _CALLS)
        remedy = _INSTEAD.get(bare) or (f"did you mean {near}()?" if near else _NO_REMEDY)
        tokens.fail(f"{name.text}() is not available here; {remedy}", name.at)
    return _CALLS[bare]


def _method(build: Callable[[Arguments], Parsed], column: Parsed, given: Arguments) -> Parsed:
    """As in pandas, `x.mean()` is `mean(x)`."""
    given.given = [(None, column), *given.given]
    return build(given)


def _function(function: Function, given: Arguments) -> Parsed:
    given.bind(*function.parameters)
    defaults = dict(zip(function.parameters[::-1], function.defaults[::-1], strict=False))
    nodes = [
        defaults[name] if name in defaults and not given.get(name) else given.value(name)
        for name in function.parameters
    ]
    rewrite = function.rewrite or functools.partial(call, function.name)
    return given.result(rewrite(*nodes))


def _identity(given: Arguments) -> Parsed:
    given.bind("x")
    return given.required("x")._replace(text=given.text, at=given.name.at, precedence=ATOM)


def _quoted(given: Arguments) -> Parsed:
    given.bind("name")
    node = given.value("name")
    if not (isinstance(node, Literal) and isinstance(node.value, str) and node.value):
        given.fail("needs a column's name in quotes")
    return given.result(Column(node.value))


def _date(given: Arguments) -> Parsed:
    """Text beside dates is read as a date anyway."""
    given.bind("x")
    node = given.value("x")
    if not (isinstance(node, Literal) and isinstance(node.value, str)):
        given.fail("takes only a date in quotes; a column of dates needs no conversion")
    return given.result(node)


def _fold(given: Arguments) -> Parsed:
    """The fold that `--cv` gives a row."""
    given.bind("k", "cluster")
    if given.tokens.what not in ("--where", "--by"):
        given.fail("can stand only in --where or --by")
    count, cluster = given.whole("k", 2, limits.FOLDS), given.get("cluster")
    if count is None or (cluster and not isinstance(cluster.expression, Column)):
        given.fail("takes a number of folds, and perhaps a column of clusters")
    return given.result(
        call("fold", Literal(float(count)), *([cluster.expression] if cluster else []))
    )


def _if_else(given: Arguments) -> Parsed:
    given.bind("test", "yes", "no")
    branches = (or_missing(given.value(name)) for name in ("yes", "no"))
    return given.result(call("ifelse", given.value("test"), *branches))


def _extreme(operation: str, skips: bool, given: Arguments) -> Parsed:
    given.bind(REST, "na.rm")
    if len(given.rest) < 2:
        given.fail("needs two values or more")
    nodes = tuple(plain(given.tokens, each) for each in given.rest)
    return given.result(Call(operation + ".rm" * given.flag("na.rm", skips), nodes))


_CALLS: dict[str, Callable[[Arguments], Parsed]] = {
    **{
        name: functools.partial(_function, each)
        for each in FUNCTIONS.values()
        for name in (each.name, *each.spellings)
    },
    **dict.fromkeys(("I", "as.vector", "array"), _identity),
    "Q": _quoted,
    "fold": _fold,
    **dict.fromkeys(("as.Date", "as.POSIXct"), _date),
    **dict.fromkeys(("ifelse", "if_else", "where"), _if_else),
    **dict.fromkeys(("pmin", "minimum"), functools.partial(_extreme, "pmin", False)),
    **dict.fromkeys(("pmax", "maximum"), functools.partial(_extreme, "pmax", False)),
    "fmin": functools.partial(_extreme, "pmin", True),
    "fmax": functools.partial(_extreme, "pmax", True),
    **vectors.CALLS,
    **conditions.CALLS,
    **statistics.CALLS,
    **contrasts.CALLS,
    **factors.CALLS,
    **cuts.CALLS,
    **bases.CALLS,
}
