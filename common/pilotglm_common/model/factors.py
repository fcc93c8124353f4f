"""Factors as integer codes into a list of levels. Levels are matched by value, never by code."""

import functools
import itertools
import threading
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np

from pilotglm_common.numerics.arrays import AnyArray, Codes, Floats, Indices

# 1 == 1.0 == True in Python, with one hash, so numbers of any type share their levels.
# A Decimal is only for a fraction that has more digits than a float.
Level: TypeAlias = str | int | float | Decimal
_MANY, _MANY_IDS = 512, 8_192  # levels
_PLAIN = {
    **dict.fromkeys((0xA0, 0x202F, 0x3000), " "),
    **dict.fromkeys((0xAD, 0x200B, 0x2060, 0xFEFF), ""),  # invisible
    **{code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)},
}


@dataclass(frozen=True, eq=False)
class Coded:
    """Row i holds `levels[codes[i]]`, or is missing at code -1.

    Levels are distinct, but need not all be used.
    """

    stored: AnyArray  # the codes, perhaps in one byte or two
    levels: tuple[Level, ...]
    # Folder names or cells as written. Whether they are numbers is decided over all shards.
    numerals: bool = False

    @functools.cached_property
    def codes(self) -> Codes:
        return self.stored.astype(np.int32, copy=False)

    def __len__(self) -> int:
        return len(self.stored)

    def __getitem__(self, rows: slice | Indices) -> "Coded":
        codes = self.stored[rows] if isinstance(rows, slice) else self.stored.take(rows)
        return Coded(codes, self.levels, self.numerals)

    def used(self) -> Indices:
        return np.flatnonzero(np.bincount(self.codes + 1, minlength=1)[1:])

    def recoded(self, levels: tuple[Level, ...]) -> "Coded":
        """The same rows as codes into `levels`. A value not among them becomes missing."""
        if levels[: len(self.levels)] == self.levels:
            return Coded(self.stored, levels, self.numerals)
        table = np.append(positions(self.levels, levels), np.int32(-1))
        return Coded(table[self.codes], levels, self.numerals)

    def relabelled(self, names: Sequence[Level]) -> "Coded":
        """With a new name for each level. Levels that get one name become one."""
        levels = union([names])
        return Coded(
            self.stored if len(levels) == len(names) else positions(names, levels)[self.codes],
            levels,
        )

    def compacted(self) -> "Coded":
        table = np.full(len(self.levels) + 1, -1, np.int32)
        used = self.used()
        table[used] = np.arange(len(used))
        return Coded(table.take(self.stored), picked(self.levels, used), self.numerals)

    def numbers(self) -> Floats | None:
        """The rows as numbers, if these are numerals that all spell one."""
        values = spelled_numbers(self.levels) if self.numerals else None
        return None if values is None else np.array([*values, np.nan])[self.codes]


class Same:
    """A key for that very tuple. Hashing one of thousands of levels costs what the lookup does."""

    def __init__(self, levels: tuple[Level, ...]) -> None:
        self.levels = levels

    def __hash__(self) -> int:
        return id(self.levels)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other.levels is self.levels


_INDEXES: dict[Same, dict[Level, int]] = {}
_KEPT_INDEXES, _EXTENDING = 3, threading.Lock()


def positions(levels: Sequence[Level], within: Sequence[Level]) -> Codes:
    """Where each level stands in `within`, or -1."""
    if levels is within:
        return np.arange(len(levels), dtype=np.int32)
    if len(within) <= _MANY or not isinstance(within, tuple):
        return _looked_up(levels, dict(zip(within, itertools.count())))
    if isinstance(levels, tuple):
        return _remembered(Same(levels), Same(within)).copy()
    return _indexed(levels, within)


def _looked_up(levels: Sequence[Level], index: dict[Level, int]) -> Codes:
    return np.fromiter(map(index.get, levels, itertools.repeat(-1)), np.int32, len(levels))


@functools.lru_cache(maxsize=4)  # each block, point and table asks again
def _remembered(levels: Same, within: Same) -> Codes:
    return _indexed(levels.levels, within.levels)


def _indexed(levels: Sequence[Level], within: tuple[Level, ...]) -> Codes:
    index = _INDEXES.get(Same(within)) or dict(zip(within, itertools.count()))
    _keep(within, index)
    places = _looked_up(levels, index)
    places[places >= len(within)] = -1  # another thread may have extended the index
    return places


def _keep(levels: tuple[Level, ...], index: dict[Level, int]) -> None:
    if len(index) == len(levels):
        _INDEXES[Same(levels)] = index
    for oldest in [*_INDEXES][:-_KEPT_INDEXES]:
        _INDEXES.pop(oldest, None)


def picked(levels: tuple[Level, ...], places: Indices) -> tuple[Level, ...]:
    """Those at ascending places."""
    is_all = len(places) == len(levels)
    return levels if is_all else tuple(map(levels.__getitem__, places.tolist()))


def union(groups: Iterable[Sequence[Level]]) -> tuple[Level, ...]:
    return tuple(dict.fromkeys(itertools.chain.from_iterable(groups)))


def extended(known: tuple[Level, ...], more: tuple[Level, ...]) -> tuple[tuple[Level, ...], Codes]:
    """Their union, which is `known` itself if it has them all; and where `more` stand in it."""
    places = positions(more, known)
    new = np.flatnonzero(places < 0)
    places[new] = len(known) + np.arange(len(new))
    if not len(new):
        return known, places
    both = known + (added := picked(more, new))
    with _EXTENDING:  # the index is handed on, since making one costs more than using it
        if (index := _INDEXES.pop(Same(known), None)) and len(index) == len(known):
            index.update(zip(added, itertools.count(len(known))))
            _keep(both, index)
    return both, places


def concatenate(parts: Sequence[Coded]) -> Coded:
    levels, codes = parts[0].levels, []
    for part in parts:
        if part.levels is levels:
            codes.append(part.stored)
        else:
            levels, places = extended(levels, part.levels)
            codes.append(np.append(places, np.int32(-1)).take(part.stored))
    return Coded(np.concatenate(codes), levels, all(part.numerals for part in parts))


def factorise(values: AnyArray) -> Coded:
    """Numbers, none missing, as a factor."""
    if values.dtype == np.bool_:
        return Coded(values.astype(np.int32), (False, True))
    if len(values):
        low, high = values.min().item(), values.max().item()
        if high - low < 256 and -(2**30) < low < 2**30:  # months, years: no sort needed
            whole = values.astype(np.int32)
            if values.dtype.kind != "f" or np.array_equal(whole, values):
                whole -= int(low)
                return Coded(whole, tuple(range(int(low), int(high) + 1)))
        if values.dtype.kind in "iu" and 256 <= high - low < 16 * len(values) and abs(low) < 2**62:
            return _of_ids(values, low, high)
    distinct = np.unique(values)
    narrow = values.dtype.kind == "f" and values.dtype.itemsize < 8
    # A float32 0.1 is the level 0.1, as its writer meant, and not 0.10000000149.
    levels = [float(str(each)) for each in distinct] if narrow else distinct.tolist()
    return Coded(np.searchsorted(distinct, values).astype(np.int32), tuple(levels))


def _of_ids(values: AnyArray, low: int, high: int) -> Coded:
    """With no sort. Where much of a long range is used, batches share all of it as levels."""
    step = 1 << (high - low).bit_length() - 6
    low, high = low // step * step, (high // step + 1) * step
    codes = (values.astype(np.int64) - low).astype(np.int32)
    is_used = np.zeros(high - low, bool)
    is_used[codes] = True
    if 4 * np.count_nonzero(is_used) > len(is_used) > _MANY_IDS:
        return Coded(codes, _all_from(low, high))
    levels = tuple((np.flatnonzero(is_used) + low).tolist())
    return Coded((np.cumsum(is_used, dtype=np.int32) - 1).take(codes), levels)


@functools.lru_cache(maxsize=2)
def _all_from(low: int, high: int) -> tuple[Level, ...]:
    return tuple(range(low, high))


def spelled_numbers(levels: Sequence[Level]) -> list[int | float] | None:
    """The numbers that these spell, or None unless all do. Booleans count."""
    numbers: list[int | float] = []
    for level in levels:
        text = str(level).lower()
        if text in ("true", "false"):
            numbers.append(text == "true")
        elif not text or not set(text) <= set("0123456789+-.e"):
            return None
        else:
            try:
                numbers.append(int(text) if text.lstrip("+-").isdigit() else float(text))
            except ValueError:
                return None
    return numbers if all(abs(number) < 1e300 for number in numbers) else None


def plain_text(text: str) -> str:
    """The same for text that differs only in accents' encoding, kinds of space, or full width."""
    return text if text.isascii() else unicodedata.normalize("NFC", text.translate(_PLAIN))


def exact_level(number: Decimal) -> Level:
    """The level that the same number has in any other type, if one holds it."""
    if number == number.to_integral_value():
        return int(number)
    return (
        float(number)
        if Decimal(repr(float(number))) == number
        else Decimal(f"{number:f}".rstrip("0"))
    )


def level_to_json(level: Level | None) -> Any:
    return {"digits": str(level)} if isinstance(level, Decimal) else level


def level_from_json(stored: Any) -> Level:
    if isinstance(stored, str | int | float):
        return stored
    return exact_level(Decimal(str(stored["digits"])))


def significant(level: Level) -> Level:
    """R's factors know a fraction by 15 digits, so that 0.1 + 0.2 is the level 0.3."""
    is_fraction = isinstance(level, float) and abs(level) < 1e15
    return float(f"{level:.15g}") if is_fraction else level


def level_name(level: Level) -> str:
    if isinstance(level, float) and level.is_integer() and abs(level) < 1e15:
        return str(int(level))
    return str(level)
