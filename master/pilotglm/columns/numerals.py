"""Folder names, and cells inside C(), are numbers if on every shard they are, and else text."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from pilotglm_common.message_text import listed
from pilotglm_common.messages import Notice, PilotReply
from pilotglm_common.model.census import Cells, Census, Moments
from pilotglm_common.model.columns.spellings import alike, number_spelled
from pilotglm_common.model.columns.types import Mark
from pilotglm_common.model.columns.values import as_numbers
from pilotglm_common.model.expressions import columns_of
from pilotglm_common.model.factors import (
    Coded,
    Level,
    level_name,
    positions,
    spelled_numbers,
    union,
)
from pilotglm_common.model.frame import RESPONSE, Frame
from pilotglm_common.model.model import Model, Variable

_Rename = Callable[[Sequence[Level]], Sequence[Level]]


def settle_numerals(
    replies: Sequence[PilotReply], model: Model
) -> tuple[list[PilotReply], list[Notice]]:
    settled, notices = list(replies), []
    numerals = frozenset().union(*(reply.census.numerals for reply in replies))
    for label, variable in factors_of(model):
        if not (variable.factor or label in numerals):
            continue
        filled = [reply.census for reply in replies if reply.census.rows]
        numeric = [_is_numeric(census, label) for census in filled]
        levels = union(census.levels(label) or () for census in filled)
        if all(numeric):
            settled = [
                _as_numbers(x, label, variable.factor) if label in x.census.numerals else x
                for x in settled
            ]
            notices += twins(variable.label, [x for x in levels if isinstance(x, str)], merged=True)
        elif any(numeric) or any(_is_mixed(reply, variable) for reply in replies):
            # A worker that reports no types could not find its numbers among text in round 2.
            settled = [_as_text(x, label) if x.types and variable.factor else x for x in settled]
            notices += twins(variable.label, map(level_name, levels), merged=False)
    return settled, notices


def factors_of(model: Model) -> list[tuple[str, Variable]]:
    """The variables that may have levels, each with its label in a census."""
    response = [(RESPONSE, model.response)] * (model.family.response_kind == "levels")
    return [*response, *((each.label, each) for each in model.variables)]


def twins(label: str, spellings: Iterable[str], merged: bool) -> list[Notice]:
    """A warning if some of these spell one number."""
    if not (found := alike(sorted(set(spellings)), number_spelled)):
        return []
    outcome = "are taken as one", "If they are different codes, give --as-text."
    if not merged:
        outcome = "are fitted apart", "Clean the column if they mean the same."
    message = f"Values of {label!r} that spell one number {outcome[0]}: {listed(found, 4)}. "
    return [Notice("similar-levels", message + outcome[1])]


def _is_numeric(census: Census, label: str) -> bool:
    levels = census.levels(label) or ()
    if label in census.numerals:
        return spelled_numbers(levels) is not None
    return not any(isinstance(level, str) for level in levels)


def _is_mixed(reply: PilotReply, variable: Variable) -> bool:
    found = (reply.types.get(name) for name in columns_of(variable.expression))
    return any(column is not None and Mark.MIXED in column.marks for column in found)


def _as_text(reply: PilotReply, label: str) -> PilotReply:
    return with_levels(reply, label, lambda levels: [level_name(level) for level in levels])


def _as_numbers(reply: PilotReply, label: str, stays_factor: bool) -> PilotReply:
    written = reply.pilot.series.get(label)
    reply = with_levels(reply, label, lambda levels: spelled_numbers(levels) or [])
    if stays_factor:
        return reply
    census, series = reply.census, dict(reply.pilot.series)
    own = census.cells[label,]
    values, counts = np.array(own.levels[0], float), own.counts.sum(axis=1)
    mean = math.fsum(values * counts) / census.rows
    squares = float(counts @ np.square(values - mean))
    moments = Moments(mean, squares, float(values.min()), float(values.max()))
    cells = {key: each for key, each in census.cells.items() if label not in key}
    if isinstance(written, Coded):
        series[label] = as_numbers(written.compacted(), label)
    census = replace(census, moments={**census.moments, label: moments}, cells=cells)
    return replace(reply, census=census, pilot=Frame(reply.pilot.rows, series))


def with_levels(reply: PilotReply, label: str, rename: _Rename) -> PilotReply:
    """Levels that get one name, as 01 and 1 may, become one."""
    cells, series = dict(reply.census.cells), dict(reply.pilot.series)
    for key, each in reply.census.cells.items():
        if label in (axes := (*key, RESPONSE)):
            axis = axes.index(label)
            levels = union([names := rename(each.levels[axis])])
            moved = np.moveaxis(each.counts, axis, 0)
            counts = np.zeros((len(levels), *moved.shape[1:]), np.int64)
            np.add.at(counts, positions(names, levels), moved)
            every = (*each.levels[:axis], levels, *each.levels[axis + 1 :])
            cells[key] = Cells(every, np.moveaxis(counts, 0, axis))
    if isinstance(rows := series.get(label), Coded):
        series[label] = (rows := rows.compacted()).relabelled(rename(rows.levels))
    census = replace(reply.census, cells=cells)
    if label == RESPONSE:
        totals = defaultdict[Level, float](float)
        for level, total in zip(rename([*census.response]), census.response.values(), strict=True):
            totals[level] += total
        census = replace(census, response=dict(totals))
    return replace(reply, census=census, pilot=Frame(reply.pilot.rows, series))
