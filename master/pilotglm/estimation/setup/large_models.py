"""What cannot go with more coefficients than a dense matrix may hold."""

from pilotglm.estimation.setup.cluster_buckets import are_levels, cluster_counts, most_clusters
from pilotglm.options import FitOptions
from pilotglm_common import limits
from pilotglm_common.errors import UsageError
from pilotglm_common.model.census import Census
from pilotglm_common.model.design import Design
from pilotglm_common.model.model import Model


def check_large(design: Design, model: Model, options: FitOptions, census: Census) -> None:
    if design.size <= limits.COEFFICIENTS:
        return
    family = model.family
    cause = f"over {limits.COEFFICIENTS:,} coefficients, and the model has {design.size:,}"
    if options.method in ("pilot", "one-shot", "csl"):
        raise UsageError(f"--method {options.method} cannot fit {cause}. Use --method corrected.")
    if family.is_bounded and family.edges:  # any level may lie on the bound
        other = family.unbounded_link
        raise UsageError(
            f"The {family.name} family with --link {family.link_name} cannot fit {cause}. "
            f"Use --link {other}, or group levels."
        )
    found, most = max(cluster_counts(census), default=0), most_clusters(design.size)
    if found > most and not are_levels(model, design, census):
        crossed = " in the crossing of its two columns" * (len(model.clusters) > 1)
        own = f"the very column of {label} alone, or by " if (label := design.large_factor) else ""
        raise UsageError(
            f"With {design.size:,} coefficients, --cluster takes at most {most:,} clusters, and "
            f"there are {found:,}{crossed}. Cluster by {own}a coarser column, or use --cov robust."
        )
