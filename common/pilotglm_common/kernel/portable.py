"""The inner loops in NumPy: the reference for `native`, and its stand-in where no compiler was.

A column that is an `AnyArray` may have any of the `STORED_TYPES`.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from pilotglm_common.kernel.draws import Draws
from pilotglm_common.kernel.layout import Columns
from pilotglm_common.kernel.probes import (
    LARGEST_CLAIM,
    LARGEST_LEVERAGE,
    PROBES,
    Claiming,
    influence_of,
)
from pilotglm_common.numerics.arrays import AnyArray, Codes, Floats, Indices

_TILE_VALUES = 1 << 17  # 1 MiB, so that a tile stays in cache between its two uses


class Products(NamedTuple):
    """Asks for X'WX under one set of weights; and perhaps for X'r, and for claims."""

    weights: Floats
    gram: Floats
    residual: Floats | None = None
    score: Floats | None = None
    claiming: Claiming | None = None


class Matrix:
    """What a fit asks of a model matrix. Vectors are in the layout's slots."""

    def __init__(self, columns: Columns) -> None:
        self.columns = columns

    def roughened(self) -> Self:
        """The same, but that X'WX need have only single precision."""
        return self

    def times(self, coefficients: Floats) -> Floats:
        """X b; or a line of that for each line of coefficients."""
        if coefficients.ndim > 1:
            return np.array([self.times(each) for each in coefficients])
        eta = np.zeros(self.columns.rows)
        for rows, tile in self._tiles():
            eta[rows] = coefficients[: len(tile)] @ tile
        for term, coded in zip(self.columns.layout.coded, self.columns.coded, strict=True):
            values = coefficients[term.start + coded.table][coded.codes]
            eta += values if coded.scale is None else values * coded.scale
        return eta

    def add_projection(self, residual: Floats, out: Floats) -> None:
        """out += X'r."""
        for rows, tile in self._tiles():
            out[: len(tile)] += tile @ residual[rows]
        for term, coded in zip(self.columns.layout.coded, self.columns.coded, strict=True):
            values = residual if coded.scale is None else residual * coded.scale
            sums = np.bincount(coded.table[coded.codes], values, term.slots)
            out[term.start : term.start + term.slots] += sums

    def add_by_group(self, residual: Floats, groups: Indices, out: Floats) -> None:
        """The same for each group's rows, into its row of `out`."""
        for j, column in enumerate(self.columns.dense):
            values = residual if column is None else residual * (column - self.columns.centres[j])
            out[:, j] += np.bincount(groups, values, len(out))
        for term, coded in zip(self.columns.layout.coded, self.columns.coded, strict=True):
            slots = term.start + coded.table[coded.codes]
            np.add.at(out, (groups, slots), _scaled(residual, coded.scale))

    def add_squares_by_group(self, weights: Floats, groups: Indices, out: Floats) -> None:
        """Each group's lower triangle of X'WX, in the square that follows its slots in `out`."""
        columns, size = self.columns, self.columns.layout.slots
        entries: list[tuple[Any, Floats | None]] = [
            (j, None if x is None else x - columns.centres[j]) for j, x in enumerate(columns.dense)
        ]
        pairs = zip(columns.layout.coded, columns.coded, strict=True)
        entries += [(term.start + x.table[x.codes], x.scale) for term, x in pairs]
        for j, (row, first) in enumerate(entries):
            for column, second in entries[: j + 1]:
                products = _scaled(_scaled(weights, first), second)
                np.add.at(out, (groups, (1 + row) * size + column), products)

    def add_gram(self, weights: Floats | None, out: Floats) -> None:
        """out += X'WX, packed. None is a weight of 1 for every row."""
        weights = np.ones(self.columns.rows) if weights is None else weights
        self._add_dense_gram(weights, out)
        layout, all_coded = self.columns.layout, self.columns.coded
        slots = [coded.table[coded.codes].astype(np.int64) for coded in all_coded]
        for f, (term, coded) in enumerate(zip(layout.coded, all_coded, strict=True)):
            block = layout.coded_block(out, term)
            scaled = _scaled(weights, coded.scale)
            for j, column in enumerate(self.columns.dense):
                values = scaled if column is None else scaled * (column - self.columns.centres[j])
                block[:, j] += np.bincount(slots[f], values, term.slots)
            for g, other in enumerate(x for x in layout.coded[:f] if x.start < term.width):
                pairs = slots[f] * other.slots + slots[g]
                sums = np.bincount(
                    pairs, _scaled(scaled, all_coded[g].scale), term.slots * other.slots
                )
                block[:, other.start : other.start + other.slots] += sums.reshape(term.slots, -1)
            block[:, -1] += np.bincount(slots[f], _scaled(scaled, coded.scale), term.slots)

    def add_together(
        self,
        residual: Floats,
        score: Floats,
        weights: Floats,
        gram: Floats,
        claiming: Claiming | None,
    ) -> None:
        self.add_all([Products(weights, gram, residual, score, claiming)])

    def add_all(self, wanted: Sequence[Products]) -> None:
        """The compiled loop reads the rows only once for them all."""
        for weights, gram, residual, score, claiming in wanted:
            if residual is not None and score is not None:
                self.add_projection(residual, score)
            self.add_gram(weights, gram)
            if claiming is not None:
                self.add_claims(claiming)

    def add_claims(self, claiming: Claiming) -> None:
        (table, scales, all_rates, *_), score, observed, expected = claiming[:4]
        first, second, third, *rates = all_rates
        influence, (weights, out) = influence_of(score, observed, expected, *rates), claiming[4:]
        layout, dense = self.columns.layout, len(self.columns.dense)
        products = np.zeros((self.columns.rows, 2 * PROBES), np.float32)
        with np.errstate(all="ignore"):
            for rows, tile in self._tiles():
                products[rows] = (tile.T * scales[:dense]).astype(np.float32) @ table[:dense]
            for term, coded, scale in zip(
                layout.coded, self.columns.coded, scales[dense:], strict=True
            ):
                factor = _scaled(np.full(1, scale), coded.scale).astype(np.float32)
                products += table[term.start + coded.table][coded.codes] * factor[:, None]
            sets = products.reshape(-1, 2, PROBES)
            lengths = np.fmin(np.einsum("isk,isk->si", sets, sets), LARGEST_LEVERAGE)
            v, plain = lengths.astype(np.float64)
            out += influence * v * (first + second * v) + third * _scaled(plain, weights)
            np.fmin(out, LARGEST_CLAIM, out=out)

    def _add_dense_gram(self, weights: Floats, out: Floats) -> None:
        block = self.columns.layout.dense_block(out)
        if weights.min(initial=0) >= 0:  # BLAS then needs to form one triangle only
            for _, tile in self._tiles(np.sqrt(weights)):
                block += np.dot(tile, tile.T)
        else:
            for rows, tile in self._tiles():
                block += np.dot(tile * weights[rows], tile.T)

    def _tiles(self, scale: Floats | None = None) -> Iterator[tuple[slice, Floats]]:
        """The centred dense columns, each a row of the tile, times `scale`."""
        width, count = len(self.columns.dense), self.columns.rows
        if not width:
            return
        step = max(_TILE_VALUES // width, 512)
        space = np.empty(width * min(step, count))
        for start in range(0, count, step):
            rows = slice(start, min(start + step, count))
            tile = space[: width * (rows.stop - start)].reshape(width, -1)
            self._fill(tile, rows, scale)
            yield rows, tile

    def _fill(self, tile: Floats, rows: slice, scale: Floats | None) -> None:
        for j, column in enumerate(self.columns.dense):
            if column is None:
                tile[j] = 1
            else:
                np.subtract(column[rows], self.columns.centres[j], out=tile[j])
        if scale is not None:
            tile *= scale[rows]


def add_sparse_gram(table: Any, factor: float, out: Floats) -> None:
    """Adds at least the lower triangle of factor S'S. S is compressed by row, and sorted."""
    out += (factor * table.T @ table).toarray()


def gather(columns: Sequence[AnyArray], rows: Indices) -> Floats:
    """Each column's values in `rows`."""
    return np.array([x[rows] for x in columns], float).reshape(len(columns), len(rows))


def moments(columns: Sequence[AnyArray], rows: Indices) -> tuple[Floats, Floats]:
    """For each column: mean, squared deviations, minimum, maximum, any value but 0 or 1.

    Also its values in the ascending `rows`, which cost more to pick once it has left the cache.
    """
    result, picked = np.empty((len(columns), 5)), np.empty((len(columns), len(rows)))
    with np.errstate(all="ignore"):
        for j, x in enumerate(np.asarray(each, float) for each in columns):
            deviations = x - x[0]  # so that a constant column's mean is exact
            shift = deviations.mean()
            deviations -= shift
            others = ((x != 0) & (x != 1)).any()
            result[j] = x[0] + shift, deviations @ deviations, x.min(), x.max(), others
            picked[j] = x[rows]
    return result, picked


class Leverage(NamedTuple):
    """For each row: base + the sum over columns of scale * (x - centre)^2."""

    base: float
    columns: Sequence[AnyArray]
    centres: Floats
    scales: Floats


class Floors(NamedTuple):
    """Least chances: tables of cells x outcomes, each with its rows' cells unless it has one."""

    outcomes: AnyArray
    tables: Sequence[tuple[AnyArray | None, Floats]]


def passing(draws: Draws | Floats, leverage: Leverage, floors: Floors) -> tuple[Indices, Floats]:
    """The rows whose draw is below their leverage or any floor, and the largest of those."""
    base, columns, centres, scales = leverage
    draws = uniforms(draws)
    chances = np.full(len(draws), base)
    for x, centre, scale in zip(columns, centres, scales, strict=True):
        chances += scale * np.square(x - centre)
    rows = np.flatnonzero(draws < np.maximum(chances, max(x.max() for _, x in floors.tables)))
    chances, outcomes = chances[rows], floors.outcomes[rows]
    for codes, table in floors.tables:
        np.maximum(chances, table[0 if codes is None else codes[rows], outcomes], out=chances)
    passed = np.flatnonzero(draws[rows] < chances)
    return rows[passed], chances[passed]


def uniforms(draws: Draws | Floats) -> Floats:
    """SplitMix64's outputs at those places in its sequence, as numbers in [0, 1)."""
    if not isinstance(draws, Draws):
        return draws
    places = draws.start + (np.arange(draws.rows) if draws.places is None else draws.places)
    z = np.uint64(draws.key) + places.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ z >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(((z ^ z >> np.uint64(31)) >> np.uint64(12)) * 2.0**-52)


def below(draws: Draws | Floats, chances: Floats | float) -> Indices:
    return np.flatnonzero(uniforms(draws) < chances)


def count_cells(codes: Sequence[AnyArray], shape: Sequence[int]) -> Indices:
    """The table of counts that has an axis for each column of codes."""
    cells = np.ravel_multi_index(tuple(codes), shape)
    return np.bincount(cells, minlength=math.prod(shape)).reshape(shape)


@np.errstate(all="ignore")
def logarithms(x: Floats) -> Floats:
    return np.log(x)


def exponentials(x: Floats, power: float) -> Floats:
    return np.exp(np.clip(power * x, -700, 709))


def narrow(values: AnyArray, out: AnyArray) -> bool:
    """Copies long integers into short ones. False if some do not fit."""
    out[:] = values
    return np.array_equal(out, values)


def recode(codes: AnyArray, table: Codes) -> None:
    """Replaces each code, of one byte or two, by its entry in the table."""
    codes[:] = table[codes]


def mix(values: Floats, hashes: AnyArray) -> None:
    """Stirs the bits of each value into its row's hash. Minus zero counts as zero."""
    hashes += (values + 0.0).view(np.uint64)
    hashes ^= hashes >> np.uint64(32)
    hashes *= np.uint64(0x9E3779B97F4A7C15)


def hashes_of(columns: Sequence[AnyArray]) -> AnyArray:
    """One for each row."""
    hashes = np.zeros(len(columns[0]), np.uint64)
    for each in (*columns, np.zeros(1)):  # without the zero, the last bits would only be added
        mix(each.astype(np.float64), hashes)
    return hashes


def sum_of_hashes(columns: Sequence[AnyArray]) -> int:
    return int(hashes_of(columns).sum())


def _scaled(values: Floats, scale: Floats | None) -> Floats:
    return values if scale is None else values * scale


def places_among(x: Floats, edges: Floats) -> Indices:
    """2k + 1 for a value at the k-th edge, and 2k for one in the gap below it. There is an edge."""
    return np.searchsorted(edges, x, "left") + np.searchsorted(edges, x, "right")


def places_by_fold(folds: AnyArray) -> tuple[Indices, Indices]:
    """Each row's place once the rows are in order of fold, and where each fold ends."""
    places = deal(np.arange(len(folds)), np.argsort(folds, kind="stable"))
    return places, np.cumsum(np.bincount(folds, minlength=128))


def deal(values: AnyArray, places: Indices) -> AnyArray:
    """With each value moved to its place."""
    out = np.empty_like(values)
    out[places] = values
    return out
