"""The size of a request or reply that is handed over without being serialised."""

from collections.abc import Mapping
from typing import Any

import numpy as np

_SIZES = {int: 8, float: 8, bool: 8, type(None): 0}


def payload_bytes(value: Any) -> int:
    """Arrays and text at their length, and eight bytes for any other value."""
    if (size := _SIZES.get(type(value))) is not None:
        return size
    if isinstance(value, (str, bytes)):
        return len(value)
    if isinstance(value, (tuple, list, frozenset)):
        if len(value) > 4 and set(map(type, value)) in ({str}, {int}):  # a factor's levels
            return len("".join(value)) if type(next(iter(value))) is str else 8 * len(value)
        return sum(map(payload_bytes, value))
    if (names := getattr(value, "__dataclass_fields__", None)) is not None:
        return sum(map(payload_bytes, map(value.__getattribute__, names)))
    if isinstance(value, np.ndarray):
        return value.nbytes
    return payload_bytes([*value, *value.values()]) if isinstance(value, Mapping) else 8
