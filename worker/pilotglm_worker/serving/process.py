"""Process-wide settings for a standalone worker, made before NumPy and Arrow are imported."""

import ctypes
import os
import platform

_M_ARENA_MAX = -8  # from glibc's malloc.h


def prepare_process() -> None:
    # The worker's own threads share the blocks, so BLAS need not start any.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # One heap for every library and thread. With a heap each, memory that one freed would stay
    # resident while another asked for more, and the peak would pass --memory by far.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)
