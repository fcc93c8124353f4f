"""Decodes the usual kinds of Parquet column by the kernel's own loop, c/pages.c.

That is several times quicker than to have Arrow make wide values, and then to narrow them. Arrow
remains the reference, and reads whatever is declined here: other types, codecs and encodings, and
anything damaged.
"""

import zlib
from typing import Any, NamedTuple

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
    ("DOUBLE", pa.float64().id): -8,
    ("FLOAT", pa.float32().id): -4,
    ("INT64", pa.int64().id): 8,
    **{("INT32", each.id): 4 for each in (pa.int8(), pa.int16(), pa.int32())},
    **{("BYTE_ARRAY", each.id): _TEXT for each in (pa.string(), pa.large_string())},
}
_ENCODINGS = {"PLAIN", "PLAIN_DICTIONARY", "RLE_DICTIONARY", "RLE", "BIT_PACKED"}
_MEANINGS = {*EXTENSION, NUMERALS}  # metadata by which the values are more than their type says
_DONE, _TOO_NARROW, _SLACK = 0, 1, 64  # as in c/pages.c
_LEAST_ROWS, _MOST_ROWS = 1 << 13, 1 << 22  # fewer cost more in Python; more are better streamed
_MOST_BYTES_A_ROW, _MOST_TEXT = 12, 1 << 22
_LEAST_PAGE_ROWS = 256


class Pages(NamedTuple):
    """One column of one row group."""

    span: range  # of the file's bytes
    rows: int
    kind: int
    is_snappy: bool
    is_optional: bool


def pages_of(
    chunk: pq.ColumnChunkMetaData, span: range, rows: int, field: pa.Field, levels: int
) -> Pages | None:
    """None if they are left to Arrow. `levels` is the column's greatest definition level."""
    stored, codec = chunk.physical_type, chunk.compression
    own = value_type(field.type) if stored == "BYTE_ARRAY" else field.type
    is_usual = (
        library.AVAILABLE
        and type(own) is pa.DataType
        and (stored, own.id) in _KINDS
        and _MEANINGS.isdisjoint(field.metadata or ())
        and levels <= 1
        and _LEAST_ROWS <= chunk.num_values == rows <= _MOST_ROWS
        and 0 < len(span) <= _MOST_BYTES_A_ROW * rows
        and codec in ("SNAPPY", "UNCOMPRESSED")
        and _ENCODINGS.issuperset(chunk.encodings)
    )
    return (
        Pages(span, rows, _KINDS[stored, own.id], codec == "SNAPPY", levels == 1)
        if is_usual
        else None
    )


def decode_pages(file: pa.NativeFile, wanted: Pages) -> Decoded | None:
    """Whole numbers and codes come in the fewest bytes that hold them."""
    if isinstance(file, pa.OSFile) and (found := _decoded(wanted, file.fileno())):
        return found
    file.seek(wanted.span.start)
    return _decoded(wanted, file.read_buffer(len(wanted.span)))


def _decoded(wanted: Pages, pages: Any) -> Decoded | None:
    """From all their bytes; or, unless they have checksums, from a file's descriptor."""
    span, rows, kind, is_snappy, is_optional = wanted
    is_file = isinstance(pages, int)
    place = (pages, span.start, len(span)) if is_file else (2**64 - 1, pages.address, pages.size)
    missing, text = np.empty(rows, bool), np.empty(_MOST_TEXT * (kind == _TEXT), np.uint8)
    checks = np.empty((rows // _LEAST_PAGE_ROWS + 2, 3), np.int64)
    given = [rows, kind % 2**64, is_snappy, is_optional, *place, address(missing, np.bool_)]
    given += [len(checks), address(checks, np.int64), len(text), address(text, np.uint8)]
    for width in (-kind,) if kind < 0 else (1, 2, kind or 4):
        out = pa.allocate_buffer(width * rows + _SLACK)  # on huge pages
        chunk = words([*given, width, out.address, 0, 0, 0, 0, 0])
        if (outcome := library.loaded.read_chunk(chunk)) != _TOO_NARROW:
            break
    nulls, is_odd, checked, entries, text_bytes = chunk[-5:]
    sums = checks[:checked].tolist()
    if outcome != _DONE or any(zlib.crc32(pages.slice(*at)) != crc for *at, crc in sums):
        return None
    if nulls == rows:
        return all_missing(rows)
    values = np.frombuffer(out, f"{'f' if kind < 0 else 'i'}{width}", rows)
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
