"""Names for the array types in use."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Singles: TypeAlias = NDArray[np.float32]
Codes: TypeAlias = NDArray[np.int32]
Indices: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]
AnyArray: TypeAlias = NDArray[Any]

# The inner loops read columns of these types as they are, and widen a few rows at a time.
STORED_TYPES = frozenset(map(np.dtype, (np.int8, np.int16, np.int32, np.float32, np.float64)))


def as_stored(values: AnyArray) -> AnyArray:
    """Numbers in one of those types, copied only if they must be."""
    values = values.view(np.int8) if values.dtype == np.bool_ else values
    return np.ascontiguousarray(values, None if values.dtype in STORED_TYPES else np.float64)


def are_finite(values: AnyArray) -> bool:
    with np.errstate(all="ignore"):  # one sum is quicker than a test of each, unless it overflows
        total = values @ values if values.itemsize == 8 else values.sum()
    return bool(np.isfinite(total) or np.isfinite(values).all())
