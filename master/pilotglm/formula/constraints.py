"""`--constrain` and monotone smooths, as linear inequalities on the centred coefficients."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pilotglm.formula.arithmetic import parse_value
from pilotglm.formula.hypotheses import columns_named, equations_of, outermost, split
from pilotglm.formula.smooths import SmoothTerm
from pilotglm.formula.variables import Variables
from pilotglm_common import limits
from pilotglm_common.errors import UsageError
from pilotglm_common.message_text import listed
from pilotglm_common.model.arithmetic.evaluation import constant_of
from pilotglm_common.model.centring import Centring
from pilotglm_common.model.design import Design
from pilotglm_common.model.expressions import columns_of
from pilotglm_common.model.factors import Level
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.linalg import least_distance

_SIGNS = {"increasing": 1.0, "decreasing": -1.0}


class Inequality(NamedTuple):
    """The product of `normal` with the coefficients is at least `least`."""

    text: str
    normal: Floats
    least: float
    named: dict[int, float]  # the weight of each of the user's coefficients; NaN under contrasts


def inequalities_of(
    texts: Sequence[str],
    smooths: Sequence[SmoothTerm],
    design: Design,
    known: Variables,
    in_order: Callable[[str], Sequence[Level]],
) -> list[Inequality]:
    """`in_order` gives a factor's levels as they stand before a reference is put first."""
    found, items = list[Inequality](), (item for text in texts for item in split(text, ","))
    typed = (
        each for item in dict.fromkeys(items) for each in _typed(item, design, known, in_order)
    )
    try:
        for each in itertools.chain(typed, *(_monotone(x, design.size) for x in smooths)):
            found.append(each)
            limits.enforce(
                "constraints", len(found), min(limits.CONSTRAINTS, (1 << 24) // design.size)
            )
    except UsageError as error:
        raise UsageError(str(error).replace("Cannot test", "Cannot constrain", 1)) from None
    if found:
        normals = np.array([each.normal for each in found])
        pressing, is_possible = least_distance(
            normals[:, normals.any(axis=0)].T, np.array([each.least for each in found])
        )
        if not is_possible:
            names = listed(list(dict.fromkeys(repr(found[k].text) for k in pressing)), 6)
            raise UsageError(f"The constraints {names} contradict each other.")
    return found


def _monotone(smooth: SmoothTerm, size: int) -> Iterator[Inequality]:
    basis = next(iter(smooth.margins.values()))
    for rise in basis.rises:
        normal = np.zeros(size)
        normal[smooth.columns] = np.append(rise, 0)[smooth.picks[0]]
        yield Inequality(f"{smooth.name} is monotone", normal, 0.0, {})


def _typed(
    item: str, design: Design, known: Variables, in_order: Callable[[str], Sequence[Level]]
) -> Iterator[Inequality]:
    name, _, last = item.rpartition(" ")
    if last in _SIGNS and name:
        yield from _in_one_direction(name.strip(), _SIGNS[last], design, known, in_order)
        return
    signs = [at for at, piece in outermost(item) if piece in "<>"]
    sides = [
        item[a + 1 : b].removeprefix("=").strip()
        for a, b in itertools.pairwise([-1, *signs, len(item)])
    ]
    if not (signs and all(sides)) or any(split(each, "=")[1:] for each in sides):
        raise UsageError(
            f"Cannot read the constraint {item!r}. Write a bound, as in 'x >= 0' or '0 <= x <= 1'; "
            "a comparison, as in 'x >= z'; or the order of a factor's levels, as in 'g increasing'."
        )
    centring, values = Centring.of(design), {each: _constant(each) for each in sides}
    for at, (left, right) in zip(signs, itertools.pairwise(sides), strict=True):
        sign = 1.0 if item[at] == ">" else -1.0
        if values[left] is not None:
            left, right, sign = right, left, -sign
        bound = right if values[right] is None else repr(values[right])
        equations = equations_of(f"{left} = {bound}", design, known, sums=True)
        for weights, value in equations:
            subject = design.names[min(weights)] if len(equations) > 1 else left
            text = f"{subject} {'>=' if sign > 0 else '<='} {right}"
            named = {j: sign * weight for j, weight in weights.items()}
            yield Inequality(text, _normal(centring, named), sign * value, named)


def _constant(text: str) -> float | None:
    """Such as log(1.1)."""
    with contextlib.suppress(UsageError):
        value = constant_of(parse_value(text, "--constrain"))
        return None if value is None or not np.isfinite(value) else float(value)
    return None


def _in_one_direction(
    name: str,
    sign: float,
    design: Design,
    known: Variables,
    in_order: Callable[[str], Sequence[Level]],
) -> Iterator[Inequality]:
    # A column's name stands for the one factor that is made of it, such as its bands.
    factors = [x for x in design.levels if {*columns_of(known.by_label[x].expression)} == {name}]
    is_short = len(factors) == 1 and name not in design.variables
    columns = list(columns_named(factors[0] if is_short else name, design, known))
    word = "<=" if sign > 0 else ">="
    spans = zip(design.terms, design.spans, strict=True)
    term = next((term for term, span in spans if list(span) == columns), None)
    if term is None or len(term.parts) != 1 or term.label in design.bases:
        raise UsageError(
            f"Only a factor or a plain number can be increasing or decreasing, and {name!r} is "
            "neither. For a curve, write s(x, bs = 'mpi') or s(x, bs = 'mpd')."
        )
    if (label := term.label) not in design.levels:
        yield from _typed(f"{name} {'>=' if sign > 0 else '<='} 0", design, known, in_order)
        return
    centring, own = Centring.of(replace(design, contrasts={})), design.along(term.parts[0])
    for start in range(0, len(columns), len(own)):  # of each predictor
        places = dict(zip(own, columns[start:], strict=False))
        for pair in itertools.pairwise(in_order(label)):
            signed = zip(pair, (-sign, sign), strict=True)
            weights = {places[level]: weight for level, weight in signed if level in places}
            named = dict.fromkeys(places.values(), np.nan) if label in design.contrasts else weights
            prefix = design.names[columns[start]].partition(label)[0]
            text = f" {word} ".join(design.name_of(label, level) for level in pair)
            yield Inequality(f"{prefix}{name}: {text}", _normal(centring, weights), 0.0, named)


def _normal(centring: Centring, weights: dict[int, float]) -> Floats:
    users = np.zeros(centring.size)
    users[list(weights)] = list(weights.values())
    return centring.gradient(users)
