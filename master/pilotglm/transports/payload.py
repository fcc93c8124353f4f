"""The size of a request or reply that is handed over without being serialised."""

from collections.abc import Mapping

import numpy as np


def payload_bytes(value: object) -> int:
    """Arrays and text at their length, and eight bytes for any other value."""
    if type(value) in (int, float, bool):
        return 8
    if isinstance(value, np.ndarray):
        return value.nbytes
    if isinstance(value, str | bytes):
        return len(value)
    if isinstance(value, tuple) and set(map(type, value)) in ({str}, {int}):  # thousands of levels
        return sum(map(len, value)) if isinstance(value[0], str) else 8 * len(value)
    if isinstance(value, tuple | list | frozenset):
        return sum(map(payload_bytes, value))
    if isinstance(value, Mapping):
        return sum(map(payload_bytes, value.items()))
    names = getattr(value, "__dataclass_fields__", None)
    if names is not None:
        return sum(payload_bytes(getattr(value, name)) for name in names)
    return 0 if value is None else 8
