"""For a site's owner: what a request asks, and what its reply holds.

The analyst could word a label at will, so one is shown only if it parses to what will be computed.
"""

import contextlib
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

from pilotglm.formula.arithmetic import parse_arithmetic
from pilotglm.formula.tokens import Tokens
from pilotglm_common.errors import UsageError
from pilotglm_common.evaluation.messages import EvaluationRequest
from pilotglm_common.evaluation.tabulation import TabulationRequest
from pilotglm_common.message_text import counted, listed
from pilotglm_common.messages import ANY_OTHER, DerivativeRequest, PilotRequest
from pilotglm_common.model.expressions import Call, Column, Expression
from pilotglm_common.model.factors import level_name
from pilotglm_common.model.model import Variable
from pilotglm_common.risk_sets.rows import COUNT
from pilotglm_common.wire.documents.files import Address, Request

_LEVELS_SHOWN = 30
_SIGNS = {"negate": "-", "not": "!"}


def asked(address: Address, request: Request) -> Iterator[str]:
    model, has_dot = request.model, getattr(request, "all_except", None) is not None
    yield f"Round {address.round} of exchange {address.exchange}, for the site {address.site}."
    yield ""
    yield "What is asked"
    kind = f"Sums for a {model.family.name} model with the {model.family.link_name} link"
    kind = "Sums for a Cox model" if model.family.has_risk_sets else kind
    response = [model.response, *filter(None, [model.failures])]
    parts = {
        "Model": f"{kind}, of {' against '.join(map(_computed, response))}",
        "Terms": "; ".join(_terms(request)) or "only an intercept",
        "Times": " and ".join(
            map(_computed, model.times[:: -1 if model.family.has_risk_sets else 1])
        ),
        "Strata": " and ".join(
            _computed(x) for x in model.variables if x.label in _strata(request)
        ),
        "Offset": " + ".join(map(_computed, dict.fromkeys(model.offsets + model.zero_offsets))),
        "Weights": " or else ".join(map(_computed, _weights(request))),
        "Counts": "" if model.frequencies is None else _computed(model.frequencies),
        "Clusters": " and ".join(map(_computed, model.clusters)),
        "Rows": "all that are complete"
        if model.where is None
        else f"those with {_computed(model.where)}",
        "Columns": "EVERY one that --columns allows" if has_dot else ", ".join(model.columns),
    }
    if isinstance(request, EvaluationRequest | TabulationRequest):
        parts |= _of_one_scan(request, parts["Model"])
    for name, text in parts.items():
        yield from _wrapped(f"  {name + ':':<10}", text)


def _of_one_scan(request: EvaluationRequest | TabulationRequest, model: str) -> dict[str, str]:
    view = request.view(())
    rows = "all" if view.where is None else f"those with {_computed(view.where)}"
    found = {
        "Rows": rows,
        "Columns": ", ".join(dict.fromkeys((*request.model.columns, *view.columns))),
    }
    if isinstance(request, EvaluationRequest):
        model = model.replace("Sums for a", "Scores of the analyst's fitted", 1)
        model += ", with its marginal effects" * bool(request.effects)
        return {**found, "Model": model, "By": "; ".join(map(_computed, request.by))}
    described = "; ".join(map(_computed, request.model.variables))
    return found | {
        "Model": f"None. A description of {described or 'EVERY column that --columns allows'}",
        "Terms": "",
        "Columns": found["Columns"] * bool(described),
        "By": _computed(request.by) if request.by else "",
    }


def leaving(request: Request, answer: dict[str, Any], smallest: Sequence[str]) -> Iterator[str]:
    """`smallest` describes the smallest group of rows that has a count or a sum of its own."""
    yield ""
    yield "What would leave"
    if isinstance(request, PilotRequest):
        items = _of_round_one(request, answer)
    else:
        items = _of_later(answer) if isinstance(request, DerivativeRequest) else _of_groups(answer)
    for item in items:
        yield from _wrapped("  - ", item)
    for group in smallest:
        yield from _wrapped(
            "", f"The smallest group with a count or a sum of its own is the {group}."
        )
    is_fit = isinstance(request, PilotRequest | DerivativeRequest)
    if request.model.family.has_risk_sets and (is_fit or answer.get("pairs")):
        yield from _wrapped("", _of_times(answer) if is_fit else _of_pairs(answer["pairs"]))
        return
    yield "The reply holds no row, no minimum or maximum, and no name of a file."


def _of_times(answer: dict[str, Any]) -> str:
    """Of a Cox model, whose sums by time could each be one row."""
    tables = answer.get("tables") or [x["table"] for x in answer.get("own_fits", ())]
    if not tables:
        return "The reply holds no sum by time, and no name of a file."
    fewest = min(line[COUNT] for line in tables[0])
    return (
        f"The reply also holds {counted(len(tables), 'table')} of sums by time. A table has "
        f"{counted(len(tables[0]), 'line')}. A line has a time, and the sums of the model's "
        "columns over the rows that had an event, were censored or entered about then. The "
        f"smallest line covers {counted(round(fewest), 'row')}. Where just one row of a line has "
        "some level, the sum for that level is that row's own risk score, from which its other "
        "values can often be worked out. A line's rows may also be periods of one person. The "
        "reply holds no name of a file."
    )


def _of_pairs(numbers: list[float]) -> str:
    if numbers[0] < 0:
        return "The reply also holds two counts of pairs of rows, for the concordance."
    return "The reply also holds rows' TIMES and RISK SCORES, for the concordance."


def _of_round_one(request: PilotRequest, answer: dict[str, Any]) -> Iterator[str]:
    causes = {
        "dropped": "a missing value",
        "zero_weight": "a weight of zero",
        "excluded": "not meeting the analyst's condition",
    }
    others = "".join(
        f", {answer[key]:,} left out for {why}" for key, why in causes.items() if key in answer
    )
    yield f"Counts of rows: {answer.get('rows', 0):,} used{others}."
    if answer.get("missing"):
        yield "How many values are missing from each column."
    if labels := [_number(each["label"], request) for each in answer.get("moments", ())]:
        yield f"The mean and the spread of: {', '.join(labels)}."
    for each in answer.get("summaries", ()):
        yield f"The mean, the spread and any higher moments that {each['label']} needs."
    for cells in answer.get("cells", ()):
        yield _of_cells(cells["labels"], cells["outcomes"], cells["rows"], request)
    if clusters := answer.get("clusters"):
        yield f"A hash of the name of each of {counted(len(clusters[0]), 'cluster')}."
    if fits := answer.get("own_fits"):
        size = counted(len(fits[0]["coefficients"]) - ("table" in fits[0]), "coefficient")
        yield f"The {size} of a fit to your rows, and {_sums([x['sums'] for x in fits])}"
    for each in answer.get("types", ()):
        if names := dict.fromkeys(_name(x) for order in each.get("orders", ()) for x in order):
            yield f"The stored order of {each['column']}: {listed(list(names), _LEVELS_SHOWN)}."
    if columns := answer.get("stored_order"):
        yield f"The names of your columns: {', '.join(columns)}."
    yield "Each column's type, and checksums that show if the data changes or is sent twice."


def _number(label: str, request: PilotRequest) -> str:
    """What the number of that label is, such as the argument of a spline."""
    variable = next((each for each in request.model.variables if each.label == label), None)
    return _computed(variable) if variable else label.replace("<", "the ").removesuffix(">")


def _of_cells(
    labels: list[str], outcomes: list[Any], lines: list[list[Any]], request: PilotRequest
) -> str:
    if not labels:
        if isinstance(outcomes[0], str) or request.model.family.response_kind in (
            "levels",
            "times",
        ):
            return f"How many rows have each response: {', '.join(map(_name, outcomes))}."
        return "How many rows have a response of zero."
    names = [":".join(map(_name, line[: len(labels)])) for line in lines]
    return (
        f"Each value of {':'.join(labels)}, with its rows counted by outcome: "
        f"{listed(names, _LEVELS_SHOWN)}."
    )


def _of_groups(answer: dict[str, Any]) -> Iterator[str]:
    """Of an evaluation or a description."""
    strata = answer.get("strata")
    yield f"The count of rows used: {sum(x.get('rows', 0) for x in strata or [answer]):,}."
    if strata is None:
        yield "The deviance, and the observed and expected totals in bands of the prediction."
    elif names := [_name(each["level"]) for each in strata if "level" in each]:
        yield f"All that follows, for each of these groups: {listed(names, _LEVELS_SHOWN)}."
    tables = [(f"breakdown {k + 1}", x) for k, x in enumerate(answer.get("by", ()))]
    tables += [
        x
        for own in strata or ()
        for x in zip(own.get("labels", ()), own.get("columns", ()), strict=True)
    ]
    for label in dict.fromkeys(label for label, _ in tables):
        own = [x for name, x in tables if name == label]
        levels = dict.fromkeys(_name(k) for x in own for k in x.get("levels", {}).get("levels", ()))
        bands = sum(len(x.get("bins", {}).get("lows", ())) for x in own)
        what = (
            f"the values {listed(list(levels), _LEVELS_SHOWN)}"
            if levels
            else counted(bands, "band")
        )
        yield f"Of {label}: counts and sums for {what}, and for the missing values."
    if answer.get("effects"):
        yield "Sums of the predictions' slopes, by the model's columns."
    yield "Each column's type, and a checksum that shows if the data is sent twice."


def _of_later(answer: dict[str, Any]) -> Iterator[str]:
    yield f"The count of rows used: {answer['rows']:,}."
    sets = counted(len(answer["sums"]), "set")
    yield f"At {sets} of the analyst's coefficients, {_sums(answer['sums'])}"
    for lines in answer.get("clusters", ()):
        yield f"For each of {counted(len(lines), 'cluster')}, a hash of its name and its own sums."


def _sums(points: list[dict[str, Any]]) -> str:
    count = sum(
        sum(len(line) - 1 for line in table) if isinstance(table, list) else 1
        for point in points
        for table in point.values()
    )
    return (
        f"{count:,} sums over your rows: of the residuals, and of the weighted products of each "
        "pair of the model's columns."
    )


def _terms(request: Request) -> Iterator[str]:
    variables = {each.label: each for each in request.model.variables}
    if isinstance(request, DerivativeRequest | EvaluationRequest):
        terms = [tuple(part.label for part in term.parts) for term in request.design.terms]
        bases = request.design.bases
    else:
        terms, bases = (
            (list(x.terms), x.bases) if (x := getattr(request, "outline", None)) else ([], {})
        )
    terms += [(label,) for label in variables if not any(label in term for term in terms)]

    def part(label: str) -> str:
        text = "each other column" if label == ANY_OTHER else _computed(variables[label])
        return (
            f"a curve in {text} ({counted(bases[label].width, 'column')})"
            if label in bases
            else text
        )

    strata = [(label,) for label in _strata(request)]
    yield from (" by ".join(map(part, term)) for term in terms if term and term not in strata)


def _strata(request: Request) -> tuple[str, ...]:
    own = getattr(request, "design", None) or getattr(request, "outline", None)
    return own.strata or () if own else ()


def _weights(request: Request) -> Iterator[Variable]:
    yield from filter(None, (request.model.weights, getattr(request, "computed_weights", None)))


def _computed(variable: Variable) -> str:
    text = _as_typed(variable) or _spelled(variable.expression, bracketed=False)
    return f"the levels of {text}" if variable.factor else text


def _as_typed(variable: Variable) -> str | None:
    """The variable's label, if that is a true account of its expression."""
    with contextlib.suppress(UsageError):
        parsed = parse_arithmetic(tokens := Tokens(variable.label))
        if tokens.peek().kind == "end" and parsed.expression == variable.expression:
            return parsed.text if parsed.basis is None else parsed.basis.argument
    return None


def _spelled(node: Expression, bracketed: bool = True) -> str:
    if isinstance(node, Column):
        return node.name if node.name.replace(".", "_").isidentifier() else f"`{node.name}`"
    if not isinstance(node, Call):
        return (
            repr(node.value)
            if isinstance(node.value, str)
            else node.digits or level_name(node.value)
        )
    if node.operation in ("position", "days"):  # a number as it is, or a date or a duration as one
        return _spelled(node.arguments[0], bracketed)
    if node.operation in _SIGNS:
        return _SIGNS[node.operation] + _spelled(node.arguments[0])
    if node.operation[0].isalpha():
        return f"{node.operation}({', '.join(_spelled(x, False) for x in node.arguments)})"
    text = f" {node.operation} ".join(map(_spelled, node.arguments))
    return f"({text})" if bracketed else text


def _name(level: Any) -> str:
    return str(level["digits"]) if isinstance(level, dict) else level_name(level)


def _wrapped(start: str, text: str) -> list[str]:
    return textwrap.TextWrapper(80, start, " " * len(start), break_on_hyphens=False).wrap(text)
