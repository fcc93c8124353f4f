"""The inner loops in use: compiled where the library was built, NumPy otherwise."""

from pilotglm_common.kernel import native, portable
from pilotglm_common.model import summaries
from pilotglm_common.model.bases import Spline
from pilotglm_common.numerics import heap  # noqa: F401  # for the temporaries of these loops

NAME = "compiled" if native.AVAILABLE else "numpy"

Matrix = native.Matrix if native.AVAILABLE else portable.Matrix
spline = native.spline if native.AVAILABLE else Spline.at
histogram = native.histogram if native.AVAILABLE else summaries.histogram
sums_by_bin = native.sums_by_bin if native.AVAILABLE else summaries.sums_by_bin
add_sparse_gram = native.add_sparse_gram if native.AVAILABLE else portable.add_sparse_gram
gather = native.gather if native.AVAILABLE else portable.gather
moments = native.moments if native.AVAILABLE else portable.moments
passing = native.passing if native.AVAILABLE else portable.passing
uniforms = native.uniforms if native.AVAILABLE else portable.uniforms
below = native.below if native.AVAILABLE else portable.below
count_cells = native.count_cells if native.AVAILABLE else portable.count_cells
logarithms = native.logarithms if native.AVAILABLE else portable.logarithms
exponentials = native.exponentials if native.AVAILABLE else portable.exponentials
sum_of_hashes = native.sum_of_hashes if native.AVAILABLE else portable.sum_of_hashes
narrow = native.narrow if native.AVAILABLE else portable.narrow
recode = native.recode if native.AVAILABLE else portable.recode
mix = native.mix if native.AVAILABLE else portable.mix
places_among = native.places_among if native.AVAILABLE else portable.places_among
places_by_fold = native.places_by_fold if native.AVAILABLE else portable.places_by_fold
deal = native.deal if native.AVAILABLE else portable.deal
