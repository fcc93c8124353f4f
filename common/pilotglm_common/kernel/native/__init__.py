"""The inner loops of `portable`, compiled from the folder c/ when the package was built."""

from pilotglm_common.kernel.native.columns import (
    below,
    count_cells,
    deal,
    exponentials,
    gather,
    histogram,
    logarithms,
    mix,
    moments,
    narrow,
    passing,
    places_among,
    places_by_fold,
    spline,
    sum_of_hashes,
    sums_by_bin,
    uniforms,
)
from pilotglm_common.kernel.native.library import AVAILABLE, loop_of
from pilotglm_common.kernel.native.matrix import Matrix, Responses, add_sparse_gram, row_terms

__all__ = [
    "AVAILABLE",
    "Matrix",
    "Responses",
    "add_sparse_gram",
    "below",
    "count_cells",
    "deal",
    "exponentials",
    "gather",
    "histogram",
    "logarithms",
    "loop_of",
    "mix",
    "moments",
    "narrow",
    "passing",
    "places_among",
    "places_by_fold",
    "row_terms",
    "spline",
    "sum_of_hashes",
    "sums_by_bin",
    "uniforms",
]
