"""Round 2 for factors that are kept apart: their sums by cell, and the rows of chosen levels."""

import numpy as np

from pilotglm_common import limits
from pilotglm_common.kernel.cells import CellSums, joined, merging
from pilotglm_common.kernel.columns import known_levels
from pilotglm_common.kernel.portable import Matrix
from pilotglm_common.kernel.rows import RowTerms
from pilotglm_common.kernel.sums import Block, Wanted
from pilotglm_common.messages import CellShape
from pilotglm_common.model.design import Design
from pilotglm_common.model.frame import CLUSTERS, Frame
from pilotglm_common.numerics.arrays import AnyArray, Codes, Floats, Mask

_LEAST_MERGED = 1 << 20  # lines


def cells_of(
    shape: CellShape, block: Block, point: Floats, terms: RowTerms, others: Matrix | None
) -> CellSums:
    """`others` are the columns that are not apart, if the shape has any lines for them."""
    frame, design = block.frame, block.layout.design
    keys: list[AnyArray] = [_codes(design, frame, label) for label in design.apart]
    keys += [frame.numbers(label) for label in CLUSTERS[: shape.clusters]]
    lines = [
        block.slopes(point)[0] if x == Wanted.SLOPE else block.weights_of(x, terms)
        for x in shape.matrices
    ]
    lines += [terms.score] * bool(shape.clusters)
    if (found := merging(keys)) is not None:
        lines = [np.bincount(found[1], each) for each in lines]
    if others is not None:
        places = np.arange(frame.rows) if found is None else found[1]
        others.add_by_group(terms.observed, places, sums := np.zeros((len(lines[0]), shape.slots)))
        lines += list(sums.T)
    return CellSums(tuple(keys) if found is None else found[0], np.array(lines))


def in_chosen_levels(design: Design, frame: Frame, chosen: bytes) -> Mask:
    bits = np.unpackbits(np.frombuffer(chosen, np.uint8), bitorder="little").view(bool)
    return np.asarray(bits[_codes(design, frame, design.apart[0])])


def _codes(design: Design, frame: Frame, label: str) -> Codes:
    codes, places = known_levels(design, frame, label)
    return places.take(codes)


class CellTable:
    """One point's cells, as they arrive."""

    def __init__(self) -> None:
        self._parts, self._merge_at = list[CellSums](), _LEAST_MERGED

    def add(self, cells: CellSums) -> None:
        self._parts.append(cells)
        if sum(each.lines for each in self._parts) > self._merge_at:
            self._parts = [self.whole()]
            self._merge_at = max(self._merge_at, 4 * self._parts[0].lines)
        held = sum(each.nbytes for each in self._parts)
        limits.enforce("bytes of sums by pairs of levels", held, limits.REPLY_BYTES)

    def whole(self) -> CellSums:
        return joined(self._parts).merged()
