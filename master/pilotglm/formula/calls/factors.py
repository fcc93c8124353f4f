"""Calls that make a factor, or turn one into numbers."""

from pilotglm.formula.calls.arguments import REST, Arguments, constants, level_of
from pilotglm.formula.parsed import Coding, CutSpec, Parsed
from pilotglm_common import limits
from pilotglm_common.model.expressions import (
    MISSING,
    Call,
    Column,
    Expression,
    Literal,
    call,
    constant,
)
from pilotglm_common.model.factors import significant
from pilotglm_common.model.uses import gives_text

_TREATMENT = call("Treatment")  # stands only in C()
_TREATMENTS = (_TREATMENT, Column("Treatment"), Column("contr.treatment"), Column("treatment"))
UNORDERED = "cannot make an ordered factor, for which R would use polynomial contrasts"


def _factor(given: Arguments) -> Parsed:
    given.bind("x", "levels", "labels", REST, "ordered")
    if given.rest or given.flag("ordered", False):
        given.fail("takes only x, levels and labels" if given.rest else UNORDERED)
    if given.get("labels") and not given.get("levels"):
        given.fail("needs 'levels' beside 'labels', so that each label has a known level")
    return _with_levels(given)


def _as_factor(given: Arguments) -> Parsed:
    given.bind("x")
    return _with_levels(given)


def _with_levels(given: Arguments) -> Parsed:
    """Of x. Rows with a value that `levels` does not list are missing."""
    node, coding = given.value("x", True), given.required("x").coding or Coding()
    if (levels := given.get("levels")) is None:
        return given.result(node)._replace(coding=coding)
    listed = [_as_level(x) for x in constants(given.tokens, levels) if x.expression != MISSING]
    if not listed or len(set(given.names("levels"))) < len(listed):
        given.fail("needs at least one level, with none listed twice", levels.at)
    names = labels_for(given, len(listed)) or given.names("levels")
    node, coding = labelled(call("match", node, *listed), names)
    return given.result(node)._replace(coding=coding)


def _as_level(given: Parsed) -> Expression:
    level = level_of(given)
    return constant(float(significant(level))) if significant(level) != level else given.expression


def labels_for(given: Arguments, count: int) -> tuple[str, ...]:
    names = given.names("labels")
    if given.get("labels") and len(names) != count:
        given.fail(f"needs {count} labels, not {len(names)}", given.required("labels").at)
    return names


def labelled(number: Expression, names: tuple[str, ...]) -> tuple[Expression, Coding]:
    return call("label", number, *map(Literal, names)), Coding(tuple(dict.fromkeys(names)))


def _relevel(given: Arguments) -> Parsed:
    """A number is the reference's position, as in R."""
    given.bind("x", "ref")
    found, wanted = _with_levels(given), _one_constant(given, "ref")
    coding = _unreferenced(given, found)
    if isinstance(reference := level_of(wanted), str):
        return found._replace(coding=coding._replace(reference=reference))
    position = given.whole("ref", 1, limits.LEVELS) or 1
    return found._replace(coding=coding._replace(position=position - 1))


def _categorical(given: Arguments) -> Parsed:
    given.bind("x", "contrast", "levels", REST, "ref")
    contrast = given.get("contrast")
    if given.rest or (contrast and contrast.expression not in _TREATMENTS):
        problem = "has only treatment contrasts; for a reference, write C(x, ref='b')"
        given.fail(problem, (contrast or given.rest[0]).at)
    found = _with_levels(given)
    if given.get("ref"):
        if contrast and contrast.coding != Coding():
            given.fail("is given two references")
        reference = level_of(_one_constant(given, "ref"))
        if not (contrast or given.get("levels")):  # the name that it has always had
            found = found._replace(text=f"C({given.required('x').text}, ref={reference!r})")
        return found._replace(coding=_unreferenced(given, found)._replace(reference=reference))
    if contrast and contrast.coding and contrast.coding != Coding():
        return found._replace(
            coding=contrast.coding._replace(order=_unreferenced(given, found).order)
        )
    return found


def _treatment(given: Arguments) -> Parsed:
    """As in patsy, a whole number that is no level is a position."""
    given.bind("reference")
    reference = level_of(_one_constant(given, "reference")) if given.get("reference") else None
    position = reference if type(reference) is int else None
    return given.result(_TREATMENT)._replace(coding=Coding((), reference, position))


def _one_constant(given: Arguments, name: str) -> Parsed:
    found = constants(given.tokens, given.required(name))
    if len(found) != 1 or found[0].expression == MISSING:
        given.fail(f"needs one level for {name!r}", given.required(name).at)
    return found[0]


def _unreferenced(given: Arguments, factor: Parsed) -> Coding:
    assert factor.coding is not None
    if factor.coding != Coding(factor.coding.order):
        given.fail("is given a factor whose reference is already chosen")
    return factor.coding


def _as_character(given: Arguments) -> Parsed:
    """As a term it is a factor, in sorted order."""
    given.bind("x")
    return given.result(given.value("x", True))._replace(coding=Coding())


def _as_numeric(given: Arguments) -> Parsed:
    given.bind("x")
    inner = given.required("x")
    if inner.basis is not None and not isinstance(inner.basis.kind, CutSpec):
        return inner._replace(text=given.text)
    node = given.value("x", True)
    if inner.coding is not None and inner.text.startswith("as.character("):
        return given.result(call("spelled", node))
    if inner.coding is None:
        is_number = isinstance(node, Call) and node.operation != "-" and not gives_text(node)
        return given.result(node if is_number else call("as.numeric", node))
    order = inner.coding.order
    if not order or inner.coding != Coding(order):
        given.fail(
            "of a factor gives its codes, so its levels must be listed, as in factor(x, levels = "
            "c('a', 'b')); for the numbers that it spells, write as.numeric(as.character(x))"
        )
    return given.result(call("match", node, *map(Literal, order)))


def _as_integer(given: Arguments) -> Parsed:
    found = _as_numeric(given)
    if found.basis is not None:
        given.fail("cannot hold a term that depends on all rows")
    return found._replace(expression=call("trunc", found.expression))


CALLS = {
    "factor": _factor,
    "as.factor": _as_factor,
    "relevel": _relevel,
    "C": _categorical,
    "Treatment": _treatment,
    "as.character": _as_character,
    "as.numeric": _as_numeric,
    "as.double": _as_numeric,
    "as.integer": _as_integer,
}
