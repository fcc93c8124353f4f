"""Draws the pilot in one scan.

Each row has a uniform draw u, fixed by the seed and its position, and is in the pilot when u is
below its chance. Every rule for that chance can only fall as more rows are counted. So a chance
worked out from some of the rows is a safe bound: rows are kept under it, and thinned at the end.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pilotglm_common import limits
from pilotglm_common.errors import UsageError
from pilotglm_common.kernel import loops
from pilotglm_common.kernel.draws import Draws
from pilotglm_common.kernel.portable import Floors, Leverage
from pilotglm_common.kernel.working_sums import MOST_NUMBERS
from pilotglm_common.messages import Sampling
from pilotglm_common.model.census import OUTCOMES, Cells, Census, merge
from pilotglm_common.model.frame import RESPONSE, Frame
from pilotglm_common.model.model import Model
from pilotglm_common.model.summaries import Needed
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.sample_sizes import CALIBRATED_SHARE, base_size
from pilotglm_worker.answers.candidates import Candidates, key_of, rows_of
from pilotglm_worker.answers.census import Strata
from pilotglm_worker.answers.summaries import with_event_times, with_summaries
from pilotglm_worker.answers.working import PartialSums, WorkingSummer
from pilotglm_worker.scanning.batches import Batch
from pilotglm_worker.scanning.checksum import Witness
from pilotglm_worker.scanning.file_tally import FileTally
from pilotglm_worker.scanning.model_frames import frame_of

# Rows wanted from each cell (a level and an outcome class) of a shard: as many as an even share
# of the budget gives, within bounds. A level that lives on one shard gets the most.
_CELL_ROWS = (2, 800)
_CELL_BUDGET = (160_000, 800_000)  # over all shards; between these it grows with the cells
_BUDGET_PER_CELL = 100
_LEAST_PER_CELL = 80  # with calibration, however many they are
_PER_LEVEL_ALONE = 128  # and, while the budget lasts, what each shard sends as if it were alone
_THIN_CELLS = len(OUTCOMES) * limits.THIN_LEVELS
_JOINED_BYTES = 8 << 20  # to copy fewer costs less than to thin them part by part
_HELD_BYTES = 32 << 20  # before rows are first thinned, since each thinning copies them twice
_ROUNDING = 1 + 1e-9  # so that a bound is never below the final chance by rounding alone


class PartialPilot(NamedTuple):
    census: Census
    candidates: list[Candidates]
    checksum: int
    working: PartialSums


class _LowDraws(NamedTuple):
    """A copy of a batch's rows whose draws are below `share`."""

    share: float
    rows: Indices
    frame: Frame


def most_rows(sampling: Sampling, rows: int, variables: int, has_factors: bool) -> int:
    """A generous guess at the pilot's size, for planning memory."""
    guess = (
        2 * base_size(sampling, rows, variables) + has_factors * _CELL_BUDGET[0] / sampling.shards
    )
    return min(rows, int(guess))


class Sampler:
    """`sample` may run on many threads at once; `absorb` takes its results one at a time."""

    def __init__(
        self,
        model: Model,
        sampling: Sampling,
        crossings: Sequence[tuple[str, ...]],
        witness: Witness | None,
        stored_rows: int | None = None,
        most_bytes: float = math.inf,
        working_share: float = 1.0,
        summaries: Sequence[Needed] = (),
        files: FileTally | None = None,
    ) -> None:
        self._files = files
        self._summaries, self._working_share = summaries, working_share
        wanted = sampling.calibrated and working_share and len(model.inputs) < MOST_NUMBERS
        self.working = WorkingSummer(model.family, working_share) if wanted else None
        sampling = replace(sampling, calibrated=bool(wanted))
        self._key = key_of(sampling.seed, 1, sampling.shard)
        self._model, self._sampling, self._crossings = model, sampling, crossings
        self._witness, self._most_bytes = witness, most_bytes
        # Known in advance, it keeps the sizes fixed, and so the pilot the same in any batches.
        self._stored_rows = stored_rows
        self.census, self.checksum = Census(), 0
        self._kept: list[Candidates] = []
        self._held, self._thin_at = 0, min(most_bytes, _HELD_BYTES)  # bytes

    @np.errstate(over="ignore", invalid="ignore")  # the master refuses totals that overflow
    def sample(self, batches: Iterable[Batch]) -> PartialPilot:
        census, kept, total, working = Census(), [], 0, PartialSums()
        for batch in batches:
            framed = frame_of(self._model, batch, is_round_one=True)
            if self._files is not None:
                self._files.add(framed)
            earlier, places = self.census, framed.rows.places  # it holds none of this run's rows
            left_out = with_summaries(self._model, framed, self._summaries, earlier)
            if not framed.frame.rows:
                census = merge(census, left_out)
                continue
            left_out = with_event_times(left_out, framed.frame, self._sampling.event_times)
            strata = Strata(self._model.family, framed.frame)
            draws = self._draws(batch) if places is None else self._draws(batch).take(places)
            picks = self.working.picks(draws) if self.working else None
            own, picked = strata.census(self._crossings, left_out, picks)
            census = merge(census, own)
            low = None if picks is None else _LowDraws(self._working_share, picks, picked)
            rows, bounds = self._passing(strata, draws, merge(earlier, census), _ROUNDING, low)
            kept.append(_candidates(framed.frame, low, draws, rows, bounds))
            total += self._witness(self._model, framed) if self._witness else 0
            if self.working is not None:
                working = self.working.extend(working, picked)
        return PartialPilot(census, kept, total, working)

    def absorb(self, partial: PartialPilot) -> None:
        self.census = merge(self.census, partial.census)
        self.checksum = (self.checksum + partial.checksum) % 2**64
        if self.working is not None:
            self.working.absorb(partial.working)
        self._kept += partial.candidates
        self._held += sum(each.size for each in partial.candidates)
        if self._held > self._thin_at:
            self._kept = [self.thinned()]
            self._held = self._kept[0].size
            self._thin_at = max(self._thin_at, 2 * self._held)

    def finish(self) -> Candidates:
        kept = self.thinned(1)
        if not self._sampling.guarded and kept.frame.rows:
            # The n smallest draws are a simple random sample of exactly n.
            size = min(round(self._size(self.census, self.census.rows)), kept.frame.rows)
            kept = kept.take(np.sort(np.argsort(kept.draws)[:size]))
            return kept._replace(chances=np.full(size, size / self.census.rows))
        return kept._replace(chances=np.minimum(kept.chances, 1))

    def _draws(self, batch: Batch) -> Draws | Floats:
        if self._sampling.calibrated or not self._model.family.is_glm:
            return Draws(batch.rows, self._key, batch.start)
        # Slower, but any release's worker then draws the same pilot for the same request.
        bits = np.random.PCG64([self._sampling.seed, self._sampling.shard])
        bits.advance(batch.start)
        return np.random.Generator(bits).random(batch.rows)

    def thinned(self, margin: float = _ROUNDING) -> Candidates:
        """Takes the rows held, less those that the census so far rules out."""
        parts = []
        if sum(each.size for each in self._kept) <= _JOINED_BYTES:
            self._kept = [Candidates.joined(self._kept)]
        while self._kept:
            each = self._kept.pop(0)
            if each.frame.rows:
                strata = Strata(self._model.family, each.frame)
                rows, now = self._passing(strata, each.draws, self.census, margin)
                each = each if len(rows) == each.frame.rows else each.take(rows)
                parts.append(each._replace(chances=np.minimum(each.chances, now)))
        kept = Candidates.joined(parts)
        if kept.size > self._most_bytes:
            raise UsageError(
                f"The pilot outgrew {int(self._most_bytes) >> 20:,} MiB at {kept.frame.rows:,} "
                "rows. Ask for a smaller one with --pilot-size, or raise --memory."
            )
        return kept

    def _size(self, census: Census, rows: int, sampling: Sampling | None = None) -> float:
        return base_size(sampling or self._sampling, rows, census.numerics)

    def _passing(
        self,
        strata: Strata,
        draws: Draws | Floats,
        census: Census,
        margin: float,
        low: _LowDraws | None = None,
    ) -> tuple[Indices, Floats]:
        """The pilot's rows and their chances, were `census` the whole shard. Some exceed 1."""
        frame, rows = strata.frame, census.rows
        if not self._sampling.guarded:
            size = self._size(census, rows)
            # Eight standard deviations above the draw that will be the last one kept.
            return _below(draws, (size + 8 * math.sqrt(size) + 40) / rows)
        size = margin * self._size(census, self._stored_rows or rows)
        base = size / rows if self._sampling.fraction is None else margin * self._sampling.fraction
        if base >= 1:
            return _below(draws, 1.0)

        # Far-out rows, by their leverage on each numeric series alone. With its 1/rows term,
        # leverage never rises as rows are added, however the mean moves.
        binomial = self._model.family.counts_events
        series = {k: m for k, m in census.moments.items() if not (binomial and k == RESPONSE)}
        varying = {k: m for k, m in series.items() if 1e-290 < m.squares < math.inf}
        means, squares, lows, highs = np.array([*varying.values()]).reshape(-1, 4).T
        least, scales = size / (2 * rows), size / (2 * len(series) * squares)
        farthest = least + scales @ np.maximum(highs - means, means - lows) ** 2

        # Rare outcomes, and rare cells within each outcome.
        per_cell, floors = margin * self._rows_per_cell(census), {}
        per_class = size / max(len(census.cells[()].levels[0]), 4)
        for labels, cells in self._guarded(census).items():
            levels = strata.levels(labels)
            counts = cells.at(levels).reshape(-1, len(levels[-1]))
            counts = np.where(counts > 0, counts, math.inf)  # no row here is in an empty cell
            floors[labels] = per_cell / counts if labels else np.maximum(per_class / counts, base)
        ceiling = max(table.max() for table in floors.values())

        # Where no chance can reach its share, the copy saves reading the whole batch again.
        low = low if low and _ROUNDING * max(farthest, ceiling) < low.share else None
        among = low.rows if low else slice(None)
        columns = [(low.frame if low else frame).stored_numbers(label) for label in varying]
        tables = [(strata.codes(k)[among] if k else None, table) for k, table in floors.items()]
        found, chances = loops.passing(
            draws.take(low.rows) if low else draws,
            Leverage(least, columns, means.copy(), scales),
            Floors(strata.outcome.stored[among], tables),
        )
        return low.rows[found] if low else found, chances

    def _guarded(self, census: Census) -> Mapping[tuple[str, ...], Cells]:
        return {k: x for k, x in census.cells.items() if not self._is_thin(k, x)}

    def _is_thin(self, labels: tuple[str, ...], cells: Cells) -> bool:
        is_group = self._sampling.has_groups and any(map(limits.is_grouping, labels))
        return is_group and len(cells.levels[0]) > limits.THIN_LEVELS

    def _rows_per_cell(self, census: Census) -> float:
        # Any numeric series might be 0/1; counting them all keeps this from ever rising. So does
        # counting the cells that are no longer guarded.
        cells = len(census.moments) + sum(
            min(
                int(np.count_nonzero(each.counts)),
                _THIN_CELLS if self._is_thin(labels, each) else each.counts.size,
            )
            for labels, each in census.cells.items()
            if labels and census.moments.keys().isdisjoint(labels)
        )
        budget: float = min(max(_BUDGET_PER_CELL * cells, _CELL_BUDGET[0]), _CELL_BUDGET[1])
        if self._sampling.calibrated:
            # No shard can tell whether any other has its levels.
            classes = 2 if self._model.family.edges else 1
            alone = _PER_LEVEL_ALONE // classes * cells * self._sampling.shards
            budget = max(budget, _LEAST_PER_CELL * cells, min(alone, _CELL_BUDGET[1]))
        share = budget / self._sampling.shards / max(cells, 1)
        share *= CALIBRATED_SHARE if self._sampling.calibrated else 1
        # A pilot larger than the default is larger in its rare cells too.
        rows = self._stored_rows or census.rows
        default = self._size(census, rows, replace(self._sampling, size=None, fraction=None))
        boost = max(self._size(census, rows) / default, 1)
        return boost * min(max(share, _CELL_ROWS[0]), _CELL_ROWS[1])


def _below(draws: Draws | Floats, chance: float) -> tuple[Indices, Floats]:
    rows = loops.below(draws, chance)
    return rows, np.full(len(rows), chance)


def _candidates(
    frame: Frame, low: _LowDraws | None, draws: Draws | Floats, rows: Indices, bounds: Floats
) -> Candidates:
    own = loops.uniforms(draws.take(rows))
    if low is not None and own.max(initial=0) < low.share:  # they lie closer together in the copy
        frame, rows = low.frame, np.searchsorted(low.rows, rows)
    return Candidates(rows_of(frame, rows), own, bounds)
