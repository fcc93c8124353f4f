"""The operations that sort rows into groups, behind `cut`, `factor(levels = )` and `%in%`."""

from decimal import Decimal

import numpy as np

from pilotglm_common.errors import DataError
from pilotglm_common.model.arithmetic.comparisons import WHOLE_DOUBLES, Operand, compare
from pilotglm_common.model.arithmetic.operands import ABSENT, Argument, Result, any_of
from pilotglm_common.model.columns import dates
from pilotglm_common.model.columns.types import ColumnType, Kind, Mark
from pilotglm_common.model.expressions import MISSING
from pilotglm_common.model.factors import (
    Coded,
    factorise,
    level_name,
    plain_text,
    significant,
    spelled_numbers,
)
from pilotglm_common.numerics.arrays import AnyArray, Floats


def interval(x: Argument, right: Argument, closed: Argument, *breaks: Argument) -> Result:
    """Each row's, from 1; missing beyond the breaks. With `closed`, both outer ends are in."""
    values, ends = x.numbers(), _constants(breaks)
    on_right, is_closed = _constants((right, closed)).astype(bool)
    if x.type is not None and x.type.narrow:  # as `<` has it
        ends = ends.astype(x.type.narrow).astype(np.float64)
    found = np.searchsorted(ends, values, "left" if on_right else "right")
    if is_closed:
        found = np.where(values == ends[0], 1, np.where(values == ends[-1], len(ends) - 1, found))
    return Result(found, any_of([x.missing, (found < 1) | (found >= len(ends))]))


def label(number: Argument, *labels: Argument) -> Result:
    """The label with each row's number, from 1."""
    names = [each.value for each in labels]
    if not all(isinstance(name, str) for name in names):
        raise DataError("A factor's labels must be text.")
    absent = number.is_absent()
    places = np.clip(np.where(absent, 1, number.numbers()), 1, len(names)).astype(np.int32) - 1
    return Result(Coded(places, tuple(range(len(names)))).relabelled(names), absent)


def match(x: Operand, missing: AnyArray | None, values: list[Operand]) -> AnyArray:
    """The place of the first value that each row equals, from 1; or 0."""
    if x.value is None:
        return np.zeros((), np.int32)
    coded = x.value.compacted() if isinstance(x.value, Coded) else None
    if coded is not None:  # once for each level
        x = x._replace(
            value=Coded(np.arange(len(coded.levels), dtype=np.int32), coded.levels, coded.numerals)
        )
    found = _places(x, [_alike(each, x) for each in values])
    found = found if coded is None else found[coded.codes]
    return found if missing is None else np.where(missing, 0, found)


def as_level(x: Operand) -> Operand:
    """For `factor`, which knows doubles by fewer digits than `%in%` does."""
    if getattr(x.value, "dtype", None) != np.float64 or x.is_constant:
        return x
    coded = factorise(np.nan_to_num(x.value, nan=np.inf))
    return x._replace(value=np.array(list(map(significant, coded.levels)), float)[coded.codes])


def _alike(value: Operand, x: Operand) -> Operand:
    """R matches by spelling, so '4' is the number 4."""
    if x.type.kind is Kind.TEXT and not isinstance(value.value, str):
        return Operand(level_name(float(value.value)) if value.exact is None else str(value.exact))
    if x.type.kind is Kind.NUMBER and isinstance(value.value, str):
        for number in spelled_numbers([value.value]) or ():
            return Operand(float(number), exact=Decimal(number) if type(number) is int else None)
    return value


def _places(x: Operand, values: list[Operand]) -> AnyArray:
    if (quick := _by_lookup(x, [each.value for each in values])) is not None:
        return quick
    found = np.zeros((), np.int32)
    for place, value in reversed(list(enumerate(values, 1))):
        same = compare("==", x, value)
        if same is None:
            same = Argument(MISSING, x.value, None, None).numbers() == value.value
        found = np.where(same, np.int32(place), found)
    return found


def _by_lookup(x: Operand, values: list[str | float]) -> AnyArray | None:
    """For plain text and plain numbers, whose comparison needs none of the finer rules."""
    text = [each for each in values if isinstance(each, str)]
    if isinstance(x.value, Coded) and len(text) == len(values) and _is_plain_text(x.type, text):
        plain = str if Mark.AS_WRITTEN in x.type.marks else plain_text
        index = {plain(each): place for place, each in reversed(list(enumerate(text, 1)))}
        return np.array([index.get(plain(str(level)), 0) for level in x.value.levels], np.int32)
    if text or not isinstance(x.value, np.ndarray) or x.type.narrow:
        return None
    if x.value.itemsize < 8 and x.value.dtype.kind != "i":
        return None
    distinct, first = np.unique(np.array(values, float), return_index=True)
    if not len(distinct) or np.abs(distinct).max() >= WHOLE_DOUBLES:
        return None
    nearest = np.minimum(np.searchsorted(distinct, x.value), len(distinct) - 1)
    return np.where(distinct[nearest] == x.value, first[nearest] + 1, 0)


def _is_plain_text(column: ColumnType, values: list[str]) -> bool:
    return column.kind is Kind.TEXT and not any(map(dates.is_iso, values))


def numbered(places: AnyArray) -> Result:
    """From `match`."""
    return Result(places, places == 0) if places.ndim else ABSENT


def _constants(arguments: tuple[Argument, ...]) -> Floats:
    values = [each.numbers() for each in arguments]
    if any(each.ndim for each in values):
        raise DataError("The breaks of cut() must be constants.")
    return np.array(values)
