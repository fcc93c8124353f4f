"""The one call that scores a fitted model on a shard, as plain records."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pilotglm_common.evaluation import pairs
from pilotglm_common.evaluation.groups import BUCKETS, SUMS, Breakdown, ByBin
from pilotglm_common.evaluation.null_model import NullSums
from pilotglm_common.messages import FileRows, Notice
from pilotglm_common.model.census import Census, merge
from pilotglm_common.model.columns.names import Names
from pilotglm_common.model.columns.types import ColumnType
from pilotglm_common.model.design import Design
from pilotglm_common.model.expressions import Column, Expression, Literal, call
from pilotglm_common.model.factors import Level, level_name
from pilotglm_common.model.families import Family
from pilotglm_common.model.model import Model, Variable
from pilotglm_common.numerics.arrays import Floats

MOST_NAMED = 1_000  # of a factor's unseen levels; the rest are only counted


class Slope(NamedTuple):
    """Asks for the sum of the mean's derivative in a source, or with none in the linear predictor.

    Its line of `Scores.effects` has that sum, a zero, and the sum's gradient in the coefficients.
    """

    source: Expression | None


class Setting(NamedTuple):
    """Asks for the sum of the means if every row had that level, and the shift were added to eta.

    It has a line for each shift: that sum, its derivative in the shift, and its gradient.
    """

    source: Expression
    level: Level
    shifts: tuple[float, ...] = (0.0,)


@dataclass(frozen=True, eq=False)
class EvaluationRequest:
    model: Model  # as it was fitted, but with no `where` and no clusters
    design: Design
    coefficients: Floats  # centred
    stops_log: bool = False  # at `LOG_RANGE`, as the first release's models do
    where: Variable | None = None
    by: tuple[Variable, ...] = ()
    effects: tuple[Slope | Setting, ...] = ()
    unidentified: Floats = field(default_factory=lambda: np.zeros((0, 0)))  # kernel/estimable.py
    clusters: tuple[str, ...] = ()  # the fit's, by which each group's residuals are summed too

    @property
    def width(self) -> int:
        """Of a group's sums."""
        return len(SUMS) + BUCKETS * len(self.clusters)

    @cached_property
    def effect_lines(self) -> int:
        return sum(len(each.shifts) if isinstance(each, Setting) else 1 for each in self.effects)

    @property
    def has_exposure(self) -> bool:
        """Whether the offset is the log of one."""
        family = self.model.family
        is_rate = family.is_log_linear
        return is_rate and bool(self.model.offsets)

    def view(self, columns: Collection[str]) -> Model:
        """What picks and groups the rows of a shard with these columns, in its own types."""
        names = Names([list(columns)])
        stored, by = set(map(names.key, columns)), as_stored(self.by, columns)
        has_clusters = stored.issuperset(map(names.key, self.clusters))
        clusters = tuple(map(Variable.of_column, self.clusters * has_clusters))
        response = Variable("", Literal(0.0))
        return Model(
            self.model.family,
            response,
            by,
            where=self.where,
            clusters=clusters,
            shard=self.model.shard,
        )


def as_stored(variables: Iterable[Variable], columns: Collection[str]) -> tuple[Variable, ...]:
    """A column that has the very name of a variable wins over its arithmetic. Dates are allowed."""
    names = Names([list(columns)])
    stored = set(map(names.key, columns))

    def read(each: Variable) -> Variable:
        if names.key(each.label) in stored and each.expression != Column(each.label):
            each = Variable.of_column(each.label)
        is_bare = isinstance(each.expression, Column) and not each.factor
        return replace(each, expression=call("position", each.expression)) if is_bare else each

    return tuple(map(read, variables))


class Totals(NamedTuple):
    deviance: float = 0.0
    squared_error: float = 0.0  # weighted; of a binomial response, over its trials
    negative: float = 0  # rows, by their response
    zero: float = 0
    one: float = 0
    unseen: float = 0  # rows left out, for a level that the fit never saw
    no_mean: float = 0  # and for a linear predictor beyond the link's bounds
    # These are NaN where a worker does not say.
    not_estimable: float = 0  # rows that are scored, though the fit does not determine their means
    constant: float = 0.0  # see `Distribution.constant`
    frequencies: float = 0  # their sum, if the model has them


class Unseen(NamedTuple):
    rows: int
    levels: Mapping[Level, int]  # those that are named

    def plus(self, other: "Unseen") -> "Unseen":
        levels = Counter(self.levels) + Counter(other.levels)
        kept = sorted(levels, key=level_name)[:MOST_NAMED]
        return Unseen(self.rows + other.rows, {level: levels[level] for level in kept})


@dataclass(frozen=True, eq=False)
class Scores:
    """Of some rows."""

    census: Census = field(default_factory=Census)  # only its counts of rows, and its faults
    totals: Totals = field(default_factory=Totals)
    unseen: Mapping[str, Unseen] = field(default_factory=dict)
    others: frozenset[Level] = frozenset()  # of a factor response: a few levels that are no event
    null: NullSums = field(default_factory=NullSums.empty)
    by_mean: ByBin = field(default_factory=ByBin.empty)  # by its odds, under the binomial
    by_rate: ByBin = field(default_factory=ByBin.empty)  # only with an exposure
    by: tuple[Breakdown, ...] = ()  # none without rows, as are the effects
    effects: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    outcomes: Floats = field(default_factory=lambda: np.zeros((0, 0)))  # as in `Compared`
    pairs: Floats = field(default_factory=lambda: np.zeros((0, 4)))  # of a Cox model: see pairs.py

    @np.errstate(all="ignore")
    def plus(self, other: "Scores", family: Family) -> "Scores":
        unseen = {**self.unseen, **other.unseen}
        unseen |= {k: x.plus(other.unseen[k]) for k, x in self.unseen.items() if k in other.unseen}
        return Scores(
            merge(self.census, other.census),
            Totals(*(a + b for a, b in zip(self.totals, other.totals, strict=True))),
            unseen,
            frozenset(sorted(self.others | other.others, key=level_name)[:MOST_NAMED]),
            self.null.plus(other.null, family),
            self.by_mean + other.by_mean,
            self.by_rate + other.by_rate,
            tuple(a + b for a, b in zip(self.by, other.by, strict=False)) or self.by or other.by,
            _added(self.effects, other.effects),
            _added(self.outcomes, other.outcomes),
            pairs.merged(self.pairs, other.pairs),
        )


def _added(a: Floats, b: Floats) -> Floats:
    """A table of no rows is empty."""
    return a + b if len(a) and len(b) else max(a, b, key=len)


@dataclass(frozen=True, eq=False)
class EvaluationReply:
    scores: Scores
    types: Mapping[str, ColumnType] = field(default_factory=dict)  # of the view's columns
    files: tuple[tuple[str, bytes], ...] = ()  # as in `PilotReply`
    notices: tuple[Notice, ...] = ()
    file_rows: tuple[FileRows, ...] = ()
