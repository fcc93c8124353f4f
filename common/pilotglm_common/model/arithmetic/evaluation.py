"""Works an expression out for a batch of rows. Arithmetic is in float64."""

import contextlib
import functools
import math
from collections.abc import Callable, Mapping
from decimal import Decimal, localcontext
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pilotglm_common import limits
from pilotglm_common.errors import DataError
from pilotglm_common.model.arithmetic import conversions, gaps, grouping, joining
from pilotglm_common.model.arithmetic.comparisons import (
    COMPARISONS,
    WHOLE_DOUBLES,
    Operand,
    compare,
    compare_as_text,
)
from pilotglm_common.model.arithmetic.functions import FUNCTIONS
from pilotglm_common.model.arithmetic.operands import ABSENT, Argument, Result, any_of, is_constant
from pilotglm_common.model.cluster_keys import keys_of
from pilotglm_common.model.columns import elapsed
from pilotglm_common.model.columns.times import Times
from pilotglm_common.model.columns.types import ColumnType, Kind
from pilotglm_common.model.expressions import (
    CHAINED,
    MISSING,
    Call,
    Column,
    Expression,
    Literal,
    columns_of,
    walk,
)
from pilotglm_common.model.factors import Coded
from pilotglm_common.model.folds import DRAW, draws_of, folds_of

Types: TypeAlias = Mapping[str, ColumnType] | None  # None in an untyped model

_LOGIC: dict[str, Callable[..., Any]] = {
    "&": np.logical_and,
    "|": np.logical_or,
    "not": np.logical_not,
}
_OF_NUMBERS: dict[str, Callable[..., Any]] = {
    **{x.name: x.apply for x in FUNCTIONS.values() if x.apply and not x.step},
    **COMPARISONS,
    **_LOGIC,
    "negate": np.negative,
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
    "pmin": np.minimum,
    "pmax": np.maximum,
}
# These are missing wherever their first argument is.
_CONVERTING: dict[str, Callable[..., Result]] = {
    **{
        x.name: functools.partial(conversions.part_of_date, x) for x in FUNCTIONS.values() if x.step
    },
    "as.numeric": conversions.as_numeric,
    "spelled": conversions.spelled,
    "position": conversions.position,
    "days": conversions.days,
    "interval": grouping.interval,
    "label": grouping.label,
    "interaction": joining.interaction,
    "carried": conversions.carried,
}
# These need not be.
_TOLERANT: dict[str, Callable[..., Result]] = {
    "NA": lambda: ABSENT,
    "is.na": gaps.is_missing,
    "ifelse": gaps.if_else,
    "addNA": joining.with_missing,
    "filled": conversions.filled,
    "&": functools.partial(gaps.logic, False),
    "|": functools.partial(gaps.logic, True),
    "pmin.rm": functools.partial(gaps.extreme, np.fmin),
    "pmax.rm": functools.partial(gaps.extreme, np.fmax),
}
CONDITIONS = {*COMPARISONS, *_LOGIC, "%in%", "is.na"}  # these give true or false
MATCHING = ("match", "%in%")
_FOLDED = (*CHAINED, "pmin", "pmax")
_DIGITS = 100  # more than any stored decimal has


class Arity(NamedTuple):
    least: int
    most: float

    def allows(self, count: int) -> bool:
        return self.least <= count <= self.most


ARITY = {
    **dict.fromkeys((*_OF_NUMBERS, *_CONVERTING, "is.na", "addNA", "filled"), Arity(1, 1)),
    **dict.fromkeys((*COMPARISONS, "-", "/", "**", "%%", "%/%"), Arity(2, 2)),
    **{x.name: Arity(x.arity, x.arity) for x in FUNCTIONS.values() if x.apply},
    **dict.fromkeys(
        (*_FOLDED, *MATCHING, "pmin.rm", "pmax.rm", "label", "interaction"), Arity(2, math.inf)
    ),
    "NA": Arity(0, 0),
    "fold": Arity(1, 2),
    "ifelse": Arity(3, 3),
    "interval": Arity(5, math.inf),
}


def required_columns(node: Expression, typed: bool) -> set[str]:
    """Those that leave the expression missing wherever they are."""
    if not isinstance(node, Call):
        return {node.name} if isinstance(node, Column) else set()
    arguments = node.arguments
    if node.operation == "%in%" or (typed and node.operation in _TOLERANT):
        arguments = arguments[: node.operation == "ifelse"]
    return set[str]().union(*(required_columns(each, typed) for each in arguments))


def constant_of(expression: Expression) -> float | None:
    """Its value, if it is made of numbers alone."""
    if isinstance(expression, Literal):
        return None if isinstance(expression.value, str) else expression.value
    for node in walk(expression):
        if isinstance(node, Column) or isinstance(getattr(node, "value", 0), str):
            return None
    with np.errstate(all="ignore"), contextlib.suppress(DataError):
        value, missing = _Evaluator(lambda _: ABSENT, {}).result(expression)
        return None if missing or isinstance(value, Coded) else float(value)
    return None


def evaluate(
    expression: Expression, column: Callable[[str], Result], rows: int, types: Types
) -> Result:
    """With a value for each row, unless all are missing."""
    if isinstance(expression, Column):
        return column(expression.name)
    with np.errstate(all="ignore"):  # the caller counts and reports what is not finite
        value, missing = _Evaluator(column, types).result(expression)
    if isinstance(value, str):
        raise DataError(f"The text {value!r} can only be compared with a text column.")
    if isinstance(value, Coded) and value.codes.shape != (rows,):
        value = Coded(np.full(rows, value.codes), value.levels)
    elif is_constant(value) or (isinstance(value, np.ndarray) and len(value) != rows):
        value = np.full(rows, value)
    if missing is None or not missing.any():
        return Result(value)
    return Result(value, np.broadcast_to(missing, rows))


class _Evaluator(NamedTuple):
    column: Callable[[str], Result]
    types: Types

    def result(self, node: Expression) -> Result:
        if isinstance(node, Literal):
            return Result(node.value)
        if isinstance(node, Column):
            return self.column(node.name)
        name = node.operation
        if name == "fold":
            return self._fold(*node.arguments)
        if name not in _FOLDED:
            return self._apply(name, [self._argument(each) for each in node.arguments])
        total = self._argument(node.arguments[0])
        for each in node.arguments[1:]:  # two arrays at a time, however long the sum
            total = Argument(node, *self._apply(name, [total, self._argument(each)]), None)
        return Result(total.value, total.missing)

    def _fold(self, folds: Expression, cluster: Expression | None = None) -> Result:
        count = constant_of(folds) or 0
        if not (isinstance(cluster, Column | None) and 2 <= count <= limits.FOLDS):
            raise DataError("fold() takes a number of folds, and perhaps a column of clusters.")
        values, missing = self.column(cluster.name if cluster else f"{DRAW}{int(count)}")
        if values is None:
            return ABSENT
        if cluster:
            own = (self.types or {}).get(cluster.name, ColumnType(Kind.NUMBER))
            values = draws_of(keys_of(values, own), int(count))
        return Result(folds_of(values, int(count)).astype(np.int64), missing)

    def _argument(self, node: Expression) -> Argument:
        typed = self.types[node.name] if self.types and isinstance(node, Column) else None
        return Argument(node, *self.result(node), typed)

    def _apply(self, name: str, arguments: list[Argument]) -> Result:
        if name in MATCHING:
            return self._matched(name, *arguments)
        if name in _TOLERANT and (self.types is not None or name not in _LOGIC):
            if name in _LOGIC and any(isinstance(each.value, Times) for each in arguments):
                return Result(elapsed.calculate(name, *(each.value for each in arguments)))
            return _TOLERANT[name](*arguments)
        if any(each.value is None for each in arguments):
            return ABSENT
        if name in _CONVERTING:
            return _CONVERTING[name](*arguments)
        return Result(self._computed(name, arguments), any_of(each.missing for each in arguments))

    def _computed(self, name: str, arguments: list[Argument]) -> Any:
        values = [each.value for each in arguments]
        if name in COMPARISONS:
            if self.types is None:
                compared = compare_as_text(name, *values)
            else:
                compared = compare(name, *map(self._operand, arguments))
            if compared is not None:
                return compared
        if any(isinstance(value, Times) for value in values):
            return elapsed.calculate(name, *values)
        if name == "%%" and _is_whole_division(*values):
            return values[0] % values[0].dtype.type(values[1])  # ids have more digits than doubles
        numbers = [each.numbers() for each in arguments]
        result = _OF_NUMBERS[name](*numbers)
        if name in COMPARISONS or name in _LOGIC:
            for each, value in zip(arguments, numbers, strict=True):
                # log(-1) > 0 is undefined, not false.
                if isinstance(each.node, Call) and (undefined := np.isnan(value)).any():
                    result = np.where(undefined, np.nan, result)
        return result

    def _matched(self, name: str, x: Argument, *listed: Argument) -> Result:
        if not all(each.node == MISSING or is_constant(each.value) for each in listed):
            raise DataError("The right of %in% must list constants.")
        values = [self._operand(each) for each in listed if each.node != MISSING]
        operand = self._operand(x)
        places = grouping.match(
            grouping.as_level(operand) if name == "match" else operand, x.missing, values
        )
        if name == "match":
            return grouping.numbered(places)
        return Result((places > 0) | (len(values) < len(listed) and x.is_absent()))

    def _operand(self, argument: Argument) -> Operand:
        node, value = argument.node, argument.value
        if isinstance(node, Column):
            return Operand(value, node.name, argument.type or ColumnType(Kind.NUMBER))
        if isinstance(value, Coded):
            return Operand(value, type=ColumnType(Kind.TEXT))
        is_number = isinstance(node, Call) and is_constant(value) and not columns_of(node)
        if is_number and WHOLE_DOUBLES <= abs(value) < np.inf:
            with contextlib.suppress(ArithmeticError), localcontext(prec=_DIGITS):
                exact = _in_decimals(node)
                return Operand(float(exact), exact=exact)
        while isinstance(node, Call) and node.operation in ("negate", "abs"):  # they lose no digits
            node = node.arguments[0]
        if isinstance(node, Literal) and node.digits:
            return Operand(value, exact=Decimal(node.digits).copy_sign(Decimal(float(value))))
        if isinstance(value, Times):
            return Operand(value, "the duration", ColumnType(value.kind))
        if isinstance(node, Column) and self.types and value is not None:
            dtype = getattr(self.column(node.name).value, "dtype", None)
            narrow = dtype if dtype in (np.float16, np.float32) else self.types[node.name].narrow
            return Operand(value if narrow is None else value.astype(narrow))
        return Operand(value)


def _is_whole_division(x: Any, divisor: Any) -> bool:
    long = getattr(x, "dtype", None) in (np.int64, np.uint64)
    return long and isinstance(divisor, float) and divisor.is_integer() and 0 < divisor < 2**53


def _in_decimals(node: Expression) -> Decimal:
    """A constant such as 2^60 + 1, with the digits that doubles would lose."""
    if isinstance(node, Literal):
        return Decimal(node.digits or repr(node.value))
    if isinstance(node, Call) and node.operation in ("negate", "abs"):
        return Decimal(_OF_NUMBERS[node.operation](_in_decimals(node.arguments[0])))
    if isinstance(node, Call) and node.operation in ("+", "-", "*", "/", "**"):
        return functools.reduce(_OF_NUMBERS[node.operation], map(_in_decimals, node.arguments))
    return Decimal(constant_of(node) or 0)
