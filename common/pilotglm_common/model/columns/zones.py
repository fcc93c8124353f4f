"""Time zones: from a clock's reading to an instant, and back."""

import datetime
import functools
import zoneinfo

from pilotglm_common.errors import DataError
from pilotglm_common.model.columns.dates import DAY, MINUTE, SECOND, fixed_offset

_EPOCH = datetime.datetime(1970, 1, 1)
# Python's calendar ends at the years 1 and 9999, where tables put "never" and "for ever".
_SECONDS = range(-719_160 * DAY // SECOND, 2_932_894 * DAY // SECOND)


def canonical(zone: str) -> str:
    offset = fixed_offset(zone)
    return zone if offset is None else offset_name(offset) if offset else "UTC"


def offset_name(offset: int) -> str:
    hours, minutes = divmod(abs(offset) // MINUTE, 60)
    return f"{'-' if offset < 0 else '+'}{hours:02}:{minutes:02}"


def offset_at(zone: str, instant: int) -> int:
    utc = _datetime(instant).replace(tzinfo=datetime.UTC)
    return _nanoseconds(utc.astimezone(_rules(zone)).utcoffset())


def offsets_for(zone: str, clock: int) -> tuple[int, int]:
    """Before and after any change at that reading. The first is larger if it occurs twice."""
    local = _datetime(clock).replace(tzinfo=_rules(zone))
    return _nanoseconds(local.utcoffset()), _nanoseconds(local.replace(fold=1).utcoffset())


@functools.lru_cache(maxsize=64)
def _rules(zone: str) -> datetime.tzinfo:
    if (offset := fixed_offset(zone)) is not None:
        return datetime.timezone(datetime.timedelta(seconds=offset // SECOND))
    try:
        return zoneinfo.ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        raise DataError(
            f"The time zone {zone!r} is unknown. Use a name such as Europe/Berlin."
        ) from None


def _datetime(nanoseconds: int) -> datetime.datetime:
    seconds = min(max(nanoseconds // SECOND, _SECONDS.start), _SECONDS.stop)
    return _EPOCH + datetime.timedelta(seconds=seconds)


def _nanoseconds(offset: datetime.timedelta | None) -> int:
    return round((offset or datetime.timedelta()).total_seconds()) * SECOND
