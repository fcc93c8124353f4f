"""The forms that a column's values take, and each of them as numbers or as levels."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from decimal import Decimal
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np

from pilotglm_common.errors import DataError
from pilotglm_common.model import factors
from pilotglm_common.model.columns import periods, times
from pilotglm_common.model.columns.times import Times
from pilotglm_common.model.factors import Coded, exact_level, factorise
from pilotglm_common.numerics.arrays import AnyArray, Floats, Indices


@dataclass(frozen=True, eq=False)
class Decimals:
    """Numbers that may have more digits than a double holds."""

    nearest: Floats
    words: AnyArray  # Arrow's bytes: each row's digits as one little-endian integer
    scale: int

    @classmethod
    def of(cls, numbers: Sequence[Decimal]) -> "Decimals":
        scale = max(0, *(-int(each.as_tuple().exponent) for each in numbers))
        digits = [int(Fraction(each) * 10**scale) for each in numbers]
        width = max(each.bit_length() for each in digits) // 8 + 1
        words = b"".join(each.to_bytes(width, "little", signed=True) for each in digits)
        return cls(np.array(numbers, float), np.frombuffer(words, f"V{width}"), scale)

    def __len__(self) -> int:
        return len(self.nearest)

    def __getitem__(self, rows: slice | Indices) -> "Decimals":
        return Decimals(self.nearest[rows], self.words[rows], self.scale)

    def exact(self) -> tuple[list[Decimal], Indices]:
        """The distinct values, and each row's place among them."""
        distinct, places = np.unique(self.words, return_inverse=True)
        digits = (int.from_bytes(each, "little", signed=True) for each in distinct.tolist())
        return [Decimal(f"{each}e{-self.scale}") for each in digits], places


@dataclass(frozen=True, eq=False)
class Periods:
    ordinals: AnyArray
    frequency: str

    def __len__(self) -> int:
        return len(self.ordinals)

    def __getitem__(self, rows: slice | Indices) -> "Periods":
        return Periods(self.ordinals[rows], self.frequency)


Values: TypeAlias = AnyArray | Coded | Times | Decimals | Periods


def as_numbers(values: Values, name: str) -> Floats:
    if isinstance(values, np.ndarray):
        return np.ascontiguousarray(values, np.float64)
    if isinstance(values, Decimals):
        return np.ascontiguousarray(values.nearest)
    if not isinstance(values, Coded):
        held = values.kind.value if isinstance(values, Times) else "periods"
        raise DataError(f"{name!r} holds {held}, where the model needs numbers.")
    numbers = values.numbers()
    if numbers is None:
        example = "".join(f", such as {values.levels[i]!r}" for i in values.used()[:1])
        raise DataError(f"{name!r} holds text{example}, where the model needs numbers.")
    return numbers


def as_levels(values: Values) -> Coded:
    """Of rows with nothing missing. Zoned dates are labelled in UTC."""
    if isinstance(values, Coded):
        return values
    if isinstance(values, np.ndarray):
        return factorise(values)
    if isinstance(values, Decimals):
        distinct, places = values.exact()
        return Coded(places.astype(np.int32), tuple(map(exact_level, distinct)))
    coded = factorise(values.ticks if isinstance(values, Times) else values.ordinals)
    ticks: Any = coded.levels
    if isinstance(values, Times):
        return coded.relabelled(times.labels(values.kind, ticks, values.unit))
    return coded.relabelled([periods.label(each, values.frequency) for each in ticks])


def arrays_of(values: Values) -> dict[str, AnyArray]:
    if isinstance(values, np.ndarray):
        return {"": values}
    held = {each.name: getattr(values, each.name) for each in fields(values)}
    return {name: each for name, each in held.items() if isinstance(each, np.ndarray)}


def concatenate(parts: Sequence[Any]) -> Values:
    """Of parts that have one form, unit and zone."""
    if isinstance(parts[0], np.ndarray):
        return np.concatenate(parts)
    if isinstance(parts[0], Coded):
        return factors.concatenate(parts)
    joined = {x: np.concatenate([getattr(each, x) for each in parts]) for x in arrays_of(parts[0])}
    result: Values = replace(parts[0], **joined)
    return result
