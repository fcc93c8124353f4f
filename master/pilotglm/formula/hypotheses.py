"""A null hypothesis: some coefficients at given values, or some equations among them."""

import contextlib
import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pilotglm.formula.parsed import Coding
from pilotglm.formula.smooths import smooth_columns, smooths_of
from pilotglm.formula.terms import parse_terms
from pilotglm.formula.variables import Variables
from pilotglm_common import limits
from pilotglm_common.errors import UsageError
from pilotglm_common.message_text import suggestion
from pilotglm_common.model.design import Design
from pilotglm_common.numerics.arrays import Floats, Indices

OVERALL = "model"
_CONSTANT = -1  # in the place of a column
# Commas and equals signs count only outside brackets and quotes.
_PIECE = re.compile(r"""`[^`]*`|\[[^\]]*\]+|"[^"]*"|'[^']*'|.""", re.DOTALL)


class Equation(NamedTuple):
    """A linear combination of the user's coefficients, and the value that it should have."""

    weights: dict[int, float]  # by column
    value: float


class Hypothesis(NamedTuple):
    text: str
    fixed: dict[int, float]  # by column
    ties: tuple[Equation, ...] = ()  # those of several coefficients, such as x = z

    @property
    def named(self) -> set[int]:
        return {*self.fixed, *(j for each in self.ties for j in each.weights)}

    def renumbered(self, columns: Sequence[int]) -> "Hypothesis":
        """Within a larger design, of which its own has these columns."""

        def moved(values: dict[int, float]) -> dict[int, float]:
            return {columns[j]: each for j, each in values.items()}

        ties = tuple(Equation(moved(weights), value) for weights, value in self.ties)
        return Hypothesis(self.text, moved(self.fixed), ties)

    def system(self) -> tuple[Indices, Floats, Floats]:
        """The columns that it names, and its equations in them as a matrix and a vector."""
        equations = [*(Equation({j: 1.0}, x) for j, x in self.fixed.items()), *self.ties]
        columns = sorted(self.named)
        matrix = np.array([[each.weights.get(j, 0.0) for j in columns] for each in equations])
        return np.array(columns, np.int64), matrix, np.array([x.value for x in equations])

    def solution(self) -> tuple[Indices, Floats]:
        """Values of those columns' coefficients that satisfy it."""
        columns, matrix, values = self.system()
        found = np.linalg.lstsq(matrix, values, rcond=None)[0]
        if np.abs(matrix @ found - values).max() > 1e-9 * np.abs(values).max():
            raise UsageError(f"The equations of the test {self.text!r} contradict each other.")
        return columns, np.asarray(found, float)


def hypotheses_of(
    design: Design, known: Variables, tests: Sequence[str], anova: bool
) -> list[Hypothesis]:
    """The overall null, each test as typed, then with `anova` each term that can be dropped."""
    slopes = [
        t
        for t, x in enumerate(design.terms)
        if x.parts and not design.is_grouped[design.spans[t].start]
    ]
    found = [_dropping(design, OVERALL, slopes)]
    found += [parse_hypothesis(text, design, known) for text in dict.fromkeys(tests)]
    if anova:
        smooth = smooth_columns(design)  # those have their own
        slopes = [t for t in slopes if design.spans[t].start not in smooth]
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


def parse_hypothesis(text: str, design: Design, known: Variables) -> Hypothesis:
    fixed: dict[int, float] = {}
    ties: list[Equation] = []
    for each in (x for item in split(text, ",") for x in equations_of(item, design, known)):
        if len(each.weights) > 1:
            ties.append(each)
            continue
        ((column, weight),) = each.weights.items()
        if fixed.setdefault(column, each.value / weight + 0) != each.value / weight:
            raise UsageError(f"The test {text!r} gives {design.names[column]} two values.")
    return Hypothesis(text, fixed, tuple(ties))


def equations_of(item: str, design: Design, known: Variables, sums: bool = False) -> list[Equation]:
    """From `g`, `g = 1`, `x = z = w` or `2 * x - z = 1`.

    With no equals sign, `x + z` lists two terms as a formula does, unless `sums` are wanted.
    """
    unreadable = UsageError(
        f"Cannot read {item!r}. Write terms, as in 'carrier, origin'; values, as in 'x1 = 1, "
        "x2 = 2'; or an equation, as in 'x1 = 2 * x2'."
    )
    sides = split(item if item in design.names else _without_double_equals(item), "=")
    if not all(sides):
        raise unreadable
    if len(sides) == 1 and not sums and all(sign > 0 for sign, _ in _signed(item)):
        with contextlib.suppress(UsageError):
            return [Equation({j: 1.0}, 0.0) for j in columns_named(item, design, known)]
    sides = sides if len(sides) > 1 else [item, "0"]
    value = _number(sides[1])
    # In a test, `g * x = 0` names terms as a formula does, but `2 * x = 0` is an equation.
    factors = [x for each in split(sides[0], "*") for x in split(each, "/")]
    is_term = [sign for sign, _ in _signed(sides[0])] == [1] and not (sums and factors[1:])
    is_term &= all(_number(each) is None for each in factors)
    if len(sides) == 2 and value is not None and (is_term or sides[0] in design.names):
        return [Equation({j: 1.0}, value) for j in columns_named(sides[0], design, known)]
    found = []
    for left, right in itertools.pairwise(sides):
        a, b = (_combination(each, design, known) for each in (left, right))
        total = {j: a.get(j, 0.0) - b.get(j, 0.0) for j in {**a, **b}}
        constant = total.pop(_CONSTANT, 0.0)
        weights = {j: weight for j, weight in total.items() if weight}
        if not weights or not math.isfinite(constant + sum(weights.values())):
            raise unreadable
        found.append(Equation(weights, 0.0 - constant))
    return found


def _combination(text: str, design: Design, known: Variables) -> dict[int, float]:
    """The weight of each column in a sum such as `x / 2 - 3 * z + 1`."""
    found = defaultdict[int, float](float)
    for weight, summand in _signed(text):
        summand, *divisors = split(summand, "/")
        names = [each for each in split(summand, "*") if _number(each) is None]
        numbers = [x for each in split(summand, "*") if (x := _number(each)) is not None]
        if len(names) > 1 or not all(map(_number, divisors)):
            raise UsageError(f"{text!r} is not linear in the coefficients.")
        if names[:1] and names[0].startswith("(") and len(_signed(names[0][1:-1])) > 1:
            inner = _combination(names[0][1:-1], design, known)
        else:
            inner = dict.fromkeys(
                columns_named(names[0], design, known) if names else [_CONSTANT], 1.0
            )
            if len(inner) > 1:
                raise UsageError(
                    f"{names[0]!r} has {len(inner):,} coefficients, and an equation needs them one "
                    f"by one, as {design.names[min(inner)]} is written."
                )
        weight *= math.prod(numbers) / math.prod(map(float, divisors))
        for j, each in inner.items():
            found[j] += weight * each
    return found


def _signed(text: str) -> list[tuple[float, str]]:
    """The summands, each with its sign."""
    found, start = [(1.0, "")], 0
    for at, piece in outermost(text):
        before = text[start:at].strip()
        if piece in "+-" and not re.search(r"[*/]$|(^|[\s*/])[\d.]+[eE]$", before):
            sign = found.pop()[0]
            found += [(sign, before)] * bool(before)
            found.append(((-1.0 if piece == "-" else 1.0) * (1.0 if before else sign), ""))
            start = at + 1
    return [*found[:-1], (found[-1][0], text[start:].strip())]


def _number(text: str) -> float | None:
    with contextlib.suppress(ValueError):
        return float(text) if math.isfinite(float(text)) else None
    return None


def _without_double_equals(text: str) -> str:
    signs = [at for at, piece in outermost(text) if piece == "="]
    return "".join(c for at, c in enumerate(text) if not (at in signs and at + 1 in signs))


def columns_named(name: str, design: Design, known: Variables) -> Iterable[int]:
    """A coefficient or a term, however it is spelled, spaced, quoted or ordered."""
    if (design.hidden or design.absorbed) and _squeezed(name) == "Intercept":
        raise UsageError("This model has no intercept.")
    if name in design.names:
        return [design.names.index(name)]
    if smooths := [x for x in smooths_of(design) if _squeezed(name) in map(_squeezed, x[:2])]:
        return [int(j) for each in smooths for j in each.columns]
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
        for part in split(name, ":"):
            *pieces, last = _PIECE.findall(part)
            variable, level = ("".join(pieces), last) if last[-1] == "]" else (part, "")
            ((label,),) = (_as_fitted(x, design, known) for x in parse_terms(variable, known))
            parts.add(label + level)
        return [[set(split(each, ":")) for each in design.names].index(parts)]
    hint = suggestion(
        name, dict.fromkeys([*labels[design.hidden :], *design.names[design.hidden :]])
    )
    raise UsageError(
        f"Cannot test {name!r}: it is not a term or a coefficient of the model. {hint}"
    )


def _as_fitted(term: Iterable[str], design: Design, known: Variables) -> frozenset[str]:
    """A factor that is fitted in one way alone goes by its column too, in or out of factor()."""
    fitted = {label for each in design.terms for label in each.variables}
    factors = [x for x in design.levels if not known.grouping(x)]

    def own(label: str) -> str:
        node = known.by_label[label].expression
        alike = [x for x in factors if known.by_label[x].expression == node]
        is_plain = known.codings.get(label, Coding()) == Coding()
        return alike[0] if label not in fitted and is_plain and len(alike) == 1 else label

    return frozenset(map(own, term))


def _squeezed(name: str) -> str:
    return (
        "".join(name.split()).replace("`", "").replace('"', "'").replace("(Intercept)", "Intercept")
    )


def split(text: str, separator: str) -> list[str]:
    """At each separator that is outside brackets and quotes."""
    ends = [-1, *(at for at, piece in outermost(text) if piece == separator), len(text)]
    return [text[a + 1 : b].strip() for a, b in itertools.pairwise(ends)]


def outermost(text: str) -> Iterator[tuple[int, str]]:
    depth = 0
    for each in _PIECE.finditer(text):
        depth += (each[0] == "(") - (each[0] == ")")
        if depth <= 0:
            yield each.start(), each[0]
