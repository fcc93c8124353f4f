"""How the clusters' sums are asked for: one for each cluster, or shared among buckets."""

import math

from pilotglm.estimation.setup.setup import Setup
from pilotglm_common import limits
from pilotglm_common.errors import DataError, UsageError
from pilotglm_common.kernel.cluster_sums import Grouping
from pilotglm_common.kernel.stacked import layout_of
from pilotglm_common.model.cluster_keys import COUNTED

_VALUES = 1 << 24  # in one table of sums: 128 MiB
_MATRICES = 4  # or as many as this many of the model's dense matrices hold
_MOST_APART = 1 << 21
# Over few clusters, the sample's errors in carrying each to the estimate do not average out.
_FEW, _CURVED_VALUES = 1_024, 1 << 22
_MARGIN = 1.03  # ten standard errors of an estimated count


def check_clusters(setup: Setup) -> None:
    for variable, count in zip(setup.model.clusters, setup.cluster_counts, strict=False):
        if count < 2:
            raise DataError(
                f"All the rows used have the same {variable.label!r}, and --cluster needs several "
                "clusters. Choose another column."
            )
    size, found = setup.design.size, max(setup.cluster_counts, default=0)
    # Beyond any dense matrix, so few buckets would be too rough.
    if size > limits.COEFFICIENTS and found > (most := _VALUES // size) and not are_levels(setup):
        crossed = " in the crossing of its two columns" * (len(setup.model.clusters) > 1)
        own = (f"{x} itself, or by ") if (x := setup.design.large_factor) else ""
        raise UsageError(
            f"With {size:,} coefficients, --cluster takes at most {most:,} clusters, and "
            f"there are {found:,}{crossed}. Cluster by {own}a coarser column, or use --cov robust."
        )


def are_levels(setup: Setup) -> bool:
    """Whether the clusters are the levels of a large factor, each with an effect of its own."""
    design, counts = setup.design, setup.cluster_counts
    if len(counts) != 1 or (label := design.large_factor) is None:
        return False
    has_each = len(design.large) == counts[0] or not design.terms[0].parts
    return has_each and setup.has_level_for_each_cluster(label)


def groupings_for(setup: Setup) -> tuple[Grouping, ...]:
    """Two rounds make do with buckets wherever those err by 0.2% or less."""
    options, counts, slots = setup.options, setup.cluster_counts, layout_of(setup.design).slots
    if options.cov == "jackknife":  # it needs each cluster's information, to leave that out
        if max(counts) > (most := min(_VALUES // (slots + 1) ** 2, COUNTED)):
            raise UsageError(
                f"With this many coefficients, --cov jackknife takes at most {most:,} clusters, "
                f"and there are {max(counts):,}. Drop terms, cluster by a coarser column, or use "
                "--cov HC1."
            )
        return tuple(Grouping(count, shared=False, curved=True) for count in counts)
    room, has_rows = max(_VALUES, _MATRICES * slots**2) // (slots + 1), options.sampling != "none"
    most = min(room, COUNTED if has_rows and options.most_rounds == 2 else _MOST_APART)

    def grouping(count: int) -> Grouping:
        if (size := count if count <= COUNTED else math.ceil(_MARGIN * count)) > most:
            return Grouping(min(room, COUNTED), shared=True)
        # Where no rows may leave, a cluster's own information would tell too much of its few.
        is_few = size <= min(_FEW, _CURVED_VALUES // slots**2)
        return Grouping(size, False, has_rows and is_few and not setup.family.has_risk_sets)

    found = tuple(map(grouping, counts))
    # With fewer clusters than coefficients, the covariance is kept as a product of whole tables.
    if has_rows and setup.design.large and sum(each.most for each in found) >= setup.design.size:
        return tuple(each._replace(sparse=not each.curved) for each in found)
    return found
