"""The working sums, from a large subsample.

It has the rows whose draw in round 1 is below a fixed share, and the pilot's rows besides. So no
rare level or far-out row has a lower chance in it than in the pilot.
"""

from typing import NamedTuple

import numpy as np

from pilotglm_common.kernel import loops
from pilotglm_common.kernel.draws import Draws
from pilotglm_common.kernel.working_sums import WorkingSums, added, working_sums
from pilotglm_common.messages import Sampling
from pilotglm_common.model.census import Census
from pilotglm_common.model.families import Family
from pilotglm_common.model.frame import Frame, stack
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.sample_sizes import base_size
from pilotglm_worker.answers.candidates import Candidates
from pilotglm_worker.scanning.model_frames import ModelFrame
from pilotglm_worker.scanning.model_rows import ModelRows

# Over all shards: values that cost next to nothing, and rows that give a rare level enough.
_LEAST_VALUES, _WITH_FACTORS = 2_000_000, 2_000_000
_PER_PILOT_ROW_WITH_FACTORS, _MOST_PER_PILOT_ROW = 48, 28
_MANY_LEVELS, _A_LEVEL = 128, 500  # and the rows that each then needs, on average
_ALL_WITH_FACTORS = 1 << 17  # rows, which cost less to sum than their tables do to add
_WORTH_PICKING = 0.35  # of the rows; to copy more costs as much as to sum them all
_WORTH_SUMMING = 1 << 18  # values; fewer wait for more, since setting up would cost the most


def working_share(sampling: Sampling, rows: int, variables: int, has_factors: bool) -> float:
    """Of a shard's rows. None are needed from one that is sent whole.

    The start's error counts for more with many coefficients, so those get more rows.
    """
    base = base_size(sampling, rows, variables)
    if base_size(sampling, rows, 0) >= rows:
        return 0.0
    if sampling.has_groups:
        return 1.0
    if has_factors:
        wanted = max(_WITH_FACTORS / sampling.shards, _PER_PILOT_ROW_WITH_FACTORS * base)
        wanted = max(wanted, _ALL_WITH_FACTORS * (rows <= _ALL_WITH_FACTORS))
    else:
        per_pilot_row = min(variables, _MOST_PER_PILOT_ROW)
        wanted = max(_LEAST_VALUES / variables / sampling.shards, per_pilot_row * base)
    return 1.0 if wanted > _WORTH_PICKING * rows else wanted / rows


def is_thin(share: float, census: Census) -> bool:
    """Whether the subsample proved too small for a factor's many levels, each maybe in no other."""
    levels = max((len(x.levels[0]) for key, x in census.cells.items() if len(key) == 1), default=0)
    return share < 1 and levels >= _MANY_LEVELS and share * census.rows < _A_LEVEL * levels


def of_all_rows(rows: ModelRows) -> WorkingSums | None:
    """By a scan of their own."""

    def of_frame(framed: ModelFrame) -> WorkingSums | None:
        return working_sums(rows.model.family, framed.frame, 1.0) if framed.frame.rows else None

    return rows.fold(of_frame, added, None)[0]


class PartialSums(NamedTuple):
    sums: WorkingSums | None = None
    waiting: tuple[Frame, ...] = ()


class WorkingSummer:
    """`extend` may run on many threads at once; `absorb` takes its results one at a time."""

    def __init__(self, family: Family, share: float) -> None:
        self._family, self._share, self._total = family, min(share, 1), PartialSums()

    def picks(self, draws: Draws | Floats) -> Indices | None:
        """A batch's rows for `extend`. None is all."""
        return loops.below(draws, self._share) if self._share < 1 else None

    def extend(self, partial: PartialSums, frame: Frame) -> PartialSums:
        return self._settled(PartialSums(partial.sums, (*partial.waiting, frame)), _WORTH_SUMMING)

    def absorb(self, partial: PartialSums) -> None:
        sums, waiting = self._total
        both = PartialSums(added(sums, partial.sums), waiting + partial.waiting)
        self._total = self._settled(both, _WORTH_SUMMING)

    def so_far(self) -> WorkingSums | None:
        self._total = self._settled(self._total, 1)
        return self._total.sums

    def finish(self, pilot: Candidates) -> WorkingSums | None:
        guarded = pilot.take(np.flatnonzero(pilot.chances > self._share))
        if not guarded.frame.rows:
            return self.so_far()
        change = 1 / guarded.chances - (guarded.draws < self._share) / self._share
        return added(self.so_far(), working_sums(self._family, guarded.frame, change))

    def _settled(self, partial: PartialSums, least: int) -> PartialSums:
        if sum(frame.rows * len(frame.series) for frame in partial.waiting) < least:
            return partial
        sums = working_sums(self._family, stack(partial.waiting), 1 / self._share)
        return PartialSums(added(partial.sums, sums))
