"""The inner loops of `portable`, compiled from the folder c/ when the package was built."""

import ctypes
import functools
import math
import os
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pilotglm_common.kernel import portable
from pilotglm_common.kernel.layout import Columns
from pilotglm_common.kernel.portable import Draws
from pilotglm_common.kernel.probes import Assessing, Claiming, Probes
from pilotglm_common.model.bases import Spline
from pilotglm_common.model.families import Family
from pilotglm_common.model.links import LOG_RANGE
from pilotglm_common.model.summaries import MOST_BINS, Bins, bin_starts
from pilotglm_common.numerics.arrays import STORED_TYPES, AnyArray, Floats, Indices

# Counts and pointers are both passed as 64-bit words, so only the number of arguments differs.
_ARGUMENTS = {
    "times": 3,
    "add_projection": 3,
    "add_by_group": 5,
    "add_squares_by_group": 6,
    "add_sparse_gram": 4,
    "histogram": 8,
    "spline": 9,
    "fill_tile": 5,
    "add_products": 11,
    "add_in_one_pass": 9,
    "add_shifted": 7,
    "row_terms": 8,
    "gather": 5,
    "moments": 7,
    "passing": 10,
    "uniforms": 3,
    "below": 5,
    "count_cells": 6,
    "logarithms": 3,
    "exponentials": 4,
    "narrow": 5,
    "mix": 3,
    "sum_of_hashes": 3,
}
_LINE, _TILE, _SPARE = 8, 128, 4  # as in c/vectors.h
_HIGH_FLOOR = 0.15  # above it, looking up every row is quicker than finding those that need it


def _open(bits: int) -> Any:
    """The build for vectors of that width, unless it is absent or out of date."""
    folder = Path(__file__).with_name("c")
    try:
        library = ctypes.CDLL(str(folder.with_name(f"libnative-{bits}.so")))
        text = b"".join(path.read_bytes() for path in sorted(folder.glob("*.[ch]")))
    except OSError:
        return None
    library.source_checksum.restype = ctypes.c_uint32
    if library.source_checksum() != zlib.crc32(text):
        return None
    for name, count in _ARGUMENTS.items():
        getattr(library, name).argtypes = [ctypes.c_void_p] * count
    for name in ("passing", "below", "histogram"):
        getattr(library, name).restype = ctypes.c_int64
    library.sum_of_hashes.restype = ctypes.c_uint64
    library.terms_named.restype = ctypes.c_void_p
    return library


def _load() -> Any:
    if os.environ.get("PILOTGLM_KERNEL") == "numpy" or ctypes.sizeof(ctypes.c_void_p) != 8:
        return None
    plain = _open(128)
    return plain and (_open(plain.widest_vectors()) or plain)


_library = _load()
AVAILABLE = _library is not None


def _at(array: AnyArray | None, dtype: type = np.float64) -> int:
    """The address of an array, which the caller keeps alive."""
    if array is None:
        return 0
    if array.dtype != dtype or not array.flags.c_contiguous:
        raise TypeError(f"expected contiguous {dtype.__name__}, got {array.dtype}")
    if array.size and array.flags.writeable:  # several times faster, and wide frames ask often
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    return int(array.ctypes.data)


def _stored(array: AnyArray | None) -> tuple[int, int]:
    """As c/stored.h has it."""
    if array is None:
        return 0, 0
    kind = array.dtype.type if array.dtype in STORED_TYPES else np.float64
    return _at(array, kind), -array.itemsize % 2**64 if array.dtype.kind == "f" else array.itemsize


def _columns(arrays: Sequence[AnyArray | None]) -> Any:
    return _words([word for each in arrays for word in _stored(each)])


def _words(values: Sequence[int]) -> Any:
    return (ctypes.c_uint64 * len(values))(*values)


def _in_lines(*shape: int) -> Floats:
    """Zeros, with a last axis that is one whole cache line."""
    room = np.zeros((math.prod(shape) + 1) * _LINE)
    first = -_at(room) // 8 % _LINE
    return room[first : first + len(room) - _LINE].reshape(*shape, _LINE)


def _struct_of(probes: Probes) -> Any:
    return _words([_at(probes.table, np.float32), _at(probes.scales), _at(probes.rates)])


def loop_of(family: Family) -> int | None:
    """The address of its rows' loop, if it has one."""
    name = f"{family.distribution.compiled[0]}/{family.link_name}"
    found: int | None = _answer(_library, "terms_named", name.encode()) if AVAILABLE else None
    return found


@functools.cache  # each call of the library gives up the GIL, and may have to wait for it
def _answer(library: Any, question: str, *arguments: bytes) -> Any:
    return getattr(library, question)(*arguments)


class Responses(NamedTuple):
    """What a pass needs of each row besides its columns."""

    y: AnyArray
    offset: Floats | None
    weights: Floats | None
    multiplicity: Floats | None


class Matrix(portable.Matrix):
    def __init__(self, columns: Columns) -> None:
        super().__init__(columns)
        self._dense = _columns(columns.dense)
        self._coded = _words(
            [
                word
                for term, (codes, table, scale) in zip(
                    columns.layout.coded, columns.coded, strict=True
                )
                for word in (
                    *_stored(codes),
                    _at(table, np.int32),
                    _at(scale),
                    term.start,
                    term.slots,
                    term.packed,
                    len(table),
                )
            ]
        )
        counts = [columns.rows, len(columns.dense), len(columns.coded)]
        dense, coded = ctypes.addressof(self._dense), ctypes.addressof(self._coded)
        self._struct = _words([*counts, dense, _at(columns.centres), coded])
        # BLAS then forms the dense block.
        self.is_wide = len(columns.dense) > _answer(_library, "most_dense")

    def times(self, coefficients: Floats) -> Floats:
        eta = np.empty(self.columns.rows)
        _library.times(self._struct, _at(coefficients), _at(eta))
        return eta

    def add_projection(self, residual: Floats, out: Floats) -> None:
        _library.add_projection(self._struct, _at(residual), _at(out))

    def add_by_group(self, residual: Floats, groups: Indices, out: Floats) -> None:
        places = _at(groups, np.int64)
        _library.add_by_group(self._struct, _at(residual), places, out.shape[1], _at(out))

    def add_squares_by_group(self, weights: Floats, groups: Indices, out: Floats) -> None:
        rows, sizes = (
            (_at(weights), _at(groups, np.int64)),
            (self.columns.layout.slots, out.shape[1]),
        )
        if _library.add_squares_by_group(self._struct, *rows, *sizes, _at(out)):
            raise MemoryError

    def add_gram(self, weights: Floats, out: Floats) -> None:
        if self.is_wide:
            self._add_dense_gram(weights, out)
        if self.columns.coded or not self.is_wide:
            self._add_products((weights, out, None, None), None)

    def add_claims(self, claiming: Claiming) -> None:
        self._add_products((None,) * 4, claiming)

    def add_together(
        self,
        residual: Floats,
        score: Floats,
        weights: Floats,
        gram: Floats,
        claiming: Claiming | None,
    ) -> None:
        if self.is_wide:
            super().add_together(residual, score, weights, gram, claiming)
        else:
            self._add_products((weights, gram, residual, score), claiming)

    def _add_products(self, arrays: Sequence[Floats | None], claiming: Claiming | None) -> None:
        probes, by_row = (
            (_struct_of(claiming.probes), claiming[1:]) if claiming else (0, [None] * 5)
        )
        if _library.add_products(self._struct, *map(_at, arrays), probes, *map(_at, by_row)):
            raise MemoryError

    def add_in_one_pass(
        self,
        family: Family,
        responses: Responses,
        coefficients: Floats,
        score: Floats,
        grams: Sequence[Floats | None],
        assessing: Assessing,
        claims: Floats | None,
    ) -> tuple[Floats, Indices]:
        """Adds the score, the claims, and the observed, expected and meat matrices.

        Returns the totals that `row_terms` has, and the rows that it left out: those near any with
        no valid mean, a mean that might overflow, or a vast influence.
        """
        assert not self.is_wide
        influence, probes, for_nearness = assessing
        is_log = family.is_log_linear
        taken = (-LOG_RANGE, LOG_RANGE) if is_log else family.eta_range
        ceiling = (0, 0, np.inf) if influence is None else (*influence.rates, influence.ceiling)
        parameter = family.distribution.compiled[1]
        limits = np.array([parameter, *taken, *ceiling, for_nearness, *family.eta_range], float)
        by_row = *_stored(responses.y), *map(_at, [*responses[1:], limits])
        rows = _words([loop_of(family) or 0, family.is_canonical, *by_row])
        totals, left = np.zeros(3), np.zeros(-(-self.columns.rows // _TILE), np.uint8)
        outputs = _at(totals), _at(score), _words([_at(each) for each in grams])
        claiming = probes and _struct_of(probes), _at(claims)
        if _library.add_in_one_pass(
            self._struct, rows, _at(coefficients), *outputs, *claiming, _at(left, np.uint8)
        ):
            raise MemoryError
        undone = (_TILE * np.flatnonzero(left)[:, None] + np.arange(_TILE)).ravel()
        return totals, undone[undone < self.columns.rows]

    def shifted_sums(
        self, eta: Floats, weights: Floats | None, is_log: bool, factors: Floats
    ) -> Floats:
        """As c/shifts.c has them, for any number of columns of `factors`."""
        slots, count = factors.shape
        padded = np.pad(factors, [(0, 0), (0, -count % _LINE)], constant_values=1)
        lines, found = _in_lines(2, padded.shape[1] // _LINE, slots + 2)
        lines[:, :slots] = padded.reshape(slots, -1, _LINE).swapaxes(0, 1)
        rows = _at(eta), _at(weights), is_log
        for own, out in zip(lines, found, strict=True):
            _library.add_shifted(self._struct, *rows, _at(own), slots, _at(out))
        return np.hstack(found)[:, :count]

    def _fill(self, tile: Floats, rows: slice, scale: Floats | None) -> None:
        _library.fill_tile(self._struct, rows.start, tile.shape[1], _at(scale), _at(tile))


def row_terms(
    family: Family, eta: Floats, y: Floats, weights: Floats | None
) -> tuple[Floats, Floats]:
    """The deviance, Pearson's statistic and the sum of residuals; and the three terms by row."""
    totals, by_row = np.zeros(3), np.empty((3, len(y)))
    parameter = np.array([family.distribution.compiled[1]], float)
    arrays = map(_at, (eta, y, weights, by_row, totals))
    _library.row_terms(loop_of(family), _at(parameter), len(y), *arrays)
    return totals, by_row


def add_sparse_gram(table: Any, factor: float, out: Floats) -> None:
    arrays = [
        (each.indptr.astype(np.int32), each.indices.astype(np.int32), each.data * by)
        for each, by in ((table, 1.0), (table.tocsc(), factor))
    ]
    both = [_words([_at(x, x.dtype.type) for x in each]) for each in arrays]
    _library.add_sparse_gram(len(out), *both, _at(out))


def spline(basis: Spline, x: Floats) -> Floats:
    origins, unit, out = basis.origins, np.array([basis.unit]), np.empty((basis.width, len(x)))
    pieces, width, powers = basis.table.shape
    padded = np.pad(basis.table, [(0, 0), (0, -width % _LINE), (0, 0)])
    table = np.ascontiguousarray(padded.reshape(pieces, -1, _LINE, powers).transpose(1, 0, 3, 2))
    knots = pieces - 1, _at(origins), _at(unit)
    _library.spline(len(x), _at(x), *knots, width, powers, _at(table), _at(out))
    return out


def histogram(x: Floats, least: int) -> Bins:
    return sums_by_bin(x, least, ())[0]


def sums_by_bin(x: Floats, least: int, terms: Sequence[Floats]) -> tuple[Bins, Floats]:
    if len(x) > 8 * MOST_BINS:  # a part's bins are no wider, and spare widening a bit at a time
        least = bin_starts(np.sort(x[: 2 * MOST_BINS] + 0.0), least)[1]
    shift, slots = np.array([least]), np.zeros(1 << 16, np.uint16)
    bins, pointers = np.empty((MOST_BINS + 1, 3 + len(terms))), _words([_at(x) for x in terms])
    room = _at(shift, np.int64), _at(slots, np.uint16), _at(bins)
    count = _library.histogram(len(x), _at(x), len(terms), pointers, MOST_BINS, *room)
    assert count >= 0
    found = bins[np.argsort(bins[:count, 0])]
    return Bins(int(shift[0]), *found.T[:3]), found[:, 3:]


def gather(columns: Sequence[AnyArray], rows: Indices) -> Floats:
    out = np.empty((len(columns), len(rows)))
    _library.gather(len(columns), _columns(columns), len(rows), _at(rows, np.int64), _at(out))
    return out


def moments(columns: Sequence[AnyArray], rows: Indices) -> tuple[Floats, Floats]:
    result, picked = np.empty((len(columns), 5)), np.empty((len(columns), len(rows)))
    if columns:
        picking = len(rows), _at(rows, np.int64), _at(picked)
        _library.moments(len(columns[0]), len(columns), _columns(columns), _at(result), *picking)
    return result, picked


def passing(
    draws: Draws | Floats, leverage: portable.Leverage, floors: portable.Floors
) -> tuple[Indices, Floats]:
    (base, columns, centres, scales), (outcomes, tables) = leverage, floors
    high = [x for x in tables if x[0] is not None and x[1][:, 0].max() > _HIGH_FLOOR]
    low = [x for x in tables if not any(x is each for each in high)]
    highest = np.max([0 * tables[0][1][0], *(table.max(axis=0) for _, table in low)], axis=0)
    limits = np.array([base, highest[0], highest[1:].max(initial=0)], float)
    each = _words([word for codes, table in high + low for word in (*_stored(codes), _at(table))])
    shape = len(highest), len(tables), len(high)
    by = _words([*_stored(outcomes), *shape, ctypes.addressof(each), _at(limits[1:])])
    rows, chances = np.empty(len(outcomes), np.int64), np.empty(len(outcomes))
    found = _library.passing(
        *_draws(draws),
        len(columns),
        _columns(columns),
        *map(_at, (centres, scales, limits)),
        by,
        _at(rows, np.int64),
        _at(chances),
    )
    return rows[:found].copy(), chances[:found].copy()


def _draws(draws: Draws | Floats) -> tuple[int, Any]:
    """Their number, and them as c/draws.h has it."""
    if isinstance(draws, Draws):
        return draws.rows, _words([0, draws.key, draws.start, _at(draws.places, np.int64)])
    return len(draws), _words([_at(draws), 0, 0, 0])


def uniforms(draws: Draws) -> Floats:
    _library.uniforms(*_draws(draws), _at(out := np.empty(draws.rows)))
    return out


def below(draws: Draws | Floats, chances: Floats | float) -> Indices:
    (count, own), limits = _draws(draws), np.asarray(chances, float)
    rows = np.empty(count + _SPARE, np.int64)
    return rows[: _library.below(count, own, _at(limits), limits.ndim, _at(rows, np.int64))]


def count_cells(codes: Sequence[AnyArray], shape: Sequence[int]) -> Indices:
    counts = np.zeros(shape, np.int64)
    table = _words(shape), counts.size, _at(counts, np.int64)
    _library.count_cells(len(codes[0]), len(codes), _columns(codes), *table)
    return counts


def logarithms(x: Floats) -> Floats:
    failed = _library.logarithms(len(x), _at(x), _at(out := np.empty(len(x))))
    return portable.logarithms(x) if failed else out


def exponentials(x: Floats, power: float) -> Floats:
    out, factor = np.empty(len(x)), np.array([power], float)
    _library.exponentials(len(x), _at(x), _at(factor), _at(out))
    return out


def narrow(values: AnyArray, out: AnyArray) -> bool:
    both = (word for x in (values, out) for word in (x.itemsize, _at(x, x.dtype.type)))
    return not _library.narrow(len(out), *both)


def mix(values: Floats, hashes: AnyArray) -> None:
    _library.mix(len(hashes), _at(values), _at(hashes, np.uint64))


def sum_of_hashes(columns: Sequence[AnyArray]) -> int:
    return int(_library.sum_of_hashes(len(columns[0]), len(columns), _columns(columns)))
