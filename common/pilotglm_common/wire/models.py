"""Models and designs on the wire."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from pilotglm_common import limits
from pilotglm_common.model.columns import periods
from pilotglm_common.model.columns.types import ColumnType, Kind, marks_named
from pilotglm_common.model.design import Design, Part, Term
from pilotglm_common.model.expressions import ARITY, Call, Column, Expression, Literal, walk
from pilotglm_common.model.families import choose_family
from pilotglm_common.model.model import Model, Variable
from pilotglm_common.wire.fields import (
    decode_digits,
    decode_level,
    decode_levels,
    encode_level,
    encode_levels,
    require,
)
from pilotglm_common.wire.generated import pilotglm_pb2 as pb


def encode_model(model: Model) -> pb.Model:
    return pb.Model(
        family=model.family.name,
        link=model.family.link_name,
        power=model.family.power,
        theta=model.family.theta,
        response=_encode_variable(model.response),
        variables=[_encode_variable(each) for each in model.variables],
        offsets=[_encode_variable(each) for each in model.offsets],
        weights=model.weights,
        typed=model.typed,
        types=encode_types(model.types),
    )


def decode_model(message: pb.Model) -> Model:
    limits.enforce("variables", len(message.variables) + len(message.offsets), limits.COEFFICIENTS)
    nodes = sum(
        len(each.nodes) for each in (message.response, *message.variables, *message.offsets)
    )
    limits.enforce("operations in the formula", nodes, limits.EXPRESSION_NODES)
    power = message.power if message.HasField("power") else None
    theta = message.theta if message.HasField("theta") else None
    model = Model(
        choose_family(message.family, message.link, power, theta),
        _decode_variable(message.response),
        tuple(_decode_variable(each) for each in message.variables),
        tuple(_decode_variable(each) for each in message.offsets),
        message.weights if message.HasField("weights") else None,
        typed=message.typed,
    )
    require(len({each.label for each in model.variables}) == len(model.variables), "labels")
    require(model.columns, "model")
    limits.enforce("columns", len(model.columns), limits.COEFFICIENTS)
    return replace(model, types=decode_types(message.types, model.columns))


def encode_types(types: Mapping[str, ColumnType]) -> list[pb.ColumnType]:
    return [
        pb.ColumnType(
            column=name,
            kind=each.kind.name,
            marks=sorted(mark.name for mark in each.marks),
            zones=sorted(each.zones),
            frequency=each.frequency,
            orders=[encode_levels(order) for order in each.orders],
            spellings=sorted(each.spellings),
        )
        for name, each in types.items()
    ]


def decode_types(
    messages: Sequence[pb.ColumnType], columns: Sequence[str]
) -> dict[str, ColumnType]:
    """Of all the columns, or of none."""
    require(sorted(each.column for each in messages) in ([], sorted(columns)), "column types")
    types = {}
    for each in messages:
        kind = Kind.__members__.get(each.kind, Kind.OTHER)
        known = periods.canonical(each.frequency) if kind is Kind.PERIOD else ""
        stored = sum(len(order.levels) for order in each.orders)
        require(known == each.frequency and stored <= limits.STORED_CATEGORIES, "column types")
        orders = tuple(decode_levels(order) for order in each.orders)
        require(len({isinstance(order[0], str) for order in orders}) < 2, "column types")
        zones, spellings = frozenset(each.zones), frozenset(each.spellings)
        marks = marks_named(each.marks)
        types[each.column] = ColumnType(kind, marks, zones, each.frequency, orders, spellings)
    return types


def _encode_variable(variable: Variable) -> pb.Variable:
    nodes = []
    for node in walk(variable.expression):
        if isinstance(node, Column):
            nodes.append(pb.Node(column=node.name))
        elif isinstance(node, Call):
            nodes.append(pb.Node(operation=node.operation))
        elif isinstance(node.value, str):
            nodes.append(pb.Node(text=node.value))
        else:
            nodes.append(pb.Node(number=node.value, digits=node.digits))
    return pb.Variable(label=variable.label, nodes=nodes, factor=variable.factor)


def _decode_variable(message: pb.Variable) -> Variable:
    stack: list[tuple[Expression, int]] = []  # each with its depth
    for node in message.nodes:
        kind = node.WhichOneof("kind")
        if kind == "operation":
            arity = ARITY.get(node.operation, 0)
            require(0 < arity <= len(stack), "operation")
            arguments, depths = zip(*stack[-arity:], strict=True)
            limits.enforce("nested operations", 1 + max(depths), limits.EXPRESSION_DEPTH)
            stack[-arity:] = [(Call(node.operation, arguments), 1 + max(depths))]
        elif kind == "column":
            stack.append((Column(node.column), 1))
        else:
            require(kind is not None and math.isfinite(node.number), "literal")
            digits = node.digits and str(decode_digits(node.digits))
            stack.append(
                (Literal(node.text) if kind == "text" else Literal(node.number, digits), 1)
            )
    require(len(stack) == 1 and "\0" not in message.label, "expression")
    return Variable(message.label, stack[0][0], message.factor)


def encode_design(design: Design) -> pb.Design:
    return pb.Design(
        terms=[
            pb.Design.Term(
                parts=[
                    pb.Design.Part(label=part.label, centre=part.centre, contrast=part.contrast)
                    for part in term.parts
                ]
            )
            for term in design.terms
        ],
        factors=[
            pb.Design.Factor(label=label, levels=encode_levels(levels))
            for label, levels in design.levels.items()
        ],
        event=None if design.event is None else encode_level(design.event),
    )


def decode_design(message: pb.Design, model: Model) -> Design:
    limits.enforce("terms", len(message.terms), limits.COEFFICIENTS)
    limits.enforce("factors", len(message.factors), limits.COEFFICIENTS)
    levels = sum(len(each.levels.levels) for each in message.factors)
    limits.enforce("levels in all factors", levels, 2 * limits.COEFFICIENTS)
    most_parts = max((len(term.parts) for term in message.terms), default=0)
    limits.enforce("variables in one interaction", most_parts, limits.INTERACTION_ORDER)
    design = Design(
        tuple(
            Term(tuple(Part(part.label, part.centre, part.contrast) for part in term.parts))
            for term in message.terms
        ),
        {each.label: decode_levels(each.levels) for each in message.factors},
        decode_level(message.event) if message.HasField("event") else None,
    )
    design.check({variable.label for variable in model.variables})
    return design
