"""From Arrow's many types to two: numbers, and text as codes.

Buffers are read directly, because `to_numpy` imports pandas wherever that is installed.
"""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import types

from pilotglm_common.model import factors
from pilotglm_common.model.expressions import Values
from pilotglm_common.model.factors import Coded
from pilotglm_common.numerics.arrays import AnyArray, Floats, Mask


class Kind(enum.Enum):
    NUMBER = "numbers"
    TEXT = "text"
    DATE = "dates"  # decoded as ISO 8601 text, which sorts and compares in time order
    MISSING = "only missing values"
    OTHER = "values that no model can use"


class Decoded(NamedTuple):
    """Numbers keep their stored width, so that the cache holds more of them."""

    values: Values  # arbitrary where missing
    missing: Mask | None = None
    finite: bool = True  # False if any row that is not missing might be infinite

    def rows(self, rows: slice) -> "Decoded":
        missing = None if self.missing is None else self.missing[rows]
        return Decoded(self.values[rows], missing, self.finite)

    @property
    def nbytes(self) -> int:
        size = 256 + (0 if self.missing is None else self.missing.nbytes)
        if isinstance(self.values, Coded):
            return (
                size + self.values.codes.nbytes + sum(64 + len(str(x)) for x in self.values.levels)
            )
        return size + self.values.nbytes


def kind_of(arrow_type: pa.DataType) -> Kind:
    if types.is_dictionary(arrow_type):
        return kind_of(arrow_type.value_type)
    if isinstance(arrow_type, pa.BaseExtensionType):
        return kind_of(arrow_type.storage_type)
    for kind, checks in _KINDS.items():
        if any(check(arrow_type) for check in checks):
            return kind
    return Kind.OTHER


_STRINGS = (types.is_string, types.is_large_string, types.is_string_view)
_BYTES = (types.is_binary, types.is_large_binary, types.is_binary_view, types.is_fixed_size_binary)
_KINDS = {
    Kind.NUMBER: (types.is_floating, types.is_integer, types.is_boolean, types.is_decimal),
    Kind.TEXT: _STRINGS + _BYTES,
    Kind.DATE: (types.is_date, types.is_timestamp, types.is_time),
    Kind.MISSING: (types.is_null,),
}


def all_missing(rows: int) -> Decoded:
    return Decoded(np.zeros(rows, bool), np.ones(rows, bool))


def from_path(value: str | None, rows: int) -> Decoded:
    """A Hive partition value, for every row of its file."""
    if value is None:
        return all_missing(rows)
    return Decoded(Coded(np.zeros(rows, np.int32), (value,), from_path=True))


def decode(array: pa.Array) -> Decoded:
    if isinstance(array, pa.ExtensionArray):
        return decode(array.storage)
    if array.null_count == len(array):
        return all_missing(len(array))
    kind = kind_of(array.type)
    if types.is_dictionary(array.type) and kind is not Kind.TEXT:
        return decode(array.dictionary_decode())
    missing = ~_bits(array, 0) if array.null_count else None
    if kind is Kind.TEXT:
        return _text(array, missing)
    if kind is Kind.DATE:
        return Decoded(_dates(array, missing), missing)
    values = _decimals(array) if types.is_decimal(array.type) else numbers_of(array)
    return from_floats(values, missing) if values.dtype.kind == "f" else Decoded(values, missing)


def from_floats(values: AnyArray, missing: Mask | None = None) -> Decoded:
    """NaN is missing too."""
    with np.errstate(all="ignore"):
        if np.isfinite(values @ values if values.itemsize == 8 else values.sum()):
            return Decoded(values, missing)
    absent = np.isnan(values) if missing is None else missing | np.isnan(values)
    return Decoded(values, absent if absent.any() else None, not np.isinf(values).any())


def numbers_of(array: pa.Array, dtype: str | None = None) -> AnyArray:
    """The values of a fixed-width array, with no copy. Nulls hold anything."""
    if types.is_boolean(array.type):
        return _bits(array, 1)
    if dtype is None:
        signed = "i" if types.is_signed_integer(array.type) else "u"
        dtype = f"{'f' if types.is_floating(array.type) else signed}{array.type.byte_width}"
    values = np.frombuffer(array.buffers()[1], dtype, array.offset + len(array))
    return values[array.offset :]


def concatenate(parts: Sequence[Decoded]) -> Decoded:
    if len(parts) == 1:
        return parts[0]
    missing = None
    if any(part.missing is not None for part in parts):
        masks = [np.zeros(len(p.values), bool) if p.missing is None else p.missing for p in parts]
        missing = np.concatenate(masks)
    pieces = [part.values for part in parts]
    values: Values
    if coded := [piece for piece in pieces if isinstance(piece, Coded)]:
        # Beside text, any other piece is all missing.
        filled = [
            each
            if isinstance(each, Coded)
            else Coded(np.zeros(len(each), np.int32), coded[0].levels)
            for each in pieces
        ]
        values = factors.concatenate(filled)
    else:
        values = np.concatenate([piece for piece in pieces if not isinstance(piece, Coded)])
    return Decoded(values, missing, all(part.finite for part in parts))


def _bits(array: pa.Array, buffer: int) -> Mask:
    first, skipped = divmod(array.offset, 8)
    packed = np.frombuffer(array.buffers()[buffer], np.uint8)[first:]
    return np.unpackbits(packed, count=skipped + len(array), bitorder="little")[skipped:].view(bool)


def _decimals(array: pa.Array) -> Floats:
    """Correctly rounded, so that 1.10 and 1.1000 are one number. Arrow's own cast is not."""
    if array.type.byte_width == 16 and array.type.precision <= 15 and array.type.scale >= 0:
        digits = np.frombuffer(array.buffers()[1], np.int64, 2 * (array.offset + len(array)))
        return np.asarray(digits[2 * array.offset :: 2] / 10.0**array.type.scale)
    return numbers_of(array.cast(pa.string()).cast(pa.float64()))


def _text(array: pa.Array, missing: Mask | None) -> Decoded:
    if not types.is_dictionary(array.type):
        array = array.cast(pa.large_binary()).dictionary_encode()
    codes = numbers_of(array.indices).astype(np.int32, copy=False)
    if missing is not None:
        codes = np.where(missing, np.int32(0), codes)
    dictionary = array.dictionary
    if codes.view(np.uint32).max() >= len(dictionary):  # the compiled kernel trusts the codes
        raise pa.ArrowInvalid("a dictionary index is out of range")
    if len(dictionary) > 1024:  # perhaps mostly unused, and each entry costs a Python object
        used = np.flatnonzero(np.bincount(codes))
        renumbered = np.zeros(len(dictionary), np.int32)
        renumbered[used] = np.arange(len(used))
        picked = pa.Array.from_buffers(pa.int64(), len(used), [None, pa.py_buffer(used)])
        codes, dictionary = renumbered[codes], dictionary.cast(pa.large_binary()).take(picked)
    entries = _strings(dictionary)
    if dictionary.null_count:
        absent = np.array([entry is None for entry in entries])[codes]
        missing = absent if missing is None else missing | absent
    return Decoded(_distinct(codes, [entry or "" for entry in entries]), missing)


def _strings(array: pa.Array) -> list[str | None]:
    if any(check(array.type) for check in _STRINGS):
        try:
            return list(array.to_pylist())
        except UnicodeDecodeError:
            array = array.cast(pa.large_binary())
    return [x if x is None else x.decode(errors="backslashreplace") for x in array.to_pylist()]


def _distinct(codes: AnyArray, entries: list[str]) -> Coded:
    levels = tuple(dict.fromkeys(entries))
    if len(levels) < len(entries):
        codes = factors.positions(entries, levels)[codes]
    return Coded(codes, levels)


def _dates(array: pa.Array, missing: Mask | None) -> Coded:
    """One spelling for one instant, whatever the unit. Zoned timestamps are in UTC."""
    ticks = numbers_of(array, f"i{array.type.byte_width}")
    coded = factors.factorise(
        ticks if missing is None else np.where(missing, ticks[missing.argmin()], ticks)
    )
    unit = "D" if types.is_date32(array.type) else getattr(array.type, "unit", "ms")
    names = []
    for text in np.datetime_as_string(np.array(coded.levels, f"datetime64[{unit}]")).tolist():
        day, _, time = (text.rstrip("0").rstrip(".") if "." in text else text).partition("T")
        if types.is_time(array.type):
            names.append(time)
        else:
            names.append(day if time in ("", "00:00:00") else f"{day} {time}")
    return _distinct(coded.codes, names)
