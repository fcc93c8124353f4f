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


def are_finite(values: AnyArray) -> bool:
    with np.errstate(all="ignore"):  # one sum is quicker than a test of each, unless it overflows
        total = values @ values if values.itemsize == 8 else values.sum()
    return bool(np.isfinite(total) or np.isfinite(values).all())
