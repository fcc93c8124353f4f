"""Where each column of a design sits in the kernel's vectors and in its packed X'WX.

Dense columns take the first slots. Each term with factors follows, narrowest first: one slot for
rows that have no column in it (reference levels), then one for each column. A row is nonzero in
just one slot of such a term, so the term's own block of X'WX is diagonal and is stored as such:

    dense x dense, in full
    for each coded term, for each of its slots: products with all earlier slots, then with itself

One factor of 5,000 levels thus needs thousands of numbers, not 25 million.
"""

from typing import NamedTuple

import numpy as np

from pilotglm_common.model.design import Design, Term
from pilotglm_common.numerics.arrays import Floats


class CodedTerm(NamedTuple):
    term: Term
    start: int  # its first slot
    slots: int
    packed: int  # where its block starts


class Layout:
    def __init__(self, design: Design) -> None:
        self.design = design
        pairs = list(zip(design.terms, design.spans, strict=True))
        dense = [(term, span) for term, span in pairs if not design.factors(term)]
        coded = [(term, span) for term, span in pairs if design.factors(term)]
        self.dense = [term for term, _ in dense]
        self.coded: list[CodedTerm] = []
        self.slot_of = np.empty(design.size, np.int64)
        self.slot_of[[span.start for _, span in dense]] = range(len(dense))
        self.slots, self.packed_size = len(dense), len(dense) ** 2
        for term, span in sorted(coded, key=lambda pair: len(pair[1])):
            self.coded.append(CodedTerm(term, self.slots, len(span) + 1, self.packed_size))
            self.slot_of[span.start : span.stop] = np.arange(len(span)) + self.slots + 1
            self.packed_size += (len(span) + 1) * (self.slots + 1)
            self.slots += len(span) + 1

    def to_slots(self, coefficients: Floats) -> Floats:
        result = np.zeros(self.slots)
        result[self.slot_of] = coefficients
        return result

    def dense_block(self, packed: Floats) -> Floats:
        return packed[: len(self.dense) ** 2].reshape(len(self.dense), len(self.dense))

    @staticmethod
    def coded_block(packed: Floats, coded: CodedTerm) -> Floats:
        size = coded.slots * (coded.start + 1)
        return packed[coded.packed : coded.packed + size].reshape(coded.slots, coded.start + 1)

    def unpack(self, packed: Floats) -> Floats:
        """The symmetric matrix, in the design's own order."""
        if not self.coded:
            return self.dense_block(packed)
        size, dense = self.design.size, len(self.dense)
        # Slots that belong to no column land in a spare last row and column.
        column_of = np.full(self.slots, size)
        column_of[self.slot_of] = np.arange(size)
        result = np.zeros((size + 1, size + 1))
        result[np.ix_(column_of[:dense], column_of[:dense])] = self.dense_block(packed)
        for coded in self.coded:
            block, earlier = self.coded_block(packed, coded)[1:], column_of[: coded.start]
            first = column_of[coded.start + 1]
            own = slice(first, first + len(block))
            result[own, earlier] = block[:, :-1]
            result[earlier, own] = block[:, :-1].T
            np.fill_diagonal(result[own, own], block[:, -1])
        return result[:size, :size]
