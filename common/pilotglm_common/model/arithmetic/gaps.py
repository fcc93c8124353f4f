"""The operations that can have a value where an argument is missing, as they do in R."""

import functools
from collections.abc import Callable

import numpy as np

from pilotglm_common.model import factors
from pilotglm_common.model.arithmetic.operands import ABSENT, Argument, Result, any_of, is_constant
from pilotglm_common.model.columns.types import Kind
from pilotglm_common.model.columns.values import as_levels
from pilotglm_common.model.factors import Coded, level_name
from pilotglm_common.numerics.arrays import Floats, Mask


def is_missing(x: Argument) -> Result:
    return Result(x.is_absent())


def logic(deciding: bool, *arguments: Argument) -> Result:
    """Any argument that is `deciding` decides: true for |, and false for &."""
    decided, undefined = np.zeros((), bool), np.zeros((), bool)
    for each in arguments:
        is_plain = getattr(each.value, "dtype", None) == np.bool_
        truth = each.value if is_plain else each.numbers() != 0
        own = truth if deciding else ~truth
        if not is_plain or each.missing is not None:
            absent = each.is_absent()
            own, undefined = own & ~absent, undefined | absent
        decided = decided | own
    value, missing = decided if deciding else ~decided, any_of(x.missing for x in arguments)
    if (undefined := undefined & ~decided).any():
        value = np.where(undefined, np.nan, value)
    return Result(value, None if missing is None else missing & ~decided)


def extreme(pick: Callable[[Floats, Floats], Floats], *arguments: Argument) -> Result:
    """`pmin` or `pmax`, with `na.rm = TRUE`."""
    absent = [each.is_absent() for each in arguments]
    values = (np.where(a, np.nan, x.numbers()) for a, x in zip(absent, arguments, strict=True))
    return Result(functools.reduce(pick, values), functools.reduce(np.logical_and, absent))


def if_else(test: Argument, yes: Argument, no: Argument) -> Result:
    if test.value is None:
        return ABSENT
    truth, undefined = test.numbers() != 0, test.is_absent()
    missing = test.missing
    if yes.missing is not None or no.missing is not None:
        own = (False if each.missing is None else each.missing for each in (yes, no))
        missing = any_of([missing, np.where(truth, next(own), next(own))])
    if not (_is_text(yes) or _is_text(no)):
        value = np.where(truth, yes.numbers(), no.numbers())
        return Result(np.where(undefined, np.nan, value) if undefined.any() else value, missing)
    first, second = _as_text(yes), _as_text(no)
    levels = factors.union([first.levels, second.levels])
    codes = np.where(truth, first.recoded(levels).codes, second.recoded(levels).codes)
    unlabelled: Mask = np.where(truth, yes.is_absent(), no.is_absent())
    return Result(Coded(codes, levels), undefined | unlabelled)


def _is_text(branch: Argument) -> bool:
    if branch.type is not None:
        return branch.type.kind not in (Kind.NUMBER, Kind.MISSING, Kind.DATE, Kind.DURATION)
    return isinstance(branch.value, str | Coded)


def _as_text(branch: Argument) -> Coded:
    """A constant has one code, which NumPy spreads over the rows."""
    value = branch.value
    if value is None or is_constant(value):
        level = value if isinstance(value, str) else level_name(float(value or 0))
        return Coded(np.zeros(1, np.int32), (level,))
    coded = as_levels(np.nan_to_num(value) if isinstance(value, np.ndarray) else value)
    return coded.relabelled([level_name(level) for level in coded.levels])
