"""Values of which some may be missing, on their way through an expression."""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from pilotglm_common.errors import DataError
from pilotglm_common.model.columns.types import ColumnType
from pilotglm_common.model.columns.values import as_numbers
from pilotglm_common.model.expressions import Column, Expression
from pilotglm_common.numerics.arrays import Floats, Indices, Mask


class Result(NamedTuple):
    """A missing row holds some harmless value. NaN is not missing, but undefined."""

    value: Any  # one for each row, or one for all; None if every row is missing
    missing: Mask | None = None

    def take(self, rows: Indices) -> "Result":
        if self.value is None:
            return self
        missing = None if self.missing is None else self.missing[rows]
        return Result(self.value[rows], missing if missing is not None and missing.any() else None)


ABSENT = Result(None, np.ones((), bool))


class Argument(NamedTuple):
    node: Expression
    value: Any
    missing: Mask | None
    type: ColumnType | None  # if it is a column of a typed model

    @property
    def name(self) -> str:
        return self.node.name if isinstance(self.node, Column) else "a computed value"

    def numbers(self) -> Floats:
        value = self.value
        if isinstance(value, str):
            raise DataError(f"The text {value!r} can only be compared with a text column.")
        if value is None or is_constant(value):
            return np.asarray(value or 0.0, np.float64)
        return as_numbers(value, self.name)

    def is_absent(self) -> Mask:
        """Missing or undefined, as R's `is.na` has it."""
        missing = np.zeros((), bool) if self.missing is None else self.missing
        undefines = not isinstance(self.node, Column) and isinstance(
            self.value, np.ndarray | np.floating
        )
        return missing | np.isnan(self.value) if undefines else missing


def is_constant(value: Any) -> bool:
    return isinstance(value, str | float) or getattr(value, "ndim", 1) == 0


def any_of(masks: Iterable[Mask | None]) -> Mask | None:
    found = [mask for mask in masks if mask is not None]
    return functools.reduce(np.logical_or, found) if found else None
