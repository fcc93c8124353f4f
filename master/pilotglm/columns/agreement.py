"""One type for each column over all shards, or the reason that there is none."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace

from pilotglm_common.errors import DataError
from pilotglm_common.messages import PilotReply
from pilotglm_common.model.census import Census
from pilotglm_common.model.columns import dates, orders
from pilotglm_common.model.columns.types import (
    NULL_WORDS,
    ColumnType,
    Kind,
    Mark,
    clash,
    combine,
    described,
)
from pilotglm_common.model.expressions import Call, Column
from pilotglm_common.model.frame import RESPONSE
from pilotglm_common.model.model import Model
from pilotglm_common.model.uses import Role

Placed = tuple[str, PilotReply]  # a reply, and the file or shard to name for it
_OF_INPUTS = ("carried", "filled")
_STORE = "Store it as one type"


def without_blank(model: Model, reply: PilotReply, replies: Sequence[PilotReply]) -> PilotReply:
    """A shard in which a column is only NULL has no complete row, if that is no text elsewhere."""
    blank = [
        name
        for name, column in reply.types.items()
        if column.kind is Kind.BLANK
        and combine(x.types[name] for x in replies if name in x.types).kind
        not in (Kind.BLANK, Kind.TEXT)
    ]
    if not blank:
        return reply
    if tolerated := set(blank) & set(model.columns) - model.required:
        raise DataError(
            f"On one shard, {min(tolerated)!r} holds only words such as NULL, and the model tests "
            "whether it is missing. Name that word with --na, so that every shard reads it as "
            "missing."
        )
    old = reply.census
    rows = old.rows + old.dropped + old.zero_weight
    census = Census(
        dropped=rows, excluded=old.excluded, missing={**old.missing, **dict.fromkeys(blank, rows)}
    )
    emptied = PilotReply(census, fingerprint=reply.fingerprint)
    return replace(reply, census=census, pilot=emptied.pilot, chances=emptied.chances)


def agreed_types(model: Model, filled: Sequence[Placed]) -> dict[str, ColumnType]:
    """Of the shards that have complete rows. None if no worker reports any."""
    typed = [(place, reply) for place, reply in filled if reply.types]
    types = {}
    for name in model.columns if typed else ():
        types[name], examples = one_type(name, [(at, reply.types[name]) for at, reply in typed])
        if Role.RANKS in model.roles[name]:
            _check_ranked_alike(name, types[name], examples)
        if Role.CLUSTER in model.roles[name]:
            _check_named_alike(name, examples)
    for label, variable in ((RESPONSE, model.response), *((x.label, x) for x in model.variables)):
        for other in filled[1:]:
            _check_alike(model, label, variable.label, filled[0], other)
        if (
            isinstance(node := variable.expression, Column)
            and node.name in types
            and label != RESPONSE
        ):
            _check_levels(node.name, label, types[node.name], typed)
    return types


def one_type(
    name: str, placed: Sequence[tuple[str, ColumnType]]
) -> tuple[ColumnType, dict[ColumnType, str]]:
    """Of a column over all places; and each distinct type, with a place that has it."""
    found = {column: place for place, column in placed[::-1]}
    examples = {replace(x, orders=(), spellings=frozenset()): at for x, at in found.items()}
    for (b, second), (a, first) in itertools.combinations(examples.items(), 2):
        if clash(a, b):
            raise DataError(
                f"{name!r} holds {described(a)} in {first} but {described(b)} in {second}. "
                f"{_STORE}."
            )
    return combine(list(found)[::-1]), examples


def _check_named_alike(name: str, examples: Mapping[ColumnType, str]) -> None:
    kinds = {x.kind: place for x, place in examples.items() if x.kind is not Kind.BLANK}
    if len(kinds) > 1:
        held = " but ".join(f"{kind.value} in {place}" for kind, place in kinds.items())
        raise DataError(
            f"{name!r} holds {held}, so a cluster could go by two names. {_STORE}; for CSV, give "
            f"--as-text {name}."
        )


def check_units(model: Model, replies: Sequence[PilotReply]) -> None:
    """Of all shards, since one whose rows are all left out still shapes a basis."""
    for name in _counted_dates(model):
        marks = {
            mark for reply in replies if name in reply.types for mark in reply.types[name].marks
        }
        if {Mark.DAYS, Mark.INSTANTS} <= marks:
            raise DataError(
                f"{name!r} holds dates in some files and dates with times in others, so as a "
                f"number it could count days or seconds. Write ({name} - '1970-01-01') / '1 day'."
            )


def check_units_as_fitted(model: Model, fitted: Model) -> None:
    """An earlier fit's knots, scales and summaries of dates count either days or seconds."""
    for name in _counted_dates(model) & model.types.keys() & fitted.types.keys():
        if {Mark.DAYS, Mark.INSTANTS} <= model.types[name].marks | fitted.types[name].marks:
            had = "dates" if Mark.DAYS in fitted.types[name].marks else "dates with times"
            raise DataError(
                f"{name!r} held {had} in the earlier fit, and does not here, so as a number it "
                "counts days in one and seconds in the other. Store it as it was, or fit afresh."
            )


def _counted_dates(model: Model) -> set[str]:
    """The columns that become numbers, if they are dates. A summary's inputs do."""
    nodes = (x.expression for x in model.variables)
    inputs = (x.arguments[0] for x in nodes if isinstance(x, Call) and x.operation in _OF_INPUTS)
    converted = (name for name, own in model.roles.items() if own & {Role.CONVERTED, Role.POSITION})
    return {*converted, *(each.name for each in inputs if isinstance(each, Column))}


def _check_ranked_alike(name: str, column: ColumnType, examples: Mapping[ColumnType, str]) -> None:
    if Mark.ORDERED not in column.marks:
        return
    if cycle := orders.conflict(column.orders):
        raise DataError(orders.conflict_message(name, cycle))
    numeric = column.kind is not Kind.TEXT and all(map(orders.ascends, column.orders))
    for each, place in examples.items():
        if Mark.ORDERED not in each.marks and not numeric:
            raise DataError(
                f"{name!r} is an ordered category, but not in {place}, so its rows would be "
                f"ranked in two ways. {_STORE}."
            )


def _check_alike(model: Model, label: str, shown: str, a: Placed, b: Placed) -> None:
    def holds(reply: PilotReply) -> str:
        levels = reply.census.levels(label)
        return (
            "numbers" if levels is None else "text" if isinstance(levels[0], str) else "categories"
        )

    first, second = holds(a[1]), holds(b[1])
    if first == second:
        return
    remedy = f"; or write factor({shown})."
    if "text" in (first, second):
        first, second = (x.replace("categories", "numbers") for x in (first, second))
        remedy = "; for CSV, give --as-text or --na."
    if bool(a[1].types) != bool(b[1].types):
        remedy += (
            " One of those workers runs an older pilotglm, which reads column types differently."
        )
    raise DataError(f"{shown!r} holds {first} in {a[0]} but {second} in {b[0]}. {_STORE}{remedy}")


def _check_levels(name: str, label: str, column: ColumnType, typed: Sequence[Placed]) -> None:
    """Text on one shard must not be what another has taken for missing, or spelled anew."""
    for place, reply in typed if Mark.MIXED in column.marks else ():
        for level in map(str, reply.census.levels(label) or ()):
            if Mark.NULL_WORDS in column.marks and level in NULL_WORDS:
                raise DataError(
                    f"{level!r} is a level of {name!r} in {place}, where the column is text. "
                    "Where the column holds numbers, that word is read as missing. Give "
                    f"--as-text {name} to keep them all, or --na {level} to drop them."
                )
            if column.zones and dates.looks_like_date(level) and not dates.is_label(level):
                raise DataError(
                    f"{name!r} holds dates, but some are text, such as {level!r} in {place}. "
                    f"{_STORE}; for CSV, give --date-order, or --as-text {name}."
                )
