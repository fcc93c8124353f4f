"""Dates, times of day and durations as people write them. All amounts are whole nanoseconds.

The patterns are in the syntax that Python and Arrow share. A parser raises `ValueError` with a
phrase that can follow the text.
"""

import contextlib
import datetime
import functools
import re
from fractions import Fraction
from typing import NamedTuple

SECOND = 10**9
MINUTE, HOUR, DAY = 60 * SECOND, 3_600 * SECOND, 86_400 * SECOND
DATE_ORDERS = ("dmy", "mdy", "ymd")

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
)
_MONTH_NUMBERS = {name[:n]: i for i, name in enumerate(_MONTHS, 1) for n in (3, 9)} | {"sept": 9}
_MONTH = f"(?i:{'|'.join(sorted(_MONTH_NUMBERS, key=len, reverse=True))})\\.?"
_WEEKDAY = "(?:(?i:mon|tue|wed|thu|fri|sat|sun)(?i:[a-z]{0,3}day)?,? +)?"
_ORDINAL = "[0-9]{1,2}(?:st|nd|rd|th|\\.)?"
_DAY = (
    "[0-9]{1,4}[-/][0-9]{1,2}[-/][0-9]{1,4}|[0-9]{1,4}\\. ?[0-9]{1,2}\\. ?[0-9]{1,4}"
    f"|{_WEEKDAY}(?:{_ORDINAL}[-/ ]?{_MONTH}[-/ ]?|{_MONTH}[-/ ]{_ORDINAL}(?:, ?|[-/ ]))"
    "[0-9]{2,4}"
    f"|[0-9]{{4}}[-/ ]{_MONTH}[-/ ][0-9]{{1,2}}"
)
# A day by its three fields, and whatever follows it.
DATE = f"^(?P<day>{_DAY})(?:(?:,? +|[Tt:])(?P<time>[0-9].*))?$"

# These are compiled when first used.
_OTHER_ISO = (
    r"(?a)(?P<year>\d{4})(?:-?W(?P<week>\d\d)(?:-?(?P<weekday>\d))?|-?(?P<ordinal>\d{3})"
    r"|(?P<month>\d\d)(?P<day>\d\d)|[-/](?P<only>\d\d?))?(?:[Tt ](?P<time>\d.*))?"
)
_TIME = (
    r"(?ai)(\d\d?)(?::(\d\d?)(?::(\d\d?))?|(\d\d)(\d\d)?)?(?:[.,](\d+))? ?(?:([ap])\.?m\.?)? ?"
    r"(z|utc|gmt|(?:utc|gmt)?[-+]\d\d?(?::?\d\d)?)?"
)
_OFFSET = r"(?ai)(?:utc|gmt|ut)?([-+])(\d\d?)(?::?(\d\d))?"
_ISO_DURATION = "p(?:Nw)?(?:Nd)?(?:t(?:Nh)?(?:Nm)?(?:Ns)?)?".replace("N", "([0-9.]+)")
_WORDED_DURATION = r"((?:[0-9.]+ *[a-z]+,? *)*)(?:([0-9]+):([0-9]{2})(?::([0-9.]+))?)?"
_UNITS = {
    name: size
    for names, size in (
        ("w week weeks", 7 * DAY),
        ("d day days", DAY),
        ("h hr hrs hour hours", HOUR),
        ("m min mins minute minutes", MINUTE),
        ("s sec secs second seconds", SECOND),
        ("ms millisecond milliseconds", 10**6),
        ("us microsecond microseconds", 10**3),
        ("ns nanosecond nanoseconds", 1),
    )
    for name in names.split()
}
_EPOCH = datetime.date(1970, 1, 1).toordinal()


class Moment(NamedTuple):
    clock: int  # since 1970 began, or since midnight, on the writer's own clock
    offset: int | None = None  # of that clock from UTC, if it was written


def looks_like_date(text: str) -> bool:
    """It may still be impossible or ambiguous. A version such as 1.10.12 is not taken for one."""
    found = re.match(DATE, text)
    return bool(found and re.search(r"\d{4}|[/A-Za-z]", found["day"]))


def is_iso(text: str) -> bool:
    return bool(re.match(r"\d{4}-\d\d?-\d\d?(?:$|[Tt ]\d)", text, re.ASCII))


def is_label(text: str) -> bool:
    """Whether it is spelled as the level of a stored date is."""
    return bool(re.fullmatch(r"\d{4}-\d\d-\d\d(?! 00:00:00$)( \d\d:\d\d:\d\d(\.\d*[1-9])?)?", text))


@functools.lru_cache(maxsize=1 << 12)
def parse_date(text: str) -> Moment:
    """Any ISO 8601 spelling, or another that reads only one way. A month or year is its start."""
    if found := re.match(DATE, text := text.strip()):
        readings = day_readings(found["day"])
        if not readings:
            raise ValueError("is an impossible date")
        if has_short_year(found["day"]) or len(set(readings.values())) > 1:
            raise ValueError("is a date that can be read in more than one way")
        days = min(readings.values())
    elif month := re.fullmatch(f"({_MONTH}|[0-9]{{1,2}})[-/ ]([0-9]{{4}})", text):
        return parse_date(
            f"{month[2]}-{_MONTH_NUMBERS.get(month[1].lower().rstrip('.'), month[1])}"
        )
    elif found := re.fullmatch(_OTHER_ISO, text):
        days = _other_iso_day(found)
    else:
        raise ValueError("is not a date")
    try:
        time = parse_time(found["time"] or "0")
    except ValueError:
        raise ValueError("has a time that is impossible, or in an unknown form") from None
    return Moment(days * DAY + time.clock, time.offset)


@functools.lru_cache(maxsize=1 << 16)
def day_readings(day: str) -> dict[str, int]:
    """Days since 1970 under each of `DATE_ORDERS` that gives a real date."""
    fields = re.findall(f"[0-9]+|{_MONTH}", day)
    readings = {}
    for order in DATE_ORDERS:
        parts = dict(zip(order, fields, strict=True))
        month = _MONTH_NUMBERS.get(parts["m"].lower().rstrip("."), parts["m"])
        if len(parts["y"]) in (2, 4) and len(parts["d"]) < 3 and len(str(month)) < 3:
            with contextlib.suppress(ValueError):
                year = int(parts["y"])
                if len(parts["y"]) == 2:
                    year += 1900 if year >= 69 else 2000  # as POSIX has it
                readings[order] = days_since_1970(year, int(month), int(parts["d"]))
    return readings


def has_short_year(day: str) -> bool:
    return not re.search("[0-9]{4}", day)


def days_since_1970(year: int, month: int, day: int) -> int:
    return datetime.date(year, month, day).toordinal() - _EPOCH


@functools.lru_cache(maxsize=1 << 17)
def parse_time(text: str) -> Moment:
    found = re.fullmatch(_TIME, text.strip())
    if found is None:
        raise ValueError("is not a time of day")
    hour, fraction, half, zone = int(found[1]), found[6], found[7], found[8]
    minute, second = found[2] or found[4], found[3] or found[5]
    clock = hour * HOUR + int(minute or 0) * MINUTE + int(second or 0) * SECOND
    if fraction:  # of the last field that is written
        clock += round(
            Fraction(f"0.{fraction}") * (SECOND if second else MINUTE if minute else HOUR)
        )
    if half:
        clock += 12 * HOUR * ((half.lower() == "p") - (hour == 12))
    if clock > DAY or max(int(minute or 0), int(second or 0)) > 59 or (half and not 0 < hour < 13):
        raise ValueError("is an impossible time of day")
    offset = None if zone is None else fixed_offset(zone)
    if zone and offset is None:
        raise ValueError("has an impossible offset from UTC")
    return Moment(clock, offset)


def fixed_offset(zone: str) -> int | None:
    """Of a zone that is named by its offset, such as +02:00, GMT-5 or UTC."""
    if zone.lower().removeprefix("etc/") in ("z", "utc", "gmt", "ut", "zulu", "universal"):
        return 0
    found = re.fullmatch(_OFFSET, zone)
    if found is None or int(found[2]) > 23 or int(found[3] or 0) > 59:
        return None
    return int(f"{found[1]}1") * (int(found[2]) * HOUR + int(found[3] or 0) * MINUTE)


def parse_duration(text: str) -> int:
    """'90 min', '2 days 03:00:00' or ISO's 'PT90M'. Months and years have no fixed length."""
    if pandas := re.fullmatch(r"(-[0-9]+ days?) \+([0-9:.]+)", text.strip()):  # -1 days +21:00:00
        return parse_duration(pandas[1]) + parse_duration(pandas[2])
    body = text.strip().lower().removeprefix("-")
    amounts: list[tuple[str, str]] = []
    if found := re.fullmatch(_ISO_DURATION, body):
        amounts = list(zip(found.groups("0"), "wdhms", strict=True)) * any(found.groups())
    elif body and (found := re.fullmatch(_WORDED_DURATION, body)):
        amounts = re.findall(r"([0-9.]+) *([a-z]+)", found[1])
        amounts += zip(found.groups("0")[1:], "hms", strict=True)
    with contextlib.suppress(KeyError, ValueError):
        total = round(sum(Fraction(amount) * _UNITS[unit] for amount, unit in amounts))
        if amounts:
            return -total if text.strip().startswith("-") else total
    raise ValueError("is not a duration, such as '90 min' or '2 days'")


def _other_iso_day(found: re.Match[str]) -> int:
    year = int(found["year"])
    try:
        if found["week"]:
            day = datetime.date.fromisocalendar(
                year, int(found["week"]), int(found["weekday"] or 1)
            )
            return day.toordinal() - _EPOCH
        month = int(found["month"] or found["only"] or 1)
        days = days_since_1970(year, month, int(found["day"] or 1))
        last = days_since_1970(year, 12, 31)
    except ValueError:
        raise ValueError("is an impossible date") from None
    if found["ordinal"] and not 0 < int(found["ordinal"]) <= last - days + 1:
        raise ValueError("is an impossible date")
    return days + int(found["ordinal"] or 1) - 1
