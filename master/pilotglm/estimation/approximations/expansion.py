"""A point of expansion, and what one round learned there."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pilotglm.estimation.samples.sample import Sample, SampleRows
from pilotglm_common.kernel.cells import CellSums
from pilotglm_common.kernel.cluster_sums import ClusterSums, Grouping
from pilotglm_common.kernel.sums import Packing, Sums
from pilotglm_common.messages import Point
from pilotglm_common.model.census import Census
from pilotglm_common.model.families import Family
from pilotglm_common.numerics.arrays import Floats


class FoldSums(NamedTuple):
    packing: Packing
    packed: Floats  # a line for each fold
    weights: Floats


@dataclass(frozen=True, eq=False)
class Expansion:
    request: Point
    family: Family  # with the theta at which the sums were made
    total: Sums  # over all rows, but for any that were set apart into the second sample
    shard_residuals: Floats  # each shard's sum of y - mu
    second: Sample | None = None
    thetas: tuple[float, ...] = ()  # of `total.at_thetas`; the first is the family's own
    cluster_sums: tuple[ClusterSums, ...] = ()
    censuses: Sequence[Census] = ()  # each shard's, which are new if round 1 lacked some summaries
    folds: FoldSums | None = None
    # Of a Cox model: the table of sums by time, and any sampled rows as they stand beside it.
    table: ClusterSums | None = None
    rows: SampleRows | None = None
    # Beside factors that are apart: any sums by their cells. Once their effects are taken out,
    # `total` is an estimate, and this is the deviance that was summed.
    cells: CellSums | None = None
    summed_deviance: float | None = None

    @property
    def clusters(self) -> list[tuple[Grouping, ClusterSums]]:
        return list(zip(self.request.groupings, self.cluster_sums, strict=False))
