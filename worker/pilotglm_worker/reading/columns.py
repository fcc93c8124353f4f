"""From Arrow's many types to a few forms, which lose nothing: numbers, text as codes, and so on.

Buffers are read directly, because `to_numpy` imports pandas wherever that is installed.
"""

import functools
import uuid
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import pyarrow as pa
from pyarrow import types

from pilotglm_common import limits
from pilotglm_common.kernel import loops
from pilotglm_common.model.columns import values as forms
from pilotglm_common.model.columns.times import UNITS, Times
from pilotglm_common.model.columns.types import OWN_OFFSETS, Kind
from pilotglm_common.model.columns.values import Decimals, Periods, Values, as_levels
from pilotglm_common.model.factors import Coded, Level, level_name, positions
from pilotglm_common.numerics.arrays import AnyArray, Mask, are_finite
from pilotglm_worker.reading.column_types import DOUBLE_DIGITS, STRINGS, extension_of, type_of

# How a text file hands over what has no Arrow type: dates that each have their own offset from
# UTC, and (as field metadata) numbers with their spelling.
WITH_OFFSETS = pa.struct([("instant", pa.timestamp("us", "UTC")), ("offset", pa.int64())])
NUMERALS = b"pilotglm.numerals"
_MOST_SORTED = 8_192  # levels; more are seldom all in one row group


class Decoded(NamedTuple):
    """Numbers are no wider than stored, so that the cache holds more of them."""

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
            size += 64 * len(levels := self.values.levels) + sum(map(len, map(str, levels)))
        return size + sum(each.nbytes for each in forms.arrays_of(self.values).values())


def all_missing(rows: int) -> Decoded:
    return Decoded(np.zeros(rows, bool), np.ones(rows, bool))


def from_path(value: str | None, rows: int) -> Decoded:
    """A Hive partition value, for every row of its file."""
    if value is None:
        return all_missing(rows)
    return Decoded(Coded(np.zeros(rows, np.int8), (value,), numerals=True))


def decode(array: pa.Array, field: pa.Field) -> Decoded:
    if isinstance(array, pa.ExtensionArray):
        return decode(array.storage, field)
    if isinstance(array, pa.RunEndEncodedArray):
        import pyarrow.compute as pc

        return decode(pc.run_end_decode(array), field)
    if array.null_count == len(array):
        return all_missing(len(array))
    missing = ~_bits(array, 0) if array.null_count else None
    if types.is_floating(array.type):
        return from_floats(numbers_of(array), missing)
    column = type_of(field)
    if column.kind in (Kind.TEXT, Kind.UUID):
        numerals = NUMERALS in (field.metadata or ())
        return _text(array, missing, column.kind is Kind.UUID, numerals)
    if types.is_dictionary(array.type):
        entries = decode(array.dictionary, field)
        codes = _codes(array, missing).astype(np.int64)
        if entries.missing is not None:
            missing = entries.missing[codes] | (False if missing is None else missing)
        return Decoded(entries.values[codes], missing, entries.finite)
    if array.type == WITH_OFFSETS:
        ticks, offsets = (numbers_of(each, "i8") for each in array.flatten())
        return Decoded(Times(Kind.DATE, ticks, UNITS["us"], OWN_OFFSETS, offsets), missing)
    if column.kind is Kind.INTERVAL:
        return _intervals(array, str(extension_of(field)[1].get("closed")))
    if column.kind is Kind.PERIOD:
        return Decoded(Periods(numbers_of(array), column.frequency), missing)
    if column.kind is not Kind.NUMBER:
        unit = "D" if types.is_date32(array.type) else getattr(array.type, "unit", "ms")
        ticks = numbers_of(array, f"i{array.type.byte_width}")
        return Decoded(Times(column.kind, ticks, UNITS[unit], column.zone or ""), missing)
    return Decoded(_decimals(array) if types.is_decimal(array.type) else numbers_of(array), missing)


def dictionary_levels(array: pa.DictionaryArray, field: pa.Field) -> tuple[Level, ...] | None:
    """Its categories in their stored order, used or not. None if too many to list."""
    if len(array.dictionary) > limits.LISTED_LEVELS:
        return None
    return tuple(dict.fromkeys(x for x in levels_by_row(array.dictionary, field) if x is not None))


def levels_by_row(array: pa.Array, field: pa.Field) -> list[Level | None]:
    values, missing, _ = decode(array, field)
    present = np.arange(len(array)) if missing is None else np.flatnonzero(~missing)
    found: list[Level | None] = [None] * len(array)
    if len(present):
        coded = as_levels(values[present])
        for row, code in zip(present.tolist(), coded.codes.tolist(), strict=True):
            found[row] = coded.levels[code]
    return found


def from_floats(values: AnyArray, missing: Mask | None = None) -> Decoded:
    """NaN is missing too."""
    if are_finite(values):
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


def narrowed(values: AnyArray) -> AnyArray:
    """Ages, counts and codes mostly fit in a byte or two. The reader then reuses its buffers."""
    for size in (1, 2) if values.dtype in (np.int32, np.int64) else ():
        short = np.frombuffer(pa.allocate_buffer(size * len(values)), f"i{size}")  # on huge pages
        if loops.narrow(np.ascontiguousarray(values), short):
            return short
    return values


def concatenate(parts: Sequence[Decoded]) -> Decoded:
    if len(parts) == 1:
        return parts[0]
    missing = None
    if any(part.missing is not None for part in parts):
        masks = [np.zeros(len(p.values), bool) if p.missing is None else p.missing for p in parts]
        missing = np.concatenate(masks)
    # A piece that is all missing may be in another form, and takes any value of the others'.
    like = next((part.values for part in parts if not isinstance(part.values, np.ndarray)), None)
    pieces = [
        like[np.zeros(len(each), np.int64)]
        if like is not None and isinstance(each, np.ndarray)
        else each
        for each in (part.values for part in parts)
    ]
    return Decoded(forms.concatenate(pieces), missing, all(part.finite for part in parts))


def _bits(array: pa.Array, buffer: int) -> Mask:
    first, skipped = divmod(array.offset, 8)
    packed = np.frombuffer(array.buffers()[buffer], np.uint8)[first:]
    return np.unpackbits(packed, count=skipped + len(array), bitorder="little")[skipped:].view(bool)


def _decimals(array: pa.Array) -> Values:
    """Correctly rounded, so that 1.10 and 1.1000 are one number. Arrow's own cast is not."""
    width, short = array.type.byte_width, array.type.precision <= DOUBLE_DIGITS
    if width == 16 and short and array.type.scale >= 0:
        digits = np.frombuffer(array.buffers()[1], np.int64, 2 * (array.offset + len(array)))
        return np.asarray(digits[2 * array.offset :: 2] / 10.0**array.type.scale)
    nearest = numbers_of(array.cast(pa.string()).cast(pa.float64()))
    return nearest if short else Decimals(nearest, numbers_of(array, f"V{width}"), array.type.scale)


def _codes(array: pa.DictionaryArray, missing: Mask | None) -> AnyArray:
    codes = numbers_of(array.indices).astype(np.int32, copy=False)
    if missing is not None:
        codes = np.where(missing, np.int32(0), codes)
    codes = narrowed(codes)
    if not 0 <= codes.min() <= codes.max() < len(array.dictionary):  # the kernel trusts the codes
        raise pa.ArrowInvalid("a dictionary index is out of range")
    return codes


def _text(array: pa.Array, missing: Mask | None, uuids: bool, numerals: bool) -> Decoded:
    if not types.is_dictionary(array.type):
        array = array.cast(pa.large_binary()).dictionary_encode()
    dictionary = getattr(array.dictionary, "storage", array.dictionary)
    return coded_by(dictionary, _codes(array, missing), missing, uuids, numerals)


def coded_by(
    dictionary: pa.Array,
    codes: AnyArray,
    missing: Mask | None,
    uuids: bool = False,
    numerals: bool = False,
) -> Decoded:
    """Text, from codes that all lie within the dictionary. Narrow ones are overwritten."""
    # Perhaps mostly unused, and each entry costs a Python object.
    if len(dictionary) > max(1024, len(codes) // 4):
        used = np.flatnonzero(np.bincount(codes))
        renumbered = np.zeros(len(dictionary), np.int32)
        renumbered[used] = np.arange(len(used))
        picked = pa.Array.from_buffers(pa.int64(), len(used), [None, pa.py_buffer(used)])
        codes, dictionary = renumbered[codes], dictionary.cast(pa.large_binary()).take(picked)
    entries = _uuids(dictionary) if uuids else _strings(dictionary)
    if dictionary.null_count:
        absent = np.array([entry is None for entry in entries])[codes]
        missing = absent if missing is None else missing | absent
        filler = next((entry for entry in entries if entry is not None), "")
        entries = [filler if entry is None else entry for entry in entries]
    names = cast(list[str], entries)
    if codes.itemsize > 2 or len(names) > min(_MOST_SORTED, np.iinfo(codes.dtype).max + 1):
        coded = Coded(codes, ()).relabelled(names)
        return Decoded(Coded(coded.stored, coded.levels, numerals), missing)
    levels = _sorted(frozenset(names))
    loops.recode(codes, positions(names, levels))
    return Decoded(Coded(codes, levels, numerals), missing)


@functools.lru_cache(maxsize=16)
def _sorted(names: frozenset[str]) -> tuple[Level, ...]:
    """Row groups with the same levels then share them, and their tables add up with no lookup."""
    return tuple(sorted(names))


def _strings(array: pa.Array) -> list[str | None]:
    if any(check(array.type) for check in STRINGS):
        try:
            return list(array.to_pylist())
        except UnicodeDecodeError:
            array = array.cast(pa.large_binary())
    return [x if x is None else x.decode(errors="backslashreplace") for x in array.to_pylist()]


def _uuids(array: pa.Array) -> list[str | None]:
    return [x if x is None else str(uuid.UUID(bytes=x)) for x in array.to_pylist()]


def _intervals(array: pa.StructArray, closed: str) -> Decoded:
    """Labelled as pandas prints them."""
    ends = []
    for each in array.flatten():
        whole = not types.is_floating(each.type)
        levels: list[Any] = levels_by_row(each, pa.field("", each.type))
        ends.append(
            [x if x is None else level_name(x) if whole else repr(float(x)) for x in levels]
        )
    left, right = (
        "[" if closed in ("left", "both") else "(",
        "]" if closed in ("right", "both") else ")",
    )
    names = [
        None if None in pair else f"{left}{pair[0]}, {pair[1]}{right}"
        for pair in zip(*ends, strict=True)
    ]
    return decode(pa.array(names, pa.string()), pa.field("", pa.string()))
