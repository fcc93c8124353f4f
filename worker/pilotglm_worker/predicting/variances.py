"""The variance x'Vx of each row's linear predictor, from the row's few nonzero entries."""

import numpy as np

from pilotglm_common.kernel import loops
from pilotglm_common.kernel.layout import Columns, Layout
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.low_rank import Covariance, LowRank


def in_slots(layout: Layout, covariance: Covariance) -> Covariance:
    if isinstance(covariance, LowRank):
        basis = np.zeros((layout.slots, len(covariance.core)), order="F")
        basis[layout.slot_of] = covariance.basis
        return LowRank(layout.to_slots(covariance.own), basis, covariance.core)
    found = np.zeros((layout.slots, layout.slots))
    found[np.ix_(layout.slot_of, layout.slot_of)] = covariance
    return found


def variances(columns: Columns, covariance: Covariance) -> Floats:
    """`covariance` is in the layout's slots."""
    if isinstance(covariance, LowRank):
        return _by_factors(columns, covariance)
    width = len(columns.dense)
    dense = np.ones((columns.rows, width))
    for j, column in enumerate(columns.dense):
        if column is not None:
            dense[:, j] = column - columns.centres[j]
    total = np.einsum("ij,ij->i", dense @ covariance[:width, :width], dense)
    entries = [
        (term.start + coded.table[coded.codes], 1.0 if coded.scale is None else coded.scale)
        for term, coded in zip(columns.layout.coded, columns.coded, strict=True)
    ]
    for f, (slots, scale) in enumerate(entries):
        cross = np.einsum("ij,ij->i", covariance[slots, :width], dense)
        for other_slots, other_scale in entries[:f]:
            cross += covariance[slots, other_slots] * other_scale
        total += scale * (2 * cross + scale * covariance[slots, slots])
    return np.asarray(total)


def _by_factors(columns: Columns, covariance: LowRank) -> Floats:
    matrix, mixed = (
        loops.Matrix(columns),
        np.ascontiguousarray(covariance.core @ covariance.basis.T),
    )
    total = matrix.times(covariance.own)  # those columns are indicators, and so their own squares
    for left, right in zip(covariance.basis.T, mixed, strict=True):
        total += matrix.times(left) * matrix.times(right)
    return total
