"""The model matrix of several predictors, made of an ordinary one for each.

The information's block for predictors j and k is X_j' diag(h_jk) X_k. So it is a part of an
ordinary X'WX, over the terms of both; or only an X'w, if one of the two is a parameter.
"""

import copy
import functools
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any, NamedTuple, Self

import numpy as np

from pilotglm_common.kernel import loops, native, portable
from pilotglm_common.kernel.columns import encode
from pilotglm_common.kernel.layout import Columns, Layout
from pilotglm_common.model.design import Design, Term
from pilotglm_common.model.frame import Frame
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.by_row import ByRow, RowMatrices
from pilotglm_common.numerics.low_rank import dense

# Blocks that share one reading of the rows, whose sums must stay in the processor's cache.
_MOST_AT_ONCE, _SUMS_AT_ONCE = 16, 1 << 14


class Strand(NamedTuple):
    """One predictor's part of a layout."""

    layout: Layout
    columns: Indices  # within the whole design
    slots: slice

    @property
    def is_parameter(self) -> bool:
        return _is_constant(self.layout)


class _Pair(NamedTuple):
    """Where the products of two predictors' columns are summed."""

    layout: Layout  # with the terms of both
    within: tuple[Indices, Indices]  # each one's columns there
    span: slice
    is_vector: bool


def _is_constant(layout: Layout) -> bool:
    return layout.design.terms == (Term(),)


def layout_of(design: Design) -> Layout:
    return StackedLayout(design) if design.predictors else Layout(design)


def matrix_of(layout: Layout, frame: Frame) -> portable.Matrix:
    if isinstance(layout, StackedLayout):
        return StackedMatrix(layout, frame)
    return loops.Matrix(encode(layout, frame))


class StackedLayout(Layout):
    """The predictors' own slots, end to end; and likewise their pairs' products."""

    def __init__(self, design: Design) -> None:
        self.design, self.dense, self.coded = design, [], []
        self.slot_of, self.slots = np.empty(design.size, np.int64), 0
        self.strands: list[Strand] = []
        plain = replace(design, predictors=(), has_cuts=False)
        layout = functools.cache(lambda terms: Layout(plain.subset(sorted(terms))))
        held = [
            frozenset(t for t, term in enumerate(design.terms) if k in design.holders(term))
            for k in range(len(design.predictors))
        ]
        for k, terms in enumerate(held):
            own, columns, start = layout(terms), design.of_predictor(k)[1], self.slots
            self.slot_of[columns], self.slots = start + own.slot_of, start + own.slots
            self.strands.append(Strand(own, columns, slice(start, self.slots)))

        @functools.cache
        def within(terms: frozenset[int], both: frozenset[int]) -> Indices:
            return layout(both).design.columns([sorted(both).index(t) for t in sorted(terms)])

        self.pairs, self.packed_size = dict[tuple[int, int], _Pair](), 0
        for k, j in combinations_with_replacement([x for x, own in enumerate(held) if own], 2):
            a, b, both = self.strands[j], self.strands[k], held[j] | held[k]
            places, own = (within(held[j], both), within(held[k], both)), layout(both)
            is_vector = a.is_parameter or b.is_parameter
            size = own.slots if is_vector else own.packed_size
            self.pairs[j, k] = _Pair(
                own, places, slice(self.packed_size, self.packed_size + size), is_vector
            )
            self.packed_size += size

    @property
    def slot_names(self) -> list[str]:
        named = enumerate(self.strands, 1)
        return [f"predictor {k}: {name}" for k, own in named for name in own.layout.slot_names]

    def named_lines(self, packed: Floats) -> Iterator[tuple[str, Floats]]:
        for (j, k), (layout, _, span, is_vector) in self.pairs.items():
            lines = [("all", packed[span])] if is_vector else layout.named_lines(packed[span])
            yield from ((f"predictors {j + 1} and {k + 1}: {x}", line) for x, line in lines)

    def unpack(self, packed: Floats) -> Floats:
        found = np.zeros((self.design.size, self.design.size))
        for (j, k), (layout, (own, other), span, is_vector) in self.pairs.items():
            if is_vector:
                wide = other if self.strands[j].is_parameter else own
                block = packed[span][layout.slot_of[wide]].reshape(len(own), len(other))
            else:
                block = dense(layout.unpack(packed[span]))[own[:, None], other]
            rows, columns = self.strands[j].columns[:, None], self.strands[k].columns
            found[rows, columns] = found[columns, rows] = block
        return found


class StackedMatrix(portable.Matrix):
    """Values of the rows have a line for each predictor, unless they are the same for all."""

    def __init__(self, layout: StackedLayout, frame: Frame) -> None:
        super().__init__(Columns(layout, frame.rows, [], np.zeros(0), []))
        self._strands, self._pairs = layout.strands, layout.pairs
        self._of = functools.cache(lambda own: loops.Matrix(encode(own, frame)))

    def roughened(self) -> Self:
        other = copy.copy(self)
        other._of = functools.cache(lambda own: self._of(own).roughened())
        return other

    def shared(self) -> native.Matrix | None:
        """The one matrix of all the predictors, if a compiled loop can sum every pair at once."""
        layout, *others = {own.layout for own in self._strands}
        if others or len(self._strands) > native.MOST_ODDS:
            return None
        own, size = self._of(layout), len(self._pairs) * len(layout.dense) ** 2
        if isinstance(own, native.Matrix) and not own.is_wide and size <= 4 * _SUMS_AT_ONCE:
            return own
        return None

    def times(self, coefficients: Floats) -> Floats:
        eta = np.empty((len(self._strands), self.columns.rows))
        for layout in {own.layout for own in self._strands}:
            sharing = [k for k, own in enumerate(self._strands) if own.layout is layout]
            lines = np.array([coefficients[self._strands[k].slots] for k in sharing])
            eta[sharing] = lines if _is_constant(layout) else self._of(layout).times(lines)
        return eta

    def add_projection(self, residual: Floats, out: Floats) -> None:
        for own, line in self._lines(residual):
            self._project(own.layout, line, out[own.slots])

    def add_by_group(self, residual: Floats, groups: Indices, out: Floats) -> None:
        for own, line in self._lines(residual):
            sums = np.zeros((len(out), own.layout.slots))
            self._of(own.layout).add_by_group(line, groups, sums)
            out[:, own.slots] += sums

    def add_squares_by_group(self, weights: ByRow, groups: Indices, out: Floats) -> None:
        whole = self.columns.layout
        for (j, k), (layout, within, _, _), entry in self._entries(weights):
            sums = np.zeros((len(out), layout.slots + 1, layout.slots))
            self._of(layout).add_squares_by_group(entry, groups, sums.reshape(len(out), -1))
            a, b = np.ix_(*(layout.slot_of[each] for each in within))
            rows, columns = np.ix_(*(whole.slot_of[self._strands[x].columns] for x in (j, k)))
            block = sums[:, 1 + np.maximum(a, b), np.minimum(a, b)] * (rows >= columns)
            out[:, (1 + rows) * whole.slots + columns] += block

    def add_gram(self, weights: ByRow | None, out: Floats) -> None:
        """Weights that are no `RowMatrices` are their diagonals."""
        weights = np.ones(self.columns.rows) if weights is None else weights
        if isinstance(weights, RowMatrices) or weights.ndim > 1:
            self._add_products(weights, out, {})
            return

        @functools.cache  # predictors with the same terms have the same block
        def block(layout: Layout, size: int) -> Floats:
            self._of(layout).add_gram(np.ascontiguousarray(weights), found := np.zeros(size))
            return found

        for layout, _, span, _ in (pair for (j, k), pair in self._pairs.items() if j == k):
            out[span] += block(layout, span.stop - span.start)

    def add_together(
        self, residual: Floats, score: Floats, weights: ByRow, gram: Floats, claiming: Any
    ) -> None:
        """`claiming` has a `Claiming` for any predictors that make claims, by their numbers."""
        besides = {}
        for k, (own, line) in enumerate(self._lines(residual)):
            claims = claiming.get(k) if claiming else None
            if not own.is_parameter:
                besides[k, k] = line, score[own.slots], claims
                continue
            score[own.slots] += line.sum()
            if claims is not None:
                self._of(own.layout).add_claims(claims)
        self._add_products(weights, gram, besides)

    def _add_products(
        self, weights: ByRow, out: Floats, besides: Mapping[Any, tuple[Any, ...]]
    ) -> None:
        """`besides` has the rest of the `Products` for some pairs of predictors."""
        waiting = defaultdict[Layout, list[portable.Products]](list)
        for place, (layout, _, span, is_vector), entry in self._entries(weights):
            if is_vector:
                self._project(layout, entry, out[span])
                continue
            waiting[layout].append(portable.Products(entry, out[span], *besides.get(place, ())))
            if (
                len(waiting[layout]) * len(layout.dense) ** 2 > _SUMS_AT_ONCE
                or len(waiting[layout]) >= _MOST_AT_ONCE
            ):
                self._of(layout).add_all(waiting.pop(layout))
        for layout, wanted in waiting.items():
            self._of(layout).add_all(wanted)

    def _project(self, layout: Layout, values: Floats, out: Floats) -> None:
        if _is_constant(layout):
            out += values.sum()
        else:
            self._of(layout).add_projection(values, out)

    def _lines(self, values: Floats) -> Iterator[tuple[Strand, Floats]]:
        for k, own in enumerate(self._strands):
            yield own, np.ascontiguousarray(values if values.ndim == 1 else values[k])

    def _entries(self, weights: ByRow) -> Iterator[tuple[tuple[int, int], _Pair, Floats]]:
        if not isinstance(weights, RowMatrices):
            lines = {(k, k): line for k, (_, line) in enumerate(self._lines(weights))}
            weights = RowMatrices(len(lines), lines)
        for place, pair in self._pairs.items():
            if (entry := weights.entry(*place)) is not None:
                yield place, pair, entry
