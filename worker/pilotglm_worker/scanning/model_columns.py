"""A shard's columns as one model needs them, and the refusals that need no row to be read."""

from collections.abc import Mapping
from dataclasses import replace

from pilotglm_common.errors import DataError
from pilotglm_common.model.arithmetic.comparisons import WHOLE_DOUBLES
from pilotglm_common.model.arithmetic.evaluation import constant_of
from pilotglm_common.model.columns import dates
from pilotglm_common.model.columns.types import ColumnType, Kind, Mark
from pilotglm_common.model.factors import spelled_numbers
from pilotglm_common.model.model import Model
from pilotglm_common.model.uses import Role, Use
from pilotglm_worker.reading.parts import Retyping
from pilotglm_worker.reading.snapshot import Snapshot

_INSTEAD = {
    Kind.DATE: "I({0} >= '2020-01-01') for before and after, or I(({0} - '2020-01-01') / '1 day')",
    Kind.CLOCK: "I({0} >= '12:00') for before and after, or I(({0} - '00:00') / '1 hour')",
    Kind.DURATION: "I({0} / '1 day')",
}
_BY_VALUE = (Role.LEVELS, Role.CLUSTER, Role.PRESENCE)


class ColumnTypeError(DataError):
    """It says nothing of the data but a column's type, and where that is."""

    def __init__(self, column: str, place: str, rest: str) -> None:
        super().__init__(f"The column {column!r} in {place} {rest}")
        self.without_place = f"The column {column!r} {rest}"


def bind(model: Model, snapshot: Snapshot) -> tuple[Model, Snapshot]:
    """The model with its columns' types, unless it has them; and the parts to read them from."""
    snapshot = snapshot.having(model.columns, model.shard).retyped(_retyping(model))
    if not snapshot.parts:
        return model if model.types else _with_types(model, {}), snapshot
    known = bool(model.types) and model.typed
    stored = {
        name: snapshot.column_type(
            name,
            may_mix=known or roles <= {*_BY_VALUE, Role.EQUALS, Role.CONVERTED, Role.SPELLED},
            orders=model.typed and not known and not roles <= {Role.NUMBERS, Role.CLUSTER},
        )
        for name, roles in model.roles.items()
    }
    for use in model.uses:
        doubt = snapshot.doubt(use.column)
        if doubt and not _is_plainly_text(use, stored[use.column]):
            raise DataError(
                f"{doubt} If its values are levels, write factor({use.column}) or give --as-text."
            )
    check_usable(stored, snapshot.parts[0].name)
    if not known:
        for use in model.uses:
            stored[use.column] = _for_use(stored[use.column], use, snapshot)
        model = _with_types(model, stored)
    check_roles(model, snapshot.parts[0].name)
    return model, snapshot


def check_usable(types: Mapping[str, ColumnType], place: str) -> None:
    for name, column in types.items():
        if column.kind is Kind.OTHER:
            raise ColumnTypeError(
                name,
                place,
                f"is nested, or of another type that no model can "
                f"use. Leave it out; after `.`, write `- {name}`.",
            )


def check_roles(model: Model, place: str) -> None:
    for name, role, _, _ in model.uses:
        column = model.types[name]
        bare = role is Role.BARE and Mark.CATEGORY not in column.marks
        if column.kind in _INSTEAD and (bare or role is Role.NUMBERS):
            held = "durations" if column.kind is Kind.DURATION else "dates or times"
            raise ColumnTypeError(
                name,
                place,
                f"holds {held}. Write factor({name}) for a level each, or "
                f"{_INSTEAD[column.kind].format(name)} for a number.",
            )
        if role is Role.CONVERTED and column.kind is Kind.TEXT and Mark.CATEGORY in column.marks:
            raise ColumnTypeError(
                name,
                place,
                f"is a category, of which R's as.numeric gives the "
                f"codes. For those, write as.numeric(factor({name}, levels = c(...))); for the "
                f"numbers that it spells, as.numeric(as.character({name})).",
            )
        if role is Role.ELAPSED and column.kind not in (*_INSTEAD, Kind.MISSING):
            raise ColumnTypeError(
                name,
                place,
                f"holds {column.kind.value}, but the formula uses it as a date or a duration. "
                "Store it as one, or leave out the quotes.",
            )


def _with_types(model: Model, types: Mapping[str, ColumnType]) -> Model:
    return replace(model, types={x: types.get(x, ColumnType(Kind.MISSING)) for x in model.columns})


def _retyping(model: Model) -> Retyping:
    """It depends on the formula alone, so that both rounds read a text file alike."""

    def is_as_written(use: Use) -> bool:
        if use.role is Role.LEVELS:
            return not model.typed
        return use.role is Role.EQUALS and use.text is not None and not dates.is_iso(use.text)

    def needs_spelling(use: Use) -> bool:
        if use.role in (Role.LEVELS, Role.CLUSTER) or (
            use.role is Role.EQUALS and use.text is not None
        ):
            return True
        return use.other is not None and abs(constant_of(use.other) or 0) >= WHOLE_DOUBLES

    written = frozenset(model.columns) - {x.column for x in model.uses if not is_as_written(x)}
    compared = frozenset(use.column for use in model.uses if use.role is not Role.NUMBERS)
    if not model.typed:
        return Retyping(written_dates=written & compared)
    responses = {use.column for use in model.uses if use.in_response and use.other is None}
    return Retyping(
        numerals=frozenset(x.column for x in model.uses if needs_spelling(x)) - responses,
        written_dates=written,
        with_offsets=frozenset(
            use.column for use in model.uses if use.other is not None or use.role is Role.CALENDAR
        ),
    )


def _is_plainly_text(use: Use, column: ColumnType) -> bool:
    if use.role in _BY_VALUE or (use.role is Role.EQUALS and use.text is not None):
        return True
    return Mark.LONG in column.marks and use.role in (Role.EQUALS, Role.RANKS)


def _for_use(column: ColumnType, use: Use, snapshot: Snapshot) -> ColumnType:
    """What this use of it settles, or makes worth telling the master."""
    if column.kind is Kind.BLANK and (
        use.role not in (*_BY_VALUE, Role.BARE, Role.EQUALS) or use.is_against_number
    ):
        return replace(column, kind=Kind.MISSING)
    if use.role is Role.EQUALS and use.other is not None and column.kind is Kind.NUMBER:
        wanted = constant_of(use.other)
        spelled = snapshot.spellings(use.column) if wanted is not None else ()
        found = {each for each in spelled if spelled_numbers([each]) == [wanted]}
        return replace(column, spellings=column.spellings | found)
    return column
