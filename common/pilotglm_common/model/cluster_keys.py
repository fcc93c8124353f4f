"""Clusters are known by a hash of their value, since they span shards. Keys are whole doubles."""

import hashlib
from collections.abc import Sequence

import numpy as np

from pilotglm_common.model.columns.times import Times
from pilotglm_common.model.columns.types import ColumnType, Kind, Mark
from pilotglm_common.model.columns.values import Values, as_levels
from pilotglm_common.model.factors import Level, level_name, plain_text, spelled_numbers
from pilotglm_common.numerics.arrays import AnyArray, Floats, Indices

KEYS = 2**53  # two of a million clusters share a key once in 18,000 fits
COUNTED = 1 << 17  # of more clusters than this, the number is estimated
_SLOTS = 1 << 16


def keys_of(values: Values, column: ColumnType) -> Floats:
    """The same for one value in any stored type of its kind."""
    if isinstance(values, Times):
        return hashed(values.ticks.astype(np.int64).view(np.uint64) * np.uint64(values.unit))
    if isinstance(values, np.ndarray) and values.dtype not in (np.float16, np.float32):
        if values.dtype.kind == "i" and int(values.max()) - (low := int(values.min())) < _SLOTS:
            near = np.subtract(values, low, dtype=np.int64)
            return np.asarray(hashed(_words_of_numbers(np.arange(near.max() + 1) + low))[near])
        return hashed(_words_of_numbers(values))
    coded = as_levels(values)
    levels: Sequence[Level] = coded.levels
    if column.kind is Kind.NUMBER:
        words = [_word_of_number(level) for level in levels]
    else:
        plain = str if Mark.AS_WRITTEN in column.marks else plain_text
        words = [_word_of_text(plain(str(level))) for level in levels]
    return hashed(np.array(words, np.uint64))[coded.codes]


def groupings(keys: Sequence[Floats]) -> list[Floats]:
    """Each column's keys; and for two columns, those of their crossing too."""
    if len(keys) < 2:
        return list(keys)
    first, second = (each.astype(np.uint64) for each in keys)
    return [*keys, hashed(first * np.uint64(0x9E3779B97F4A7C15) + second)]


def distinct_of(keys: Floats) -> tuple[Floats, Indices]:
    """As `np.unique` with its inverse. Keys are evenly spread, so few clusters need no sort."""
    slots, table, displaced = _slotted(keys)
    if len(displaced) > len(keys) // 2:
        return np.unique(keys, return_inverse=True)
    used = np.flatnonzero(table >= 0)
    distinct, index = np.union1d(table[used], keys[displaced]), np.zeros(_SLOTS, np.int64)
    index[used] = np.searchsorted(distinct, table[used])
    places = index[slots]
    places[displaced] = np.searchsorted(distinct, keys[displaced])
    return distinct, places


def lowest(known: Floats, keys: Floats) -> Floats:
    """The distinct keys of both, or enough of the lowest to tell how many there are."""
    ordered = np.sort(np.concatenate([known, keys]), kind="stable")  # which merges sorted runs
    return np.array(ordered[np.append(True, ordered[1:] != ordered[:-1])][: COUNTED + 1])


def lowest_of_rows(keys: Floats, known: Floats) -> Floats:
    """Any that can change what is `known` from other rows."""
    if len(known) > COUNTED:
        keys = np.append(keys[keys < known[-1]], known[-1])
    _, table, displaced = _slotted(keys)
    return lowest(table[table >= 0], np.sort(keys[displaced]))


def _slotted(keys: Floats) -> tuple[Indices, Floats, Indices]:
    """Each row's slot, one key for each slot or -1, and the rows whose slot has another key."""
    slots, table = (keys * (_SLOTS / KEYS)).astype(np.int64), np.full(_SLOTS, -1.0)
    table[slots] = keys
    return slots, table, np.flatnonzero(table[slots] != keys)


def count_of(found: Floats) -> int:
    """From `lowest`. An estimate has a standard error of 0.3%."""
    return (
        len(found) if len(found) <= COUNTED else max(round(COUNTED * KEYS / found[-1]), len(found))
    )


def _words_of_numbers(values: AnyArray) -> AnyArray:
    if values.dtype.kind != "f":
        return values.astype(np.int64).view(np.uint64)
    numbers = values.astype(np.float64)
    with np.errstate(invalid="ignore"):
        whole = numbers.astype(np.int64)
    return np.where(whole == numbers, whole, numbers.view(np.int64)).view(np.uint64)


def _word_of_number(level: Level) -> int:
    spelled = spelled_numbers([level]) if isinstance(level, str) else None
    number = spelled[0] if spelled else level
    if isinstance(number, int) and -(2**63) <= number < 2**64:
        return number % 2**64
    if isinstance(number, float):
        return int(_words_of_numbers(np.array([number]))[0])
    return _word_of_text(level_name(number))


def _word_of_text(text: str) -> int:
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")


def hashed(words: AnyArray) -> Floats:
    """SplitMix64's finaliser, of which the top 53 bits."""
    words = words + np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words ^= words >> np.uint64(shift)
        words *= np.uint64(multiplier)
    return np.asarray((words >> np.uint64(11)).view(np.int64), np.float64)
