"""The loops over plain columns, which mostly serve round 1."""

import ctypes
from collections.abc import Sequence
from typing import Any

import numpy as np

from pilotglm_common.kernel import portable
from pilotglm_common.kernel.draws import Draws
from pilotglm_common.kernel.native import library
from pilotglm_common.kernel.native.library import (
    LINE,
    SPARE,
    address,
    stored,
    stored_columns,
    words,
)
from pilotglm_common.model.bases import Spline
from pilotglm_common.model.summaries import MOST_BINS, Bins, bin_starts
from pilotglm_common.numerics.arrays import AnyArray, Codes, Floats, Indices

_HIGH_FLOOR = 0.15  # above it, looking up every row is quicker than finding those that need it


def spline(basis: Spline, x: Floats) -> Floats:
    origins, unit, out = basis.origins, np.array([basis.unit]), np.empty((basis.width, len(x)))
    pieces, width, powers = basis.table.shape
    padded = np.pad(basis.table, [(0, 0), (0, -width % LINE), (0, 0)])
    table = np.ascontiguousarray(padded.reshape(pieces, -1, LINE, powers).transpose(1, 0, 3, 2))
    knots = pieces - 1, address(origins), address(unit)
    library.loaded.spline(len(x), address(x), *knots, width, powers, address(table), address(out))
    return out


def histogram(x: Floats, least: int) -> Bins:
    return sums_by_bin(x, least, ())[0]


def sums_by_bin(x: Floats, least: int, terms: Sequence[Floats]) -> tuple[Bins, Floats]:
    if len(x) > 8 * MOST_BINS:  # a part's bins are no wider, and spare widening a bit at a time
        least = bin_starts(np.sort(x[: 2 * MOST_BINS] + 0.0), least)[1]
    shift, slots = np.array([least]), np.zeros(1 << 16, np.uint16)
    bins, pointers = np.empty((MOST_BINS + 1, 3 + len(terms))), words([address(x) for x in terms])
    room = address(shift, np.int64), address(slots, np.uint16), address(bins)
    count = library.loaded.histogram(len(x), address(x), len(terms), pointers, MOST_BINS, *room)
    assert count >= 0
    found = bins[np.argsort(bins[:count, 0])]
    return Bins(int(shift[0]), *found.T[:3]), found[:, 3:]


def gather(columns: Sequence[AnyArray], rows: Indices) -> Floats:
    out = np.empty((len(columns), len(rows)))
    library.loaded.gather(
        len(columns), stored_columns(columns), len(rows), address(rows, np.int64), address(out)
    )
    return out


def moments(columns: Sequence[AnyArray], rows: Indices) -> tuple[Floats, Floats]:
    result, picked = np.empty((len(columns), 5)), np.empty((len(columns), len(rows)))
    if columns:
        picking = len(rows), address(rows, np.int64), address(picked)
        library.loaded.moments(
            len(columns[0]), len(columns), stored_columns(columns), address(result), *picking
        )
    return result, picked


def passing(
    draws: Draws | Floats, leverage: portable.Leverage, floors: portable.Floors
) -> tuple[Indices, Floats]:
    (base, columns, centres, scales), (outcomes, tables) = leverage, floors
    high = [x for x in tables if x[0] is not None and x[1][:, 0].max() > _HIGH_FLOOR]
    low = [x for x in tables if not any(x is each for each in high)]
    highest = np.max([0 * tables[0][1][0], *(table.max(axis=0) for _, table in low)], axis=0)
    limits = np.array([base, highest[0], highest[1:].max(initial=0)], float)
    each = words([word for codes, table in high + low for word in (*stored(codes), address(table))])
    shape = len(highest), len(tables), len(high)
    by = words([*stored(outcomes), *shape, ctypes.addressof(each), address(limits[1:])])
    rows, chances = np.empty(len(outcomes), np.int64), np.empty(len(outcomes))
    found = library.loaded.passing(
        *_draws(draws),
        len(columns),
        stored_columns(columns),
        *map(address, (centres, scales, limits)),
        by,
        address(rows, np.int64),
        address(chances),
    )
    return rows[:found].copy(), chances[:found].copy()


def _draws(draws: Draws | Floats) -> tuple[int, Any]:
    return draws.rows if isinstance(draws, Draws) else len(draws), library.draws(draws)


def uniforms(draws: Draws | Floats) -> Floats:
    if not isinstance(draws, Draws):
        return draws
    library.loaded.uniforms(*_draws(draws), address(out := np.empty(draws.rows)))
    return out


def below(draws: Draws | Floats, chances: Floats | float) -> Indices:
    (count, own), limits = _draws(draws), np.asarray(chances, float)
    rows = np.empty(count + SPARE, np.int64)
    return rows[
        : library.loaded.below(count, own, address(limits), limits.ndim, address(rows, np.int64))
    ]


def count_cells(codes: Sequence[AnyArray], shape: Sequence[int]) -> Indices:
    counts = np.zeros(shape, np.int64)
    table = words(shape), counts.size, address(counts, np.int64)
    library.loaded.count_cells(len(codes[0]), len(codes), stored_columns(codes), *table)
    return counts


def logarithms(x: Floats) -> Floats:
    failed = library.loaded.logarithms(len(x), address(x), address(out := np.empty(len(x))))
    return portable.logarithms(x) if failed else out


def exponentials(x: Floats, power: float) -> Floats:
    out, factor = np.empty(len(x)), np.array([power], float)
    library.loaded.exponentials(len(x), address(x), address(factor), address(out))
    return out


def narrow(values: AnyArray, out: AnyArray) -> bool:
    both = (word for x in (values, out) for word in (x.itemsize, address(x, x.dtype.type)))
    return not library.loaded.narrow(len(out), *both)


def recode(codes: AnyArray, table: Codes) -> None:
    own = codes.itemsize, address(codes, codes.dtype.type)
    library.loaded.recode(len(codes), *own, len(table), address(table, np.int32))


def mix(values: Floats, hashes: AnyArray) -> None:
    library.loaded.mix(len(hashes), address(values), address(hashes, np.uint64))


def sum_of_hashes(columns: Sequence[AnyArray]) -> int:
    return int(library.loaded.sum_of_hashes(len(columns[0]), len(columns), stored_columns(columns)))


def places_among(x: Floats, edges: Floats) -> Indices:
    x, edges, out = np.ascontiguousarray(x), np.ascontiguousarray(edges), np.empty(len(x), np.int64)
    library.loaded.places_among(
        len(x), address(x), len(edges), address(edges), address(out, np.int64)
    )
    return out


def places_by_fold(folds: AnyArray) -> tuple[Indices, Indices]:
    ends, places = np.zeros(128, np.int64), np.empty(len(folds), np.int64)
    found = (address(each, np.int64) for each in (ends, places))
    library.loaded.places_by_fold(len(folds), address(folds, np.int8), *found)
    return places, ends


def deal(values: AnyArray, places: Indices) -> AnyArray:
    values, kind = np.ascontiguousarray(values), values.dtype.type
    out = np.empty_like(values)
    moved = address(values, kind), address(places, np.int64), address(out, kind)
    library.loaded.deal(len(out), out.itemsize, *moved)
    return out
