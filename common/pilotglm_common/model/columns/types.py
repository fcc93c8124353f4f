"""What a column holds, beyond its values. Types of files combine into a shard's, and so on up."""

import enum
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from pilotglm_common import limits
from pilotglm_common.model.factors import Level, level_from_json, level_to_json


class Kind(enum.Enum):
    NUMBER = "numbers"
    TEXT = "text"
    DATE = "dates"  # with or without a time
    CLOCK = "times of day"
    DURATION = "durations"
    PERIOD = "periods"
    INTERVAL = "intervals"
    UUID = "UUIDs"
    BLANK = "only words such as NULL"  # missing or levels, by what other shards hold
    MISSING = "only missing values"
    OTHER = "values that no model can use"


class Mark(enum.Enum):
    """Something that is true of a column in at least one of its files."""

    CATEGORY = enum.auto()  # a factor, whatever its values
    ORDERED = enum.auto()
    ORDER_LOST = enum.auto()  # its categories had an order that cannot be had
    FLOAT16 = enum.auto()
    FLOAT32 = enum.auto()
    WIDE = enum.auto()  # any other stored number
    LONG = enum.auto()  # decimals, or digits in text, with more digits than a double
    FOLDER = enum.auto()  # read from Hive folder names
    NULL_WORDS = enum.auto()  # words such as NULL were taken as missing, among numbers
    RESPELLED = enum.auto()  # its values were written otherwise than they are read
    AS_WRITTEN = enum.auto()  # by --as-text
    MIXED = enum.auto()  # text in some files and not in others
    DAYS = enum.auto()  # dates stored without a time
    INSTANTS = enum.auto()  # and with one
    BOOLEAN = enum.auto()
    CONSTANT = enum.auto()  # it is no column at all: see model/constants.py
    AMBIGUOUS = enum.auto()  # and yet a column has its name in another letter case


WIDTHS = frozenset((Mark.FLOAT16, Mark.FLOAT32, Mark.WIDE))
NO_ZONE, OWN_OFFSETS = "", "offsets as written"  # beside the names of zones
# Missing among numbers and dates. Among other words, they are levels.
NULL_WORDS = frozenset(
    ("NA", "NaN", "nan", "NAN", "#N/A", "<NA>", "\\N", "N/A", "n/a", "NULL", "null", "None", ".")
)
_LABELLED = (Kind.NUMBER, Kind.DATE, Kind.CLOCK, Kind.PERIOD, Kind.INTERVAL, Kind.UUID)


@dataclass(frozen=True)
class ColumnType:
    kind: Kind
    marks: frozenset[Mark] = frozenset()
    zones: frozenset[str] = frozenset()  # of dates
    frequency: str = ""  # of periods, as pandas spells it
    orders: tuple[tuple[Level, ...], ...] = ()  # each distinct list of categories that is stored
    spellings: frozenset[str] = frozenset()  # as written, of the numbers that `==` asks for

    def marked(self, *marks: Mark) -> "ColumnType":
        return replace(self, marks=self.marks.union(marks))

    @property
    def zone(self) -> str | None:
        """None unless all its dates share one; that may be `NO_ZONE`."""
        return min(self.zones) if len(self.zones - {OWN_OFFSETS}) == len(self.zones) == 1 else None

    @property
    def local_zones(self) -> frozenset[str]:
        """Those whose clocks may differ from UTC."""
        return self.zones - {NO_ZONE, "UTC"}

    @property
    def narrow(self) -> str | None:
        """NumPy's name for its floats, if all are of one width under 64 bits."""
        widths = self.marks & WIDTHS
        return None if len(widths) != 1 or Mark.WIDE in widths else next(iter(widths)).name.lower()

    def to_json(self) -> dict[str, Any]:
        fields = {
            "kind": self.kind.name.lower(),
            "marks": sorted(each.name.lower() for each in self.marks),
            "zones": sorted(self.zones),
            "frequency": self.frequency,
            "orders": [[level_to_json(level) for level in order] for order in self.orders],
        }
        return {name: value for name, value in fields.items() if value}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "ColumnType":
        return cls(
            Kind[stored["kind"].upper()],
            marks_named(stored.get("marks", ())),
            frozenset(map(str, stored.get("zones", ()))),
            str(stored.get("frequency", "")),
            tuple(tuple(map(level_from_json, order)) for order in stored.get("orders", ())),
        )


def marks_named(names: Iterable[str]) -> frozenset[Mark]:
    """Those of a later release are passed over."""
    return frozenset(Mark[x.upper()] for x in names if x.upper() in Mark.__members__)


def clash(a: ColumnType, b: ColumnType) -> bool:
    """Whether no model can take the two for one column."""
    kinds = {a.kind, b.kind} - {Kind.MISSING, Kind.BLANK}
    if len(kinds) < 2:
        return a.kind is b.kind and a.frequency != b.frequency
    zoned = a.local_zones | b.local_zones  # their levels are in UTC, which text is not
    return bool(zoned) or Kind.TEXT not in kinds or kinds.isdisjoint(_LABELLED)


def combine(types: Iterable[ColumnType]) -> ColumnType:
    """Of types that do not clash."""
    found = list(dict.fromkeys(types))
    if len(found) == 1 and not found[0].orders:
        return found[0]
    kinds = {each.kind for each in found} - {Kind.MISSING}
    kinds = kinds - {Kind.BLANK} or kinds
    marks = frozenset[Mark]().union(*(each.marks for each in found))
    orders = tuple(dict.fromkeys(order for each in found for order in each.orders if order))
    if len(kinds) > 1:
        kinds, marks = {Kind.TEXT}, marks | {Mark.MIXED}
        orders = tuple(order for order in orders if isinstance(order[0], str))
    if Mark.ORDER_LOST in marks or are_too_many(orders):
        orders, marks = (), marks | {Mark.ORDER_LOST}
    return ColumnType(
        kinds.pop() if kinds else Kind.MISSING,
        marks,
        frozenset[str]().union(*(each.zones for each in found)),
        max((each.frequency for each in found), default=""),
        orders,
        frozenset[str]().union(*(each.spellings for each in found)),
    )


def are_too_many(orders: Iterable[tuple[Level, ...]]) -> bool:
    sizes = [len(order) for order in orders]
    return max(sizes, default=0) > limits.LISTED_LEVELS or sum(sizes) > limits.STORED_CATEGORIES


def described(column: ColumnType) -> str:
    if column.frequency:
        return f"periods of {column.frequency}"
    return f"dates in {column.zone}" if column.zone else column.kind.value
