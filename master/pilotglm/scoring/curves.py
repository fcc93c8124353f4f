"""What each number does to the linear predictor, through all its terms, with a band."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from pilotglm.results.record import Covariate, Record, critical_value
from pilotglm.scoring.settings import Settings, covariates_of, interacting, usual, variances_of
from pilotglm_common.errors import DataError
from pilotglm_common.model.arithmetic.evaluation import evaluate
from pilotglm_common.model.arithmetic.operands import Result
from pilotglm_common.model.arithmetic.slopes import substituted
from pilotglm_common.model.bases import Spline
from pilotglm_common.model.columns.values import as_numbers
from pilotglm_common.model.expressions import Call, Column, Expression, Literal, columns_of, walk
from pilotglm_common.model.factors import Coded, Level
from pilotglm_common.model.frame import Series
from pilotglm_common.model.model import Variable
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.low_rank import Covariance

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
    covariates, known = covariates_of(record), dict[Expression, Number]()
    numeric = [x for x in record.model.variables if x.label not in record.design.levels]
    for each in sorted(numeric, key=lambda x: len(list(walk(argument_of(x))))):
        node, covariate = argument_of(each), covariates.get(each.label)
        inner = [known[x] for x in dict.fromkeys(walk(node)) if x in known]
        if inner and not columns_of(_with_usual(node, inner)):
            for own in inner:
                others = [x for x in inner if x is not own]
                own.variables[each.label] = _with_usual(substituted(node, own.node, _AXIS), others)
                own.held.update({x.covariate.name: usual(x.covariate) for x in others})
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
    design, covariates = record.design, covariates_of(record)
    covariance = None if record.penalised or not numbers else record.centred_covariance()
    for number in numbers:
        own, columns = number.variables.keys(), set(columns_of(number.node))
        others = interacting(design, number.variables)
        factor = next((x for x in others if 0 < len(levels_of(record, x)) <= _MOST_LINES), None)
        grid, values = grid_of(record, number)
        if len(grid) < 3 or grid[0] != number.covariate.mean:
            continue
        if (lines := _lines(record, values, factor, covariance)) is None:
            continue
        held = {
            x: design.levels[x][0] if x in design.levels else usual(covariates[x])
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


def _with_usual(node: Expression, numbers: list[Number]) -> Expression:
    for each in numbers:
        node = substituted(node, each.node, Literal(usual(each.covariate)))
    return node


def argument_of(variable: Variable) -> Expression:
    node = variable.expression
    return node.arguments[0] if isinstance(node, Call) and node.operation == "position" else node


@np.errstate(all="ignore")
def grid_of(record: Record, number: Number) -> tuple[Floats, dict[str, Floats]]:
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
    count = len(levels_of(record, factor)) if factor else 1
    points = len(next(iter(values.values())))
    moving: dict[str, Series] = {label: np.tile(each, count) for label, each in values.items()}
    if factor:
        codes, levels = np.repeat(np.arange(count), points), record.design.levels.get(factor)
        moving[factor] = Coded(codes.astype(np.int32), levels) if levels else codes.astype(float)
    found = band_of(record, Settings(record, moving), covariance)
    if not (found[1].any() and np.isfinite(found[1]).all()):
        return None
    return found.reshape(3, count, points).transpose(1, 0, 2)[:, :, 1:]


def band_of(record: Record, settings: Settings, covariance: Covariance | None) -> Floats:
    """Each row's linear predictor less the first's, between the ends of its 95% interval."""
    rows = settings.dense()
    contrasts, half = rows - rows[0], np.full(len(rows), np.nan)
    middle = contrasts @ record.centred_estimate[settings.columns]
    if covariance is not None:
        variances = variances_of(contrasts, settings.columns, covariance)
        half = critical_value(0.95, record.t_freedom) * np.sqrt(variances)
    return np.array([middle - half, middle, middle + half])
