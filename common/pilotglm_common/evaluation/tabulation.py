"""The one call that describes a shard's columns, as plain records."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from pilotglm_common import limits
from pilotglm_common.errors import DataError
from pilotglm_common.evaluation.groups import Breakdown, ByLevel
from pilotglm_common.evaluation.messages import as_stored
from pilotglm_common.messages import FileRows, Notice
from pilotglm_common.model.columns.types import ColumnType
from pilotglm_common.model.expressions import Column
from pilotglm_common.model.factors import Level
from pilotglm_common.model.model import SHARD, Model, Variable

POOLED = "(small cells)"  # what an owner's policy would not tell apart


@dataclass(frozen=True, eq=False)
class TabulationRequest:
    model: Model  # only its variables and its `where` count. No variables means every column
    by: Variable | None = None

    def view(self, columns: Collection[str], every: Collection[Variable] = ()) -> Model:
        """For a shard with these columns. Its last variable is any `by`."""
        by = [] if self.by is None else [self.by]
        if by and by[0].expression == Column("shard") and "shard" not in columns:
            by = [replace(by[0], expression=Column(SHARD))]
        own = self.model.variables or [x for x in every if not by or x.label != by[0].label]
        by = [replace(x, factor=True) for x in by]
        return replace(self.model, variables=as_stored([*own, *by], columns))


class Stratum(NamedTuple):
    rows: int = 0
    columns: Mapping[str, Breakdown] = {}

    def plus(self, other: "Stratum") -> "Stratum":
        shared = {k: x + other.columns[k] for k, x in self.columns.items() if k in other.columns}
        return Stratum(self.rows + other.rows, {**self.columns, **other.columns, **shared})


@dataclass(frozen=True, eq=False)
class Tabulated:
    """In a bin of numbers, `observed` sums the values, and `variance` their squares."""

    strata: Mapping[Level | None, Stratum] = field(default_factory=dict)
    excluded: int = 0
    crowded: frozenset[str] = frozenset()  # these have too many levels, and all count as pooled

    def __add__(self, other: "Tabulated") -> "Tabulated":
        strata = dict(self.strata)
        strata |= {k: strata[k].plus(x) if k in strata else x for k, x in other.strata.items()}
        check_strata(len(strata))
        tables = (pair for each in strata.values() for pair in each.columns.items())
        crowded = self.crowded | other.crowded
        crowded |= {k for k, x in tables if len(x.levels.levels) > limits.DESCRIBED_LEVELS}
        for level, (rows, columns) in strata.items() if crowded else ():
            own = {k: without_levels(x) if k in crowded else x for k, x in columns.items()}
            strata[level] = Stratum(rows, own)
        return Tabulated(strata, self.excluded + other.excluded, crowded)


@dataclass(frozen=True, eq=False)
class TabulationReply:
    tabulated: Tabulated
    types: Mapping[str, ColumnType] = field(default_factory=dict)  # these are as in `PilotReply`
    files: tuple[tuple[str, bytes], ...] = ()
    notices: tuple[Notice, ...] = ()
    file_rows: tuple[FileRows, ...] = ()


def without_levels(found: Breakdown) -> Breakdown:
    levels = ByLevel(found.levels.label, (), found.levels.sums[:0])
    return replace(found, levels=levels, pooled=found.pooled + found.levels.sums.sum(axis=0))


def check_strata(count: int) -> None:
    if count > limits.DESCRIBED_GROUPS:
        raise DataError(
            f"--by makes more than {limits.DESCRIBED_GROUPS} groups. For a number, give bands, as "
            "in --by 'cut(x, c(0, 10, 20))'."
        )
