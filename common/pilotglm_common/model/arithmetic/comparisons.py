"""What `==`, `<` and their kin mean for each type of column."""

import math
import operator
from collections.abc import Callable
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from pilotglm_common.errors import DataError
from pilotglm_common.message_text import listed
from pilotglm_common.model.arithmetic.operands import is_constant
from pilotglm_common.model.columns import dates, orders, periods, text_order
from pilotglm_common.model.columns.labels import on_one_clock, value_of
from pilotglm_common.model.columns.times import Times
from pilotglm_common.model.columns.types import NO_ZONE, ColumnType, Kind, Mark
from pilotglm_common.model.columns.values import Decimals, as_levels
from pilotglm_common.model.factors import Coded, Level, level_name, spelled_numbers
from pilotglm_common.numerics.arrays import AnyArray

COMPARISONS: dict[str, Callable[..., Any]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
EQUALITIES = ("==", "!=")
WHOLE_DOUBLES = 2**53  # from here on, a double skips whole numbers
_LABELLED = (Kind.PERIOD, Kind.INTERVAL, Kind.UUID)
_EXAMPLES = {Kind.DATE: "2020-01-31", Kind.CLOCK: "12:00", Kind.DURATION: "90 min"}


class Operand(NamedTuple):
    value: Any  # a column's values, a number or text
    name: str = ""
    type: ColumnType = ColumnType(Kind.NUMBER)
    exact: Decimal | None = None  # of a number, as it was written

    @property
    def is_constant(self) -> bool:
        return is_constant(self.value)


def compare(operation: str, left: Operand, right: Operand) -> AnyArray | None:
    """None where the two are to be compared as doubles."""
    if left.is_constant:
        flipped = operation.translate(str.maketrans("<>", "><"))
        return None if right.is_constant else compare(flipped, right, left)
    ranks = operation not in EQUALITIES
    if isinstance(right.value, str):
        pair = _with_text(left, right.value, ranks)
    elif right.is_constant:
        pair = _with_number(left, float(right.value), right.exact, ranks)
    else:
        pair = _with_column(left, right, ranks)
    return None if pair is None else np.asarray(COMPARISONS[operation](*pair))


def compare_as_text(operation: str, left: Any, right: Any) -> AnyArray | None:
    """For an untyped model, in which whatever is not a number is text."""
    test = COMPARISONS[operation]
    if isinstance(left, Coded) and isinstance(right, str):
        return np.array([test(level, right) for level in left.levels], bool)[left.codes]
    if isinstance(left, str) and isinstance(right, Coded):
        return np.array([test(left, level) for level in right.levels], bool)[right.codes]
    if isinstance(left, Coded) and isinstance(right, Coded) and left.numbers() is None:
        return np.asarray(test(*_ranked(left, right, str)))
    return None


# Each of these gives two things that compare as the operands do: most often signs, and zero.
_Pair = tuple[Any, Any] | None


def _with_text(column: Operand, text: str, ranks: bool) -> _Pair:
    values, kind = column.value, column.type.kind
    name = repr(column.name) if column.name else "the other side"
    if not isinstance(values, Times | Coded):
        if dates.looks_like_date(text):
            raise DataError(
                f"{name} holds numbers, and is compared with the date {text!r}. Excel, SAS and "
                "Stata each count days from another start, so store it as dates, or compare it "
                "with a number."
            )
        raise DataError(
            f"The text {text!r} can only be compared with a text column, and {name} holds numbers."
        )
    try:
        if isinstance(values, Times):
            times, amount = on_one_clock(values, text)
            return times.signs(amount), 0
        if kind is Kind.PERIOD:
            span = periods.span(text.strip(), column.type.frequency)

            def side(level: str) -> int:
                ordinal = value_of(level, column.type)
                return int(ordinal >= span.stop) - int(ordinal < span.start)

            return _by_level(column, side), 0
        if kind in _LABELLED:
            wanted = value_of(text, column.type)
            return _by_level(column, lambda x: _sign(value_of(str(x), column.type), wanted)), 0
        if ranks and Mark.ORDERED in column.type.marks:
            return _by_stored_order(column, text), 0
        return _by_level(
            column, text_order.against(text, ranks, Mark.AS_WRITTEN in column.type.marks)
        ), 0
    except (ValueError, TypeError) as error:
        if isinstance(error, DataError):
            raise
        example = _EXAMPLES.get(kind, _EXAMPLES[Kind.DATE]) if kind not in _LABELLED else ""
        advice = f" Write it as {example!r} is written." if example else ""
        raise DataError(
            f"{column.name!r} is compared with {text!r}, which {error}.{advice}"
        ) from None


def _with_number(column: Operand, number: float, exact: Decimal | None, ranks: bool) -> _Pair:
    values, marks = column.value, column.type.marks
    if isinstance(values, Times) and values.kind is Kind.DURATION and not number:
        return values.ticks, 0  # zero is zero in any unit
    if isinstance(values, Times):
        raise DataError(
            f"{column.name!r} holds {values.kind.value}, and is compared with a number. Write "
            f"the other side in quotes, as in {_EXAMPLES[values.kind]!r}."
        )
    if not math.isfinite(number):
        return None
    exact = Decimal(repr(number)) if exact is None else exact
    if column.type.frequency.startswith("Y") and number.is_integer():
        return _with_text(column, level_name(number), ranks)
    if isinstance(values, Coded):
        long = Mark.LONG in marks or (values.numerals and abs(number) >= WHOLE_DOUBLES)
        return (_by_level(column, lambda x: _sign(_spelled(x), exact)), 0) if long else None
    if ranks and Mark.ORDERED in marks and not all(map(orders.ascends, column.type.orders)):
        return _by_stored_order(column, number), 0
    if isinstance(values, Decimals):
        signs = np.sign(values.nearest - number)  # rounding keeps order, so only ties are in doubt
        distinct, places = values[ties := np.flatnonzero(signs == 0)].exact()
        signs[ties] = np.array([_sign(each, exact) for each in distinct])[places]
        return signs, 0
    if values.dtype.kind in "iu" and abs(number) >= WHOLE_DOUBLES:
        return (values > math.floor(exact)).view(np.int8) - (values < math.ceil(exact)), 0
    narrow = values.dtype if values.dtype in (np.float16, np.float32) else column.type.narrow
    if narrow is not None and values.dtype.kind == "f":
        rounded = np.array(number, narrow)
        if np.isfinite(rounded) and (rounded or not number):
            return values.astype(narrow, copy=False), rounded
    return None


def _with_column(left: Operand, right: Operand, ranks: bool) -> _Pair:
    a, b = left.value, right.value
    if isinstance(a, Times) or isinstance(b, Times):
        return _both_times(left, right)
    if ranks and Mark.ORDERED in left.type.marks | right.type.marks:
        stored = (*left.type.orders, *right.type.orders)
        if (
            not all(map(orders.ascends, stored))
            or Mark.ORDER_LOST in left.type.marks | right.type.marks
        ):
            return _both_ordered(left, right, stored)
    if isinstance(a, Coded) and isinstance(b, Coded) and a.numbers() is None:
        a, b = a.compacted(), b.compacted()
        try:
            if labelled := [x.type for x in (left, right) if x.type.kind in _LABELLED]:
                return _ranked(a, b, lambda level: value_of(level, labelled[0]))
            return _ranked(a, b, text_order.key_for([*a.levels, *b.levels], ranks))
        except ValueError as error:
            raise DataError(f"Of {left.name!r} and {right.name!r}, a value {error}.") from None
    whole = [isinstance(x, np.ndarray) and x.dtype.kind in "iu" for x in (a, b)]
    if all(whole):
        return a, b
    if all(w or isinstance(x, Decimals) for w, x in zip(whole, (a, b), strict=True)):
        return _ranked(as_levels(a), as_levels(b), lambda level: Decimal(str(level)))
    return None


def _both_times(left: Operand, right: Operand) -> _Pair:
    like = left.value if isinstance(left.value, Times) else right.value
    zone = like.zone if like.offsets is None else NO_ZONE
    a, b = (
        text_order.as_times(x.name, x.value, like.kind, zone)
        if isinstance(x.value, Coded)
        else x.value
        for x in (left, right)
    )
    if not (isinstance(a, Times) and isinstance(b, Times) and a.kind is b.kind):
        other = right if like is left.value else left
        raise DataError(f"{other.name or 'A number'} cannot be compared with {like.kind.value}.")
    if like.offsets is not None and Coded in (type(left.value), type(right.value)):
        a, b = a.on_the_clock(), b.on_the_clock()
    return a.signs_against(b), 0


def _both_ordered(left: Operand, right: Operand, stored: orders.Orders) -> _Pair:
    a, b = as_levels(left.value).compacted(), as_levels(right.value).compacted()
    longest = max(stored, key=len, default=())
    if orders.conflict(stored) or not {*a.levels, *b.levels} <= set(longest):
        raise DataError(
            f"{left.name!r} and {right.name!r} cannot be ranked against each other: they do not "
            "have the same ordered categories."
        )
    return _ranked(a, b, {level: i for i, level in enumerate(longest)}.__getitem__)


def _by_stored_order(column: Operand, literal: Level) -> AnyArray:
    stored = column.type.orders
    if Mark.ORDER_LOST in column.type.marks:
        raise DataError(
            f"{column.name!r} is an ordered category whose order cannot be read back from its "
            "file. Name the levels that you mean with == and |."
        )
    if cycle := orders.conflict(stored):
        raise DataError(orders.conflict_message(column.name, cycle))
    if not any(literal in order for order in stored):
        known = listed([level_name(level) for level in orders.merged(stored)], 12)
        raise DataError(
            f"{column.name!r} is compared with {literal!r}, which is not among its ordered "
            f"categories here: {known}."
        )
    sides = orders.sides(stored, literal)

    def side(level: Level) -> int:
        if level not in sides:
            raise ValueError(f"no stored order puts before or after {literal!r}")
        return sides[level]

    return _by_level(column._replace(value=as_levels(column.value)), side)


def _by_level(column: Operand, sign: Callable[[Any], int]) -> AnyArray:
    """`sign` may raise `ValueError`, which matters only for a level that some row has."""
    coded, signs, faults = column.value, [], {}
    for i, level in enumerate(coded.levels):
        try:
            signs.append(sign(level))
        except ValueError as error:
            signs.append(0)
            faults[i] = f"{column.name!r} holds {level!r}, which {error}."
    for i in coded.used().tolist() if faults else ():
        if i in faults:
            raise DataError(faults[i])
    return np.asarray(np.array(signs, np.int8)[coded.codes])


def _ranked(left: Coded, right: Coded, key: Callable[[Any], Any]) -> tuple[AnyArray, AnyArray]:
    keys = [[key(level) for level in each.levels] for each in (left, right)]
    rank = {value: i for i, value in enumerate(sorted({*keys[0], *keys[1]}))}
    a, b = (np.array([rank[value] for value in own], np.int32) for own in keys)
    return a[left.codes], b[right.codes]


def _spelled(level: Level) -> Decimal:
    if (numbers := spelled_numbers([level])) is None:
        raise ValueError("is not a number")
    return Decimal(numbers[0] if isinstance(numbers[0], int) else str(level))


def _sign(a: Any, b: Any) -> int:
    return int(a > b) - int(a < b)
