"""A fitted model as one SQL expression, which gives what `predict` does."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from pilotglm.export.sql_expressions import Sql, case, chain, number
from pilotglm.refusals import require_glm
from pilotglm.results.record import Record
from pilotglm_common.model.bases import Basis, Spline
from pilotglm_common.model.design import Part, Term
from pilotglm_common.model.expressions import Call
from pilotglm_common.model.links import LOG_RANGE
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.from_scipy import special

_MEANS = {
    "identity": "{0}",
    "log": "EXP({0})",
    "logit": "(1 / (1 + EXP(-{0})))",
    "cloglog": "(1 - EXP(-EXP({0})))",
    "inverse": "(1 / {0})",
    "1/mu^2": "(1 / SQRT({0}))",
    "sqrt": "POWER({0}, 2)",
}
_NORMAL_DEGREE = 24  # which gives the normal tail to 13 digits


def sql_of(record: Record, link_scale: bool) -> str:
    """A missing input gives NULL, and so does a new level unless its effect is random."""
    design, family = (record := record.whole()).design, record.model.family
    require_glm(family, "export")
    terms = zip(design.terms, design.spans, strict=True)
    summands = [_term(record, term, record.centred_estimate[span]) for term, span in terms]
    exposures = []
    for each in record.model.offsets:
        node, sql = each.expression, Sql(each.label, record.model.types)
        is_rate = family.is_log_linear and not link_scale and not record.stops_log
        if is_rate and isinstance(node, Call) and node.operation == "log":  # which may be of zero
            exposures.append(sql.value(node.arguments[0]))
        else:
            summands.append(sql.value(node))
    eta = f"(\n  {chain(summands, chr(10) + '  + ')}\n)"
    if link_scale:
        return eta
    if not (family.is_bounded or record.stops_log or family.link_name == "probit"):
        return " * ".join([*exposures, _MEANS[family.link_name].format(eta)])
    mean = _normal() if family.link_name == "probit" else _MEANS[family.link_name].format("eta")
    if record.stops_log:
        edges = [
            (f"eta {x} {number(y)}", f"EXP({number(y)})")
            for x, y in (("<", -LOG_RANGE), (">", LOG_RANGE))
        ]
        mean = case([*edges, ("TRUE", mean)])
    ends = zip("><", family.eta_range, strict=True)
    if within := [f"eta {sign} {number(end)}" for sign, end in ends if np.isfinite(end)]:
        mean = case([(" AND ".join(within), mean)])
    return f"(SELECT {mean} FROM (SELECT {eta} AS eta) AS predictor)"


def _term(record: Record, term: Term, coefficients: Floats) -> str:
    """In centred columns, as `predict` has them, so that a large mean costs no digits."""
    design, nodes = record.design, {x.label: x.expression for x in record.model.variables}
    sql = {x.label: Sql(x.label, record.model.types) for x in term.parts}
    axes = design.axes(term)
    table = coefficients.reshape([len(design.along(x)) for x in axes], order="F")
    order = sorted(range(len(axes)), key=lambda k: axes[k].label in design.bases)

    def within(parts: Sequence[Part], table: Floats) -> str:
        if not parts:
            return number(float(table))
        part, *rest = parts
        own, node = sql[part.label], nodes[part.label]
        if part.label in design.levels:
            tables = [0 * table[0]] * part.contrast + list(table)
            tests = (own.has_level(node, level) for level in design.levels[part.label])
            branches = [*zip(tests, (within(rest, each) for each in tables), strict=True)]
            if part.label in design.random:  # the first test is NULL only for a missing value
                branches.append((f"({branches[0][0]}) IS NOT NULL", "0"))
            return case(branches, "\n      ")
        basis, x = design.bases[part.label], own.value(node)
        centres = np.array([design.centre(part, {part.label: k}) for k in range(basis.width)])
        if not rest:
            return _curve(basis, x, table, -float(table @ centres))
        columns = (_curve(basis, x, unit, -centres @ unit) for unit in np.eye(basis.width))
        return chain(
            [f"{a} * {within(rest, b)}" for a, b in zip(columns, table, strict=True)], " + "
        )

    found = [within([axes[k] for k in order], table.transpose(order))]
    for part in (x for x in term.parts if x not in axes):
        x = sql[part.label].value(nodes[part.label])
        found.append(f"({x} - {number(part.centre)})" if part.centre else x)
    return " * ".join(found)


def _curve(basis: Basis, x: str, weights: Floats, constant: float) -> str:
    if not isinstance(basis, Spline):
        origin = float(basis.steps[0, 0])
        before, last, total = (
            Polynomial([0.0]),
            Polynomial([basis.first]),
            Polynomial([constant, 0]),
        )
        for weight, (shift, pull, scale) in zip(weights, basis.steps, strict=True):
            before, last = last, (Polynomial([origin - shift, 1]) * last - pull * before) / scale
            total += weight * last
        return _horner(f"({x} - {number(origin)})", np.append(total.coef, [0.0] * (len(total) < 2)))
    if basis.is_cyclic:
        low, period = number(basis.knots[0]), number(basis.unit)
        x = f"({x} - {period} * FLOOR(({x} - {low}) / {period}))"
    pieces = np.einsum("k,pkj->pj", weights, basis.table)
    pieces[:, 0] += constant
    tests = [*(f"{x} < {number(end)}" for end in basis.breaks), f"{x} IS NOT NULL"]
    distances = (f"(({x} - {number(each)}) / {number(basis.unit)})" for each in basis.origins)
    return case(zip(tests, map(_horner, distances, pieces), strict=True), "\n      ")


def _horner(x: str, coefficients: Floats) -> str:
    found = number(coefficients[-1])
    for each in coefficients[-2::-1]:
        found = f"({number(each)} + {x} * {found})"
    return found


def _normal() -> str:
    """The normal distribution function of `eta`, which SQL lacks.

    The tail over exp(-eta^2 / 2) t is smooth in t = 4 / (4 + |eta|), so a polynomial serves.
    """

    def ratio(u: Floats) -> Floats:
        t = (u + 1) / 2
        return np.asarray(special("erfcx")((4 / t - 4) / np.sqrt(2)) / (2 * t))

    powers = Chebyshev.interpolate(ratio, _NORMAL_DEGREE).convert(kind=Polynomial).coef
    terms = [
        f"{number(x)} * POWER(8 / (4 + ABS(eta)) - 1, {k})"
        for k, x in enumerate(np.array(powers, float))
    ]
    tail = f"EXP(-eta * eta / 2) * 4 / (4 + ABS(eta)) * {chain(terms, ' + ')}"
    return case([("eta < 0", tail), ("eta >= 0", f"1 - {tail}")])
