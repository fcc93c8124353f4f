"""The products of a model matrix, and the pass of round 2."""

import copy
import ctypes
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from pilotglm_common.kernel import portable
from pilotglm_common.kernel.layout import Columns
from pilotglm_common.kernel.native import library
from pilotglm_common.kernel.native.library import (
    LINE,
    TILE,
    address,
    answer,
    loop_of,
    stored,
    stored_columns,
    words,
)
from pilotglm_common.kernel.probes import Assessing, Claiming, Probes
from pilotglm_common.model.families import Family
from pilotglm_common.model.links import LOG_RANGE
from pilotglm_common.numerics.arrays import AnyArray, Codes, Floats, Indices


def _in_lines(*shape: int) -> Floats:
    """Zeros, with a last axis that is one whole cache line."""
    room = np.zeros((math.prod(shape) + 1) * LINE)
    first = -address(room) // 8 % LINE
    return room[first : first + len(room) - LINE].reshape(*shape, LINE)


def _is_in_order(table: Codes) -> bool:
    return table.tobytes() == (np.arange(len(table), dtype=np.int32) + table[:1]).tobytes()


def _struct_of(probes: Probes) -> Any:
    table, *arrays, draws = probes
    own = draws and library.draws(draws)
    found = words(
        [address(table, np.float32), *map(address, arrays), ctypes.addressof(own) if own else 0]
    )
    found.held = own
    return found


class Responses(NamedTuple):
    """What a pass needs of each row besides its columns."""

    y: AnyArray
    offset: Floats | None
    weights: Floats | None
    multiplicity: Floats | None


class Matrix(portable.Matrix):
    def __init__(self, columns: Columns) -> None:
        super().__init__(columns)
        self._dense = stored_columns(columns.dense)
        self._coded = words(
            [
                word
                for term, (codes, table, scale) in zip(
                    columns.layout.coded, columns.coded, strict=True
                )
                for word in (
                    *stored(codes),
                    address(table, np.int32),
                    address(scale),
                    term.start,
                    term.slots,
                    term.packed,
                    term.width,
                    _is_in_order(table),
                )
            ]
        )
        counts = [columns.rows, len(columns.dense), len(columns.coded)]
        dense, coded = ctypes.addressof(self._dense), ctypes.addressof(self._coded)
        self._fields = [*counts, dense, address(columns.centres), coded]
        self._struct = words([*self._fields, False])
        # BLAS then forms the dense block.
        self.is_wide = len(columns.dense) > answer(library.loaded, "most_dense")

    def roughened(self) -> Self:
        other = copy.copy(self)
        other._struct = words([*self._fields, True])
        return other

    def times(self, coefficients: Floats) -> Floats:
        eta, shape = (
            np.empty((*coefficients.shape[:-1], self.columns.rows)),
            np.atleast_2d(coefficients).shape,
        )
        library.loaded.times(self._struct, *shape, address(coefficients), address(eta))
        return eta

    def add_projection(self, residual: Floats, out: Floats) -> None:
        library.loaded.add_projection(self._struct, address(residual), address(out))

    def add_by_group(self, residual: Floats, groups: Indices, out: Floats) -> None:
        places = address(groups, np.int64)
        library.loaded.add_by_group(
            self._struct, address(residual), places, out.shape[1], address(out)
        )

    def add_squares_by_group(self, weights: Floats, groups: Indices, out: Floats) -> None:
        rows, sizes = (
            (address(weights), address(groups, np.int64)),
            (self.columns.layout.slots, out.shape[1]),
        )
        if library.loaded.add_squares_by_group(self._struct, *rows, *sizes, address(out)):
            raise MemoryError

    def add_gram(self, weights: Floats | None, out: Floats) -> None:
        if self.is_wide:
            self._add_dense_gram(np.ones(self.columns.rows) if weights is None else weights, out)
        if self.columns.coded or not self.is_wide:
            self._add_products([(weights, out, None, None, None)])

    def add_claims(self, claiming: Claiming) -> None:
        self._add_products([(None, None, None, None, claiming)])

    def add_all(self, wanted: Sequence[portable.Products]) -> None:
        if self.is_wide:
            super().add_all(wanted)
        else:
            self._add_products(wanted)

    def _add_products(self, wanted: Sequence[tuple[Any, ...]]) -> None:
        """Each has the fields of `Products`, of which any may be None."""
        jobs, structs = list[int](), [x[-1] and _struct_of(x[-1].probes) for x in wanted]
        for (*arrays, claiming), probes in zip(wanted, structs, strict=True):
            claims = (
                [ctypes.addressof(probes), *map(address, claiming[1:])] if claiming else [0] * 6
            )
            jobs += [*map(address, arrays), *claims]
        if library.loaded.add_products(self._struct, len(wanted), words(jobs)):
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
        influence, probes, for_nearness, _ = assessing
        is_log = family.is_log_linear
        taken = (-LOG_RANGE, LOG_RANGE) if is_log else family.eta_range
        ceiling = (0, 0, np.inf) if influence is None else (*influence.rates, influence.ceiling)
        parameter = family.distribution.compiled[1]
        observed, expected, meat = grams
        if of_zeros := 0 if expected is None else self._of_zeros(family, responses.y):
            grams = (own := np.zeros_like(expected)), observed, meat
        limits = np.array(
            [parameter, *taken, *ceiling, for_nearness, *family.eta_range, of_zeros], float
        )
        by_row = *stored(responses.y), *map(address, [*responses[1:], limits])
        rows = words([loop_of(family) or 0, family.is_canonical, *by_row])
        totals, left = np.zeros(3), np.zeros(-(-self.columns.rows // TILE), np.uint8)
        outputs = address(totals), address(score), words([address(each) for each in grams])
        claiming = probes and _struct_of(probes), address(claims)
        if library.loaded.add_in_one_pass(
            self._struct, rows, address(coefficients), *outputs, *claiming, address(left, np.uint8)
        ):
            raise MemoryError
        if of_zeros:
            with np.errstate(all="ignore"):
                expected += own
                observed += of_zeros * own
        return totals, self._rows_of(left)

    def _of_zeros(self, family: Family, y: AnyArray) -> float:
        """The ratio of observed to expected information that all zeros share, if most rows are
        zeros. Only the other rows then need products for both."""
        if not (family.is_multiplicative and family.variance_power < 2):
            return 0
        if self.columns.layout.slots == 1 or any(x.scale is not None for x in self.columns.coded):
            return 0
        some = y[:: len(y) // 256 + 1]
        return (2 - family.variance_power) * bool(4 * np.count_nonzero(some) < len(some))

    def add_choices(
        self,
        responses: Responses,
        coefficients: Floats,
        score: Floats,
        grams: Sequence[Floats],
        assessing: Assessing,
        claims: Floats | None,
    ) -> tuple[float, Indices]:
        """The same for a multinomial logit, with a line of coefficients for each predictor. The
        only total is the deviance."""
        influence, (count, slots) = assessing.influence, coefficients.shape
        assert count <= library.MOST_ODDS and not self.is_wide
        limits = np.array((influence.rates[0], influence.ceiling) if influence else (0, np.inf))
        rows = words([count, slots, *map(address, [*responses[:3], limits])])
        structs = {k: _struct_of(each) for k, each in assessing.by_predictor}
        probes = words([ctypes.addressof(structs[k]) if k in structs else 0 for k in range(count)])
        deviance, left = np.zeros(1), np.zeros(-(-self.columns.rows // TILE), np.uint8)
        arrays = *map(address, (coefficients, deviance, score)), words([*map(address, grams)])
        if library.loaded.add_choices(
            self._struct, rows, *arrays, probes, address(claims), address(left, np.uint8)
        ):
            raise MemoryError
        return float(deviance[0]), self._rows_of(left)

    def _rows_of(self, tiles: AnyArray) -> Indices:
        if not len(marked := tiles.nonzero()[0]):
            return marked
        found = (TILE * marked[:, None] + np.arange(TILE)).ravel()
        return np.asarray(found[found < self.columns.rows])

    def shifted_sums(
        self, eta: Floats, weights: Floats | None, is_log: bool, factors: Floats
    ) -> Floats:
        """As c/shifts.c has them, for any number of columns of `factors`."""
        slots, count = factors.shape
        padded = np.pad(factors, [(0, 0), (0, -count % LINE)], constant_values=1)
        lines, found = _in_lines(2, padded.shape[1] // LINE, slots + 2)
        lines[:, :slots] = padded.reshape(slots, -1, LINE).swapaxes(0, 1)
        rows = address(eta), address(weights), is_log
        for own, out in zip(lines, found, strict=True):
            library.loaded.add_shifted(self._struct, *rows, address(own), slots, address(out))
        return np.hstack(found)[:, :count]

    def _fill(self, tile: Floats, rows: slice, scale: Floats | None) -> None:
        library.loaded.fill_tile(
            self._struct, rows.start, tile.shape[1], address(scale), address(tile)
        )


def row_terms(
    family: Family, eta: Floats, y: Floats, weights: Floats | None
) -> tuple[Floats, Floats]:
    """The deviance, Pearson's statistic and the sum of residuals; and the three terms by row."""
    totals, by_row = np.zeros(3), np.empty((3, len(y)))
    parameter = np.array([family.distribution.compiled[1]], float)
    arrays = map(address, (eta, y, weights, by_row, totals))
    library.loaded.row_terms(loop_of(family), address(parameter), len(y), *arrays)
    return totals, by_row


def add_sparse_gram(table: Any, factor: float, out: Floats) -> None:
    arrays = [
        (each.indptr.astype(np.int32), each.indices.astype(np.int32), each.data * by)
        for each, by in ((table, 1.0), (table.tocsc(), factor))
    ]
    both = [words([address(x, x.dtype.type) for x in each]) for each in arrays]
    ends = arrays[0][0].copy()
    library.loaded.add_sparse_gram(len(out), *both, address(ends, np.int32), address(out))
