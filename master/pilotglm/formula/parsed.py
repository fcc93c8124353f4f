"""What a piece of a formula stands for: a value for each row, a factor, a basis or a vector."""

from typing import NamedTuple

from pilotglm_common.model.bases import Basis
from pilotglm_common.model.expressions import Expression
from pilotglm_common.model.factors import Level

ATOM = 11  # the precedence of what needs no brackets


class Coding(NamedTuple):
    """How a factor's levels are ordered. Those that no row has are left out first."""

    order: tuple[str, ...] = ()  # if the formula gives it
    reference: Level | None = None  # by value
    position: int | None = None  # of the reference, from 0, if it is none of the levels
    contrast: str = ""  # a name in model/contrasts.py; none for treatment contrasts
    # Of `addNA` and `interaction`: the factors whose levels it joins, and what stands between them.
    parts: "tuple[tuple[Expression, Coding], ...]" = ()
    separator: str = ""
    is_stratum: bool = False  # of a Cox model
    grouping: str = ""  # "absorbed" or "random", if its levels' effects are


class ScaleSpec(NamedTuple):
    centre: float | None  # None is the mean
    scale: float | None  # None is the root mean square about the centre


class PolySpec(NamedTuple):
    degree: int
    raw: bool


class SplineSpec(NamedTuple):
    natural: bool
    degree: int
    intercept: bool
    knots: tuple[float, ...]
    quantiles: int  # how many knots are to be put at quantiles instead
    boundary: tuple[float, ...]  # none for the range


class SmoothSpec(NamedTuple):
    """Of `s`, or of one margin of `te`."""

    call: str
    basis: str  # as mgcv and scam name it
    size: int  # their k
    knots: tuple[float, ...]  # all of them, or the two ends, or none
    is_margin: bool


class CutSpec(NamedTuple):
    intervals: int
    right: bool
    closed: bool  # at both outer ends
    digits: int
    labels: tuple[str, ...]
    is_ordered: bool


class BasisSpec(NamedTuple):
    """A term that depends on all rows."""

    argument: str
    kind: ScaleSpec | PolySpec | SplineSpec | SmoothSpec | CutSpec
    kept: Basis | None = None  # an earlier fit's, which is used in place of a new one


class Parsed(NamedTuple):
    expression: Expression  # of a basis, its argument
    text: str  # with standard spacing, for coefficient names
    at: int  # in the formula
    precedence: int = ATOM
    coding: Coding | None = None
    basis: BasisSpec | None = None
    items: "tuple[Parsed, ...] | None" = None  # of a vector

    def within(self, precedence: int) -> str:
        return self.text if self.precedence >= precedence else f"({self.text})"
