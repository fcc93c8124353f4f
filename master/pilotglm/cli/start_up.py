"""Shortens the start and the end of a command, for which a small fit would mostly wait."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def seldom_collecting() -> Iterator[None]:
    """Imports make many objects and no garbage, which the collector would search again and again.

    Arrays are freed by their reference counts, so they do not wait for it.
    """
    gc.set_threshold(100_000)
    try:
        yield
    finally:
        gc.freeze()  # or the exit would search them once more
