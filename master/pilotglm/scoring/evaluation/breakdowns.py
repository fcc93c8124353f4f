"""`--by`: what each use of it asks of the shards, and its table from their sums."""

import contextlib
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pilotglm.formula.arithmetic import checked, parse_arithmetic
from pilotglm.formula.calls.arguments import plain
from pilotglm.formula.levels import arranged, by_parts
from pilotglm.formula.parsed import Coding
from pilotglm.formula.summaries import Summaries
from pilotglm.formula.tokens import Tokens
from pilotglm.results.record import Record
from pilotglm.scoring.evaluation.bands import bands_of, name_of
from pilotglm.scoring.evaluation.intervals import groups_of
from pilotglm.scoring.evaluation.scorecard import Group
from pilotglm_common.errors import DataError, UsageError
from pilotglm_common.evaluation.groups import ROWS, Breakdown, ByBin, ByLevel
from pilotglm_common.evaluation.tabulation import POOLED
from pilotglm_common.message_text import counted
from pilotglm_common.messages import Notice
from pilotglm_common.model.arithmetic.comparisons import WHOLE_DOUBLES
from pilotglm_common.model.columns.labels import in_order, local_names
from pilotglm_common.model.columns.types import ColumnType, Mark
from pilotglm_common.model.expressions import Column, varies
from pilotglm_common.model.factors import Level, level_name, plain_text
from pilotglm_common.model.model import Variable
from pilotglm_common.numerics.arrays import Floats

UNKNOWN_SUMMARY = "there is only one scan, so a summary such as mean(x) must be one that a fit used"


class By(NamedTuple):
    variable: Variable
    coding: Coding = Coding()  # which may give its levels an order
    unparsed: str = ""  # why it could only be the name of a column


class Table(NamedTuple):
    groups: tuple[Group, ...]
    is_banded: bool
    notices: list[Notice]


def parsed_by(text: str, record: Record | None, what: str = "--by") -> By:
    """A column that the model has as a factor is one here too."""
    try:
        tokens = Tokens(text, what, Summaries(record.design.summaries if record else None))
        found = parse_arithmetic(tokens)
        if tokens.peek().kind != "end":
            tokens.unexpected("an operator or the end")
        if found.basis is not None:
            tokens.fail("give the column itself, which is banded, or cut() with its breaks", 0)
        node = checked(tokens, plain(tokens, found, may_be_factor=True), 0)
        if tokens.summaries.needed:
            tokens.fail(UNKNOWN_SUMMARY, 0)
        if not varies(node):
            tokens.fail("it names no column", 0)
    except UsageError as error:
        crossed = tuple((Column(name), Coding()) for name in text.split(":") if ":" in text)
        return By(Variable.of_column(text), Coding(parts=crossed, separator=":"), str(error))
    fitted = record.model.variables if record else ()
    factors = (x.expression for x in fitted if record and x.label in record.design.levels)
    is_factor = found.coding is not None or node in factors
    return By(Variable(text, node, is_factor), found.coding or Coding())


@contextlib.contextmanager
def explaining(asked: Sequence[By]) -> Iterator[None]:
    """Where one was sought as a column, says why it was not taken as arithmetic."""
    try:
        yield
    except DataError as error:
        for each in asked:
            label = each.variable.label
            if each.unparsed and "(" in label and f"no column {label!r}" in str(error):
                raise DataError(
                    f"{each.unparsed.rstrip('.')}. Nor is it a column's name."
                ) from None
        raise


def table_of(record: Record, by: By, found: Breakdown, types: Mapping[str, ColumnType]) -> Table:
    label, node = by.variable.label, by.variable.expression
    column = types.get(label) or (types.get(node.name) if isinstance(node, Column) else None)
    names: list[str | None]
    if len(found.levels.sums) or not len(found.bins.sums):
        names, sums = by_level(by, as_levels(found, column), column)
        straddling = 0
    else:
        own, sums, straddling = bands_of(found.bins, column)
        names = list(own)
    for name, rest in ((POOLED, found.pooled), (None, found.missing)):
        if rest[ROWS]:
            names, sums = [*names, name], np.vstack([sums, rest])
    notices = [*_joined(label, int(found.pooled[ROWS]), straddling), *_rounded(label, found.bins)]
    return Table(groups_of(record, names, sums), not len(found.levels.sums), notices)


def _joined(label: str, pooled: int, straddling: int) -> Iterator[Notice]:
    effects = {
        f"are pooled as {POOLED}, and missing from their own levels' lines": pooled,
        "or fewer may be counted in the band next to their own": straddling,
    }
    for effect, rows in effects.items():
        if rows:
            message = f"By {label}, under a site's --min-cell, {counted(rows, 'row')} {effect}."
            yield Notice("joined-cells", message)


def _rounded(label: str, bins: ByBin) -> Iterator[Notice]:
    sizes = np.abs(bins.lows)
    if bins.has_few_values and ((sizes >= WHOLE_DOUBLES) & (sizes < 2.0**128)).any():
        yield Notice(
            "rounded-values",
            f"By {label}, values that agree in their first 16 digits are treated as one. If they "
            f"are ids, write --by 'factor({label})'.",
        )


def as_levels(found: Breakdown, column: ColumnType | None) -> ByLevel:
    """With any values that other shards took for numbers."""
    bins, label = found.bins, found.levels.label
    if (bins.lows != bins.highs).any():
        raise DataError(
            f"{label!r} holds numbers in some shards, and text or categories in others. Store it "
            f"as one type, or write --by 'factor({label})'."
        )
    is_text = any(isinstance(level, str) for level in found.levels.levels)
    values = tuple(name_of(x, column) if is_text else x for x in bins.lows.tolist())
    return found.levels + ByLevel(label, values, bins.sums) if values else found.levels


def by_level(by: By, found: ByLevel, column: ColumnType | None) -> tuple[list[str | None], Floats]:
    """Levels that are spelled alike are one, as in a fit."""
    levels = found.levels
    if len({isinstance(level, str) for level in levels}) > 1:
        ordered = sorted(levels, key=level_name)
    else:
        ordered = in_order(levels, column)
        if column is not None and Mark.ORDERED in column.marks:
            with contextlib.suppress(DataError):
                ordered = arranged(found.label, levels, column, stored=True)
    if by.coding.parts:
        with contextlib.suppress(LookupError, ValueError):  # a column may have a colon in its name
            ordered = by_parts(found.label, ordered, by.coding, False, {})
    place = dict[Level, int](zip(by.coding.order, itertools.count()))
    ordered.sort(key=lambda level: place.get(level, len(place)))
    local, rows = local_names(levels, column), dict(zip(levels, found.sums, strict=True))
    merged: dict[str, tuple[str, Floats]] = {}
    for level in ordered:
        name = local.get(level) or level_name(level)
        first, sums = merged.get(plain_text(name), (name, np.zeros(len(rows[level]))))
        merged[plain_text(name)] = first, sums + rows[level]
    sums = np.array([each for _, each in merged.values()]).reshape(-1, found.sums.shape[1])
    return [name for name, _ in merged.values()], sums
