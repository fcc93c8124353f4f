"""Calls that make a factor, or turn one into numbers."""

import functools
from collections.abc import Callable

from pilotglm.formula.calls.arguments import REST, Arguments, constants, level_of, plain
from pilotglm.formula.calls.contrasts import coding_of
from pilotglm.formula.parsed import Coding, CutSpec, Parsed
from pilotglm_common import limits
from pilotglm_common.model.expressions import (
    MISSING,
    Call,
    Expression,
    Literal,
    call,
    columns_of,
    constant,
)
from pilotglm_common.model.factors import significant
from pilotglm_common.model.uses import gives_text


def _factor(given: Arguments, is_ordered: bool = False) -> Parsed:
    given.bind("x", "levels", "labels", REST, "ordered", "exclude")
    keeps_missing = any(key and key.text == "exclude" for key, _ in given.given)
    if given.rest or given.get("exclude"):
        given.fail("takes only x, levels, labels, ordered and exclude = NULL")
    if given.get("labels") and not given.get("levels"):
        given.fail("needs 'levels' beside 'labels', so that each label has a known level")
    found, levels = _with_levels(given), given.get("levels")
    if (
        keeps_missing
        and levels
        and MISSING in (x.expression for x in constants(given.tokens, levels))
    ):
        given.fail("cannot list NA among its levels; write addNA(factor(x, levels = ...))")
    if keeps_missing and not given.get("levels"):
        found = joined(given, [found], "")
    if given.flag("ordered", is_ordered):  # as in R, it then has polynomial contrasts
        return found._replace(coding=(found.coding or Coding())._replace(contrast="poly"))
    return (
        found._replace(coding=found.coding._replace(contrast=""))
        if given.get("ordered") and found.coding
        else found
    )


def _add_missing(given: Arguments) -> Parsed:
    given.bind("x", "ifany")
    return joined(given, [given.required("x")], "")


def _interaction(given: Arguments) -> Parsed:
    given.bind(REST, "drop", "sep")
    (separator,) = given.names("sep")[:1] or (".",)
    if not given.rest or not separator or "\\" in separator:
        given.fail("needs some factors, and a separator that is not empty or a backslash")
    return joined(given, given.rest, separator)


def _strata(given: Arguments) -> Parsed:
    given.bind(REST, "shortlabel", "sep")
    if not given.rest:
        given.fail("needs some factors")
    first, *others = given.rest
    found = given.result(plain(given.tokens, first, True))._replace(coding=first.coding)
    found = joined(given, given.rest, ", ") if others else found
    return found._replace(coding=(found.coding or Coding())._replace(is_stratum=True))


def joined(given: Arguments, factors: list[Parsed], separator: str) -> Parsed:
    """One factor of them all; or with no separator, of one factor and its missing values."""
    parts = tuple((plain(given.tokens, x, True), x.coding or Coding()) for x in factors)
    nodes = [node for node, _ in parts]
    if not all(map(columns_of, nodes)):
        given.fail("needs columns")
    node = call("interaction", Literal(separator), *nodes) if separator else call("addNA", *nodes)
    contrast = "" if separator else parts[0][1].contrast
    return given.result(node)._replace(
        coding=Coding(contrast=contrast, parts=parts, separator=separator)
    )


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
    found, wanted = _with_levels(given), given.constant("ref")
    coding = _unreferenced(given, found.coding)
    if isinstance(reference := level_of(wanted), str):
        return found._replace(coding=coding._replace(reference=reference))
    position = given.whole("ref", 1, limits.LEVELS) or 1
    return found._replace(coding=coding._replace(position=position - 1))


def _categorical(given: Arguments) -> Parsed:
    given.bind("x", "contrast", "levels", REST, "ref")
    if len(given.given) > 2 and given.given[2][0] is None and given.given[2][1].items is None:
        given.fail("always keeps all of a factor's contrasts, so it takes no how.many")
    if given.rest:
        given.fail("takes only x, a contrast, levels and ref", given.rest[0].at)
    found, contrast = _with_levels(given), given.get("contrast")
    coding = found.coding or Coding()
    asked = coding_of(given, contrast) if contrast else Coding(contrast=coding.contrast)
    if given.get("ref"):
        if _has_reference(asked):
            given.fail("is given two references")
        asked = asked._replace(reference=level_of(given.constant("ref")))
        if not (contrast or given.get("levels")):  # the name that it has always had
            found = found._replace(text=f"C({given.required('x').text}, ref={asked.reference!r})")
    if _has_reference(asked):
        coding = _unreferenced(given, coding)._replace(
            reference=asked.reference, position=asked.position
        )
    return found._replace(coding=coding._replace(contrast=asked.contrast))


def _has_reference(coding: Coding) -> bool:
    return (coding.reference, coding.position) != (None, None)


def _unreferenced(given: Arguments, coding: Coding | None) -> Coding:
    assert coding is not None
    if _has_reference(coding):
        given.fail("is given a factor whose reference is already chosen")
    return coding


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
    if not order or _has_reference(inner.coding):
        given.fail(
            "of a factor gives its codes, so its levels must be listed, as in factor(x, levels = "
            "c('a', 'b')); for the numbers that it spells, write as.numeric(as.character(x))"
        )
    return given.result(call("match", node, *map(Literal, order)))


def _as_integer(given: Arguments) -> Parsed:
    return given.result(call("trunc", plain(given.tokens, _as_numeric(given))))


CALLS: dict[str, Callable[[Arguments], Parsed]] = {
    "factor": _factor,
    **dict.fromkeys(("as.factor", "droplevels"), _as_factor),
    "relevel": _relevel,
    "C": _categorical,
    **dict.fromkeys(("ordered", "as.ordered"), functools.partial(_factor, is_ordered=True)),
    "addNA": _add_missing,
    "interaction": _interaction,
    "strata": _strata,
    "as.character": _as_character,
    "as.numeric": _as_numeric,
    "as.double": _as_numeric,
    "as.integer": _as_integer,
}
