"""The ways that numbers are spelled in text, as patterns that both Python and Arrow accept."""

import re

_GAP = " \u00a0\u202f'\u2019"  # may group thousands under either decimal mark
CURRENCIES = "$€£¥₹₩₽₺₪₫฿₴₦₱"
_SIGN = "[-+\u2212]?"


def _pattern(decimal: str, group: str) -> str:
    mark = re.escape(decimal)
    plain = f"(?:[0-9]+{mark}?[0-9]*|{mark}[0-9]+)(?:[eE][-+]?[0-9]+)?"
    grouped = f"[1-9][0-9]{{0,2}}(?:[{group}{_GAP}][0-9]{{3}})+(?:{mark}[0-9]*)?"
    return f"^{_SIGN}(?:{plain}|{grouped}|(?i:inf|infinity))$"


NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}  # by decimal mark
GROUPING = {".": f"[,{_GAP}]|^\\+", ",": f"[.{_GAP}]|^\\+"}  # what is dropped before conversion
WHOLE = "^-?[0-9]{1,18}$"
# Numbers dressed with a unit, an accountant's brackets, or more digits than a double holds.
DRESSED = f"^[(]?{_SIGN}[{CURRENCIES}]? ?{_SIGN}[0-9.,{_GAP}]*[0-9][ \u00a0]?[%{CURRENCIES}]?[)-]?$"
LONG_WHOLE = "^[0-9]{19,}$"


def marks_of(text: str) -> set[str]:
    """The decimal marks under which this is a number."""
    return {mark for mark, pattern in NUMBER.items() if re.match(pattern, text)}
