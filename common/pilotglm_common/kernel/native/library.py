"""Loads the compiled library, and hands it arrays."""

import ctypes
import functools
import os
import struct
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from pilotglm_common.kernel.draws import Draws
from pilotglm_common.model.families import Family
from pilotglm_common.numerics.arrays import STORED_TYPES, AnyArray, Floats

# Counts and pointers are both passed as 64-bit words, so only the number of arguments differs.
_ARGUMENTS = {
    "times": 5,
    "add_projection": 3,
    "add_by_group": 5,
    "add_squares_by_group": 6,
    "add_sparse_gram": 5,
    "histogram": 8,
    "spline": 9,
    "fill_tile": 5,
    "add_products": 3,
    "add_in_one_pass": 9,
    "add_choices": 9,
    "add_shifted": 7,
    "row_terms": 8,
    "gather": 5,
    "places_among": 5,
    "places_by_fold": 4,
    "deal": 5,
    "moments": 7,
    "passing": 10,
    "uniforms": 3,
    "below": 5,
    "count_cells": 6,
    "logarithms": 3,
    "exponentials": 4,
    "narrow": 5,
    "recode": 5,
    "mix": 3,
    "sum_of_hashes": 3,
    "read_chunk": 1,
    "join_strings": 4,
}
LINE, TILE, SPARE = 8, 128, 4  # as in c/vectors.h
MOST_ODDS = 8  # as in c/choices.c
_DOUBLE = np.dtype(float)
_STORED = {x: (x, -x.itemsize % 2**64 if x.kind == "f" else x.itemsize) for x in STORED_TYPES}


def opened(bits: int) -> Any:
    """The build for vectors of that width, unless it is absent or out of date."""
    folder = Path(__file__).parent.with_name("c")
    try:
        library = ctypes.CDLL(str(folder.with_name(f"libnative-{bits}.so")))
        text = b"".join(path.read_bytes() for path in sorted(folder.glob("*.[ch]")))
    except OSError:
        return None
    library.source_checksum.restype = ctypes.c_uint32
    if library.source_checksum() != zlib.crc32(text):
        return None
    for name, count in _ARGUMENTS.items():
        getattr(library, name).argtypes = [ctypes.c_void_p] * count
    for name in ("passing", "below", "histogram"):
        getattr(library, name).restype = ctypes.c_int64
    library.sum_of_hashes.restype = ctypes.c_uint64
    library.terms_named.restype = ctypes.c_void_p
    return library


def load() -> Any:
    if os.environ.get("PILOTGLM_KERNEL") == "numpy" or ctypes.sizeof(ctypes.c_void_p) != 8:
        return None
    plain = opened(128)
    return plain and (opened(plain.widest_vectors()) or plain)


loaded = load()
AVAILABLE = loaded is not None


def address(array: AnyArray | None, dtype: DTypeLike = _DOUBLE) -> int:
    """The address of an array, which the caller keeps alive."""
    if array is None:
        return 0
    if array.dtype != dtype or not (flags := array.flags).c_contiguous:
        raise TypeError(f"expected contiguous {np.dtype(dtype)}, got {array.dtype}")
    if array.size and flags.writeable:  # several times faster, and wide frames ask often
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    return int(array.ctypes.data)


def stored(array: AnyArray | None) -> tuple[int, int]:
    """As c/stored.h has it."""
    if array is None:
        return 0, 0
    kind, code = _STORED.get(array.dtype, (_DOUBLE, 0))
    return address(array, kind), code


def stored_columns(arrays: Sequence[AnyArray | None]) -> Any:
    return words([word for each in arrays for word in stored(each)])


def draws(own: Draws | Floats) -> Any:
    """As c/draws.h has them."""
    if isinstance(own, Draws):
        return words([0, own.key, own.start, address(own.places, np.int64)])
    return words([address(own), 0, 0, 0])


def words(values: Sequence[int]) -> Any:
    return (ctypes.c_uint64 * len(values)).from_buffer_copy(struct.pack(f"{len(values)}Q", *values))


def loop_of(family: Family) -> int | None:
    """The address of its rows' loop, if it has one."""
    name = f"{family.distribution.compiled[0]}/{family.link_name}"
    found: int | None = answer(loaded, "terms_named", name.encode()) if AVAILABLE else None
    return found


@functools.cache  # each call of the library gives up the GIL, and may have to wait for it
def answer(library: Any, question: str, *arguments: bytes) -> Any:
    return getattr(library, question)(*arguments)
