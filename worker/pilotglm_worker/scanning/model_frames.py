"""From a batch of columns to a model frame: drop incomplete rows, evaluate, and check."""

import functools
import hashlib
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pilotglm_common.errors import DataError
from pilotglm_common.kernel import loops
from pilotglm_common.model.census import Census
from pilotglm_common.model.columns.types import Mark
from pilotglm_common.model.columns.values import Decimals, Values, as_levels, as_numbers
from pilotglm_common.model.expressions import (
    Call,
    Column,
    evaluate,
)
from pilotglm_common.model.factors import Coded, factorise
from pilotglm_common.model.frame import OFFSET, RESPONSE, WEIGHTS, Frame, Series
from pilotglm_common.model.model import Model, Variable
from pilotglm_common.numerics.arrays import AnyArray, Floats, Indices, Mask
from pilotglm_worker.reading import conforming
from pilotglm_worker.scanning.batches import Batch


class ModelFrame(NamedTuple):
    frame: Frame  # empty if there is any fault
    kept: Indices | None  # the frame's rows within the batch; None for all
    left_out: Census  # of no rows: only what was dropped, and the faults
    columns: Mapping[str, Values]  # the kept rows, before any arithmetic


def frame_of(model: Model, batch: Batch, check_response: bool = False) -> ModelFrame:
    """Only round 1 checks the response's range: a later round proves that it has the same rows."""
    faults, missing = _Faults(), _missing_rows(model, batch)
    unused = functools.reduce(np.logical_or, missing.values()) if missing else None
    dropped = 0 if unused is None else int(np.count_nonzero(unused))
    if model.weights is not None and dropped < batch.rows:
        zero = as_numbers(batch.columns[model.weights].values, model.weights) == 0
        unused = zero if unused is None else unused | zero
    kept = None if unused is None or not unused.any() else np.flatnonzero(~unused)
    rows = batch.rows if kept is None else len(kept)
    columns = {n: c.values if kept is None else c.values[kept] for n, c in batch.columns.items()}

    if rows:
        convert = conforming.conform if model.typed else conforming.untyped
        columns = {name: convert(name, x, model.types[name]) for name, x in columns.items()}

    def series(variable: Variable, may_be_factor: bool = False) -> Series:
        node, own = variable.expression, model.type_of(variable)
        values = evaluate(node, columns, rows, model.types if model.typed else None)
        factor = variable.factor or bool(may_be_factor and own and Mark.CATEGORY in own.marks)
        if isinstance(values, Coded):
            return values
        if not isinstance(values, np.ndarray):
            return as_levels(values) if factor else as_numbers(values, variable.label)
        trusted = isinstance(node, Column) and batch.columns[node.name].finite
        if not trusted and not faults.check_finite(variable, values):
            return np.zeros(rows)
        if factor and own and own.narrow and values.dtype.kind == "f":
            values = values.astype(own.narrow, copy=False)  # new rows may have been widened
        return factorise(values) if factor else as_numbers(values, variable.label)

    found: dict[str, Series] = {}
    if rows:
        found = {variable.label: series(variable, True) for variable in model.variables}
        if model.offsets:
            offsets = [as_numbers(series(each), each.label) for each in model.offsets]
            found[OFFSET] = functools.reduce(np.add, offsets)
        if model.weights is not None:
            weights = as_numbers(series(Variable.of_column(model.weights)), model.weights)
            faults.add(weights < 0, f"The weight {model.weights!r} is negative in {{rows}}.")
            found[WEIGHTS] = weights
        found[RESPONSE] = y = _response(
            model, series(model.response, model.family.distribution.is_binomial)
        )
        if check_response and not isinstance(y, Coded) and not faults.counts:
            faults.check_range(model, y)
    left_out = Census(
        dropped=dropped,
        zero_weight=batch.rows - rows - dropped,
        missing={n: count for n, mask in missing.items() if (count := int(np.count_nonzero(mask)))},
        faults=faults.counts,
    )
    return ModelFrame(Frame() if faults.counts else Frame(rows, found), kept, left_out, columns)


def checksum(model: Model, framed: ModelFrame) -> int:
    """A sum of row hashes modulo 2^64: the same for the same rows in any order, type or files."""
    hashes = np.zeros(framed.frame.rows, np.uint64)
    for name in sorted(framed.columns) if len(hashes) else ():
        values = framed.columns[name]
        if isinstance(values, Coded) and model.typed and Mark.FOLDER not in model.types[name].marks:
            values = values if (spelled := values.numbers()) is None else spelled
        if not isinstance(values, np.ndarray | Decimals):
            values = as_levels(values)
            digests = b"".join(hashlib.sha256(str(x).encode()).digest()[:8] for x in values.levels)
            values = np.frombuffer(digests, "<u8").astype(np.float64).take(values.codes)
        loops.mix(as_numbers(values, name), hashes)
    return int((hashes ^ hashes >> np.uint64(29)).sum())


def _missing_rows(model: Model, batch: Batch) -> dict[str, Mask]:
    missing = {n: c.missing for n, c in batch.columns.items() if c.missing is not None}
    for name, column in batch.columns.items() if model.typed else ():
        dated = name in model.ranked_as_dates
        words = conforming.words_for_missing(column.values, model.types[name], dated)
        if words is not None:
            missing[name] = words | missing.get(name, False)
    return missing


def _response(model: Model, values: Series) -> Series:
    if isinstance(values, Coded) and values.numbers() is None:
        if model.family.distribution.is_binomial:
            return values
        if model.response.factor:
            raise DataError(
                f"The response {model.response.label} is a factor, so it needs --family binomial."
            )
    return as_numbers(values, model.response.label)


class _Faults:
    """Counted rather than raised, so that the message can cover every shard."""

    def __init__(self) -> None:
        self.counts: dict[str, int] = {}

    def add(self, rows: Mask, message: str) -> None:
        if count := int(np.count_nonzero(rows)):
            self.counts[message] = count

    def check_range(self, model: Model, y: Floats) -> None:
        distribution, remedy = model.family.distribution, "Recode it, or choose another --family."
        low, high = y.min(), y.max()
        if distribution.support.holds(np.array([low, high])).all():  # it is an interval
            return
        if distribution.is_binomial:
            remedy = "For counts of successes, model I(successes / trials) with --weights trials."
            for coding in ((1, 2), (-1, 1)):
                if np.isin(y, coding).all():
                    remedy = (
                        f"If it is coded {coding[0]} and {coding[1]}, name the event, as in "
                        f"I({model.response.label} == {coding[1]})."
                    )
        self.add(
            ~distribution.support.holds(y),
            f"The response {model.response.label!r} must be {distribution.support.text} for the "
            f"{model.family.name} family, and is not in {{rows}}. {remedy}",
        )

    def check_finite(self, variable: Variable, values: AnyArray) -> bool:
        if values.dtype.kind != "f" or np.isfinite(values).all():
            return True
        node, infinite, undefined = variable.expression, "", ", as 0/0 or the root of a negative is"
        if isinstance(node, Call) and node.operation == "log":
            infinite, undefined = ", as the log of zero is", ", as the log of a negative is"
        remedy = "Remove or correct those rows."
        self.add(np.isinf(values), f"{variable.label} is infinite in {{rows}}{infinite}. {remedy}")
        self.add(
            np.isnan(values), f"{variable.label} is undefined in {{rows}}{undefined}. {remedy}"
        )
        return False
