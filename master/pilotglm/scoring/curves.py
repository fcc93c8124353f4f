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
from pilotglm_common.model.expressions import Call, Column, Expression, columns_of, walk
from pilotglm_common.model.factors import Coded
from pilotglm_common.model.frame import Frame, Series
from pilotglm_common.model.model import Variable
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.low_rank import Covariance, LowRank

_MOST_LINES, _POINTS = 6, 81
_AXIS = Column("\0axis")


class Number(NamedTuple):
    """An axis, and the variables that are functions of it alone."""

    covariate: Covariate
    node: Expression
    variables: dict[str, Expression]  # by label, in terms of `_AXIS`


class Curve(NamedTuple):
    """Less the value at the number's mean, and at the first level of any `factor`."""

    number: Number
    grid: Floats
    factor: str | None  # a small one that it interacts with
    lines: Floats  # for each level: the band's low end, the curve, and the band's high end
    held: list[str]  # what else it interacts with: at its mean, or its first level


def numbers_of(record: Record) -> list[Number]:
    """Those that bend come first."""
    covariates, found = _covariates(record), dict[Expression, Number]()
    numeric = [x for x in record.model.variables if x.label not in record.design.levels]
    for each in sorted(numeric, key=lambda x: len(list(walk(_argument(x))))):
        node, covariate = _argument(each), covariates.get(each.label)
        inner = ((x, substituted(node, x, _AXIS)) for x in walk(node) if x in found)
        if own := next((x for x in inner if set(columns_of(x[1])) == {_AXIS.name}), None):
            found[own[0]].variables[each.label] = own[1]
        elif covariate and covariate.std_dev and not covariate.is_binary:
            found[node] = Number(covariate, node, {each.label: _AXIS})
    place = {each.label: k for k, each in enumerate(numeric)}

    def rank(number: Number) -> tuple[bool, int]:
        labels = number.variables.keys()
        is_straight = len(labels) == 1 and labels.isdisjoint(record.design.bases)
        return is_straight, min(place[label] for label in labels)

    return sorted(found.values(), key=rank)


def curves_of(record: Record, numbers: list[Number]) -> Iterator[Curve]:
    """But for those that are flat, as under a lasso."""
    design = record.design
    covariance = None if record.penalised or not numbers else record.centred_covariance()
    for number in numbers:
        own = number.variables.keys()
        parts = (x for term in design.terms if term.variables & own for x in term.parts)
        others = dict.fromkeys(x.label for x in parts if x.label not in own)
        factor = next((x for x in others if 0 < len(design.levels.get(x, ())) <= _MOST_LINES), None)
        grid, values = _grid(record, number)
        if len(grid) < 3 or grid[0] != number.covariate.mean:
            continue
        if (lines := _lines(record, values, factor, covariance)) is not None:
            yield Curve(number, grid[1:], factor, lines, [x for x in others if x != factor])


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
        low, high = mean - 2 * spread, mean + 2 * spread
    for label, node in number.variables.items():
        if isinstance(basis := record.design.bases.get(label), Spline) and node == _AXIS:
            low, high = basis.knots[0], basis.knots[-1]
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
    count, points = len(design.levels[factor]) if factor else 1, len(next(iter(values.values())))
    series: dict[str, Series] = {label: np.tile(each, count) for label, each in values.items()}
    for label in {x for t in terms for x in design.terms[t].variables} - values.keys():
        codes = np.repeat(np.arange(count, dtype=np.int32) * (label == factor), points)
        if label in design.levels:
            series[label] = Coded(codes, design.levels[label])
        elif label in covariates:
            series[label] = np.full(len(codes), covariates[label].mean)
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
