"""What a model reads from each row, before any data has been seen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from pilotglm_common import limits
from pilotglm_common.model.expressions import Column, Expression, columns_of
from pilotglm_common.model.families import Family


@dataclass(frozen=True)
class Variable:
    label: str
    expression: Expression
    factor: bool = False  # written as C(...); text is a factor anyway

    @classmethod
    def of_column(cls, name: str) -> "Variable":
        return cls(name, Column(name))


@dataclass(frozen=True)
class Model:
    family: Family
    response: Variable
    variables: tuple[Variable, ...]
    offsets: tuple[Variable, ...] = ()
    weights: str | None = None

    @property
    def inputs(self) -> tuple[Variable, ...]:
        weights = () if self.weights is None else (Variable.of_column(self.weights),)
        return (self.response, *self.variables, *self.offsets, *weights)

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(n for each in self.inputs for n in columns_of(each.expression)))

    def with_columns(self, names: Sequence[str]) -> "Model":
        """With the columns that `.` stands for as further variables."""
        limits.enforce("variables", len(self.variables) + len(names), limits.COEFFICIENTS)
        return replace(self, variables=(*self.variables, *map(Variable.of_column, names)))
