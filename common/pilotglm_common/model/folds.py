"""Folds for cross-validation, by a hash of a row's place in its shard or of its cluster."""

import numpy as np

from pilotglm_common.model.cluster_keys import KEYS, hashed
from pilotglm_common.numerics.arrays import AnyArray, Floats

PLACE = "\0place"  # stands for a column of each row's number in its shard
_SALT = np.uint64(0x5851F42D4C957F2D)  # so that folds are not the buckets that clusters are put in


def folds_of(words: AnyArray, count: int) -> Floats:
    """From 1 to `count`, for rows' places or clusters' keys."""
    return np.floor(hashed(words.astype(np.uint64) + _SALT) * (count / KEYS)) + 1
