"""Where each column of a design sits in the kernel's vectors and in its packed X'WX.

Dense columns take the first slots. Each term with factors follows, narrowest first: one slot for
rows that have no column in it (reference levels), then one for each column. A row is nonzero in
just one slot of such a term, so the term's own block of X'WX is diagonal and is stored as such:

    dense x dense, in full
    for each coded term, for each of its slots: products with all earlier slots, then with itself

One factor of 5,000 levels thus needs thousands of numbers, not 25 million. The factors that a
design keeps apart come last, and have no products with one another here: see `cells`.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from pilotglm_common.model.design import Design, Term
from pilotglm_common.numerics.arrays import AnyArray, Codes, Floats, Indices
from pilotglm_common.numerics.bordered import Bordered, Symmetric


class DenseColumn(NamedTuple):
    term: Term
    picks: Mapping[str, int]  # a column of each of its bases


class CodedTerm(NamedTuple):
    """A term with factors; one for each column of its bases, if it has any."""

    term: Term
    picks: Mapping[str, int]
    start: int  # its first slot
    slots: int
    packed: int  # where its block starts
    width: int  # the earlier slots with which it has products


class CodedColumns(NamedTuple):
    """Row i is `scale[i]`, or 1, in slot `table[codes[i]]` of its term."""

    codes: AnyArray
    table: Codes
    scale: Floats | None


class Columns(NamedTuple):
    """Some rows in a layout."""

    layout: "Layout"
    rows: int
    dense: list[AnyArray | None]  # as stored; None is the intercept
    centres: Floats
    coded: list[CodedColumns]


def _strands(design: Design, term: Term, span: range) -> Iterator[tuple[dict[str, int], Indices]]:
    """For each choice of a column from every basis, the term's columns that have it."""
    if not (axes := design.axes(term)[::-1]):
        yield {}, np.array(span)
        return
    columns = np.arange(span.start, span.stop).reshape([len(design.along(x)) for x in axes])
    labels = [part.label for part in axes if part.label in design.bases]
    for chosen in itertools.product(*(range(design.bases[label].width) for label in labels)):
        picks = dict(zip(labels, chosen, strict=True))
        yield picks, columns[tuple(picks.get(part.label, slice(None)) for part in axes)].ravel()


class Layout:
    def __init__(self, design: Design) -> None:
        self.design = design
        self.dense: list[DenseColumn] = []
        self.coded: list[CodedTerm] = []
        self.slot_of, coded = np.empty(design.size, np.int64), []
        for term, span in zip(design.terms, design.spans, strict=True):
            for picks, columns in _strands(design, term, span):
                if design.factors(term):
                    coded.append((term, picks, columns))
                else:
                    self.slot_of[columns] = len(self.dense)
                    self.dense.append(DenseColumn(term, picks))
        self.slots, self.packed_size = len(self.dense), len(self.dense) ** 2
        width = self.slots
        for term, picks, own in sorted(
            coded, key=lambda x: math.inf if design.is_apart(x[0]) else len(x[2])
        ):
            self.coded.append(
                CodedTerm(term, picks, self.slots, len(own) + 1, self.packed_size, width)
            )
            self.slot_of[own] = np.arange(len(own)) + self.slots + 1
            self.packed_size += (len(own) + 1) * (width + 1)
            self.slots += len(own) + 1
            width = width if design.is_apart(term) else self.slots

    def to_slots(self, coefficients: Floats) -> Floats:
        result = np.zeros(self.slots)
        result[self.slot_of] = coefficients
        return result

    @property
    def slot_names(self) -> list[str]:
        names = np.empty(self.slots, object)
        for each in self.coded:
            names[each.start] = f"{each.term.label}[reference]"
        names[self.slot_of] = self.design.names
        return list(names)

    def named_lines(self, packed: Floats) -> Iterator[tuple[str, Floats]]:
        """A packed matrix in its own order, for a person to read."""
        blocks = [self.dense_block(packed), *(self.coded_block(packed, x) for x in self.coded)]
        return zip(self.slot_names, itertools.chain(*blocks), strict=True)

    def dense_block(self, packed: Floats) -> Floats:
        return packed[: len(self.dense) ** 2].reshape(len(self.dense), len(self.dense))

    @staticmethod
    def coded_block(packed: Floats, coded: CodedTerm) -> Floats:
        size = coded.slots * (coded.width + 1)
        return packed[coded.packed : coded.packed + size].reshape(coded.slots, coded.width + 1)

    def unpack(self, packed: Floats) -> Symmetric:
        """The symmetric matrix, in the design's own order."""
        if not self.coded:
            return self.dense_block(packed)
        large = self.design.large
        border = np.delete(np.arange(self.design.size), slice(large.start, large.stop))
        slots, dense = self.slot_of[border], len(self.dense)
        size = self.coded[-1].width if large else self.slots
        square = np.zeros((size, size))
        square[:dense, :dense] = self.dense_block(packed)
        for coded in (each for each in self.coded if each.start < size):
            block, own = (
                self.coded_block(packed, coded),
                slice(coded.start, coded.start + coded.slots),
            )
            square[own, : coded.start] = square.T[own, : coded.start] = block[:, :-1]
            np.fill_diagonal(square[own, own], block[:, -1])
        corner = square.take(slots, 0).take(slots, 1)
        if not large:
            return corner
        blocks = [self.coded_block(packed, x)[1:] for x in self.coded if x.start >= size]
        block = np.vstack(blocks) if blocks[1:] else blocks[0]
        columns = np.arange(large.start, large.stop)
        return Bordered(border, columns, corner, block.take(slots, 1), block[:, -1].copy())
