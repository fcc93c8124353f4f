"""Folds for cross-validation, by a hash of a row's place in its shard or of its cluster."""

import numpy as np

from pilotglm_common.model.cluster_keys import KEYS, hashed
from pilotglm_common.numerics.arrays import AnyArray, Floats

DRAW = "\0draw"  # with a number of folds, it names a column of uniform hashes of the rows' places
_KEY = 0x5851F42D4C957F2D


def key_for(count: int) -> int:
    """Each number of folds has a hash of its own, so that one split can be made within another."""
    return _KEY + count


def draws_of(keys: Floats, count: int) -> Floats:
    """Of clusters. They are hashed again, so that folds are not the clusters' buckets."""
    return hashed(keys.astype(np.uint64) + np.uint64(key_for(count))) / KEYS


def folds_of(draws: Floats, count: int) -> AnyArray:
    """From 1 to `count`."""
    return (draws * count).astype(np.int8) + np.int8(1)
