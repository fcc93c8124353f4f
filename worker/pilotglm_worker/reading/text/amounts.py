"""Numbers as accounts write them: with a currency's sign, a minus behind, or brackets for one."""

from collections.abc import Iterable

import pyarrow as pa
import pyarrow.compute as pc

from pilotglm_worker.reading.text.numbers import CURRENCIES

_BRACKETS, _TRAILING_MINUS = r"^\((.*)\)$", "^([^-]*)-$"
_FULL_WIDTH = {chr(ord(each) + 0xFEE0): each for each in "0123456789.,+-"}


def plain(cells: pa.Array) -> pa.Array:
    if not pc.all(pc.string_is_ascii(cells)).as_py():
        for wide, narrow in _FULL_WIDTH.items():
            cells = pc.replace_substring(cells, wide, narrow)
    cells = pc.replace_substring_regex(cells, f"[ \u00a0]?[{CURRENCIES}][ \u00a0]?", "")
    return pc.replace_substring_regex(cells, f"{_BRACKETS}|{_TRAILING_MINUS}", r"-\1\2")


def dress_of(chunks: Iterable[pa.Array]) -> set[str] | None:
    """Which of its signs a column uses. None if they cannot all be those of one kind of amount."""
    patterns = {
        "brackets": _BRACKETS,
        "minus": _TRAILING_MINUS,
        "plain minus": "^[^0-9]*[-\u2212].",
    }
    patterns |= {"positive": "^[^-(]*$"} | {sign: f"[{sign}]" for sign in CURRENCIES}
    found = set()
    for chunk in chunks:
        distinct = pc.unique(chunk)
        found |= {
            k for k, x in patterns.items() if pc.any(pc.match_substring_regex(distinct, x)).as_py()
        }
    negatives = found & {"brackets", "minus", "plain minus"}
    unsigned = bool(negatives - {"plain minus"}) and "positive" not in found  # (1), (2) are labels
    if len(negatives) > 1 or len(found & set(CURRENCIES)) > 1 or unsigned:
        return None
    return found - {"plain minus", "positive"}
