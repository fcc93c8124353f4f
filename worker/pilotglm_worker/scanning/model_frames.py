"""From a batch of columns to a model frame: drop incomplete rows, evaluate, and check."""

import functools
import hashlib
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pilotglm_common.errors import DataError
from pilotglm_common.kernel import loops
from pilotglm_common.model.census import Census
from pilotglm_common.model.expressions import (
    Call,
    Column,
    Literal,
    Values,
    as_numbers,
    columns_of,
    evaluate,
    walk,
)
from pilotglm_common.model.factors import Coded, factorise
from pilotglm_common.model.frame import OFFSET, RESPONSE, WEIGHTS, Frame, Series
from pilotglm_common.model.model import Model, Variable
from pilotglm_common.numerics.arrays import AnyArray, Floats, Indices, Mask
from pilotglm_worker.reading.columns import Kind
from pilotglm_worker.reading.shard import Snapshot
from pilotglm_worker.scanning.batches import Batch


class ModelFrame(NamedTuple):
    frame: Frame  # empty if there is any fault
    kept: Indices | None  # the frame's rows within the batch; None for all
    left_out: Census  # of no rows: only what was dropped, and the faults
    columns: Mapping[str, Values]  # the kept rows as stored


def check_columns(model: Model, snapshot: Snapshot) -> None:
    """Refuse, before any row is read, a model that the files' types cannot serve."""
    snapshot.require(model.columns)
    for variable in model.inputs:
        for name in _taken_as_they_stand(variable):
            if doubt := snapshot.doubt(name):
                raise DataError(
                    f"{doubt} If its values are levels, write C({name}) or give --as-text."
                )
    if snapshot.parts:
        kinds = {name: snapshot.kind(name) for name in model.columns}
        check_kinds(model, kinds, snapshot.parts[0].name)


def _taken_as_they_stand(variable: Variable) -> set[str]:
    """Its columns, but for those that the user plainly treats as text."""
    root = variable.expression
    names = set() if variable.factor and isinstance(root, Column) else set(columns_of(root))
    for node in walk(root):
        if isinstance(node, Call) and node.operation in ("==", "!="):
            literals = [each.value for each in node.arguments if isinstance(each, Literal)]
            names -= set(columns_of(node)) if literals and isinstance(literals[0], str) else set()
    return names


def check_kinds(model: Model, kinds: Mapping[str, Kind], place: str) -> None:
    for name, kind in kinds.items():
        if kind is Kind.OTHER:
            raise DataError(
                f"The column {name!r} in {place} is nested, or of another type that no model can "
                f"use. Leave it out; after `.`, write `- {name}`."
            )
    for variable in model.inputs:
        node = variable.expression
        if isinstance(node, Column) and not variable.factor and kinds[node.name] is Kind.DATE:
            raise DataError(
                f"The column {node.name!r} in {place} holds dates or times. Write C({node.name}) "
                f"for a level each, or I({node.name} >= '2020-01-01') for before and after; for a "
                "trend, store a numeric column."
            )


def frame_of(model: Model, batch: Batch, check_response: bool = False) -> ModelFrame:
    """Only round 1 checks the response's range: a later round proves that it has the same rows."""
    faults = _Faults()
    missing = {n: c.missing for n, c in batch.columns.items() if c.missing is not None}
    unused = functools.reduce(np.logical_or, missing.values()) if missing else None
    dropped = 0 if unused is None else int(np.count_nonzero(unused))
    if model.weights is not None and dropped < batch.rows:
        zero = as_numbers(batch.columns[model.weights].values, model.weights) == 0
        unused = zero if unused is None else unused | zero
    kept = None if unused is None or not unused.any() else np.flatnonzero(~unused)
    rows = batch.rows if kept is None else len(kept)
    columns = {n: c.values if kept is None else c.values[kept] for n, c in batch.columns.items()}

    def series(variable: Variable) -> Series:
        node = variable.expression
        values = evaluate(node, columns, rows)
        if isinstance(values, Coded):
            return values
        trusted = isinstance(node, Column) and batch.columns[node.name].finite
        if not trusted and not faults.check_finite(variable, values):
            return np.zeros(rows)
        return factorise(values) if variable.factor else as_numbers(values, variable.label)

    found: dict[str, Series] = {}
    if rows:
        found = {variable.label: series(variable) for variable in model.variables}
        if model.offsets:
            offsets = [as_numbers(series(each), each.label) for each in model.offsets]
            found[OFFSET] = functools.reduce(np.add, offsets)
        if model.weights is not None:
            weights = as_numbers(series(Variable.of_column(model.weights)), model.weights)
            faults.add(weights < 0, f"The weight {model.weights!r} is negative in {{rows}}.")
            found[WEIGHTS] = weights
        found[RESPONSE] = y = _response(model, series(model.response))
        if check_response and not isinstance(y, Coded) and not faults.counts:
            faults.check_range(model, y)
    left_out = Census(
        dropped=dropped,
        zero_weight=batch.rows - rows - dropped,
        missing={n: count for n, mask in missing.items() if (count := int(np.count_nonzero(mask)))},
        faults=faults.counts,
    )
    return ModelFrame(Frame() if faults.counts else Frame(rows, found), kept, left_out, columns)


def checksum(framed: ModelFrame) -> int:
    """A sum of row hashes modulo 2^64: the same for the same rows in any order, type or files."""
    hashes = np.zeros(framed.frame.rows, np.uint64)
    for name in sorted(framed.columns) if len(hashes) else ():
        values = framed.columns[name]
        if isinstance(values, Coded):
            digests = b"".join(hashlib.sha256(str(x).encode()).digest()[:8] for x in values.levels)
            values = np.frombuffer(digests, "<u8").astype(np.float64).take(values.codes)
        loops.mix(as_numbers(values, name), hashes)
    return int((hashes ^ hashes >> np.uint64(29)).sum())


def _response(model: Model, values: Series) -> Series:
    two_valued = model.family.distribution.is_binomial
    if isinstance(values, Coded) and two_valued and values.numbers() is None:
        return values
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
        if distribution.is_binomial:
            remedy = "For counts of successes, model I(successes / trials) with --weights trials."
        if distribution.support.holds(np.array([y.min(), y.max()])).all():  # it is an interval
            return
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
