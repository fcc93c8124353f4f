"""Frozen bases: the columns that `scale`, `poly`, `ns` or `bs` makes of one number."""

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from pilotglm_common import limits
from pilotglm_common.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Polynomials:
    """By p[j + 1] = ((x - shift) p[j] - pull p[j - 1]) / scale, from p[0] = first."""

    argument: str  # as the formula has it
    first: float
    steps: Floats  # a shift, a pull and a scale for each column
    numbered: bool = True  # `scale` has one column, named as a plain variable's is

    @property
    def width(self) -> int:
        return len(self.steps)

    @np.errstate(all="ignore")  # sums that overflow are refused
    def at(self, x: Floats) -> Floats:
        """A row for each column."""
        found = np.empty((self.width, len(x)))
        last: Floats | float = self.first
        before: Floats | float = 0.0
        for out, (shift, pull, scale) in zip(found, self.steps, strict=True):
            np.subtract(x, shift, out=out)
            out *= last
            if pull:
                out -= pull * before
            out /= scale
            before, last = last, out
        return found

    def derivative(self) -> "Polynomials":
        return _PolynomialSlopes(self.argument, self.first, self.steps, self.numbered)

    @np.errstate(all="ignore")
    def is_sound(self) -> bool:
        shaped = self.steps.shape[1:] == (3,) and 0 < self.width <= limits.DEGREE
        return shaped and bool(
            np.isfinite(self.steps * self.first).all() and self.steps[:, 2].all()
        )


class _PolynomialSlopes(Polynomials):
    @np.errstate(all="ignore")
    def at(self, x: Floats) -> Floats:
        values, slopes = [self.first, *super().at(x)], [np.zeros(len(x))] * 2
        for value, (shift, pull, scale) in zip(values, self.steps, strict=False):
            slopes.append((value + (x - shift) * slopes[-1] - pull * slopes[-2]) / scale)
        return np.array(slopes[2:])


@dataclass(frozen=True, eq=False)
class Spline:
    """A polynomial for each column in each piece. The first and last pieces have no end."""

    argument: str
    knots: tuple[float, ...]  # with both boundary knots
    table: Floats  # pieces x columns x powers, of the distance from the piece's `origins` in `unit`
    joints: tuple[float, ...] = ()  # those of the knots that only begin a new piece of the table
    is_cyclic: bool = False  # it then repeats beyond its boundary knots
    numbered = True

    @property
    def width(self) -> int:
        return int(self.table.shape[1])

    @property
    def breaks(self) -> Floats:
        return np.unique(self.knots)

    @property
    def origins(self) -> Floats:
        return np.append(self.knots[0], self.breaks)

    @property
    def unit(self) -> float:
        return self.knots[-1] - self.knots[0]

    def wrapped(self, x: Floats) -> Floats:
        return self.knots[0] + (x - self.knots[0]) % self.unit if self.is_cyclic else x

    def at(self, x: Floats) -> Floats:
        pieces = np.searchsorted(self.breaks, x := self.wrapped(x), "right")
        distances, found = (x - self.origins[pieces]) / self.unit, np.zeros((self.width, len(x)))
        for coefficients in self.table.T[::-1]:
            found *= distances
            found += coefficients[:, pieces]
        return found

    def derivative(self) -> "Spline":
        powers = np.arange(self.table.shape[2]) / self.unit
        return replace(self, table=np.roll(self.table * powers, -1, axis=2))

    def is_sound(self) -> bool:
        pieces, width, powers = self.table.shape
        if not (1 < len(self.knots) <= limits.KNOTS and width and 0 < powers <= limits.DEGREE + 1):
            return False
        finite = np.isfinite(self.knots).all() and np.isfinite(self.table).all()
        return bool(finite and 0 < self.unit < np.inf and pieces == len(self.breaks) + 1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Smooth(Spline):
    """The basis of `s(x)`, or one margin of `te(x, z)`. Workers see only a spline.

    Its columns are chosen so that the penalty is a weighted sum of their squared coefficients.
    """

    call: str  # as the formula has it, which a te's margins share
    roughness: Floats  # those weights; a straight line's is zero
    rises: Floats  # of a monotone smooth: combinations of its coefficients that cannot be negative
    is_saturated: bool = False  # it has a knot at every distinct value
    owns_by: bool = False  # whether the term of the number that multiplies it is its constant

    def is_sound(self) -> bool:
        is_shaped = self.roughness.shape == self.rises.shape[1:] == (self.width,)
        return super().is_sound() and is_shaped and bool(np.isfinite(self.roughness).all())


Basis: TypeAlias = Polynomials | Spline


_OF_A_SMOOTH = "is_cyclic", "call", "roughness", "rises", "is_saturated", "owns_by"


def basis_to_json(basis: Basis) -> dict[str, Any]:
    if isinstance(basis, Spline):
        found = {
            "argument": basis.argument,
            "knots": [*basis.knots],
            "pieces": basis.table.tolist(),
        }
        if isinstance(basis, Smooth):
            own = {name: np.asarray(getattr(basis, name)).tolist() for name in _OF_A_SMOOTH}
            found["smooth"] = own
        return found | ({"joints": [*basis.joints]} if basis.joints else {})
    recurrence = {"first": basis.first, "steps": basis.steps.tolist(), "numbered": basis.numbered}
    return {"argument": basis.argument, **recurrence}


def basis_from_json(stored: dict[str, Any]) -> Basis:
    argument = str(stored["argument"])
    if "knots" in stored:
        table = np.array(stored["pieces"], float, ndmin=3)
        knots, joints = (tuple(map(float, stored.get(name, ()))) for name in ("knots", "joints"))
        if (own := stored.get("smooth")) is None:
            return Spline(argument, knots, table, joints)
        return Smooth(
            argument,
            knots,
            table,
            joints,
            bool(own["is_cyclic"]),
            call=str(own["call"]),
            roughness=np.array(own["roughness"], float),
            rises=np.array(own["rises"], float).reshape(-1, table.shape[1]),
            is_saturated=bool(own["is_saturated"]),
            owns_by=bool(own["owns_by"]),
        )
    steps = np.array(stored["steps"], float, ndmin=2)
    return Polynomials(argument, float(stored["first"]), steps, bool(stored["numbered"]))
