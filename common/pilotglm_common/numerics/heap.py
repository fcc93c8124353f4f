"""Spares the arrays of a fit most of their page faults, which can be a sixth of its time.

These are hints to glibc's allocator, given through NumPy. Under another they do nothing.
"""

import numpy as np

_PIECE = 15 << 20

# glibc maps, faults in and unmaps every array above a threshold. Freeing one larger array raises
# that threshold for good.
np.empty(_PIECE + (1 << 20), np.uint8)


def on_huge_pages(size: int) -> object:
    """Readies that many bytes of this thread's heap, for as long as the result is kept.

    NumPy asks for huge pages only for large arrays, but the request outlives them, and serves the
    smaller ones that take their place. The last piece keeps the heap from shrinking. No memory is
    used until it is written to.
    """
    return [np.empty(_PIECE, np.uint8) for _ in range(size // _PIECE)][-1:]
