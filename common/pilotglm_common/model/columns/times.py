"""Columns of dates, times of day and durations, as ticks of the size that was stored."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pilotglm_common.model.columns import zones
from pilotglm_common.model.columns.dates import DAY, MINUTE, SECOND, Moment
from pilotglm_common.model.columns.types import NO_ZONE, OWN_OFFSETS, Kind
from pilotglm_common.numerics.arrays import AnyArray, Indices

UNITS = {"D": DAY, "s": SECOND, "ms": 10**6, "us": 10**3, "ns": 1}
_ZONE_STEP = 15 * MINUTE  # offsets have changed only at such multiples since zones began


@dataclass(frozen=True, eq=False)
class Times:
    kind: Kind
    ticks: AnyArray  # of dates: in UTC if there is a zone, and otherwise as the clock showed
    unit: int  # nanoseconds
    zone: str = NO_ZONE
    offsets: AnyArray | None = None  # under `OWN_OFFSETS`: each row's, in seconds

    @classmethod
    def of(cls, kind: Kind, moments: Sequence[Moment], zone: str | None) -> "Times":
        """Those written with no offset are in `zone`."""
        offsets = [
            zones.offsets_for(zone, clock)[0] if offset is None and zone else offset or 0
            for clock, offset in moments
        ]
        instants = [each.clock - offset for each, offset in zip(moments, offsets, strict=True)]
        fine = any(each % 1000 for each in instants) and max(map(abs, instants)) < 2**63
        unit = 1 if fine else 1000
        ticks = np.array([each // unit for each in instants], np.int64)
        if kind is not Kind.DATE:
            return cls(kind, ticks, unit)
        return cls(kind, ticks, unit, OWN_OFFSETS, np.array(offsets, np.int64) // SECOND)

    def __len__(self) -> int:
        return len(self.ticks)

    def __getitem__(self, rows: slice | Indices) -> "Times":
        offsets = None if self.offsets is None else self.offsets[rows]
        return replace(self, ticks=self.ticks[rows], offsets=offsets)

    def on_the_clock(self) -> "Times":
        """What each row's own clock showed."""
        if self.zone == NO_ZONE:
            return self
        offsets = (
            self._by_step(zones.offset_at, self.zone) if self.offsets is None else self.offsets
        )
        return self._shifted(offsets, NO_ZONE)

    def in_zone(self, zone: str) -> "Times":
        """The same instants; or, from or to `NO_ZONE`, the same readings of the clock."""
        if zone == NO_ZONE:
            return self.on_the_clock()
        if self.zone != NO_ZONE:
            return replace(self, zone=zone, offsets=None)
        return self._shifted(-self._by_step(lambda *at: zones.offsets_for(*at)[0], zone), zone)

    def signs(self, amount: int) -> AnyArray:
        """Of each row less `amount`, exactly, whatever the unit can hold."""
        whole, rest = divmod(amount, self.unit)
        below = self.ticks <= whole if rest else self.ticks < whole
        return (self.ticks > whole).view(np.int8) - below.view(np.int8)

    def signs_against(self, other: "Times") -> AnyArray:
        if self.unit > other.unit:
            return -other.signs_against(self)
        whole, rest = np.divmod(self.ticks.astype(np.int64, copy=False), other.unit // self.unit)
        return np.where(whole == other.ticks, np.sign(rest), np.where(whole > other.ticks, 1, -1))

    def _by_step(self, offset: Callable[[str, int], int], zone: str) -> AnyArray:
        """In seconds. Only the days on which it changes are looked up more finely."""

        def at(steps: AnyArray, size: int) -> AnyArray:
            return np.array([offset(zone, x * size) // SECOND for x in steps.tolist()], np.int64)

        days, places = _distinct(self.ticks // max(DAY // self.unit, 1))
        first = at(days, DAY)
        found = first[places]
        rows = np.flatnonzero((first != at(days + 1, DAY))[places])
        per_step = max(_ZONE_STEP // self.unit, 1)
        steps, places = _distinct(self.ticks[rows] // per_step)
        found[rows] = at(steps, per_step * self.unit)[places]
        return found

    def _shifted(self, seconds: AnyArray, zone: str) -> "Times":
        unit = min(self.unit, SECOND)
        ticks = self.ticks.astype(np.int64) * (self.unit // unit) + seconds * (SECOND // unit)
        return Times(self.kind, ticks, unit, zone)


def _distinct(values: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Values that include all these, and each one's place among them."""
    if len(values) and int(values.max()) - int(values.min()) < len(values) // 64:
        return np.arange(values.min(), values.max() + 1), values - values.min()
    return np.unique(values, return_inverse=True)


def labels(kind: Kind, ticks: Sequence[int], unit: int) -> list[str]:
    """One spelling for one value, whatever the unit. Dates and times sort as their text does."""
    if kind is Kind.DURATION:
        days, rests = zip(*(divmod(abs(each) * unit, DAY) for each in ticks), strict=True)
        return [
            f"{'-' * (each < 0)}{count} days {time}".removesuffix(" 00:00:00")
            for each, count, time in zip(ticks, days, labels(Kind.CLOCK, rests, 1), strict=True)
        ]
    name = next(name for name, size in UNITS.items() if size == unit)
    found = []
    for text in np.datetime_as_string(np.array(ticks, f"datetime64[{name}]")).tolist():
        day, _, time = (text.rstrip("0").rstrip(".") if "." in text else text).partition("T")
        if kind is Kind.CLOCK:
            found.append(time)
        else:
            found.append(day if time in ("", "00:00:00") else f"{day} {time}")
    return found


def label(kind: Kind, amount: int) -> str:
    unit = 1 if amount % 1000 else 1000
    return labels(kind, [amount // unit], unit)[0]


def local_label(instant: int, zone: str) -> str:
    """As the zone's clock showed it; with its offset where the clock showed that twice."""
    offset = zones.offset_at(zone, instant)
    text = label(Kind.DATE, instant + offset)
    if len(set(zones.offsets_for(zone, instant + offset))) == 1:
        return text
    return f"{text}{'' if ' ' in text else ' 00:00:00'}{zones.offset_name(offset)}"


def instant_of(moment: Moment, zone: str) -> int:
    """A reading that the clock skipped is taken as the moment of the change, or as far past it."""
    if moment.offset is not None or zone == NO_ZONE:
        return moment.clock - (moment.offset or 0)
    before, after = zones.offsets_for(zone, moment.clock)
    if before > after and moment.clock % DAY:
        choices = " or ".join(map(zones.offset_name, (before, after)))
        raise ValueError(f"occurs twice in {zone}, as the clocks go back; add {choices}")
    return moment.clock - before
