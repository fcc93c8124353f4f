"""Requests and replies as plain records. Every transport carries these."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pilotglm_common import limits
from pilotglm_common.kernel.cells import CellSums
from pilotglm_common.kernel.claims import Claims
from pilotglm_common.kernel.cluster_sums import ClusterSums, Grouping
from pilotglm_common.kernel.columns import series_of
from pilotglm_common.kernel.probes import Influence
from pilotglm_common.kernel.stacked import layout_of
from pilotglm_common.kernel.sums import Packing, Sums, Wanted
from pilotglm_common.kernel.working_sums import WorkingSums
from pilotglm_common.model.bases import Basis
from pilotglm_common.model.census import Census
from pilotglm_common.model.columns.names import Names
from pilotglm_common.model.columns.types import ColumnType
from pilotglm_common.model.design import Design
from pilotglm_common.model.families import Family
from pilotglm_common.model.frame import CLUSTERS, FOLD, Frame
from pilotglm_common.model.model import Model, Variable
from pilotglm_common.model.summaries import Needed
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.risk_sets.grid import Grid
from pilotglm_common.risk_sets.hazards import Hazards
from pilotglm_common.risk_sets.rows import TALLIES

# In `PilotRequest.crossings`: any of the columns that `.` stands for.
ANY_OTHER = "\0."
THETAS = tuple(2.0**k for k in range(-8, 17))


class Notice(NamedTuple):
    """A reason to doubt a fit: a stable code for programs, and a message for people."""

    code: str
    message: str

    @property
    def with_code(self) -> str:
        """As it is printed. The manual's list of warnings goes by the code."""
        return f"{self.message} [{self.code}]"


class Source(NamedTuple):
    """A file that was read, or a Delta or Iceberg table."""

    name: str
    rows: int
    modified: float  # in seconds since 1970; 0 if that is not known
    snapshot: str = ""  # a table's version or snapshot id


class FileRows(NamedTuple):
    """What one file gave to a model."""

    name: str
    used: int
    dropped: int  # for a missing value
    cause: str  # the column or term that most of those lack
    likeness: bytes  # equal for the same rows however stored; empty if they could agree by chance
    opening: bytes = b""  # likewise, for the first rows in their order


@dataclass(frozen=True)
class Sampling:
    guarded: bool = True
    size: int | None = None  # over all shards
    fraction: float | None = None
    seed: int = 0
    shards: int = 1
    shard: int = 0  # gives each shard its own random numbers
    calibrated: bool = False  # asks for working sums, with which a smaller pilot will do
    event_times: int = 0  # for a Cox model: how many the census may list
    is_enlarged: bool = False  # for smooth terms and groups, which no working sums can calibrate
    # Whether an absorbed or random factor of very many levels has its levels left unguarded.
    has_groups: bool = False


@dataclass(frozen=True)
class Fingerprint:
    """Tells whether two calls saw the same rows."""

    rows: int = 0
    stamp: bytes = b""  # of the files' names, sizes, times and footers
    checksum: int | None = None  # of the used columns, whatever the files and the row order
    # A key for each file, and all their rows, by which later rounds pass over newer files.
    file_keys: bytes = b""
    file_rows: int = 0


@dataclass(frozen=True, eq=False)
class Outline:
    """Asks for the shard's own fit in place of a pilot. It is a design, but for the levels."""

    terms: tuple[tuple[str, ...], ...]  # the variables of each, as in `PilotRequest.crossings`
    bases: Mapping[str, Basis]  # of polynomials, only the degree counts
    estimates_theta: bool = False
    stored_levels: bool = False  # whether the order of any category is needed
    # For several predictors: the numbers of the terms on each side of any bar; and the order of the
    # response's levels, if the formula gives it.
    parts: tuple[tuple[int, ...], ...] = ()
    outcomes: tuple[str, ...] = ()
    strata: tuple[str, ...] = ()  # of a Cox model


@dataclass(frozen=True)
class PilotRequest:
    model: Model
    sampling: Sampling
    crossings: tuple[tuple[str, ...], ...] = ()  # the variables of each interaction
    # For `.`: every column but these is a variable too. None when the formula has no `.`.
    all_except: tuple[str, ...] | None = None
    mentioned: tuple[str, ...] = ()  # columns that must exist although the model drops them
    checksum: bool = False  # needed when round 2 may read other files: replicas, Spark
    summaries: tuple[Needed, ...] = ()
    computed_weights: Variable | None = None  # for a shard with no column of the weights' name
    outline: Outline | None = None

    def model_with(self, others: Sequence[str], computes_weights: bool) -> Model:
        model = self.model.with_columns(others)
        return replace(model, weights=self.computed_weights) if computes_weights else model

    def computes_weights(self, columns: Sequence[str]) -> bool:
        """On a shard with these columns."""
        if self.computed_weights is None:
            return False
        names = Names([columns])
        return names.key(self.computed_weights.label) not in map(names.key, columns)


class OwnRisks(NamedTuple):
    """What a Cox model adds to a shard's own fit."""

    edges: Floats  # of the shard's own grid
    shift: float
    table: ClusterSums
    information: Floats


@dataclass(frozen=True, eq=False)
class OwnFit:
    """A shard's sums at a fit to its own rows, in a design with a column for each of its levels."""

    design: Design
    coefficients: Floats
    packed: Floats
    likelihoods: Floats  # at each of `THETAS`, if theta is to be estimated
    risks: OwnRisks | None = None

    @staticmethod
    def packing(family: Family, design: Design) -> Packing:
        wanted = Wanted.NONE if family.has_risk_sets else Wanted.without_rows(family)
        return Packing(layout_of(design), wanted)


@dataclass(frozen=True, eq=False)
class PilotReply:
    census: Census
    pilot: Frame = field(default_factory=Frame)
    chances: Floats = field(default_factory=lambda: np.zeros(0))  # of each pilot row
    fingerprint: Fingerprint = Fingerprint()
    others: tuple[str, ...] = ()  # the columns that `.` stood for
    stored_order: tuple[str, ...] = ()  # all the shard's columns, if the formula has a `.`
    files: tuple[tuple[str, bytes], ...] = ()  # name, and a mark that copies share
    notices: tuple[Notice, ...] = ()
    types: Mapping[str, ColumnType] = field(default_factory=dict)  # none from an untyped reading
    working: WorkingSums | None = None
    computes_weights: bool = False
    file_rows: tuple[FileRows, ...] = ()
    sources: tuple[Source, ...] = ()
    # For an `Outline`, with no pilot. Of the model, and under an offset of a constant too; and both
    # for each level of a text response that could be the event.
    own_fits: tuple[OwnFit, ...] | None = None


@dataclass(frozen=True, eq=False)
class Point:
    """Centred coefficients for some of the design's terms. The other terms' are zero."""

    terms: tuple[int, ...]
    coefficients: Floats
    wanted: Wanted
    influence: Influence | None = None  # without it, no row is set apart or makes claims here
    claims: Claims | None = None  # a row's chance is the sum of its claims at all points
    groupings: tuple[Grouping, ...] = ()  # at one point at most: asks for the clusters' sums
    # Of a Cox model. Without them, its table holds the rows' weights, with no offset.
    hazards: Hazards | None = None


@dataclass(frozen=True)
class Draw:
    """Asks for a second sample. An older worker sends none."""

    seed: int
    round: int
    most: int  # rows; a larger sample is thinned
    shard: int = 0
    # A bit for each level of the first factor that is apart. All rows of those that are set come.
    levels: bytes = b""


class CellShape(NamedTuple):
    """What a point sums by the cells of the factors that are apart, and of any clusters."""

    matrices: tuple[Wanted, ...]  # a line for the rows' weights in each
    clusters: int  # columns of them. With any, there is a line for the scores; and then,
    slots: int  # for each of the other columns, one for it times the observed information

    @property
    def lines(self) -> int:
        return len(self.matrices) + bool(self.clusters) + self.slots


class Folds(NamedTuple):
    """Asks for the sums of the first few points by fold too. The first clusters are kept whole."""

    number: int
    points: int


@dataclass(frozen=True, eq=False)
class DerivativeRequest:
    model: Model
    design: Design
    points: tuple[Point, ...]
    expect: Fingerprint = Fingerprint()
    draw: Draw | None = None
    thetas: tuple[float, ...] = ()  # at which every point's deviance and score are summed too
    # Round 1's, where it lacked some summaries. It proves the rows the same, and asks for a census.
    first_model: Model | None = None
    folds: Folds | None = None
    grid: Grid | None = None  # of a Cox model, for which each point has a table of sums by time

    @property
    def scanned(self) -> Model:
        """The model whose columns are read, and to which `expect` refers."""
        return self.first_model or self.model

    @cached_property
    def packings(self) -> list[tuple[Packing, slice]]:
        """How each point's sums are packed, and where they lie in the reply."""
        found, start = [], 0
        for point in self.points:
            packing = Packing(layout_of(self.design.subset(point.terms)), point.wanted, self.thetas)
            found.append((packing, slice(start, start := start + packing.size)))
            what = "bytes of sums (points x coefficients x coefficients)"
            limits.enforce(what, 8 * start, limits.REPLY_BYTES)
        return found

    @property
    def packed_size(self) -> int:
        size = int(self.packings[-1][1].stop)
        if self.folds is not None:
            size += self.folds.number * (self.packings[self.folds.points - 1][1].stop + 1)
            limits.enforce(
                "bytes of sums (folds x coefficients x coefficients)", 8 * size, limits.REPLY_BYTES
            )
        return size

    def by_fold(self, packed: Floats) -> Floats:
        """A view with a line for each fold: its first points' sums, and last its rows' weight."""
        assert self.folds is not None
        return packed[self.packings[-1][1].stop :].reshape(self.folds.number, -1)

    @property
    def series(self) -> list[str]:
        """Of the second sample."""
        keys = [*CLUSTERS[: len(self.model.clusters)], *[FOLD] * bool(self.folds)]
        return series_of(self.design, [*self.model.series, *keys])

    @property
    def groupings(self) -> tuple[tuple[Grouping, ...], int]:
        """With the slots of their point's layout, less those of any factors that are apart."""
        for point, (packing, _) in zip(self.points, self.packings, strict=True):
            if point.groupings:
                own = packing.layout
                return point.groupings, own.coded[-1].width if self.design.apart else own.slots
        return (), 0

    @cached_property
    def cell_shapes(self) -> dict[int, CellShape]:
        """For the points that have any cells, by their numbers."""
        found = {}
        for k, (point, (packing, _)) in enumerate(zip(self.points, self.packings, strict=True)):
            factors = sum(map(self.design.is_apart, packing.layout.design.terms))
            clusters = len(self.model.clusters) * bool(factors and point.groupings)
            slopes = [Wanted.SLOPE] * (self.model.family.growth is None)
            matrices = (*packing.matrices, *slopes) if factors > 1 else ()
            if matrices or clusters:
                found[k] = CellShape(matrices, clusters, self.groupings[1] * bool(clusters))
        return found

    @property
    def cluster_bytes(self) -> int:
        """At most."""
        groupings, slots = self.groupings
        return sum(8 * each.most * (each.width(slots) + 1) for each in groupings)

    def held_cluster_bytes(self, rows: int) -> int:
        """For so many rows, each of which fills at most one cell of a large factor."""
        groupings, slots = self.groupings
        cells = (x.most * (slots + 2 - len(self.design.large)) + rows for x in groupings)
        is_sparse = all(each.sparse for each in groupings) and not self.design.apart
        return min(self.cluster_bytes, 16 * sum(cells)) if is_sparse else self.cluster_bytes

    @property
    def most_lines(self) -> int:
        """In a Cox model's table."""
        cells = self.design.strata_count * (self.grid.places if self.grid else 0)
        return cells * (1 + len(self.model.times))

    def table_bytes(self, rows: int) -> int:
        """At most, for all the points' tables of so many rows."""
        lines = min(self.most_lines, rows * len(self.model.times))
        return sum(8 * lines * (x.layout.slots + TALLIES + 1) for x, _ in self.packings)

    def unpack(self, packed: Floats, apart: bool = False) -> list[Sums]:
        return [packing.unpack(packed[span], apart) for packing, span in self.packings]


class Drawn(NamedTuple):
    frame: Frame  # conformed to the design
    chances: Floats


@dataclass(frozen=True, eq=False)
class DerivativeReply:
    rows: int
    packed: Floats  # every point's sums, end to end; replies add element by element
    drawn: Drawn | None = None
    clusters: tuple[ClusterSums, ...] = ()  # for each grouping; none from a shard with no rows
    # Where the transport had put an earlier run's request, whose points may differ by rounding.
    answered: DerivativeRequest | None = None
    census: Census | None = None  # for a request with a `first_model`
    tables: tuple[ClusterSums, ...] = ()  # for a request with a `grid`; none if there are no rows
    cells: tuple[CellSums, ...] = ()  # for each of the request's `cell_shapes`; likewise


@dataclass(frozen=True, eq=False)
class LocalProblem:
    """A fit on one shard alone, with some of the user's coefficients fixed."""

    fixed: Indices
    values: Floats
    start: Floats  # centred, over the whole design
    # Added to the shard's score, for the surrogate likelihood of Jordan, Lee and Yang.
    tilt: Floats


@dataclass(frozen=True, eq=False)
class LocalFitRequest:
    model: Model
    design: Design
    problems: tuple[LocalProblem, ...]
    expect: Fingerprint = Fingerprint()


@dataclass(frozen=True, eq=False)
class LocalFit:
    estimate: Floats  # centred
    score: Floats  # the shard's own, at the estimate, without the tilt
    deviance: float
    converged: bool
    unidentified: tuple[int, ...] = ()  # columns that the shard's rows say nothing about


@dataclass(frozen=True, eq=False)
class LocalFitReply:
    fits: tuple[LocalFit, ...]  # none from an empty shard
    # Of the first problem's estimate, at unit dispersion.
    covariance: Floats = field(default_factory=lambda: np.zeros((0, 0)))
