"""Warnings that a column may not have been read as its owner meant it."""

import contextlib
from collections.abc import Iterator, Sequence

from pilotglm.columns.numerals import twins
from pilotglm_common.message_text import listed
from pilotglm_common.messages import Notice, PilotReply
from pilotglm_common.model.columns import dates, orders
from pilotglm_common.model.columns.types import NO_ZONE, OWN_OFFSETS, ColumnType, Kind, Mark
from pilotglm_common.model.expressions import Column, columns_of
from pilotglm_common.model.model import Model
from pilotglm_common.model.untyped import perhaps_read_otherwise, read_otherwise
from pilotglm_common.model.uses import Role, Use


def type_notices(model: Model) -> list[Notice]:
    found = [
        x
        for use in model.uses
        if use.column in model.types
        for x in _of_use(use, model.types[use.column])
    ]
    for use in model.uses if model.types else ():
        if use.role is Role.LEVELS or isinstance(use.other, Column):
            names = {use.column, *columns_of(use.other or Column(use.column))}
            columns = [model.types[name] for name in names]
            others = sorted(zone for each in columns for zone in each.local_zones)
            if others and any(NO_ZONE in each.zones for each in columns):
                shown = " and ".join(map(repr, sorted(names)))
                message = f"In {shown}, dates with no zone were taken as UTC, beside {others[0]}."
                found.append(Notice("time-zone", message))
    for name, column in model.types.items():
        found += twins(name, column.spellings, merged=True)
    return list(dict.fromkeys(found))


def old_workers(
    model: Model, names: Sequence[str], replies: Sequence[PilotReply]
) -> Iterator[Notice]:
    """What the first release's workers, which report no types, may have read otherwise."""
    old = [(name, x.census) for name, x in zip(names, replies, strict=True) if not x.types]
    shards = [name for name, census in old if census.rows]
    if shards and (columns := sorted({*read_otherwise(model), *perhaps_read_otherwise(model)})):
        yield Notice(
            "old-worker",
            f"An older pilotglm serves {listed(shards, 3)}. It compares dates and ordered "
            "categories as text and all numbers as doubles, so it may have misread "
            f"{listed(list(map(repr, columns)))}. Upgrade it.",
        )
    missing = {column for _, census in old for column in census.missing}
    if columns := sorted(missing & set(model.columns) - model.required):
        yield Notice(
            "old-worker",
            f"An older pilotglm dropped every row that lacks {listed(list(map(repr, columns)))}, "
            "even where & or | gives an answer without it. Upgrade it.",
        )


def _of_use(use: Use, column: ColumnType) -> Iterator[Notice]:
    name = use.column
    if column.kind is Kind.DATE and use.text is not None:
        with contextlib.suppress(ValueError):
            yield from _of_zones(name, column, use.text, dates.parse_date(use.text).offset)
    named = column.zones - {OWN_OFFSETS}  # summer's and winter's offsets are one place's clock
    if use.role is Role.CALENDAR and len(named) > 1 and not all(map(dates.fixed_offset, named)):
        zones = listed(sorted(zone or "none" for zone in named), 4)
        message = f"{name!r} is stored in several zones ({zones}), and each row's date and hour"
        yield Notice("time-zone", f"{message} were read from its own clock.")
    if use.role is not Role.RANKS or Mark.CATEGORY not in column.marks:
        return
    if Mark.ORDERED in column.marks and column.kind is Kind.NUMBER and not column.orders:
        yield Notice(
            "level-order",
            f"{name!r} is an ordered category of numbers, whose order Parquet does not keep. "
            "They were compared as numbers.",
        )
    unsorted = any(list(order) != sorted(order) for order in column.orders)
    if (
        Mark.ORDERED not in column.marks
        and column.kind is Kind.TEXT
        and unsorted
        and not orders.conflict(column.orders)
    ):
        yield Notice(
            "level-order",
            f"{name!r} is a category with no order, so it was compared alphabetically, and not as "
            "its categories are stored. Make it ordered if that was meant.",
        )


def _of_zones(name: str, column: ColumnType, text: str, offset: int | None) -> Iterator[Notice]:
    if offset is not None and NO_ZONE in column.zones:
        yield Notice("time-zone", f"{name!r} has no zone, so it was taken as UTC beside {text!r}.")
    # Offsets that a text file writes, such as summer's and winter's, are one place's clock.
    named = {x for x in column.zones - {NO_ZONE, OWN_OFFSETS} if not dates.fixed_offset(x)}
    if offset is None and named and len(column.zones - {NO_ZONE}) > 1:
        zones = listed(sorted(column.zones - {NO_ZONE}), 4)
        yield Notice(
            "time-zone",
            f"{name!r} is stored in several zones ({zones}), and each row was compared with "
            f"{text!r} on its own clock. To compare with one instant everywhere, add its offset "
            "from UTC, such as +01:00.",
        )
