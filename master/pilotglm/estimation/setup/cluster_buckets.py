"""How the clusters' sums are asked for: one for each cluster, or shared among buckets."""

import math

from pilotglm_common.errors import DataError, UsageError
from pilotglm_common.kernel.cluster_sums import Grouping
from pilotglm_common.model.census import Census
from pilotglm_common.model.cluster_keys import COUNTED, count_of
from pilotglm_common.model.design import Design
from pilotglm_common.model.expressions import columns_of
from pilotglm_common.model.model import Model

_VALUES = 1 << 24  # in one table of sums: 128 MiB
_MATRICES = 4  # or as many as this many of the model's dense matrices hold
_MOST_APART = 1 << 21
# Over few clusters, the sample's errors in carrying each to the estimate do not average out.
_FEW, _CURVED_VALUES = 1_024, 1 << 22
_MARGIN = 1.03  # ten standard errors of an estimated count


def cluster_counts(census: Census) -> list[int]:
    """Of each column, and then of the crossing of two."""
    return [count_of(keys) for keys in census.clusters]


def check_clusters(model: Model, census: Census) -> None:
    for variable, count in zip(model.clusters, cluster_counts(census), strict=False):
        if count < 2:
            raise DataError(
                f"All the rows used have the same {variable.label!r}, and --cluster needs several "
                "clusters. Choose another column."
            )


def are_levels(model: Model, design: Design, census: Census) -> bool:
    """Whether the clusters are the levels of a large factor, each with an effect of its own."""
    if len(model.clusters) != 1 or (label := design.large_factor) is None:
        return False
    (count,), (variable,) = cluster_counts(census), (x for x in model.variables if x.label == label)
    has_each = len(design.large) == count or not design.terms[0].parts
    is_same = {*columns_of(variable.expression)} == {model.clusters[0].label}
    return is_same and has_each and len(design.levels[label]) == count


def most_clusters(coefficients: int) -> int:
    """Beyond any dense matrix. So few buckets would be too rough."""
    return _VALUES // coefficients


def groupings_for(census: Census, slots: int, to_be_exact: bool) -> tuple[Grouping, ...]:
    """Two rounds make do with buckets wherever those err by 0.2% or less."""
    room = max(_VALUES, _MATRICES * slots**2) // (slots + 1)
    buckets = min(room, COUNTED)

    def grouping(count: int) -> Grouping:
        size = count if count <= COUNTED else math.ceil(_MARGIN * count)
        if size > (min(room, _MOST_APART) if to_be_exact else buckets):
            return Grouping(buckets, shared=True)
        return Grouping(size, False, size <= _FEW and size * slots**2 <= _CURVED_VALUES)

    return tuple(map(grouping, cluster_counts(census)))


def groupings_for_jackknife(census: Census, slots: int) -> tuple[Grouping, ...]:
    """With each cluster's information, by which it can be left out."""
    counts = cluster_counts(census)
    if max(counts) > (most := min(_VALUES // (slots + 1) ** 2, COUNTED)):
        raise UsageError(
            f"With this many coefficients, --cov jackknife takes at most {most:,} clusters, and "
            f"there are {max(counts):,}. Drop terms, cluster by a coarser column, or use --cov HC1."
        )
    return tuple(Grouping(count, shared=False, curved=True) for count in counts)
