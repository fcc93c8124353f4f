"""A point, and the sums over all rows there."""

from dataclasses import dataclass

from pilotglm_common.kernel.sums import Sums
from pilotglm_common.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Expansion:
    """What the workers returned for one point."""

    point: Floats
    total: Sums
    shard_residuals: Floats
