"""What a model reads from each row, before any data has been seen."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from pilotglm_common import limits
from pilotglm_common.model.arithmetic.evaluation import required_columns
from pilotglm_common.model.columns.dates import is_iso, looks_like_date
from pilotglm_common.model.columns.types import ColumnType
from pilotglm_common.model.expressions import Column, Expression, columns_of
from pilotglm_common.model.families import TIES, Family
from pilotglm_common.model.frame import FREQUENCIES, OFFSET, RESPONSE, TIMES, WEIGHTS, ZERO_OFFSET
from pilotglm_common.model.uses import Role, Use, uses_in

SHARD = ".shard"  # a column that every shard has, with its own name in each row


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
    weights: Variable | None = None
    # Of the columns: empty until a shard has found them. Rows are made to conform to these.
    types: Mapping[str, ColumnType] = field(default_factory=dict, hash=False)
    # Without this, as for the first release, dates are text in UTC and numbers are doubles.
    typed: bool = True
    failures: Variable | None = None  # for cbind(); the response then counts the successes
    where: Variable | None = None
    clusters: tuple[Variable, ...] = ()
    frequencies: Variable | None = None  # a column: how many equal rows each stands for
    shard: str = ""  # the value of `SHARD`, in a request to one shard
    times: tuple[Variable, ...] = ()  # for Surv(); the response is then the rows' status
    zero_offsets: tuple[Variable, ...] = ()  # in a model with terms of its own for the zeros

    @property
    def inputs(self) -> tuple[Variable, ...]:
        where = () if self.where is None else (self.where,)
        return (*self.measures, *where)

    @cached_property
    def measures(self) -> tuple[Variable, ...]:
        """What a row must have to be used."""
        return (self.response, *self.variables, *self._numbers, *self.clusters)

    @property
    def _numbers(self) -> tuple[Variable, ...]:
        single = filter(None, (self.weights, self.failures, self.frequencies))
        return (*self.offsets, *self.zero_offsets, *single, *self.times)

    @property
    def has_its_times(self) -> bool:
        """Whether it has as many as its family's censoring needs, and any rule for their ties."""
        family = self.family
        count = bool(family.censoring) + (family.censoring in ("interval", "counting"))
        has_ties = family.ties in (TIES if family.has_risk_sets else ("",))
        return family.censoring in family.censorings and len(self.times) == count and has_ties

    @property
    def is_weighted(self) -> bool:
        return any((self.weights, self.failures, self.frequencies))

    @property
    def series(self) -> list[str]:
        """The labels in its frames, besides those of its variables."""
        present = {
            RESPONSE: True,
            OFFSET: self.offsets,
            WEIGHTS: self.is_weighted,
            FREQUENCIES: self.frequencies,
            ZERO_OFFSET: self.zero_offsets,
        }
        found = [label for label, is_there in present.items() if is_there]
        return [*found, *TIMES[: len(self.times)]]

    @cached_property
    def required(self) -> set[str]:
        """The columns in which a missing value drops the row, whatever the others hold."""
        return set[str]().union(
            *(required_columns(x.expression, self.typed) for x in self.measures)
        )

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(n for each in self.inputs for n in columns_of(each.expression)))

    @cached_property
    def uses(self) -> tuple[Use, ...]:
        def of(variable: Variable, role: Role) -> list[Use]:
            return list(uses_in(variable.expression, Role.LEVELS if variable.factor else role))

        found = [use._replace(in_response=True) for use in of(self.response, Role.BARE)]
        found += [use for each in self.variables for use in of(each, Role.BARE)]
        numbers = (*self._numbers, self.where)
        found += [use for each in numbers if each is not None for use in of(each, Role.NUMBERS)]
        return (*found, *(use for each in self.clusters for use in of(each, Role.CLUSTER)))

    @cached_property
    def roles(self) -> dict[str, set[Role]]:
        found: dict[str, set[Role]] = {name: set() for name in self.columns}
        for use in self.uses:
            found[use.column].add(use.role)
        return found

    @cached_property
    def used_as_dates(self) -> set[str]:
        return {
            use.column
            for use in self.uses
            if use.role is Role.CALENDAR
            or (use.role is Role.RANKS and use.text and looks_like_date(use.text))
        }

    @cached_property
    def compared_texts(self) -> dict[str, list[str]]:
        """By column, the texts that it is asked to equal, but for dates."""
        found: dict[str, list[str]] = {}
        for use in self.uses:
            if use.role is Role.EQUALS and use.text is not None and not is_iso(use.text):
                found.setdefault(use.column, []).append(use.text)
        return found

    def type_of(self, variable: Variable) -> ColumnType | None:
        """If it is one column, bare or in C()."""
        node = variable.expression
        return self.types.get(node.name) if self.typed and isinstance(node, Column) else None

    def with_columns(self, names: Sequence[str]) -> "Model":
        """With the columns that `.` stands for as further variables."""
        limits.enforce("variables", len(self.variables) + len(names), limits.COEFFICIENTS)
        return replace(self, variables=(*self.variables, *map(Variable.of_column, names)))
