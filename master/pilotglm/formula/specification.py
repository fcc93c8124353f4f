"""What a formula asks of the workers before the data's columns and types are known."""

from collections.abc import Sequence

from pilotglm.formula.terms import Formula, parse_formula
from pilotglm_common import limits
from pilotglm_common.messages import ANY_OTHER, PilotRequest, Sampling
from pilotglm_common.model.columns.names import Names
from pilotglm_common.model.expressions import Column, columns_of, walk
from pilotglm_common.model.families import Family
from pilotglm_common.model.model import Model

# Two stand-ins for the columns of `.`, so that `.^2` shows that it crosses them.
_STAND_INS = (ANY_OTHER + "1", ANY_OTHER + "2")


def model_of(formula: Formula, family: Family, weights: str | None) -> Model:
    labels = dict.fromkeys(x for term in formula.terms for x in term if x not in _STAND_INS)
    variables = tuple(formula.variables[label] for label in labels)
    model = Model(family, formula.response, variables, formula.offsets, weights)
    nodes = sum(1 for each in model.inputs for _ in walk(each.expression))
    limits.enforce("operations in the formula", nodes, limits.EXPRESSION_NODES)
    return model


def pilot_request(
    text: str, family: Family, weights: str | None, sampling: Sampling
) -> PilotRequest:
    named = _bare_columns(parse_formula(text))
    formula = parse_formula(text, [*named, *_STAND_INS])
    crossings = dict.fromkeys(
        tuple(sorted(ANY_OTHER if label in _STAND_INS else label for label in term))
        for term in formula.terms
        if len(term) > 1
    )
    dotted = any(label in _STAND_INS for term in formula.terms for label in term)
    return PilotRequest(
        model_of(formula, family, weights),
        sampling,
        tuple(crossings),
        all_except=(*columns_of(formula.response.expression), *named) if dotted else None,
        mentioned=tuple(named),
    )


def expanded(text: str, others: Sequence[str], stored_order: Sequence[str]) -> Formula:
    """The formula once round 1 has said what `.` stands for. Its terms follow the stored order."""
    formula = parse_formula(text)
    if not formula.has_dot:
        return formula
    names = Names([stored_order])
    place = {names.key(name): i for i, name in enumerate(stored_order)}
    return parse_formula(
        text, sorted([*others, *_bare_columns(formula)], key=lambda x: place.get(names.key(x), 0))
    )


def _bare_columns(formula: Formula) -> list[str]:
    response = columns_of(formula.response.expression)
    return [
        label
        for label, variable in formula.variables.items()
        if variable.expression == Column(label) and label not in response
    ]
