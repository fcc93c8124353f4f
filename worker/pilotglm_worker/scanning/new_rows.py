"""Rows that a fitted model has not seen: how they are read, and the levels that it lacks."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pilotglm_common.errors import DataError
from pilotglm_common.kernel.columns import match_levels
from pilotglm_common.model.arithmetic.comparisons import WHOLE_DOUBLES
from pilotglm_common.model.columns.types import Kind
from pilotglm_common.model.columns.values import as_numbers
from pilotglm_common.model.design import Design
from pilotglm_common.model.expressions import Column
from pilotglm_common.model.factors import Coded, Level
from pilotglm_common.model.frame import RESPONSE, Frame
from pilotglm_common.model.model import Model
from pilotglm_common.numerics.arrays import Floats, Mask
from pilotglm_worker.reading.parts import Retyping
from pilotglm_worker.reading.snapshot import Snapshot
from pilotglm_worker.scanning.model_columns import bind


class UnseenRows(NamedTuple):
    label: str
    levels: dict[Level, int]  # with their rows
    rows: Mask


def bind_fitted(model: Model, design: Design, snapshot: Snapshot) -> tuple[Model, Snapshot]:
    """In a text file, the model decides what is text: 01 is a level if it was in the fit."""
    worded = {
        node.name: design.levels[each.label]
        for each in model.variables
        if isinstance(node := each.expression, Column)
        and isinstance(design.levels.get(each.label, [0])[0], str)
    }
    if model.typed:
        text = {x for x in model.columns if model.types[x].kind not in (Kind.NUMBER, Kind.DATE)}
    else:  # dates have many spellings
        text = {x for x in worded if not re.match(r"\d{4}-\d\d-\d\d", str(worded[x][0]))}
    verbatim = frozenset(name for name in text if "NA" in worded.get(name, ()))
    return bind(
        model,
        snapshot.having(model.columns, model.shard).retyped(Retyping(verbatim, frozenset(text))),
    )


def unseen_rows(model: Model, design: Design, frame: Frame) -> Iterator[UnseenRows]:
    """For each factor that has any."""
    for label in design.levels if frame.rows else ():
        coded, places = match_levels(design, frame, label)
        if model.typed and _are_rounded(coded, design.levels[label]):
            raise DataError(
                f"{label!r} has levels with more digits than a float can hold, and these rows "
                "give it as floats. Keep the column as integers. To take one row of a DataFrame, "
                "write df.iloc[[i]]."
            )
        if (
            label not in design.random
            and places.min() < 0
            and (rows := (places < 0)[coded.codes]).any()
        ):
            used, counts = np.unique(coded.codes[rows], return_counts=True)
            levels = (coded.levels[i] for i in used)
            yield UnseenRows(label, dict(zip(levels, counts.tolist(), strict=True)), rows)


def _are_rounded(new: Coded, known: tuple[Level, ...]) -> bool:
    return (
        not isinstance(known[0], str)
        and any(isinstance(x, float) and abs(x) >= WHOLE_DOUBLES for x in new.levels)
        and any(isinstance(x, int) and float(x) != x for x in known)
    )


def new_response(design: Design, frame: Frame) -> tuple[Floats, frozenset[Level]]:
    """With the first few levels that are not the event, if the fit's response had levels."""
    if design.event is None:
        return as_numbers(frame.series[RESPONSE], "the response"), frozenset()
    coded, places = match_levels(Design((), {RESPONSE: (design.event,)}), frame, RESPONSE)
    others = [coded.levels[i] for i in coded.used() if places[i] < 0]
    return (places == 0).astype(np.float64)[coded.codes], frozenset(others[:8])
