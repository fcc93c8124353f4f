"""A point, and what one round learned there."""

from dataclasses import dataclass

from pilotglm.estimation.sample import Sample
from pilotglm_common.kernel.claims import Influence
from pilotglm_common.kernel.sums import Sums
from pilotglm_common.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Expansion:
    point: Floats
    total: Sums  # over all rows; with a second sample, but for the `outside` ones set apart
    shard_residuals: Floats
    second: Sample | None = None
    influence: Influence | None = None  # by which rows were set apart
