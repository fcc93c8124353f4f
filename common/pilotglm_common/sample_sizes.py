"""How many rows a shard samples, before any guard adds to them."""

import math

from pilotglm_common.messages import Sampling

CALIBRATED_SHARE = 0.5  # of the usual pilot


def base_size(sampling: Sampling, rows: int, numerics: int) -> float:
    """The size of one shard's pilot."""
    shards = sampling.shards
    if sampling.fraction is not None:
        return max(sampling.fraction * rows, 1)
    if sampling.size is not None:
        return max(sampling.size // shards + (sampling.shard < sampling.size % shards), 1)
    # 200 rows a numeric variable, but fewer once that would pass 64 MiB.
    for_width = min(200 * numerics, max(20 * numerics, (1 << 23) // max(numerics, 1)))
    for_accuracy = max(
        (60 if sampling.is_enlarged else 20) * math.sqrt(rows / shards), for_width / shards
    )
    return max(10_000 / shards, for_accuracy * (CALIBRATED_SHARE if sampling.calibrated else 1))
