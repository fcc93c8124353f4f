"""The grid on which a Cox model's rows are summed: every event's time, if there is room."""

from collections.abc import Iterator

import numpy as np

from pilotglm.estimation.setup.setup import Setup
from pilotglm.options import FitOptions
from pilotglm_common import limits
from pilotglm_common.kernel.columns import response_of, strata_of
from pilotglm_common.model.event_times import AT_EACH_END
from pilotglm_common.model.frame import OFFSET, TIMES
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.risk_sets.grid import KINDS, Grid
from pilotglm_common.risk_sets.rows import COUNT, TALLIES, Lines
from pilotglm_common.risk_sets.sets import RiskSets, regrouped

_LISTED = 1 << 14  # event times, in a fit of two rounds
_ROOM, _MOST_ROOM = 1 << 22, 1 << 25  # numbers in a table
# Edges, in a fit of two rounds: up to the first number of times are kept exact, and more are put
# into the second number of bins. With fewer than the third, the larger room is taken.
_EXACT, _BINS, _FEW, _LEAST = 8_192, 2_048, 512, 32
_SHRINKING = 5  # sampled rows, by which the pilot's risk sets are enlarged lest one be emptied


def event_times_for(options: FitOptions) -> int:
    """With no rows, allowing more rounds must change no request of an exchange."""
    is_fine = options.most_rounds > 2 and options.sampling != "none"
    return (limits.EVENT_TIMES if is_fine else _LISTED) * options.chosen_family.has_risk_sets


def grid_for(setup: Setup) -> Grid:
    shift = own.mean if (own := setup.census.moments.get(OFFSET)) else 0.0
    grid = Grid.plain(np.unique(np.concatenate([*_edges(setup)])), shift)
    return grid._replace(timing=_timing(setup, grid))


def _edges(setup: Setup) -> Iterator[Floats]:
    census, pilot, design = setup.census, setup.pilot, setup.design
    listed, times = census.event_times
    is_complete, others = len(times) < listed, _own_edges(setup)
    if pilot.rows:
        stops, strata = pilot.frame.numbers(TIMES[0]), strata_of(design, pilot.frame)
        if pilot.is_all_of(census) or not len(times):
            times, is_complete = np.unique(stops[response_of(design, pilot.frame) == 1]), True
        others = [pilot.frame.numbers(x) for x in TIMES if x in pilot.frame.series]
        if design.strata_count <= _FEW:  # so that each stratum's follow-up ends at an edge
            yield np.array([stops[strata == k].max() for k in np.unique(strata)])
    yield np.array([census.moments[TIMES[0]].high] if pilot.rows else [x[-1] for x in others])
    most, bins = _sizes(setup)
    if len(times) <= most and is_complete:
        yield times
        return

    # Bins are finer at both ends, where few rows may be at risk.
    ranks = np.ones(len(times))
    if not is_complete and len(middle := ranks[listed // AT_EACH_END : -listed // AT_EACH_END]):
        events = census.cells[()].at([design.outcomes])[1]
        middle += max(events - len(times), 0) / len(middle)
    ranks, bins = np.cumsum(ranks), min(bins, 4 * len(times))
    wanted = ranks[-1] * np.sin(np.linspace(0, np.pi / 2, bins)) ** 2
    yield times if len(times) <= bins else times.take(np.searchsorted(ranks, wanted), mode="clip")
    for each in others:  # so that no bin holds a crowd of rows that are censored at once
        yield np.quantile(each, np.linspace(0, 1, min(bins, _BINS) // 8), method="inverted_cdf")


def _own_edges(setup: Setup) -> list[Floats]:
    return [fit.risks.edges for shard in setup.shards for fit in shard.own_fits if fit.risks]


def _sizes(setup: Setup) -> tuple[int, int]:
    """The most times that are kept exact, and the bins for more."""
    design, rows, kinds = setup.design, setup.census.rows, len(setup.model.times)
    width = (design.size + len(design.terms) + TALLIES) * max(len(setup.nulls) // 2, 1)

    def edges_in(room: int) -> int:
        """However many edges there are, a table has no more lines than rows."""
        if rows * kinds * width <= room:
            return max(4 * rows, _LEAST)
        return max(room // (width * 2 * (1 + kinds) * design.strata_count), _LEAST)

    is_fine = setup.options.most_rounds > 2 or setup.options.sampling == "none"
    if is_fine or (most := edges_in(_ROOM)) < _FEW:
        most = min(edges_in(_MOST_ROOM), 2 * limits.EVENT_TIMES)
    if is_fine or most >= rows:
        return most, most
    return min(most, _EXACT), min(most, _BINS)


def _timing(setup: Setup, grid: Grid) -> Floats:
    """By the pilot, or by the sites' own tables."""
    pilot, census, keys, counts, more = setup.pilot, setup.census, [], [], 0.0
    if pilot.rows:
        lines = Lines(setup.design, pilot.frame, grid, 1 / pilot.chances)
        keys, counts = [lines.keys], [lines.tallies[:, COUNT]]
        more = 0 if pilot.is_all_of(census) else _SHRINKING * census.observations / pilot.rows
    for risks in (fit.risks for shard in setup.shards for fit in shard.own_fits if fit.risks):
        own = Grid.plain(risks.edges)
        cells, kinds = np.divmod(risks.table.keys.astype(np.int64), KINDS)
        keys.append(grid.place_of(own.times[cells % own.places]) * KINDS + kinds)
        counts.append(risks.table.sums[:, COUNT])
    return (
        timing_by(np.concatenate(keys), np.concatenate(counts), grid, more) if keys else grid.timing
    )


def timing_by(keys: Indices, counts: Floats, grid: Grid, more: float = 0.0) -> Floats:
    """As in `cox.zph`: one less the Kaplan-Meier curve of all strata, just before each time."""
    table = regrouped(keys % (KINDS * grid.places), np.outer(counts, [1, 1, 1, 0]))
    sets, kept = RiskSets.of(table, grid, "efron", is_sample=True), np.ones(grid.places + 1)
    kept[sets.cells + 1] = 1 - sets.counts / (sets.tops[:, 0] + more)
    timing = 1 - np.cumprod(kept[:-1])
    return timing / (timing.max() or 1)
