"""`T`, `pi` and the like, which are constants unless the data has a column of exactly that name.

Only a shard knows its columns. So the formula has them as columns, and round 1 settles it.
"""

import math
from collections.abc import Collection
from dataclasses import replace

from pilotglm_common.model.arithmetic.comparisons import COMPARISONS
from pilotglm_common.model.columns.names import folded
from pilotglm_common.model.columns.types import ColumnType, Kind, Mark
from pilotglm_common.model.expressions import Call, Column, Expression, Literal, columns_of, walk
from pilotglm_common.model.model import Model, Variable

VALUES = {"T": 1.0, "F": 0.0, "pi": math.pi, "true": 1.0, "false": 0.0}


def possible_constants(model: Model) -> set[str]:
    """One that a term or a comparison has alone, as in `T > 20`, can only mean a column."""
    if not (names := VALUES.keys() & set(model.columns)):
        return names
    nodes = [each.expression for each in model.inputs]
    nodes += [
        x for y in nodes for x in walk(y) if isinstance(x, Call) and x.operation in COMPARISONS
    ]
    nodes = [x for x in nodes if getattr(x, "operation", "") not in ("carried", "filled")]
    alone = (own for node in nodes if (own := set(columns_of(node))) <= names)
    return names.difference(*alone)


def constants_among(model: Model, columns: Collection[str]) -> dict[str, ColumnType]:
    """Those that are constants in data with these columns, each with the type that says so."""
    found, stored = {}, set(map(folded, columns))
    for name in sorted(possible_constants(model).difference(columns)) if columns else ():
        if name in ("true", "false") and name in stored:  # a column, in any letter case
            continue
        marks = [Mark.CONSTANT, *[Mark.AMBIGUOUS] * (folded(name) in stored)]
        found[name] = ColumnType(Kind.NUMBER).marked(*marks)
    return found


def with_constants(model: Model, names: Collection[str]) -> Model:
    def node_of(node: Expression) -> Expression:
        if isinstance(node, Call):
            return Call(node.operation, tuple(map(node_of, node.arguments)))
        return (
            Literal(VALUES[node.name]) if isinstance(node, Column) and node.name in names else node
        )

    def settled(variable: Variable) -> Variable:
        return replace(variable, expression=node_of(variable.expression))

    if not names:
        return model
    return replace(
        model,
        response=settled(model.response),
        variables=tuple(map(settled, model.variables)),
        offsets=tuple(map(settled, model.offsets)),
        zero_offsets=tuple(map(settled, model.zero_offsets)),
        times=tuple(map(settled, model.times)),
        weights=model.weights and settled(model.weights),
        failures=model.failures and settled(model.failures),
        where=model.where and settled(model.where),
        types={name: column for name, column in model.types.items() if name not in names},
    )
