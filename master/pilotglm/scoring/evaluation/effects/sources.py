"""What has an effect: each column, or each step of one, and the variables that it enters."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from pilotglm.results.record import Record
from pilotglm_common.model.arithmetic.slopes import sources_in
from pilotglm_common.model.columns.types import Kind, Mark
from pilotglm_common.model.expressions import Call, Column, Expression, columns_of, walk
from pilotglm_common.model.factors import Level
from pilotglm_common.model.model import Variable

_AS_NUMBERS = ("position", "as.numeric", "spelled")
_DAY = 86_400  # seconds


class Source(NamedTuple):
    """One thing that can be changed while the rest stay."""

    name: str
    node: Expression
    levels: tuple[Level, ...]  # none for a number
    level_names: tuple[str, ...]
    moved: tuple[Variable, ...]  # the variables and offsets that it enters
    unit: float = 1.0  # of a slope: a day, for a date that counts seconds


def sources_of(record: Record) -> Iterator[Source]:
    model, design = record.model, record.design
    containing: dict[Expression, list[Variable]] = defaultdict(list)
    for each in (*model.variables, *model.offsets):
        for node in dict.fromkeys(walk(each.expression)):
            containing[node].append(each)
    whole: dict[Expression, Variable] = {}
    for each in model.variables:  # a factor has the say, where a column is a number too
        if each.label in design.levels or each.expression not in whole:
            whole[each.expression] = each
    binary = {x.name for x in record.covariates if x.is_binary}
    nodes = (
        node
        for x in model.variables
        for node in (
            [x.expression] if x.label in design.levels else sources_in(x.expression, model.types)
        )
    )
    for node in dict.fromkeys(nodes):
        own, moved = whole.get(node), tuple(containing[node])
        if (name := _name(record, node, own)) is None:
            continue
        if own is not None and own.label in design.levels:
            levels = design.levels[own.label]
            names = tuple(f"{name}[T.{design.name_of(own.label, x)}]" for x in levels[1:])
            yield Source(name, node, levels, names, moved)
        elif own is not None and own.label in binary and own.label not in design.bases:
            yield Source(name, node, (0, 1), (name,), moved)
        else:
            yield Source(name, node, (), (), moved, _DAY if _counts_seconds(record, node) else 1)


def _name(record: Record, node: Expression, own: Variable | None) -> str | None:
    """None for a step that is only a part of some variable."""
    while isinstance(node, Call) and node.operation in _AS_NUMBERS:
        node = node.arguments[0]
    if isinstance(node, Column):
        return node.name
    if own is not None and own.label in record.design.bases:
        return record.design.bases[own.label].argument
    return None if own is None else own.label


def _counts_seconds(record: Record, node: Expression) -> bool:
    is_converted = isinstance(node, Call) and node.operation in _AS_NUMBERS
    own = [record.model.types.get(name) for name in columns_of(node)] if is_converted else []
    return any(x and x.kind is Kind.DATE and Mark.DAYS not in x.marks for x in own)
