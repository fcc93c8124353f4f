"""What round 1 learns for a model's bases and clusters, beside the counts of the census."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pilotglm_common.kernel import loops
from pilotglm_common.model.census import Census
from pilotglm_common.model.cluster_keys import groupings, lowest_of_rows
from pilotglm_common.model.columns.values import as_numbers
from pilotglm_common.model.event_times import EventTimes
from pilotglm_common.model.expressions import Call, Expression, call
from pilotglm_common.model.factors import Coded
from pilotglm_common.model.frame import FREQUENCIES, RESPONSE, TIMES, Frame
from pilotglm_common.model.model import Model
from pilotglm_common.model.summaries import Bins, Needed, summarise
from pilotglm_common.numerics.arrays import Floats
from pilotglm_worker.scanning.kept_rows import KeptRows
from pilotglm_worker.scanning.model_frames import ModelFrame, cluster_keys


def with_summaries(
    model: Model, framed: ModelFrame, needed: Sequence[Needed], earlier: Census
) -> Census:
    """The frame's `left_out`, with those. An argument counts wherever it is finite, as in R.

    What an `earlier` census of other rows already rules out is not worked out.
    """
    if not (needed or model.clusters):
        return framed.left_out
    rows = framed.rows if framed.rows.places is None else KeptRows(model, framed.rows.batch)
    expressions, summaries = {each.label: each.expression for each in model.variables}, {}
    for each in (x for x in needed if framed.frame.rows or not x.of_rows_used):
        node, own = expressions[each.label], model.frequencies
        if isinstance(node, Call) and node.operation == "filled":  # but not with what fills it
            node = call("carried", *node.arguments)
        if each.of_rows_used:
            x, counts = framed.frame.numbers(each.label), framed.frame.optional(FREQUENCIES)
        else:
            x = _numbers(rows, node, each.label)
            counts = None if own is None else _numbers(rows, own.expression, own.label)
        usable = np.isfinite(x) if counts is None else np.isfinite(x + counts) & (counts >= 1)
        if usable.any():
            x, known = x if usable.all() else x[usable], earlier.summaries.get(each.label)
            counts = None if counts is None else np.rint(counts[usable])
            bins = (
                _histogram(x, known.bins.shift if known else 0, counts) if each.quantiles else None
            )
            summaries[each.label] = summarise(each, x, bins, counts)
    keys = groupings(cluster_keys(model, framed)) if framed.frame.rows else []
    clusters = map(lowest_of_rows, keys, earlier.clusters or [np.zeros(0)] * len(keys))
    return replace(framed.left_out, summaries=summaries, clusters=tuple(clusters))


def with_event_times(census: Census, frame: Frame, most: int) -> Census:
    """A status of 1 may prove to be no event, but a time too many does no harm."""
    if not (most and frame.rows):
        return census
    status = frame.series[RESPONSE]
    assert isinstance(status, Coded)
    times = frame.numbers(TIMES[0])[status.stored > 0]
    return replace(census, event_times=EventTimes.of(most, times))


def _numbers(rows: KeptRows, node: Expression, name: str) -> Floats:
    """NaN where it is missing."""
    values, missing = rows.result(node)
    if values is None:
        return np.full(rows.count, np.nan)
    x = as_numbers(values, name)
    return x if missing is None else np.where(missing, np.nan, x)


def _histogram(x: Floats, least: int, counts: Floats | None) -> Bins:
    if counts is None:
        return loops.histogram(x, least)
    bins, sums = loops.sums_by_bin(x, least, [counts])
    return bins._replace(counts=sums[:, 0].copy())
