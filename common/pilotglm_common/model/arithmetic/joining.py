"""Factors made of others: `interaction` and `addNA`. Their levels are text, which can be split."""

import re
from collections.abc import Sequence

import numpy as np

from pilotglm_common.errors import DataError
from pilotglm_common.model.arithmetic.operands import Argument, Result, any_of, is_constant
from pilotglm_common.model.columns.types import Kind
from pilotglm_common.model.columns.values import Values, as_levels
from pilotglm_common.model.factors import Coded, factorise, level_name, significant, spelled_numbers

MISSING_LEVEL = "<NA>"


def interaction(separator: Argument, *factors: Argument) -> Result:
    if not (isinstance(separator.value, str) and separator.value):
        raise DataError("The separator of interaction() must be text.")
    return Result(
        crossed(list(map(_named, factors)), separator.value), any_of(x.is_absent() for x in factors)
    )


def with_missing(x: Argument) -> Result:
    if x.value is None:
        return Result(Coded(np.zeros(1, np.int32), (MISSING_LEVEL,)))
    coded = _named(x)
    codes = np.where(x.is_absent(), len(coded.levels), coded.codes).astype(np.int32)
    names = [*coded.levels, MISSING_LEVEL]
    return Result(Coded(codes, tuple(range(len(names)))).relabelled(names))


def crossed(factors: Sequence[Coded], separator: str) -> Coded:
    """Of factors whose levels are text. A backslash marks a separator within a level."""
    codes, names = np.zeros(1, np.int64), [""]
    for k, each in enumerate(factors):
        own = [
            str(x).replace("\\", "\\\\").replace(separator, "\\" + separator) for x in each.levels
        ]
        cells = factorise(codes * len(own) + np.maximum(each.codes, 0)).compacted()
        pairs = (divmod(int(cell), len(own)) for cell in cells.levels)
        codes, names = (
            cells.codes.astype(np.int64),
            [names[a] + separator * bool(k) + own[b] for a, b in pairs],
        )
    return Coded(codes.astype(np.int32), tuple(names))


def parts_of(level: str, separator: str) -> list[str]:
    """The levels that `crossed` joined."""
    parts, mark = [""], re.escape(separator)
    for escaped, plain in re.findall(rf"\\(\\|{mark})|({mark}|.)", level, re.S):
        if plain == separator:
            parts.append("")
        else:
            parts[-1] += escaped or plain
    return parts


def as_text(values: Values, is_number: bool) -> Coded:
    """With each level as text, and a number spelled in one way however it is stored."""
    coded = as_levels(np.nan_to_num(values) if isinstance(values, np.ndarray) else values)
    levels = (is_number and coded.numerals and spelled_numbers(coded.levels)) or coded.levels
    return coded.relabelled([level_name(significant(level)) for level in levels])


def _named(x: Argument) -> Coded:
    if is_constant(x.value):
        raise DataError("interaction() and addNA() need columns, not constants.")
    return as_text(x.value, x.type is not None and x.type.kind is Kind.NUMBER)
