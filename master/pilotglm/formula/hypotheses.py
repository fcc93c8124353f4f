"""A null hypothesis: some coefficients, each at a given value."""

import contextlib
import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from pilotglm.formula.parsed import Coding
from pilotglm.formula.terms import parse_terms
from pilotglm.formula.variables import Variables
from pilotglm_common import limits
from pilotglm_common.errors import UsageError
from pilotglm_common.message_text import suggestion
from pilotglm_common.model.design import Design

OVERALL = "model"
# Commas and equals signs count only outside brackets and quotes.
_PIECE = re.compile(r"""`[^`]*`|\[[^\]]*\]+|"[^"]*"|'[^']*'|.""", re.DOTALL)


class Hypothesis(NamedTuple):
    text: str
    fixed: dict[int, float]  # by column


def hypotheses_of(
    design: Design, known: Variables, tests: Sequence[str], anova: bool
) -> list[Hypothesis]:
    """The overall null, each test as typed, then with `anova` each term that can be dropped."""
    slopes = [t for t, term in enumerate(design.terms) if term.parts]
    found = [_dropping(design, OVERALL, slopes)]
    found += [_parse(text, design, known) for text in dict.fromkeys(tests)]
    if anova:
        sets = [design.terms[t].variables for t in slopes]
        higher = [each for each in sets if len(each) > 1]
        found += [
            _dropping(design, design.terms[t].label, [t])
            for t, own in zip(slopes, sets, strict=True)
            if not any(own < other for other in higher) and design.terms[t].label not in tests
        ]
    limits.enforce("tests", len(found), limits.POINTS - 1)
    return found


def _dropping(design: Design, text: str, terms: Sequence[int]) -> Hypothesis:
    return Hypothesis(text, dict.fromkeys(design.columns(terms).tolist(), 0.0))


def _parse(text: str, design: Design, known: Variables) -> Hypothesis:
    fixed: dict[int, float] = {}
    for item in _split(text, ","):
        name, *values = [part for i, part in enumerate(_split(item, "=")) if part or not i]
        try:
            (value,) = map(float, values) if values or _split(item, "=")[1:] else [0.0]
        except ValueError:
            value = math.nan
        if not name or not math.isfinite(value):
            raise UsageError(
                f"Cannot read the test {text!r}. Write terms, as in 'carrier, origin', "
                "or values, as in 'x1 = 1, x2 = 2'."
            )
        for column in _columns(name, design, known):
            if fixed.setdefault(column, value) != value:
                raise UsageError(f"The test {text!r} gives {design.names[column]} two values.")
    return Hypothesis(text, fixed)


def _columns(name: str, design: Design, known: Variables) -> Iterable[int]:
    """A coefficient or a term, however it is spelled, spaced, quoted or ordered."""
    if name in design.names:
        return [design.names.index(name)]
    spans = {term.variables: span for term, span in zip(design.terms, design.spans, strict=True)}
    with contextlib.suppress(UsageError):
        wanted = [_as_fitted(term, design, known) for term in parse_terms(name, known)]
        if wanted and all(term in spans for term in wanted):
            return [column for term in wanted for column in spans[term]]
    labels = [term.label for term in design.terms]
    columns = [*design.spans, *([j] for j in range(design.size))]
    for own, found in zip([*labels, *design.names], columns, strict=True):
        if _squeezed(own) == _squeezed(name):
            return found
    with contextlib.suppress(UsageError, ValueError):
        parts = set()
        for part in _split(name, ":"):
            *pieces, last = _PIECE.findall(part)
            variable, level = ("".join(pieces), last) if last[-1] == "]" else (part, "")
            ((label,),) = (_as_fitted(x, design, known) for x in parse_terms(variable, known))
            parts.add(label + level)
        return [[set(_split(each, ":")) for each in design.names].index(parts)]
    hint = suggestion(name, [*labels, *design.names])
    raise UsageError(
        f"Cannot test {name!r}: it is not a term or a coefficient of the model. {hint}"
    )


def _as_fitted(term: Iterable[str], design: Design, known: Variables) -> frozenset[str]:
    """A factor that is fitted in one way alone goes by its column too, in or out of factor()."""
    fitted = {label for each in design.terms for label in each.variables}

    def own(label: str) -> str:
        node = known.by_label[label].expression
        alike = [x for x in design.levels if known.by_label[x].expression == node]
        is_plain = known.codings.get(label, Coding()) == Coding()
        return alike[0] if label not in fitted and is_plain and len(alike) == 1 else label

    return frozenset(map(own, term))


def _squeezed(name: str) -> str:
    return (
        "".join(name.split()).replace("`", "").replace('"', "'").replace("(Intercept)", "Intercept")
    )


def _split(text: str, separator: str) -> list[str]:
    parts, depth = [""], 0
    for piece in _PIECE.findall(text):
        depth += (piece == "(") - (piece == ")")
        if piece == separator and depth <= 0:
            parts.append("")
        else:
            parts[-1] += piece
    return [part.strip() for part in parts]
