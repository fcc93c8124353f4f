"""Types Hive path columns alike on all shards: numbers if every value is one, else text."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pilotglm_common.messages import PilotReply
from pilotglm_common.model.census import Cells, Census, Moments
from pilotglm_common.model.factors import Coded, Level, path_numbers, positions, union
from pilotglm_common.model.frame import RESPONSE, Frame
from pilotglm_common.model.model import Model


def settle_types(replies: Sequence[PilotReply], model: Model) -> list[PilotReply]:
    settled = list(replies)
    in_c = {variable.label for variable in model.variables if variable.factor}
    for label in frozenset().union(*(reply.census.from_paths for reply in replies)) - {RESPONSE}:
        if all(_is_numeric(reply.census, label) for reply in replies if reply.census.rows):
            settled = [
                _as_numbers(reply, label, label in in_c)
                if label in reply.census.from_paths
                else reply
                for reply in settled
            ]
    return settled


def _is_numeric(census: Census, label: str) -> bool:
    levels = census.levels(label) or ()
    if label in census.from_paths:
        return path_numbers(levels) is not None
    return not any(isinstance(level, str) for level in levels)


def _as_numbers(reply: PilotReply, label: str, stays_factor: bool) -> PilotReply:
    census = reply.census
    cells = {key: _renamed(key, each, label) for key, each in census.cells.items()}
    moments, series = dict(census.moments), dict(reply.pilot.series)
    if not stays_factor:
        values, counts = np.array(cells[label,].levels[0], float), cells[label,].counts.sum(axis=1)
        mean = math.fsum(values * counts) / census.rows
        squares = float(counts @ np.square(values - mean))
        moments[label] = Moments(mean, squares, float(values.min()), float(values.max()))
        cells = {key: each for key, each in cells.items() if label not in key}
    if isinstance(rows := series.get(label), Coded):
        rows = rows.compacted()
        numbers = path_numbers(rows.levels) or []
        levels = union([numbers])
        coded = Coded(positions(numbers, levels)[rows.codes], levels)
        series[label] = coded if stays_factor else np.array(numbers, float)[rows.codes]
    census = replace(census, moments=moments, cells=cells)
    return replace(reply, census=census, pilot=Frame(reply.pilot.rows, series))


def _renamed(key: tuple[str, ...], cells: Cells, label: str) -> Cells:
    """With numbers for levels. Two spellings of one number, such as 01 and 1, become one."""
    if label not in key:
        return cells
    axis = key.index(label)
    numbers: Sequence[Level] = path_numbers(cells.levels[axis]) or []
    levels = union([numbers])
    moved = np.moveaxis(cells.counts, axis, 0)
    counts = np.zeros((len(levels), *moved.shape[1:]), np.int64)
    np.add.at(counts, positions(numbers, levels), moved)
    every = (*cells.levels[:axis], levels, *cells.levels[axis + 1 :])
    return Cells(every, np.moveaxis(counts, 0, axis))
