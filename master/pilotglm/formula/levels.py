"""The order of a factor's levels, which picks its reference; and a response's event."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence

from pilotglm.formula.parsed import Coding
from pilotglm_common.errors import DataError, UsageError
from pilotglm_common.message_text import suggestion
from pilotglm_common.messages import Notice
from pilotglm_common.model.arithmetic.joining import MISSING_LEVEL, parts_of
from pilotglm_common.model.census import Census
from pilotglm_common.model.columns import orders
from pilotglm_common.model.columns.labels import in_order, level_of, local_names
from pilotglm_common.model.columns.types import ColumnType, Kind, Mark
from pilotglm_common.model.design import Design
from pilotglm_common.model.expressions import Column
from pilotglm_common.model.factors import Level, level_name, spelled_numbers
from pilotglm_common.model.model import Model
from pilotglm_common.model.uses import gives_text


def arranged(
    label: str, found: tuple[Level, ...], column: ColumnType | None, stored: bool
) -> list[Level]:
    """With `stored`, as its categories are; any level that is not one of those comes after."""
    levels = in_order(found, column)
    if not stored or column is None:
        return levels
    if Mark.ORDER_LOST in column.marks:
        raise DataError(
            f"The stored order of {label!r} cannot be read: its file does not keep it, or it has "
            "too many categories. Name its reference with C(x, ref=...) instead."
        )
    if cycle := orders.conflict(column.orders):
        raise DataError(orders.conflict_message(label, cycle))
    place = {level: i for i, level in enumerate(orders.merged(column.orders))}
    return sorted(levels, key=lambda level: place.get(level, len(place)))


def ordered(
    label: str,
    found: tuple[Level, ...],
    coding: Coding | None,
    column: ColumnType | None,
    stored: bool,
    types: Mapping[str, ColumnType] | None = None,
) -> tuple[Level, ...]:
    """With the reference first. `types` are for the columns within an `interaction`."""
    order, reference, position, *_ = coding = coding or Coding()
    levels = arranged(label, found, column, stored or _is_ranked(coding, column))
    if coding.parts:
        levels = by_parts(label, levels, coding, stored, types or {})
    if order:
        present = set(levels)
        levels = [level for level in order if level in present]
    if position is not None and reference not in levels:
        among = order or levels
        if not -len(among) <= position < len(among):
            raise UsageError(
                f"{label} has only {len(among):,} levels, so a number cannot pick that one by its "
                "position. To name a level, put it in quotes."
            )
        reference = among[position]
    if reference is not None:
        levels.insert(0, levels.pop(levels.index(find_level(label, reference, levels, column))))
    return tuple(levels)


def has_own_order(coding: Coding, column: ColumnType | None) -> bool:
    """Whether anything but sorting decides it."""
    return coding._replace(contrast="") != Coding() or _is_ranked(coding, column)


def _is_ranked(coding: Coding, column: ColumnType | None) -> bool:
    """Contrasts follow an ordered category's order, and polynomial ones any that is stored."""
    if not coding.contrast or column is None or not column.orders:
        return False
    return coding.contrast == "poly" or Mark.ORDERED in column.marks


def by_parts(
    label: str,
    found: Sequence[Level],
    coding: Coding,
    stored: bool,
    types: Mapping[str, ColumnType],
) -> list[Level]:
    """As in R, the first factor of an `interaction` varies fastest, and a missing value is last."""
    split = {x: parts_of(str(x), coding.separator) if coding.separator else [str(x)] for x in found}
    places = []
    for k, (node, own) in enumerate(coding.parts):
        names = sorted({each[k] for each in split.values()} - {MISSING_LEVEL})
        column = types.get(node.name) if isinstance(node, Column) else None
        is_text = gives_text(node) or (column is not None and column.kind is not Kind.NUMBER)
        levels = dict[Level, str](
            zip((not is_text and spelled_numbers(names)) or names, names, strict=True)
        )
        ranked = ordered(label, tuple(levels), own, column, stored, types)
        places.append({levels[level]: place for place, level in enumerate(ranked)})

    def key(level: Level) -> list[int]:
        return [own.get(x, len(own)) for x, own in zip(split[level], places, strict=True)][::-1]

    return sorted(found, key=key)


def find_level(label: str, wanted: Level, levels: list[Level], column: ColumnType | None) -> Level:
    """The one that the user means by `wanted`."""
    names = {level_name(level): level for level in levels}
    spelled = level_name(wanted)
    if column is not None and column.kind not in (Kind.TEXT, Kind.NUMBER):
        with contextlib.suppress(ValueError):
            spelled = level_of(spelled, column)
    if spelled in names:
        return names[spelled]
    if wanted in levels:
        return levels[levels.index(wanted)]
    hint = suggestion(level_name(wanted), local_names(tuple(levels), column).values() or names)
    raise UsageError(f"{label} has no level {wanted!r} among the rows used. {hint}")


def unkept_orders(model: Model) -> Iterator[Notice]:
    """For `--levels stored`: categories that were sorted after all."""
    for variable in (model.response, *model.variables):
        column = model.type_of(variable)
        is_factor = variable is not model.response or model.family.takes_levels
        if is_factor and column and Mark.CATEGORY in column.marks and not column.orders:
            yield Notice(
                "level-order",
                f"The levels of {variable.label!r} were sorted, since no order is stored for "
                "them. Parquet keeps the order only of categories that are text. To choose the "
                "reference, write C(x, ref=...).",
            )


def order_notices(
    model: Model, design: Design, census: Census, chosen: set[str]
) -> Iterator[Notice]:
    """Where sorting gave another reference or event than the stored order; `chosen` have a ref."""
    contrasted = {part.label for term in design.terms for part in term.parts if part.contrast}
    picks = [
        (x, design.levels[x.label], 0, "reference")
        for x in model.variables
        if x.label in contrasted
    ]
    if design.event is not None:
        picks.append((model.response, census.cells[()].levels[0], -1, "event"))
    if model.family.response_kind == "levels" and not design.has_cuts:
        picks.append((model.response, design.outcomes, 0, "reference"))
    for variable, levels, end, role in picks:
        column, label = model.type_of(variable), variable.label
        if column is None or not column.orders or label in chosen:
            continue
        used = in_order(levels, column)[end]
        taken = f"The {role} of {label!r} is {design.name_of(label, used)!r}, by sorted order"
        if not orders.conflict(column.orders):
            if (other := arranged(label, levels, column, True)[end]) != used:
                yield Notice(
                    "level-order",
                    f"{taken}; its stored order gives {design.name_of(label, other)!r}. To follow "
                    "that, give --levels stored.",
                )
        elif Mark.ORDERED in column.marks:  # unordered dictionaries often list values as they came
            yield Notice("level-order", f"{taken}. Its stored orders conflict with each other.")
