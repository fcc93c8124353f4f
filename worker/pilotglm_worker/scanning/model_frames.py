"""From a batch of columns to a model frame: choose the rows, evaluate, and check."""

import functools
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pilotglm_common.errors import DataError
from pilotglm_common.model.arithmetic.operands import Argument, any_of
from pilotglm_common.model.census import Census
from pilotglm_common.model.cluster_keys import keys_of
from pilotglm_common.model.columns.types import Mark
from pilotglm_common.model.columns.values import as_levels, as_numbers
from pilotglm_common.model.distributions import binomial_constant
from pilotglm_common.model.expressions import Call, Column, columns_of
from pilotglm_common.model.factors import Coded, factorise, significant
from pilotglm_common.model.frame import (
    FREQUENCIES,
    OFFSET,
    RESPONSE,
    WEIGHTS,
    ZERO_OFFSET,
    Frame,
    Series,
)
from pilotglm_common.model.likelihoods.likelihood import Likelihood
from pilotglm_common.model.model import Model, Variable
from pilotglm_common.numerics.arrays import Floats, Mask, as_stored
from pilotglm_worker.scanning.batches import Batch
from pilotglm_worker.scanning.faults import Faults
from pilotglm_worker.scanning.kept_rows import KeptRows
from pilotglm_worker.scanning.responses import response_series
from pilotglm_worker.scanning.written import cluster_names, compared_values


class ModelFrame(NamedTuple):
    frame: Frame  # empty if there is any fault
    rows: KeptRows
    left_out: Census  # of no rows: what was left out, the faults, and in round 1 the constant


def frame_of(model: Model, batch: Batch, is_round_one: bool = False) -> ModelFrame:
    """Only round 1 checks the response's range: a later round proves that it has the same rows."""
    framed = frame_from(model, chosen_rows(model, batch), is_round_one)
    if not is_round_one:
        return framed
    written = compared_values(model, batch)
    written |= cluster_names(model, framed.rows) if framed.frame.rows else {}
    return framed._replace(left_out=replace(framed.left_out, written=written))


def chosen_rows(model: Model, batch: Batch) -> KeptRows:
    rows = KeptRows(model, batch)
    if model.where is not None:
        rows.drop(~holds(model.where, rows))
    return rows


def frame_from(
    model: Model, rows: KeptRows, is_round_one: bool = False, is_new: bool = False
) -> ModelFrame:
    """Of the rows that a `where` has chosen. New rows may have no exposure."""
    faults, excluded = Faults(), rows.batch.rows - rows.count
    dropped, missing = _drop_incomplete(model, rows)
    series = functools.partial(series_of, model, rows, faults)
    zero_weight = _drop_weightless(model, rows) if model.is_weighted and rows.count else 0
    found: dict[str, Series] = {}
    constant = 0.0
    if rows.count:
        found = {variable.label: series(variable, True) for variable in model.variables}
        for label, written in ((OFFSET, model.offsets), (ZERO_OFFSET, model.zero_offsets)):
            if offsets := [_offset(model, rows, faults, each, is_new) for each in written]:
                found[label] = functools.reduce(np.add, offsets)
        weights = None
        if (own := model.weights) is not None:
            found[WEIGHTS] = weights = as_numbers(series(own), own.label)
            faults.add(weights < 0, f"The weight {own.label!r} is negative in {{rows}}.")
        if (own := model.frequencies) is not None:
            found[FREQUENCIES] = counts = as_numbers(series(own), own.label)
            found[WEIGHTS] = counts if weights is None else weights * counts
            faults.add(
                (counts < 0) | (counts != np.rint(counts)),
                f"The frequency {own.label!r} is negative or not whole in {{rows}}. For weights "
                "that are not counts of rows, use --weights.",
            )
        if isinstance(model.family, Likelihood):
            found |= response_series(model, model.family, series, faults)
        else:
            constant = _add_response(model, series, faults, found, is_round_one)
    left_out = Census(
        0, dropped, zero_weight, excluded, constant=constant, missing=missing, faults=faults.counts
    )
    return ModelFrame(Frame() if faults.counts else Frame(rows.count, found), rows, left_out)


def _add_response(
    model: Model,
    series: Callable[..., Series],
    faults: Faults,
    found: dict[str, Series],
    is_round_one: bool,
) -> float:
    """Of a GLM. In round 1, it checks the response's range and returns the family's constant."""
    weights, counts = map(Frame(0, found).optional, (WEIGHTS, FREQUENCIES))
    y = _response(model, series(model.response, model.family.counts_events))
    if model.failures is not None:
        successes = as_numbers(y, model.response.label)
        failures = as_numbers(series(model.failures), model.failures.label)
        y, trials = _proportions(model, successes, failures, faults)
        found[WEIGHTS] = trials if weights is None else trials * weights
    found[RESPONSE] = y
    if not is_round_one or isinstance(y, Coded) or faults.counts:
        return 0.0
    faults.check_range(model, y)
    if model.failures is not None and not model.family.has_dispersion:
        return binomial_constant(y, trials, weights)
    return 0.0 if faults.counts else model.family.constant(y, weights, counts)


def holds(condition: Variable, rows: KeptRows) -> Mask:
    """A condition that is missing or undefined does not."""
    own = Argument(condition.expression, *rows.result(condition.expression), None)
    values = own.value
    if getattr(values, "dtype", None) != np.bool_:
        values = own.numbers()
        if ((values != 0) & (values != 1) & ~own.is_absent()).any():
            raise DataError(
                f"--where needs a condition, and {condition.label!r} is not always true or false. "
                "Compare it, as in x > 0."
            )
    return np.broadcast_to((values != 0) & ~own.is_absent(), rows.count)


def cluster_keys(model: Model, framed: ModelFrame) -> list[Floats]:
    """For each column of clusters."""
    return [
        keys_of(framed.rows.column(each.label).value, model.types[each.label])
        for each in model.clusters
    ]


def _drop_incomplete(model: Model, rows: KeptRows) -> tuple[int, dict[str, int]]:
    """Their number, and how many lack each column; or each term, where no column is missing."""
    causes = Counter[str]()

    def blame(names: list[str], among: Mask | bool = True) -> Mask | None:
        masks = {x: own & among for x in names if (own := rows.missing(x)) is not None}
        causes.update({name: int(np.count_nonzero(mask)) for name, mask in masks.items()})
        return any_of(masks.values())

    lacking = blame([name for name in rows.incomplete if name in model.required])
    dropped = 0 if lacking is None else rows.drop(lacking)
    for each in model.measures:
        node = each.expression
        absent = rows.measure(each).missing if rows.count and isinstance(node, Call) else None
        if absent is not None:
            explained = blame(list(dict.fromkeys(columns_of(node))), absent)
            rest = absent if explained is None else absent & ~explained
            causes[each.label] += int(np.count_nonzero(rest))
            dropped += rows.drop(absent)
    return dropped, dict(+causes)


def _drop_weightless(model: Model, rows: KeptRows) -> int:
    def is_zero(variable: Variable) -> Mask:
        return np.asarray(as_numbers(rows.result(variable.expression).value, variable.label) == 0)

    zero = np.zeros(rows.count, bool)
    for each in filter(None, (model.weights, model.frequencies)):
        zero |= is_zero(each)
    if model.failures is not None:
        zero |= is_zero(model.response) & is_zero(model.failures)
    return rows.drop(zero)


def series_of(
    model: Model, rows: KeptRows, faults: Faults, variable: Variable, may_be_factor: bool = False
) -> Series:
    node, own = variable.expression, model.type_of(variable)
    values = rows.measure(variable).value
    factor = variable.factor or bool(may_be_factor and own and Mark.CATEGORY in own.marks)
    if isinstance(values, Coded):
        return values
    if not isinstance(values, np.ndarray):
        return as_levels(values) if factor else as_numbers(values, variable.label)
    trusted = isinstance(node, Column) and rows.batch.columns[node.name].finite
    if not trusted and not faults.check_finite(variable, values):
        return np.zeros(rows.count)
    if factor and own and own.narrow and values.dtype.kind == "f":
        values = values.astype(own.narrow, copy=False)  # new rows may have been widened
    if not factor:
        return as_stored(values)
    coded = factorise(values)
    is_computed = model.typed and isinstance(node, Call) and values.dtype.kind == "f"
    return coded.relabelled(list(map(significant, coded.levels))) if is_computed else coded


def _offset(
    model: Model, rows: KeptRows, faults: Faults, variable: Variable, is_new: bool
) -> Floats:
    values = rows.measure(variable).value
    may_vanish = is_new and model.family.allows_no_exposure and isinstance(values, np.ndarray)
    if may_vanish and (np.isfinite(values) | (values == -np.inf)).all():
        return as_numbers(values, variable.label)
    return as_numbers(series_of(model, rows, faults, variable), variable.label)


def _response(model: Model, values: Series) -> Series:
    if isinstance(values, Coded) and values.numbers() is None:
        if model.family.counts_events:
            return values
        if model.response.factor:
            raise DataError(
                f"The response {model.response.label} is a factor, so it needs --family binomial, "
                "multinomial or ordinal."
            )
    return values if isinstance(values, np.ndarray) else as_numbers(values, model.response.label)


def _proportions(
    model: Model, successes: Floats, failures: Floats, faults: Faults
) -> tuple[Floats, Floats]:
    """With their trials."""
    negative = (successes < 0) | (failures < 0)
    faults.add(negative, f"The response {model.response.label} has a negative count in {{rows}}.")
    with np.errstate(all="ignore"):
        return successes / (trials := successes + failures), trials
