"""Where a typed reading differs from an untyped one, which knows only doubles and text.

Saved format 1 without `columns`, and protocol 1 without `typed`, mean the untyped reading.
"""

import contextlib

import numpy as np

from pilotglm_common.model.arithmetic.comparisons import COMPARISONS, WHOLE_DOUBLES
from pilotglm_common.model.arithmetic.evaluation import constant_of
from pilotglm_common.model.columns import dates
from pilotglm_common.model.columns.labels import level_of
from pilotglm_common.model.columns.types import ColumnType, Kind, Mark
from pilotglm_common.model.expressions import Call, Column, Expression, walk
from pilotglm_common.model.model import Model
from pilotglm_common.model.uses import Role, Use

_UNKNOWN_KINDS = (Kind.PERIOD, Kind.INTERVAL, Kind.DURATION, Kind.UUID)
_UNKNOWN_MARKS = {Mark.RESPELLED, Mark.MIXED}
_RELEASED = {*COMPARISONS, "+", "-", "*", "/", "**", "&", "|", "negate", "not"}
_RELEASED |= {"log", "exp", "sqrt", "abs"}


def newer_operations(expression: Expression) -> bool:
    """Whether the first release could not evaluate it at all."""
    calls = (node for node in walk(expression) if isinstance(node, Call))
    return any(each.operation not in _RELEASED or len(each.arguments) > 2 for each in calls)


def read_otherwise(model: Model) -> list[str]:
    """The columns for which the two readings may give this model different values."""
    return sorted(
        {use.column for use in model.uses if use.column in model.types and _differs(use, model)}
    )


def perhaps_read_otherwise(model: Model) -> list[str]:
    """The same from the formula alone: comparisons that some type of column would change."""
    return sorted(
        {
            use.column
            for use in model.uses
            if _needs_precision(use, "float32")
            or (use.text is not None and (use.role is Role.RANKS or dates.is_iso(use.text)))
        }
    )


def _differs(use: Use, model: Model) -> bool:
    column = model.types[use.column]
    marks, zoned = column.marks, bool(column.local_zones)
    if use.role is Role.ELAPSED or column.kind in _UNKNOWN_KINDS or marks & _UNKNOWN_MARKS:
        return True
    if {Mark.FOLDER, Mark.NULL_WORDS} <= marks:
        return True
    if use.role is Role.RANKS and Mark.ORDERED in marks:
        return True
    if use.role is Role.BARE and Mark.CATEGORY in marks and column.kind is not Kind.TEXT:
        binomial = model.family.counts_events
        return column.kind is not Kind.NUMBER or (use.in_response and binomial)
    if isinstance(use.other, Column):
        return zoned or Mark.LONG in marks
    if use.text is not None:
        if column.kind is Kind.TEXT and dates.looks_like_date(use.text):
            column = ColumnType(Kind.DATE)
        with contextlib.suppress(ValueError):
            return zoned or level_of(use.text, column) != use.text
        return column.kind is not Kind.TEXT
    narrowest = "float16" if Mark.FLOAT16 in marks else "float32" * (Mark.FLOAT32 in marks)
    return _needs_precision(use, narrowest or "float64")


def _needs_precision(use: Use, width: str) -> bool:
    if use.other is None or (number := constant_of(use.other)) is None:
        return False
    with np.errstate(all="ignore"):
        return abs(number) >= WHOLE_DOUBLES or float(np.array(number, width)) != number
