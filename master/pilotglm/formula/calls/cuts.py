"""R's `cut`, with its labels."""

import itertools
from collections.abc import Sequence

from pilotglm.formula.calls.arguments import Arguments
from pilotglm.formula.calls.factors import labelled, labels_for
from pilotglm.formula.calls.statistics import quantile
from pilotglm.formula.parsed import BasisSpec, Coding, CutSpec, Parsed
from pilotglm_common import limits
from pilotglm_common.model.expressions import Expression, Literal, call, columns_of, constant

_MOST_DIGITS = 12


def cut_at(x: Expression, breaks: Sequence[float], spec: CutSpec) -> tuple[Expression, Coding]:
    node, coding = labelled(_number(x, breaks, spec), spec.labels or _names(breaks, spec))
    return node, coding._replace(contrast="poly" * spec.is_ordered)


def _number(x: Expression, breaks: Sequence[float], spec: CutSpec) -> Expression:
    return call("interval", x, *map(constant, (spec.right, spec.closed, *breaks)))


def _cut(given: Arguments) -> Parsed:
    given.bind("x", "breaks", "labels", "include.lowest", "right", "dig.lab", "ordered_result")
    x, at = given.value("x"), given.required("breaks").at
    breaks = sorted(given.numbers("breaks", finite=False))
    if not breaks or len(set(breaks)) < len(breaks):
        given.fail(
            "needs breaks that differ; if some quantiles are equal, put unique() around them", at
        )
    count = len(breaks) - 1 or given.whole("breaks", 2, limits.LISTED_LEVELS) or 2
    numbered = (labels := given.get("labels")) is not None and given.as_flag(labels) is False
    sides = given.flag("right", True), given.flag("include.lowest", False)
    names = () if numbered else labels_for(given, count)
    spec = CutSpec(
        count,
        *sides,
        given.whole("dig.lab", 1, 22) or 3,
        names,
        given.flag("ordered_result", False),
    )
    if len(breaks) == 1:
        if numbered or not columns_of(x):
            given.fail("needs the breaks themselves here, as in seq(0, 100, by = 10)", at)
        argument = BasisSpec(given.required("x").text, spec)
        return given.result(call("*", x, Literal(1.0)))._replace(basis=argument)
    return _banded(given, x, breaks, spec)


def _at_quantiles(given: Arguments) -> Parsed:
    """pandas' `qcut`."""
    given.bind("x", "q", "labels")
    x, shares = given.required("x")._replace(expression=given.value("x")), given.numbers("q")
    if len(shares) < 2:
        count = given.whole("q", 2, limits.KNOTS) or given.fail("needs its argument 'q'")
        shares = tuple(k / count for k in range(count + 1))
    if not 0 <= min(shares) < max(shares) <= 1:
        given.fail("needs a number of bands, or shares from 0 to 1")
    breaks = sorted({quantile(given.tokens, x, share) for share in shares})
    if len(breaks) < len(shares):
        given.fail(
            "has quantiles that are equal; write cut(x, unique(quantile(x)), include.lowest = TRUE)"
        )
    return _banded(given, x.expression, breaks, CutSpec(len(breaks) - 1, True, True, 3, (), False))


def _banded(given: Arguments, x: Expression, breaks: Sequence[float], spec: CutSpec) -> Parsed:
    """With `labels = FALSE`, as a number. R counts from 1, and pandas from 0."""
    if (labels := given.get("labels")) is not None and given.as_flag(labels) is False:
        node, is_pandas = _number(x, breaks, spec), given.name.text.startswith(("pd.", "qcut"))
        return given.result(call("-", node, Literal(1.0)) if is_pandas else node)
    node, coding = cut_at(x, breaks, spec._replace(labels=labels_for(given, spec.intervals)))
    return given.result(node)._replace(coding=coding)


def _names(breaks: Sequence[float], spec: CutSpec) -> tuple[str, ...]:
    """With as many digits as tell the breaks apart."""
    for digits in range(spec.digits, max(spec.digits, _MOST_DIGITS) + 1):
        ends = [f"{x + 0.0:.{digits}g}".replace("inf", "Inf") for x in breaks]
        if len(set(ends)) == len(ends):
            break
    else:
        return tuple(f"Range_{k}" for k in range(1, len(breaks)))
    opening, closing = "(]" if spec.right else "[)"
    names = [f"{opening}{a},{b}{closing}" for a, b in itertools.pairwise(ends)]
    if spec.closed:
        end = 0 if spec.right else -1
        names[end] = f"[{names[end][1:-1]}]"
    return tuple(names)


CALLS = {"cut": _cut, "qcut": _at_quantiles}
