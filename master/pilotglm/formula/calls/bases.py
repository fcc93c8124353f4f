"""Calls whose columns depend on all rows, and so are settled after round 1."""

import functools
from collections.abc import Callable

from pilotglm.formula.calls.arguments import REST, Arguments
from pilotglm.formula.calls.statistics import quantile
from pilotglm.formula.parsed import BasisSpec, Parsed, PolySpec, ScaleSpec, SplineSpec
from pilotglm_common import limits
from pilotglm_common.model.expressions import call, columns_of

_PATSYS = ("include_intercept", "lower_bound", "upper_bound")


def _basis(given: Arguments, kind: ScaleSpec | PolySpec | SplineSpec) -> Parsed:
    argument = given.required("x")
    if not columns_of(node := given.value("x")):
        given.fail("needs a column", argument.at)
    return given.result(call("position", node))._replace(basis=BasisSpec(argument.text, kind))


def _scale(given: Arguments) -> Parsed:
    given.bind("x", "center", "scale")

    def amount(name: str, unchanged: float) -> float | None:
        own = given.get(name)
        flag = True if own is None else given.as_flag(own)
        return given.number(name) if flag is None else None if flag else unchanged

    if (scale := amount("scale", 1.0)) == 0:
        given.fail("cannot divide by zero", given.required("scale").at)
    return _basis(given, ScaleSpec(amount("center", 0.0), scale))


def _center(given: Arguments) -> Parsed:
    given.bind("x")
    return _basis(given, ScaleSpec(None, 1.0))


def _poly(given: Arguments) -> Parsed:
    given.bind("x", "degree", REST, "raw")
    others = [x for x in (given.get("degree"), *given.rest) if x and columns_of(x.expression)]
    if others or given.rest:
        problem = "takes one variable and its degree, then raw = TRUE by name"
        given.fail(problem, (others or given.rest)[0].at)
    degree = given.whole("degree", 1, limits.DEGREE) or 1
    return _basis(given, PolySpec(degree, given.flag("raw", False)))


def _spline(natural: bool, given: Arguments) -> Parsed:
    own = ["degree"] * (not natural)
    given.bind("x", "df", "knots", *own, "intercept", "Boundary.knots", REST, *_PATSYS)
    if given.rest:
        given.fail("has too many arguments", given.rest[0].at)
    degree = given.whole("degree", 1, limits.DEGREE) or 3
    intercept = given.flag("intercept", given.flag("include_intercept", False))
    knots, boundary = sorted(given.numbers("knots")), sorted(given.numbers("Boundary.knots"))
    if not boundary and (given.get("lower_bound") or given.get("upper_bound")):
        x = given.required("x")._replace(expression=given.value("x"))
        for end, name in enumerate(_PATSYS[1:]):
            bound = given.number(name)
            boundary.append(quantile(given.tokens, x, end) if bound is None else bound)
    if boundary and (len(boundary) != 2 or boundary[0] == boundary[1]):
        given.fail("needs two different Boundary.knots", given.required("Boundary.knots").at)
    if len(knots) > limits.KNOTS - 2:
        given.fail(f"takes at most {limits.KNOTS - 2} knots", given.required("knots").at)
    least = (1 if natural else degree) + intercept  # columns, with no inner knot
    columns = None if given.get("knots") else given.whole("df", least, limits.KNOTS - 2)
    quantiles = (columns or least) - least
    spec = SplineSpec(natural, degree, intercept, tuple(knots), quantiles, tuple(boundary))
    return _basis(given, spec)


CALLS: dict[str, Callable[[Arguments], Parsed]] = {
    "scale": _scale,
    "center": _center,
    "poly": _poly,
    "ns": functools.partial(_spline, True),
    "bs": functools.partial(_spline, False),
}
