"""What each number does to the linear predictor, through all its terms, with a band."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from pilotglm.results.record import Covariate, Record, critical_value
from pilotglm_common.errors import DataError
from pilotglm_common.kernel import loops
from pilotglm_common.kernel.columns import encode
from pilotglm_common.kernel.layout import Layout
from pilotglm_common.model.arithmetic.evaluation import evaluate
from pilotglm_common.model.arithmetic.operands import Result
from pilotglm_common.model.arithmetic.slopes import substituted
from pilotglm_common.model.bases import Spline
from pilotglm_common.model.columns.values import as_numbers
from pilotglm_common.model.expressions import Call, Column, Expression, Literal, columns_of, walk
from pilotglm_common.model.factors import Coded, Level
from pilotglm_common.model.frame import Frame, Series
from pilotglm_common.model.model import Variable
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.low_rank import Covariance, LowRank

_MOST_LINES, _POINTS = 6, 81
_AXIS = Column("\0axis")


class Number(NamedTuple):
    """An axis, and the variables that move with it."""

    covariate: Covariate
    node: Expression
    variables: dict[str, Expression]  # by label, in terms of `_AXIS`
    held: dict[str, float]  # the other numbers within those


class Curve(NamedTuple):
    """Less the value at the number's mean, and at the first level of any `factor`."""

    number: Number
    grid: Floats
    factor: str | None  # a small one, or a column of 0 and 1, that it interacts with
    lines: Floats  # for each level: the band's low end, the curve, and the band's high end
    held: dict[str, Level]  # what else it interacts with
    left_out: list[str]  # variables of the same columns, that could not be moved along


def numbers_of(record: Record) -> list[Number]:
    """Those that bend come first."""
    covariates, known = _covariates(record), dict[Expression, Number]()
    numeric = [x for x in record.model.variables if x.label not in record.design.levels]
    for each in sorted(numeric, key=lambda x: len(list(walk(_argument(x))))):
        node, covariate = _argument(each), covariates.get(each.label)
        inner = [known[x] for x in dict.fromkeys(walk(node)) if x in known]
        if inner and not columns_of(_with_usual(node, inner)):
            for own in inner:
                others = [x for x in inner if x is not own]
                own.variables[each.label] = _with_usual(substituted(node, own.node, _AXIS), others)
                own.held.update({x.covariate.name: _usual(x.covariate) for x in others})
        elif covariate:
            known[node] = Number(covariate, node, {each.label: _AXIS}, {})
    place = {each.label: k for k, each in enumerate(numeric)}

    def rank(number: Number) -> tuple[bool, int]:
        labels = number.variables.keys()
        is_straight = len(labels) == 1 and labels.isdisjoint(record.design.bases)
        return is_straight, min(place[label] for label in labels)

    axes = (x for x in known.values() if x.covariate.std_dev and not x.covariate.is_binary)
    return sorted(axes, key=rank)


def curves_of(record: Record, numbers: list[Number]) -> Iterator[Curve]:
    """But for those that are flat, as under a lasso."""
    design, covariates = record.design, _covariates(record)
    covariance = None if record.penalised or not numbers else record.centred_covariance()
    for number in numbers:
        own, columns = number.variables.keys(), set(columns_of(number.node))
        parts = (x for term in design.terms if term.variables & own for x in term.parts)
        others = list(dict.fromkeys(x.label for x in parts if x.label not in own))
        factor = next((x for x in others if 0 < len(levels_of(record, x)) <= _MOST_LINES), None)
        grid, values = _grid(record, number)
        if len(grid) < 3 or grid[0] != number.covariate.mean:
            continue
        if (lines := _lines(record, values, factor, covariance)) is None:
            continue
        held = {
            x: design.levels[x][0] if x in design.levels else _usual(covariates[x])
            for x in others
            if x != factor
        }
        related = (x for x in record.model.variables if columns & set(columns_of(x.expression)))
        left_out = [x.label for x in related if x.label not in own]
        yield Curve(number, grid[1:], factor, lines, {**number.held, **held}, left_out)


def levels_of(record: Record, label: str) -> tuple[Level, ...]:
    """None for a number, unless it is 0 or 1."""
    is_binary = any(each.name == label and each.is_binary for each in record.covariates)
    return record.design.levels.get(label, (0, 1) if is_binary else ())


def _usual(covariate: Covariate) -> float:
    return 0.0 if covariate.is_binary else covariate.mean


def _with_usual(node: Expression, numbers: list[Number]) -> Expression:
    for each in numbers:
        node = substituted(node, each.node, Literal(_usual(each.covariate)))
    return node


def _covariates(record: Record) -> dict[str, Covariate]:
    """By their variables' labels."""
    known, bases = {each.name: each for each in record.covariates}, record.design.bases
    labels = (each.label for each in record.model.variables)
    names = {x: bases[x].argument if x in bases else x for x in labels}
    return {label: known[name] for label, name in names.items() if name in known}


def _argument(variable: Variable) -> Expression:
    node = variable.expression
    return node.arguments[0] if isinstance(node, Call) and node.operation == "position" else node


@np.errstate(all="ignore")
def _grid(record: Record, number: Number) -> tuple[Floats, dict[str, Floats]]:
    """The mean, then the axis wherever every variable has a value; and those values."""
    _, mean, spread, low, high = number.covariate
    if low is None or high is None:
        bases = (record.design.bases.get(k) for k, x in number.variables.items() if x == _AXIS)
        knots = next((x.knots for x in bases if isinstance(x, Spline)), None)
        low, high = mean - 2 * spread, mean + 2 * spread
        if knots is not None:
            low, high = max(knots[0], low - spread), min(knots[-1], high + spread)
    grid, values = np.append(mean, np.linspace(low, high, _POINTS)), {}
    for label, node in number.variables.items():
        try:
            found, missing = evaluate(node, lambda _: Result(grid), len(grid), {})
            own = as_numbers(found, label)
        except DataError:  # such as a date's month, of a number of days
            return grid[:0], {}
        values[label] = own if missing is None else np.where(missing, np.nan, own)
    known = np.isfinite(list(values.values())).all(axis=0)
    return grid[known], {label: each[known] for label, each in values.items()}


def _lines(
    record: Record, values: Mapping[str, Floats], factor: str | None, covariance: Covariance | None
) -> Floats | None:
    design, covariates, moving = record.design, _covariates(record), {*values, factor}
    terms = [t for t, term in enumerate(design.terms) if term.variables & moving]
    layout, columns = Layout(design.subset(terms)), design.columns(terms)
    count, points = (
        len(levels_of(record, factor)) if factor else 1,
        len(next(iter(values.values()))),
    )
    series: dict[str, Series] = {label: np.tile(each, count) for label, each in values.items()}
    for label in {x for t in terms for x in design.terms[t].variables} - values.keys():
        codes = np.repeat(np.arange(count, dtype=np.int32) * (label == factor), points)
        if label in design.levels:
            series[label] = Coded(codes, design.levels[label])
        elif label in covariates:
            series[label] = codes.astype(np.float64) + _usual(covariates[label])
        else:
            return None
    matrix = loops.Matrix(encode(layout, Frame(count * points, series)))
    rows = np.zeros((count * points, layout.slots))
    for unit, out in zip(np.eye(len(rows)), rows, strict=True):
        matrix.add_projection(unit, out)
    contrasts = (rows - rows[0])[:, layout.slot_of]
    used = np.flatnonzero(contrasts.any(axis=0))
    contrasts, columns = contrasts[:, used], columns[used]
    middle, half = contrasts @ record.centred_estimate[columns], np.full(len(rows), np.nan)
    if isinstance(covariance, LowRank):
        covariance = covariance.among(columns)
    elif covariance is not None:
        covariance = covariance[np.ix_(columns, columns)]
    if covariance is not None:
        variances = np.einsum("ij,ji->i", contrasts, covariance @ contrasts.T)
        half = critical_value(0.95, record.t_freedom) * np.sqrt(np.maximum(variances, 0))
    if not (middle.any() and np.isfinite(middle).all()):
        return None
    found = np.array([middle - half, middle, middle + half]).reshape(3, count, points)
    return found.transpose(1, 0, 2)[:, :, 1:]
