"""Round 1 for a model that holds a summary such as `mean(x)`, which no worker yet knows.

Whatever holds one is deferred. Round 1 samples and summarises its inputs instead: its largest parts
that hold none. For `I(log(x) - mean(log(x)))`, the one input is `log(x)`.
"""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from pilotglm.formula.bases import needed_for
from pilotglm.formula.calls.rescaling import NOT_LINEAR
from pilotglm.formula.summaries import Summaries
from pilotglm.formula.variables import Variables
from pilotglm_common.errors import UsageError
from pilotglm_common.model.arithmetic.evaluation import required_columns
from pilotglm_common.model.expressions import Call, Column, Expression, Literal, call
from pilotglm_common.model.families import choose_family
from pilotglm_common.model.model import Model, Variable
from pilotglm_common.model.summaries import Needed


class Deferred(NamedTuple):
    model: Model  # round 1's
    inputs: Mapping[Expression, str]  # each one's label among that model's variables
    needed: tuple[Needed, ...]


def missing_label(label: str) -> str:
    """Of the variable that tells where an input is missing, if such rows may still be used."""
    return f"is.na({label})"


def deferring(model: Model, variables: Variables) -> Deferred | None:
    """From a formula that was parsed before round 1. None if it lacks no summary."""
    if not (summaries := variables.summaries).needed:
        return None
    terms = [each for each in model.variables if each.label in variables.summarising]
    for each in (x for x in terms if x.label in variables.bases):
        needed = needed_for(each.label, variables.bases[each.label])
        if needed is not None and not summaries.ask(each.expression, needed):
            raise UsageError(f"{NOT_LINEAR.format(each.label)}.")
    first = _without_summaries(
        replace(model, variables=tuple(x for x in model.variables if x not in terms)), summaries
    )
    waiting = [each for each in model.inputs if each not in first.inputs]
    nodes = [
        *(x for each in waiting for x in _inputs(each.expression, summaries)),
        *summaries.needed,
    ]
    inputs = {
        x: f"{x.name if isinstance(x, Column) else summaries.texts[x]} (an input)" for x in nodes
    }
    measures = (substituted(x.expression, inputs) for x in waiting if x is not model.where)
    required = set[str]().union(*(required_columns(each, True) for each in measures))
    carried = []
    for node, label in inputs.items():
        carried.append(Variable(label, call("carried" if label in required else "filled", node)))
        if label not in required:
            carried.append(Variable(missing_label(label), call("is.na", node)))
    asked = tuple(each._replace(label=inputs[node]) for node, each in summaries.needed.items())
    return Deferred(replace(first, variables=(*first.variables, *carried)), inputs, asked)


def substituted(node: Expression, inputs: Mapping[Expression, str]) -> Expression:
    """With each input as a column that is named by its label."""
    if node in inputs:
        return Column(inputs[node])
    if not isinstance(node, Call):
        return node
    return Call(node.operation, tuple(substituted(each, inputs) for each in node.arguments))


def _without_summaries(model: Model, summaries: Summaries) -> Model:
    """Its rows are all that the model will use, and perhaps more."""

    def is_ready(variable: Variable | None) -> bool:
        return variable is None or summaries.is_input(variable.expression)

    if model.failures and not (is_ready(model.response) and is_ready(model.failures)):
        raise UsageError("cbind() takes counts, and cannot hold a summary such as mean(x).")
    if not all(
        map(is_ready, (*model.times, *model.zero_offsets, *[model.response] * len(model.times)))
    ):
        raise UsageError("Neither Surv() nor the zeros' offset can hold a summary such as mean(x).")
    if not is_ready(model.response):
        model = replace(
            model, family=choose_family("gaussian"), response=Variable("", Literal(0.0))
        )
    if model.where is not None and not is_ready(model.where):
        ready = list(filter(summaries.is_input, _conjuncts(model.where.expression)))
        both = functools.partial(call, "&")
        model = replace(
            model,
            where=Variable(model.where.label, functools.reduce(both, ready)) if ready else None,
        )
    weights = model.weights if is_ready(model.weights) else None
    return replace(model, offsets=tuple(filter(is_ready, model.offsets)), weights=weights)


def _conjuncts(node: Expression) -> Iterator[Expression]:
    if isinstance(node, Call) and node.operation == "&":
        yield from (x for each in node.arguments for x in _conjuncts(each))
    else:
        yield node


def _inputs(node: Expression, summaries: Summaries) -> Iterator[Expression]:
    if summaries.is_input(node):
        yield node
    elif isinstance(node, Call):
        yield from (x for each in node.arguments for x in _inputs(each, summaries))
