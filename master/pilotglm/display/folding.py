"""Terms of too many coefficients to read: their first few are shown, and a line about the rest."""

import statistics
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

from pilotglm.display.formatting import number
from pilotglm.display.short_names import ShortNames
from pilotglm.formula.smooths import margins_of, smooth_columns
from pilotglm.results.record import Coefficient, Record
from pilotglm_common.model.design import Design, LinearPredictor, Term

_MOST_IN_FULL, _SHOWN = 500, 10
_Line = TypeVar("_Line")


def folded(lines: Sequence[_Line]) -> Sequence[_Line]:
    """Of one term."""
    return lines if len(lines) <= _MOST_IN_FULL else lines[:_SHOWN]


class Line(NamedTuple):
    """One coefficient of a table."""

    column: int
    name: str  # shortened
    coefficient: Coefficient
    has_ratio: bool  # one column of a spline or a polynomial means nothing alone


class Group(NamedTuple):
    title: str  # of the table that it belongs to
    term: Term
    lines: list[Line]


def shown(record: Record) -> list[Group]:
    """The lines of each term; or with several predictors, of each term in each."""
    design, found = record.design, record.coefficients
    names, groups = ShortNames(design).coefficients, list[Group]()
    curved = {label for label, basis in design.bases.items() if basis.numbered}
    curved |= {label for label, name in design.contrasts.items() if name == "poly"}
    smooth = smooth_columns(design)  # they have a table of their own
    for k, predictor in enumerate(design.predictors or [_only(design)]):
        own, columns = design.of_predictor(k)
        spans = {x.variables: (x, span) for x, span in zip(own.terms, own.spans, strict=True)}
        for term, span in filter(None, map(spans.get, predictor.terms[design.hidden :])):
            if columns[span.start] in smooth:
                continue
            is_named = bool(predictor.intercept) and not term.parts  # a cut, or a log scale
            has_ratio = not (term.variables & curved or is_named)
            lines = [
                Line(j, names[j].removeprefix(predictor.prefix), found[j], has_ratio)
                for j in columns[folded(span)].tolist()
            ]
            groups.append(
                Group("Cuts" if is_named and design.has_cuts else predictor.title, term, lines)
            )
    return groups


def _only(design: Design) -> LinearPredictor:
    return LinearPredictor("Coefficients", tuple(term.variables for term in design.terms))


def notes(record: Record) -> Iterator[str]:
    if record.fixed_effects:
        intercept = ["the intercept"] * (not record.design.terms[0].parts)
        units = "clusters" if record.clusters else "rows"
        yield (
            f"The standard errors of {' and '.join([*record.fixed_effects, *intercept])} are not "
            f"valid, since each effect rests on too few {units}."
        )
    if any(each.binds for each in record.constraints):
        yield (
            "A coefficient in a constraint that binds has no standard error. The other errors, and "
            "any curve's band and test, take those constraints as known equations."
        )
    for term, span in zip(record.design.terms, record.design.spans, strict=True):
        if len(span) <= _MOST_IN_FULL * len(record.design.holders(term)) or margins_of(
            record.design, term
        ):
            continue
        own = record.coefficients[span.start : span.stop]
        usable = [x for x in own if (x.estimate if record.penalised else x.std_error)]
        found = sorted(x.estimate for x in usable if x.estimate is not None)
        lack = "are zero" if record.penalised else "have no standard error"
        facts = [f"{len(own) - len(found):,} {lack}"] * (len(found) < len(own))
        if found:
            low, middle, high = (
                number(x, 3) for x in (found[0], statistics.median(found), found[-1])
            )
            which = "the others' estimates" if facts else "estimates"
            facts.append(f"{which} run from {low} to {high}, with median {middle}")
        yield (
            f"{term.label}: the first {_SHOWN} of {len(own):,} coefficients are shown; "
            f"{'; '.join(facts)}. The JSON and fit.table() have them all."
        )
