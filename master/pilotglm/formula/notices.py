"""Warnings that a variable may not have been coded as its user meant."""

from collections.abc import Iterator

from pilotglm.formula.coding import coded_terms, holds_numbers
from pilotglm.formula.terms import Formula
from pilotglm_common.message_text import listed
from pilotglm_common.messages import Notice
from pilotglm_common.model.arithmetic.evaluation import CONDITIONS
from pilotglm_common.model.census import Census
from pilotglm_common.model.columns.spellings import alike, gist, number_spelled
from pilotglm_common.model.columns.types import Mark
from pilotglm_common.model.design import Design
from pilotglm_common.model.expressions import Call
from pilotglm_common.model.frame import RESPONSE
from pilotglm_common.model.model import Model, Variable


def coding_notices(
    formula: Formula, model: Model, design: Design, census: Census
) -> Iterator[Notice]:
    yield from _booleans(formula, model, design)
    yield from _numbers_as_text(model, design)
    yield from _similar_levels(model, design, census)


def _booleans(formula: Formula, model: Model, design: Design) -> Iterator[Notice]:
    """R takes a boolean for a factor, which matters only where it would get both its columns."""

    def is_boolean(variable: Variable) -> bool:
        node, column = variable.expression, model.type_of(variable)
        if variable.label in design.levels or variable.label in design.bases:
            return False
        if isinstance(node, Call):  # as.numeric() of a condition leaves no trace but in its label
            return node.operation in CONDITIONS and not variable.label.startswith("as.")
        return column is not None and Mark.BOOLEAN in column.marks

    booleans = {each.label for each in model.variables if is_boolean(each)}
    for term in coded_terms(formula.terms, {*design.levels, *booleans}) if booleans else ():
        for part in (x for x in term.parts if x.label in booleans and not x.contrast):
            yield Notice(
                "boolean-coding",
                f"In the term {term.label}, {part.label} counts as the number 0 or 1, where R "
                "would give FALSE and TRUE a column each. For R's model, write "
                f"factor({part.label}); to keep this one, write as.numeric({part.label}).",
            )


def _numbers_as_text(model: Model, design: Design) -> Iterator[Notice]:
    for each in model.variables:
        column, levels = model.type_of(each), design.levels.get(each.label, ())
        is_meant = column is None or not column.marks.isdisjoint((Mark.CATEGORY, Mark.AS_WRITTEN))
        if each.factor or is_meant or not holds_numbers(levels):
            continue
        others = [repr(level) for level in levels if number_spelled(str(level).strip()) is None]
        missing = f", in which {listed(others, 3)} would be missing" if others else ""
        slope = f"write as.numeric({each.label}){missing}"
        if 2 * len(others) > len(levels):  # as with decimal commas or percent signs
            slope = "convert the column to numbers first"
        yield Notice(
            "numbers-as-text",
            f"{each.label!r} looks like numbers but is stored as text, so it was fitted as a "
            f"factor of {len(levels):,} levels. For a slope, {slope}. If they are codes, write "
            f"factor({each.label}).",
        )


def _similar_levels(model: Model, design: Design, census: Census) -> Iterator[Notice]:
    factors = dict(design.levels)
    if RESPONSE not in census.moments:
        factors[model.response.label] = census.cells[()].levels[0]
    for label, levels in factors.items():
        if {*map(type, levels)} != {int} and (twins := alike(levels, gist)):
            yield Notice(
                "similar-levels",
                f"Levels of {label!r} differ only by case, spaces, a full stop, Unicode form or "
                f"rounding, and are fitted apart: {listed(twins, 4)}. Clean the column if they "
                "mean the same.",
            )
