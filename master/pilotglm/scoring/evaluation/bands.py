"""Bands of a number or a date, of about equal exposure, with edges that people would choose.

Edges fall between the shards' narrow bins, so that each band holds just the rows that it names.
"""

import itertools
import math
import sys
from collections.abc import Callable
from dataclasses import replace
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from pilotglm.scoring.evaluation.ranking import BINS
from pilotglm_common.evaluation.groups import EXPOSURE, ROWS, ByBin
from pilotglm_common.evaluation.round_numbers import as_written, roundest
from pilotglm_common.model.columns import times
from pilotglm_common.model.columns.dates import SECOND
from pilotglm_common.model.columns.types import ColumnType, Kind
from pilotglm_common.model.factors import level_name, significant
from pilotglm_common.numerics.arrays import Floats

_LEEWAY = 0.3  # of a band's share, by which an edge may move to be rounder
_DAYS = 86_400  # seconds


class Bands(NamedTuple):
    names: list[str]
    sums: Floats
    straddling: int  # rows in bins that lie across an edge, as only a policy's can


def bands_of(bins: ByBin, column: ColumnType | None) -> Bands:
    if column is not None and column.narrow:  # so that an edge parts them as `--where` would
        lows, highs = (as_written(x, column.narrow) for x in (bins.lows, bins.highs))
        bins = replace(bins, lows=lows, highs=highs)
    if bins.has_few_values:
        names = [name_of(x, column) for x in bins.lows.tolist()]
        starts = [k for k, name in enumerate(names) if not k or name != names[k - 1]]
        return Bands([names[k] for k in starts], np.add.reduceat(bins.sums, starts), 0)
    edges = np.array(sorted(set(_edges(bins, column))))
    places = np.where(np.isfinite(bins.lows), bins.middles, np.nextafter(bins.middles, -np.inf))
    numbers = np.searchsorted(edges, places, "right")
    sums = np.zeros((len(edges) + 1, bins.sums.shape[1]))
    np.add.at(sums, numbers, bins.sums)
    across = np.searchsorted(edges, bins.lows, "right") < np.searchsorted(edges, bins.highs, "left")
    ends = [name_of(x, column) for x in edges.tolist()]
    inner = [f"[{low}, {high})" for low, high in itertools.pairwise(ends)]
    names = [f"< {ends[0]}", *inner, f">= {ends[-1]}"] if ends else ["all"]
    used = np.flatnonzero(sums[:, ROWS])
    return Bands([names[k] for k in used], sums[used], int(bins.sums[across, ROWS].sum()))


def name_of(value: float, column: ColumnType | None) -> str:
    """Dates, times and durations come in days."""
    if column is not None and column.kind in (Kind.DATE, Kind.CLOCK, Kind.DURATION):
        fine = 1_000 if column.kind is Kind.DATE else 1_000_000  # what a double's days can hold
        return times.label(column.kind, round(value * _DAYS * fine) * (SECOND // fine))
    if abs(value) == sys.float_info.max:
        return "Inf" if value > 0 else "-Inf"
    return level_name(significant(value + 0.0))


def _edges(bins: ByBin, column: ColumnType | None) -> list[float]:
    sizes = bins.sums[:, EXPOSURE if 0 < bins.sums[:, EXPOSURE].sum() < np.inf else ROWS]
    shares, middles = (np.cumsum(sizes) / sizes.sum())[:-1], bins.middles
    above = np.maximum.accumulate(bins.highs)[:-1]
    at_most = np.minimum.accumulate(bins.lows[::-1])[::-1][1:]
    is_open = (bins.lows < bins.highs)[:-1] & (bins.shift is None)  # a policy's bins lack their top
    is_clean = np.isfinite(at_most) & ((above < at_most) | (is_open & (above == at_most)))
    choose, found = _chooser(column), []
    for target in np.arange(1, BINS) / BINS if len(shares) else ():
        misses = np.abs(shares - target)
        near = np.flatnonzero(misses <= max(_LEEWAY / BINS, misses.min()))
        if len(clean := near[is_clean[near]]):
            options = [(choose(above[k].item(), at_most[k].item()), misses[k]) for k in clean]
            found.append(min(options, key=lambda x: (x[0][0], x[1]))[0][1])
        else:
            found.append(choose(middles[near[0]].item(), middles[near[-1] + 1].item())[1])
    return found


def _chooser(column: ColumnType | None) -> Callable[[float, float], tuple[float, float]]:
    """For a gap: how ugly its best edge is, and that edge."""
    is_time = column is not None and column.kind in (Kind.DATE, Kind.CLOCK, Kind.DURATION)

    def of_number(above: float, at_most: float) -> tuple[float, float]:
        edge = roundest(above, at_most) if above < at_most else at_most
        _, digits, exponent = Decimal(repr(edge)).normalize().as_tuple()
        return -int(exponent) - 0.5 * (digits[-1] == 5) if edge else -math.inf, edge

    def of_time(above: float, at_most: float) -> tuple[float, float]:
        if column is not None and column.kind is Kind.DATE and abs(at_most) < 1e9:
            day = np.datetime64(math.floor(at_most), "D")
            for rank, unit in enumerate("YM"):
                start = day.astype(f"datetime64[{unit}]").astype("datetime64[D]").astype(float)
                if above < start:
                    return rank, float(start)
        for rank, parts in enumerate((1, 24, 24 * 60, _DAYS), 2):
            if above < (edge := math.floor(at_most * parts + 1e-9) / parts) <= at_most:
                return rank, edge
        return 9, at_most

    return of_time if is_time else of_number
