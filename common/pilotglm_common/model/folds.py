"""Folds for cross-validation, by a hash of a row's place in its shard or of its cluster."""

import numpy as np

from pilotglm_common.model.cluster_keys import KEYS, hashed
from pilotglm_common.numerics.arrays import AnyArray, Floats

DRAW = "\0draw"  # stands for a column of uniform numbers, hashed from each row's place by this key
KEY = 0x5851F42D4C957F2D


def draws_of(keys: Floats) -> Floats:
    """Of clusters. They are hashed again, so that folds are not the clusters' buckets."""
    return hashed(keys.astype(np.uint64) + np.uint64(KEY)) / KEYS


def folds_of(draws: Floats, count: int) -> AnyArray:
    """From 1 to `count`."""
    return (draws * count).astype(np.int8) + np.int8(1)
