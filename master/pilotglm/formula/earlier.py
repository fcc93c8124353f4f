"""`--like`: a formula keeps an earlier fit's knots, scales, breaks and reference levels.

Then each coefficient means what it did, and the two fits can be compared.
"""

import contextlib
from collections.abc import Mapping
from dataclasses import replace

from pilotglm.formula.parsed import Coding, CutSpec, SplineSpec
from pilotglm.formula.summaries import Summaries
from pilotglm.formula.terms import Formula, parse_formula
from pilotglm.formula.variables import Variables
from pilotglm.options import FitOptions
from pilotglm_common.errors import UsageError
from pilotglm_common.messages import Notice
from pilotglm_common.model.bases import Spline
from pilotglm_common.model.census import Census
from pilotglm_common.model.design import Design
from pilotglm_common.model.expressions import Call, Expression, Literal
from pilotglm_common.model.frame import RESPONSE
from pilotglm_common.model.model import Model
from pilotglm_common.model.summaries import Summary


def known_summaries(
    options: FitOptions, found: Mapping[Expression, Summary] | None = None
) -> Summaries:
    return Summaries(options.earlier and options.earlier[1].summaries, found)


def keep_bases(formula: Formula, options: FitOptions) -> None:
    """Changes the formula's variables, so that no term depends on today's rows."""
    if options.earlier is None:
        return
    (model, design, _), variables = options.earlier, formula.variables
    for earlier in (each for each in model.variables if each.label in variables.bases):
        label, node = earlier.label, earlier.expression
        spec, basis = variables.bases[label], design.bases.get(label)
        if isinstance(spec.kind, CutSpec) and isinstance(node, Call):
            names = (str(each.value) for each in node.arguments if isinstance(each, Literal))
            variables.by_label[label] = earlier
            variables.codings[label] = Coding(
                tuple(dict.fromkeys(names)), contrast="poly" * spec.kind.is_ordered
            )
            del variables.bases[label]
        elif isinstance(spec.kind, SplineSpec) and isinstance(basis, Spline):
            kind = spec.kind._replace(quantiles=0, boundary=(basis.knots[0], basis.knots[-1]))
            variables.bases[label] = spec._replace(kind=kind, kept=basis)
        else:
            variables.bases[label] = spec._replace(kept=basis)


def with_references(
    formula: Formula, options: FitOptions, census: Census
) -> tuple[Formula, list[Notice]]:
    """Where a reference has no rows today, the next of the earlier levels takes its place."""
    if options.earlier is None:
        return formula, []
    (model, design, non_event), codings, notices = options.earlier, formula.variables.codings, []
    for label, earlier in design.levels.items():
        if (label,) not in census.cells or not (today := set(census.levels(label) or ())):
            continue
        if (
            (coding := codings.get(label, Coding())).reference is not None
            or coding.contrast
            or coding.grouping
        ):
            continue  # the formula names it, or there is none
        if (reference := next((level for level in earlier if level in today), None)) is not None:
            codings[label] = coding._replace(reference=reference, position=None)
        if earlier[0] not in today:
            notices.append(_lost(label, design.name_of(label, earlier[0]), "reference"))
    outcomes = set(census.cells[()].levels[0])
    if design.event is not None and RESPONSE not in census.moments:
        if design.event in outcomes:
            non_event = min(outcomes - {design.event}, key=str, default=None)
        else:
            notices.append(_lost(formula.response.label, str(design.event), "event"))
        if non_event in outcomes:
            formula = replace(formula, response_coding=Coding((), non_event))
    if design.outcomes and model.family.response_kind == "levels" and not design.has_cuts:
        base = next((level for level in design.outcomes if level in outcomes), None)
        coding = formula.response_coding or Coding()
        if coding.reference is None:
            formula = replace(formula, response_coding=coding._replace(reference=base))
        if base != design.outcomes[0]:
            notices.append(_lost(formula.response.label, design.outcome_names[0], "reference"))
    return formula, notices


def _lost(label: str, level: str, role: str) -> Notice:
    return Notice(
        "new-reference",
        f"No row has {label} = {level}, which was the {role}. Another level has taken its place, "
        "so the coefficients may not mean what the earlier fit's did.",
    )


def variables_of(formula: str, model: Model, design: Design) -> Variables:
    """A saved fit's variables, so that a name can be recognised in any spelling."""
    summaries = Summaries(design.summaries, None)
    with contextlib.suppress(UsageError):  # then a name must be written as the fit has it
        return parse_formula(
            formula, [x.label for x in model.variables], summaries, model.family.is_glm
        ).variables
    found = Variables(summaries)
    found.by_label = {each.label: each for each in model.variables}
    return found
