"""Decodes the usual kinds of Parquet column by the kernel's own loop, c/pages.c.

Arrow spends most of a fit's reading on wide values that are then narrowed. It remains the reference,
and reads whatever is declined here: other types, codecs and encodings, and anything damaged.
"""

import zlib

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from pilotglm_common.kernel.native import library
from pilotglm_common.kernel.native.library import address, words
from pilotglm_common.numerics.arrays import AnyArray
from pilotglm_worker.reading.column_types import EXTENSION, value_type
from pilotglm_worker.reading.columns import NUMERALS, Decoded, all_missing, coded_by, from_floats

_TEXT = 0
# By Parquet's type and Arrow's: the bytes of a stored value, negative for floats.
_KINDS = {
    ("DOUBLE", pa.float64()): -8,
    ("FLOAT", pa.float32()): -4,
    ("INT64", pa.int64()): 8,
    **{("INT32", each): 4 for each in (pa.int8(), pa.int16(), pa.int32())},
    **{("BYTE_ARRAY", each): _TEXT for each in (pa.string(), pa.large_string())},
}
_ENCODINGS = {"PLAIN", "PLAIN_DICTIONARY", "RLE_DICTIONARY", "RLE", "BIT_PACKED"}
_MEANINGS = {*EXTENSION, NUMERALS}  # metadata by which the values are more than their type says
_DONE, _TOO_NARROW = 0, 1
_LEAST_ROWS, _MOST_ROWS = 1 << 13, 1 << 22  # fewer cost more in Python; more are better streamed
_MOST_BYTES_A_ROW, _MOST_TEXT = 12, 1 << 22
_LEAST_PAGE_ROWS = 256


def kind_of(chunk: pq.ColumnChunkMetaData, field: pa.Field) -> int | None:
    """Of one column in one row group. None if it is left to Arrow."""
    own = value_type(field.type) if chunk.physical_type == "BYTE_ARRAY" else field.type
    is_usual = (
        library.AVAILABLE
        and type(own) is pa.DataType
        and _MEANINGS.isdisjoint(field.metadata or ())
        and _LEAST_ROWS <= chunk.num_values <= _MOST_ROWS
        and 0 < chunk.total_compressed_size <= _MOST_BYTES_A_ROW * chunk.num_values
        and chunk.compression in ("SNAPPY", "UNCOMPRESSED")
        and _ENCODINGS.issuperset(chunk.encodings)
    )
    return _KINDS.get((chunk.physical_type, own)) if is_usual else None


def decode_pages(
    pages: pa.Buffer, rows: int, kind: int, is_snappy: bool, is_optional: bool
) -> Decoded | None:
    """Whole numbers and codes come in the fewest bytes that hold them."""
    missing, text = np.zeros(rows, bool), np.empty(_MOST_TEXT * (kind == _TEXT), np.uint8)
    checks = np.empty((rows // _LEAST_PAGE_ROWS + 2, 3), np.int64)
    for width in (-kind,) if kind < 0 else (1, 2, kind or 4):
        out = pa.allocate_buffer(width * rows)  # on huge pages
        given = [rows, kind % 2**64, is_snappy, is_optional, width, out.address]
        given += [address(missing, np.bool_), len(checks), address(checks, np.int64)]
        chunk = words([*given, len(text), address(text, np.uint8), 0, 0, 0, 0, 0])
        if (outcome := library.loaded.read_chunk(chunk, pages.address, pages.size)) != _TOO_NARROW:
            break
    nulls, is_odd, checked, entries, text_bytes = chunk[-5:]
    sums = checks[:checked].tolist()
    if outcome != _DONE or any(zlib.crc32(pages.slice(*at)) != crc for *at, crc in sums):
        return None
    if nulls == rows:
        return all_missing(rows)
    values = np.frombuffer(out, f"{'f' if kind < 0 else 'i'}{width}")
    absent = missing if nulls else None
    if kind != _TEXT:
        return from_floats(values, absent) if is_odd else Decoded(values, absent)
    dictionary = _strings(text[:text_bytes], entries)
    return None if dictionary is None else coded_by(dictionary, values, absent)


def _strings(page: AnyArray, count: int) -> pa.Array | None:
    """From a page in which each is preceded by its length."""
    ends = np.empty(count + 1, np.int32)
    if library.loaded.join_strings(
        address(page, np.uint8), len(page), count, address(ends, np.int32)
    ):
        return None
    return pa.Array.from_buffers(pa.string(), count, [None, pa.py_buffer(ends), pa.py_buffer(page)])
