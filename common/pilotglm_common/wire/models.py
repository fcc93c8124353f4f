"""Models and designs on the wire."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pilotglm_common import limits
from pilotglm_common.model.arithmetic.evaluation import ARITY
from pilotglm_common.model.bases import Basis, Polynomials, Spline
from pilotglm_common.model.columns import periods
from pilotglm_common.model.columns.types import ColumnType, Kind, marks_named
from pilotglm_common.model.design import Design, Part, Term
from pilotglm_common.model.expressions import Call, Column, Expression, Literal, walk
from pilotglm_common.model.families import choose_family
from pilotglm_common.model.frame import CLUSTERS
from pilotglm_common.model.likelihoods.likelihood import restored
from pilotglm_common.model.model import Model, Variable
from pilotglm_common.model.untyped import newer_operations
from pilotglm_common.wire.fields import (
    MalformedError,
    decode_digits,
    decode_floats,
    decode_level,
    decode_levels,
    encode_floats,
    encode_level,
    encode_levels,
    require,
)
from pilotglm_common.wire.generated import pilotglm_pb2 as pb
from pilotglm_common.wire.risk_sets import decode_baseline, encode_baseline


def encode_model(model: Model) -> pb.Model:
    weights = model.weights
    is_column = weights is None or weights.expression == Column(weights.label)
    return pb.Model(
        family=model.family.name,
        link=model.family.link_name,
        power=model.family.power,
        theta=model.family.theta,
        response=encode_variable(model.response),
        variables=[encode_variable(each) for each in model.variables],
        offsets=[encode_variable(each) for each in model.offsets],
        weights=None if weights is None else weights.label,
        computed_weights=encode_variable(None if is_column else weights),
        failures=encode_variable(model.failures),
        where=encode_variable(model.where),
        clusters=[each.label for each in model.clusters],
        frequencies=model.frequencies.label if model.frequencies else None,
        shard=model.shard,
        times=[encode_variable(each) for each in model.times],
        censoring=model.family.censoring,
        ties=model.family.ties,
        zero_offsets=[encode_variable(each) for each in model.zero_offsets],
        typed=model.typed,
        types=encode_types(model.types),
    )


def decode_model(message: pb.Model, needs_columns: bool = True) -> Model:
    limits.enforce("variables", len(message.variables) + len(message.offsets), limits.COEFFICIENTS)
    single = message.response, message.computed_weights, message.failures, message.where
    several = *message.variables, *message.offsets, *message.zero_offsets, *message.times
    nodes = sum(len(each.nodes) for each in (*single, *several))
    limits.enforce("operations in the formula", nodes, limits.EXPRESSION_NODES)
    power = message.power if message.HasField("power") else None
    theta = message.theta if message.HasField("theta") else None
    weights, failures, where = (decode_variable(x) if x.nodes else None for x in single[1:])
    family = choose_family(message.family, message.link, power, theta)
    if weights is None and message.HasField("weights"):
        weights = Variable.of_column(message.weights)
    model = Model(
        replace(family, censoring=message.censoring, ties=message.ties),
        decode_variable(message.response),
        tuple(decode_variable(each) for each in message.variables),
        tuple(decode_variable(each) for each in message.offsets),
        weights,
        typed=message.typed,
        failures=failures,
        where=where,
        clusters=tuple(map(Variable.of_column, message.clusters)),
        frequencies=Variable.of_column(message.frequencies) if message.frequencies else None,
        shard=message.shard,
        times=tuple(decode_variable(each) for each in message.times),
        zero_offsets=tuple(decode_variable(each) for each in message.zero_offsets),
    )
    require(model.has_its_times and (model.typed or model.family.is_glm), "response")
    require(failures is None or model.family.counts_events, "response")
    require(len(model.clusters) <= len(CLUSTERS), "clusters")
    newer = (newer_operations(each.expression) for each in model.inputs)
    require(
        model.typed or not (where or model.clusters or model.frequencies or any(newer)), "model"
    )
    require(len({each.label for each in model.variables}) == len(model.variables), "labels")
    require(model.columns or not needs_columns, "model")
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


def encode_variable(variable: Variable | None) -> pb.Variable:
    """None has no nodes."""
    if variable is None:
        return pb.Variable()
    nodes = []
    for node in walk(variable.expression):
        if isinstance(node, Column):
            nodes.append(pb.Node(column=node.name))
        elif isinstance(node, Call):
            count = len(node.arguments)
            further = count if count > ARITY[node.operation].least else 0
            nodes.append(pb.Node(operation=node.operation, arguments=further))
        elif isinstance(node.value, str):
            nodes.append(pb.Node(text=node.value))
        else:
            nodes.append(pb.Node(number=node.value, digits=node.digits))
    return pb.Variable(label=variable.label, nodes=nodes, factor=variable.factor)


def decode_variable(message: pb.Variable) -> Variable:
    limits.enforce("operations in the formula", len(message.nodes), limits.EXPRESSION_NODES)
    stack: list[Expression] = []
    for node in message.nodes:
        kind = node.WhichOneof("kind")
        if kind == "operation":
            require(node.operation in ARITY, "operation")
            count = node.arguments or ARITY[node.operation].least
            require(ARITY[node.operation].allows(count) and count <= len(stack), "operation")
            made = Call(node.operation, tuple(stack[len(stack) - count :]))
            limits.enforce("nested operations", made.depth, limits.EXPRESSION_DEPTH)
            stack[len(stack) - count :] = [made]
        elif kind == "column":
            stack.append(Column(node.column))
        else:
            require(kind is not None and math.isfinite(node.number), "literal")
            digits = node.digits and str(decode_digits(node.digits))
            stack.append(Literal(node.text) if kind == "text" else Literal(node.number, digits))
    require(len(stack) == 1 and "\0" not in message.label, "expression")
    return Variable(message.label, stack[0], message.factor)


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
            pb.Design.Factor(
                label=label, levels=encode_levels(levels), is_random=label in design.random
            )
            for label, levels in design.levels.items()
        ],
        event=None if design.event is None else encode_level(design.event),
        bases=[encode_basis(label, basis) for label, basis in design.bases.items()],
        outcomes=encode_levels(design.outcomes) if design.outcomes else None,
        apart=design.apart,
        parts=[pb.Design.Terms(numbers=each) for each in design.parts],
        strata=None if design.strata is None else pb.Labels(labels=design.strata),
        baseline=encode_baseline(design.baseline) if design.baseline else None,
    )


def encode_basis(label: str, basis: Basis) -> pb.Design.Basis:
    message = pb.Design.Basis(label=label, width=basis.width)
    if isinstance(basis, Spline):
        message.knots = encode_floats(np.array(basis.knots))
        message.table, message.is_cyclic = encode_floats(basis.table), basis.is_cyclic
    else:
        message.first, message.table = basis.first, encode_floats(basis.steps)
    return message


def decode_basis(message: pb.Design.Basis) -> Basis:
    knots, table = (decode_floats(x, len(x) // 8, "basis") for x in (message.knots, message.table))
    shape = (len(np.unique(knots)) + 1, message.width) if len(knots) else (message.width,)
    require(message.width and len(table) and not len(table) % math.prod(shape), "basis")
    if len(knots):
        table = table.reshape(*shape, -1)
        return Spline(message.label, tuple(knots.tolist()), table, is_cyclic=message.is_cyclic)
    return Polynomials(message.label, message.first, table.reshape(*shape, -1))


def decode_design(message: pb.Design, model: Model) -> Design:
    limits.enforce("terms", len(message.terms), limits.COEFFICIENTS)
    limits.enforce("factors", len(message.factors), limits.COEFFICIENTS)
    levels = sum(len(each.levels.levels) for each in message.factors)
    limits.enforce("levels in all factors", levels, 2 * limits.GROUP_LEVELS)
    most_parts = max((len(term.parts) for term in message.terms), default=0)
    limits.enforce("variables in one interaction", most_parts, limits.INTERACTION_ORDER)
    design = Design(
        tuple(
            Term(tuple(Part(part.label, part.centre, part.contrast) for part in term.parts))
            for term in message.terms
        ),
        {each.label: decode_levels(each.levels) for each in message.factors},
        decode_level(message.event) if message.HasField("event") else None,
        bases={each.label: decode_basis(each) for each in message.bases},
        outcomes=decode_levels(message.outcomes) if message.HasField("outcomes") else (),
        random=tuple(each.label for each in message.factors if each.is_random),
        apart=tuple(message.apart),
        strata=tuple(message.strata.labels) if message.HasField("strata") else None,
        baseline=decode_baseline(message.baseline) if message.HasField("baseline") else None,
    )
    require(design.levels.keys() >= {*design.apart}, "factors")
    require(not (model.family.is_glm and design.outcomes) and len(message.parts) <= 2, "outcomes")
    try:
        design = restored(model.family, design, [each.numbers for each in message.parts])
    except ValueError:
        raise MalformedError("Malformed message: bad predictors.") from None
    design.check({variable.label for variable in model.variables})
    return design
