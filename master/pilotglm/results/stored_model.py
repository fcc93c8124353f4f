"""A model and its design as the JSON's `design`, and back."""

import dataclasses
from decimal import Decimal
from typing import Any

import numpy as np

from pilotglm_common.model.arithmetic.evaluation import ARITY
from pilotglm_common.model.baseline import Baseline
from pilotglm_common.model.bases import basis_from_json, basis_to_json
from pilotglm_common.model.columns.types import ColumnType, Kind, Mark
from pilotglm_common.model.design import Design, Term
from pilotglm_common.model.expressions import Call, Column, Expression, Literal, walk
from pilotglm_common.model.factors import level_from_json, level_to_json
from pilotglm_common.model.families import choose_family
from pilotglm_common.model.frame import RESPONSE
from pilotglm_common.model.model import Model, Variable
from pilotglm_common.model.untyped import newer_operations, read_otherwise

Json = dict[str, Any]


def design_to_json(model: Model, design: Design) -> Json:
    found: Json = {
        "response": _variable(model.response, model.typed),
        "variables": [_variable(each, model.typed) for each in model.variables],
        "offsets": [_variable(each, model.typed) for each in model.offsets],
        "levels": {k: list(map(level_to_json, each)) for k, each in design.levels.items()},
        "terms": [[dataclasses.asdict(part) for part in term.parts] for term in design.terms],
    }
    found |= {"contrasts": dict(design.contrasts)} if design.contrasts else {}
    found |= {name: list(own) for name in ("absorbed", "random") if (own := getattr(design, name))}
    if not model.typed:
        return found
    levels = {**design.levels, RESPONSE: design.outcomes}
    named = {k: [design.name_of(k, x) for x in levels[k]] for k in design.level_names}
    if design.predictors:
        found["parts"], found["censoring"] = design.parts, model.family.censoring
        for name, own in (("times", model.times), ("zero_offsets", model.zero_offsets)):
            found[name] = [_variable(each, True) for each in own]
    if (baseline := design.baseline) is not None:
        found["strata"] = list(design.strata or ())
        found["baseline"] = {
            k: np.asarray(x).tolist() for k, x in dataclasses.asdict(baseline).items()
        }
    others = {
        "weights": model.weights,
        "failures": model.failures,
        "where": model.where,
        "frequencies": model.frequencies,
    }
    return {
        **found,
        "columns": {name: each.to_json() for name, each in model.types.items()},
        "level_names": named,
        "bases": {label: basis_to_json(basis) for label, basis in design.bases.items()},
        **({"summaries": dict(design.summaries)} if design.summaries else {}),
        **{name: _variable(each, True) for name, each in others.items() if each is not None},
    }


def needs_format_6(model: Model, design: Design) -> bool:
    calls = (x for each in model.inputs for x in walk(each.expression) if isinstance(x, Call))
    newer = any(each.operation in ("addNA", "interaction", "fold") for each in calls)
    return bool(newer or design.contrasts or model.frequencies)


def misread_in_format_1(model: Model, design: Design) -> bool:
    literals = (x for each in model.inputs for x in walk(each.expression) if isinstance(x, Literal))
    exact = (
        level
        for each in model.variables
        if (column := model.type_of(each))
        and column.kind is Kind.NUMBER
        and Mark.LONG in column.marks
        for level in design.levels.get(each.label, ())
    )
    read = (model.response, *model.variables, *model.offsets)
    return model.typed and bool(
        read_otherwise(model)
        or any(newer_operations(each.expression) for each in read)
        or design.level_names
        or isinstance(design.event, Decimal)
        or any(each.digits for each in literals)
        or any(float(level) != level for level in exact)
    )


def model_from_json(stored: Json) -> Model:
    inner = stored["design"]
    weights, failures, where, frequencies = (
        _read_variable(inner[name]) if name in inner else None
        for name in ("weights", "failures", "where", "frequencies")
    )
    if weights is None and stored["weights"] is not None:
        weights = Variable.of_column(stored["weights"])
    family = choose_family(stored["family"], stored["link"], stored["power"], stored["theta"])
    model = Model(
        dataclasses.replace(
            family, censoring=str(inner.get("censoring", "")), ties=stored.get("ties", "")
        ),
        _read_variable(inner["response"]),
        tuple(map(_read_variable, inner["variables"])),
        tuple(map(_read_variable, inner["offsets"])),
        weights,
        {name: ColumnType.from_json(each) for name, each in inner.get("columns", {}).items()},
        "columns" in inner,
        failures,
        where,
        tuple(Variable.of_column(each["column"]) for each in stored.get("clusters", ())),
        frequencies,
        times=tuple(map(_read_variable, inner.get("times", ()))),
        zero_offsets=tuple(map(_read_variable, inner.get("zero_offsets", ()))),
    )
    if not model.has_its_times:
        raise ValueError("its response is not that of its family")
    if model.typed and model.types.keys() != set(model.columns):
        raise ValueError("its columns are not those of its variables")
    return model


def design_from_json(stored: Json, terms: tuple[Term, ...]) -> Design:
    inner = stored["design"]
    levels = {label: tuple(map(level_from_json, each)) for label, each in inner["levels"].items()}
    outcomes = tuple(map(level_from_json, stored.get("outcomes", ())))
    named, every = inner.get("level_names", {}).items(), {**levels, RESPONSE: outcomes}
    return Design(
        terms,
        levels,
        None if stored["event"] is None else level_from_json(stored["event"]),
        {k: dict(zip(every[k], map(str, names), strict=True)) for k, names in named},
        {label: basis_from_json(each) for label, each in inner.get("bases", {}).items()},
        dict(inner.get("contrasts", {})),
        {name: float(value) for name, value in inner.get("summaries", {}).items()},
        outcomes=outcomes,
        absorbed=tuple(map(str, inner.get("absorbed", ()))),
        random=tuple(map(str, inner.get("random", ()))),
        strata=tuple(map(str, inner["strata"])) if "strata" in inner else None,
        baseline=_read_baseline(inner["baseline"]) if "strata" in inner else None,
    )


def _read_baseline(stored: Json) -> Baseline:
    strata, times, cumulative, discounts = (
        np.array(stored[x], float).reshape(-1)
        for x in ("strata", "times", "cumulative", "discounts")
    )
    centre, spread = float(stored["centre"]), float(stored["spread"])
    found = Baseline(strata, times, cumulative, discounts, centre, spread)
    if not found.is_sound():
        raise ValueError("its baseline hazard is not valid")
    return found


def _variable(variable: Variable, typed: bool) -> Json:
    return {
        "label": variable.label,
        "factor": variable.factor,
        "expression": _tree(variable.expression, typed),
    }


def _read_variable(stored: Json) -> Variable:
    return Variable(str(stored["label"]), _read_tree(stored["expression"]), bool(stored["factor"]))


def _tree(node: Expression, typed: bool) -> Any:
    if isinstance(node, Column):
        return {"column": node.name}
    if isinstance(node, Literal):
        return {"digits": node.digits} if node.digits and typed else node.value
    return [node.operation, *(_tree(each, typed) for each in node.arguments)]


def _read_tree(stored: Any) -> Expression:
    if isinstance(stored, dict) and "digits" in stored:
        return Literal(float(stored["digits"]), str(Decimal(stored["digits"])))
    if isinstance(stored, dict):
        return Column(str(stored["column"]))
    if not isinstance(stored, list):
        return Literal(stored if isinstance(stored, str) else float(stored))
    if stored[0] not in ARITY or not ARITY[stored[0]].allows(len(stored) - 1):
        raise ValueError(f"it has an unknown operation, {stored[0]!r}")
    return Call(stored[0], tuple(map(_read_tree, stored[1:])))
