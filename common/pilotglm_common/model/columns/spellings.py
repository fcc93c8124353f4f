"""Values that were perhaps meant to be the same, or perhaps not."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence

from pilotglm_common.model.factors import Level, plain_text, significant, spelled_numbers


def gist(level: Level) -> str:
    """The same for values that differ only by case, spaces, a full stop, form or rounding."""
    if not isinstance(level, str):
        return str(significant(level))
    plain = level if level.isascii() else unicodedata.normalize("NFKC", plain_text(level))
    joined = "".join(plain.casefold().split())
    return re.sub(r"(?<=\D)\.$", "", joined) if joined.endswith(".") else joined


def number_spelled(level: Level) -> float | None:
    number = spelled_numbers([level])
    return number[0] if number and not isinstance(number[0], bool) else None


def alike(values: Sequence[Level], key: Callable[[Level], Hashable | None]) -> list[str]:
    """Each group of values that share a key, as in `'a' and 'A'`. A key of None is no key."""
    groups, keys = defaultdict(list), list(map(key, values))
    if len(set(keys)) == len(keys):
        return []
    for own, value in zip(keys, values, strict=True):
        groups[own].append(value)
    groups.pop(None, None)
    return [" and ".join(map(repr, group)) for group in groups.values() if len(group) > 1]
