"""pandas periods, which are stored as ordinals: their labels, without pandas."""

import re

import numpy as np

from pilotglm_common.model.columns.dates import DAY, HOUR, MINUTE, SECOND, parse_date

_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
_OLD_NAMES = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
# Those of a fixed length: NumPy's unit for the label, and that length.
_FIXED = {"D": ("D", DAY), "h": ("m", HOUR), "min": ("m", MINUTE), "s": ("s", SECOND)}
_FIXED |= {"ms": ("ms", 10**6), "us": ("us", 10**3), "ns": ("ns", 1)}
_COARSE = {
    "Y-DEC": r"\d{4}",
    "Q-DEC": r"\d{4}[- ]?[Qq]\d",
    "M": r"\d{4}-\d\d?",
    "D": r"\d{4}-\d\d?-\d\d?",
}
_ANCHORS = {"Y": _MONTHS, "Q": _MONTHS, "W": _WEEKDAYS}


def canonical(frequency: str) -> str | None:
    """None if it is not one that pandas has. A multiple changes neither ordinals nor labels."""
    base, _, anchor = frequency.lstrip("0123456789").partition("-")
    base = _OLD_NAMES.get(base, base)
    if base in _ANCHORS:
        anchor = anchor or _ANCHORS[base][-1]
        return f"{base}-{anchor}" if anchor in _ANCHORS[base] else None
    return base if base in ("M", "B", *_FIXED) else None


def label(ordinal: int, frequency: str) -> str:
    base, _, anchor = frequency.partition("-")
    if base == "Y":
        return str(1970 + ordinal)
    if base == "Q":
        return f"{1970 + ordinal // 4}Q{ordinal % 4 + 1}"
    if base == "W":
        last = 7 * ordinal - 4 + _days_after_sunday(anchor)
        return f"{np.datetime64(last - 6, 'D')}/{np.datetime64(last, 'D')}"
    if base == "B":  # 1970 began on a Thursday
        weeks, weekday = divmod(ordinal + 3, 5)
        return str(np.datetime64(7 * weeks + weekday - 3, "D"))
    unit = "M" if base == "M" else _FIXED[base][0]
    return str(np.array(ordinal * (60 if base == "h" else 1), f"datetime64[{unit}]")).replace(
        "T", " "
    )


def ordinal(text: str, frequency: str) -> int:
    """The period with this label; or the one that holds this date."""
    base = frequency.partition("-")[0]
    if base == "Y" and re.fullmatch("[0-9]{4}", text):
        return int(text) - 1970
    if quarter := re.fullmatch("([0-9]{4})[- ]?[Qq]([1-4])", text):
        if base == "Q":
            return 4 * (int(quarter[1]) - 1970) + int(quarter[2]) - 1
        text = f"{quarter[1]}-{3 * int(quarter[2]) - 2}"
    clock = parse_date(re.sub("/[0-9]{4}-[0-9-]+$", "", text)).clock
    return containing(clock, frequency)


def span(text: str, frequency: str) -> range:
    """The periods that a literal covers: all of 2022's months for '2022'."""
    first = ordinal(text, frequency)
    if label(first, frequency) == text or ("Q" in text.upper() and frequency.startswith("Q")):
        return range(first, first + 1)
    for coarser in ("Y-DEC", "Q-DEC", "M", "D"):
        if re.fullmatch(_COARSE[coarser], text):
            following = label(ordinal(text, coarser) + 1, coarser)
            start = ordinal(following, "D") * DAY
            return range(first, containing(start - 1, frequency) + 1)
    return range(first, first + 1)


def containing(clock: int, frequency: str) -> int:
    base, _, anchor = frequency.partition("-")
    days = clock // DAY
    if base in _FIXED:
        return clock // _FIXED[base][1]
    if base == "W":
        return (days + 10 - _days_after_sunday(anchor)) // 7
    if base == "B":
        weeks, weekday = divmod(days + 3, 7)
        return 5 * weeks + min(weekday, 5) - 3
    months = int(np.datetime64(days, "D").astype("datetime64[M]").astype(np.int64))
    if base == "M":
        return months
    # A fiscal year is named for the calendar year in which it ends.
    return (months + 11 - _MONTHS.index(anchor)) // (12 if base == "Y" else 3)


def _days_after_sunday(weekday: str) -> int:
    return (_WEEKDAYS.index(weekday) + 1) % 7
