"""A point, and what one round learned there."""

from dataclasses import dataclass
from typing import NamedTuple

from pilotglm.estimation.samples.sample import RowValues, Sample
from pilotglm_common.kernel.cluster_sums import ClusterSums, Grouping
from pilotglm_common.kernel.probes import Influence
from pilotglm_common.kernel.sums import Sums
from pilotglm_common.numerics.arrays import Floats


class Carried(NamedTuple):
    """For sums that were carried from another theta: what that misses of each sampled row."""

    before: RowValues  # at the theta of the sums
    score: Floats
    deviance: Floats


class ThetaFit(NamedTuple):
    """Of alpha = 1 / theta, which is zero for Poisson counts."""

    alpha: float
    std_error: float
    error: float  # one standard deviation of its distance from the MLE's, in standard errors
    rough: float  # the same for the standard error, relative
    constant: float  # `Census.constant` there


@dataclass(frozen=True, eq=False)
class Expansion:
    point: Floats
    total: Sums  # over all rows; with a second sample, but for the `outside` ones set apart
    shard_residuals: Floats
    second: Sample | None = None
    influence: Influence | None = None  # by which rows were set apart
    thetas: tuple[float, ...] = ()  # of `total.at_thetas`; the first is that of the other sums
    clusters: tuple[tuple[Grouping, ClusterSums], ...] = ()
