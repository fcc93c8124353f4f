"""A batch's sums by one column: by level, or by narrow bins that the master will band."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pilotglm_common.evaluation.groups import Breakdown, ByBin, ByLevel, ByRow, totals_of
from pilotglm_common.evaluation.round_numbers import as_written
from pilotglm_common.model.arithmetic.operands import any_of
from pilotglm_common.model.columns.dates import DAY
from pilotglm_common.model.columns.times import Times
from pilotglm_common.model.columns.types import ColumnType, Kind, Mark
from pilotglm_common.model.columns.values import Decimals, Values, as_levels, as_numbers
from pilotglm_common.model.expressions import Call, Column
from pilotglm_common.model.factors import Coded, significant, spelled_numbers
from pilotglm_common.model.model import Model, Variable
from pilotglm_common.numerics.arrays import Floats, Indices, are_finite
from pilotglm_worker.scanning.kept_rows import KeptRows


def breakdown(
    view: Model,
    by: Variable,
    rows: KeptRows,
    terms: ByRow,
    of_values: Callable[[Floats], ByRow] | None = None,
) -> Breakdown:
    """What is undefined counts as missing, and what is infinite as the largest double.

    `of_values` gives other terms for numbers, from the numbers themselves.
    """
    node, found = by.expression, Breakdown.empty(by.label, terms)
    if isinstance(node, Call) and node.operation == "position":
        node = node.arguments[0]
    values, missing = rows.result(node)
    if values is None:
        return replace(found, missing=totals_of(terms, rows.count))
    if isinstance(values, np.ndarray) and values.dtype.kind == "f":
        missing = any_of([missing, np.isnan(values)])
    if missing is not None and missing.any():
        absent, present = np.flatnonzero(missing), np.flatnonzero(~missing)
        found = replace(found, missing=totals_of(_taken(terms, absent), len(absent)))
        values, terms = values[present], _taken(terms, present)
    if not len(values):
        return found
    own = view.types[node.name] if isinstance(node, Column) else None
    if by.factor or _are_levels(values, own):
        return replace(found, levels=ByLevel.of(by.label, levels_of(values, own), terms))
    if isinstance(values, Times):  # in days, by the clock of its zone
        local = values.on_the_clock()
        values = local.ticks / (DAY // local.unit)
    numbers = as_numbers(values, by.label)
    terms = terms if of_values is None else of_values(numbers)
    bins = ByBin.of(numbers if are_finite(numbers) else np.nan_to_num(numbers), terms)
    if isinstance(values, np.ndarray) and values.dtype in (np.float16, np.float32):
        bins = _as_meant(bins, values.dtype.name)
    return replace(found, bins=bins)


def _as_meant(bins: ByBin, narrow: str) -> ByBin:
    """While each value has its own bin, a float32 0.1 is the 0.1 that other shards may hold."""
    if (bins.lows != bins.highs).any():
        return bins
    return ByBin(0, values := as_written(bins.lows, narrow), values, bins.sums)


def _are_levels(values: Values, own: ColumnType | None) -> bool:
    if own is not None and Mark.CATEGORY in own.marks:
        return True
    if isinstance(values, Coded):
        return own is None or own.kind is not Kind.NUMBER or values.numbers() is None
    if isinstance(values, np.ndarray):
        return bool(values.dtype == np.bool_)
    return not isinstance(values, Times | Decimals)


def levels_of(values: Values, own: ColumnType | None) -> Coded:
    coded = as_levels(values)
    if own is None:
        return coded.relabelled(list(map(significant, coded.levels)))
    numbers = spelled_numbers(coded.levels) if coded.numerals and own.kind is Kind.NUMBER else None
    return coded if numbers is None else coded.relabelled(numbers)


def _taken(terms: ByRow, rows: Indices) -> ByRow:
    """Terms that are one array stay so, and are summed once."""
    taken = {id(each): each[rows] for each in terms if each is not None}
    return [taken.get(id(each)) for each in terms]
