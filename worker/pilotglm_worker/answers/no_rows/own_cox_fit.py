"""A Cox model's fit to the shard's own rows, with the table from which the master starts."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pilotglm_common.kernel.sums import DEVIANCE, Sums, Wanted
from pilotglm_common.messages import DerivativeReply, DerivativeRequest, OwnFit, OwnRisks, Point
from pilotglm_common.model.census import Census
from pilotglm_common.model.event_times import EventTimes
from pilotglm_common.model.frame import OFFSET, TIMES
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.risk_sets.expansion import RiskExpansion, without_rounding
from pilotglm_common.risk_sets.grid import Grid
from pilotglm_common.risk_sets.hazards import Hazards
from pilotglm_worker.answers.no_rows.own_fit import Search
from pilotglm_worker.answers.no_rows.pooled_times import PooledTimes
from pilotglm_worker.answers.summaries import with_event_times
from pilotglm_worker.scanning.model_frames import ModelFrame
from pilotglm_worker.scanning.model_rows import ModelRows

_EDGES = 512  # a start needs no more


def pooled_event_times(
    rows: ModelRows, pooled: PooledTimes, most: int
) -> tuple[EventTimes, Floats]:
    """Those for the census; and some times of every kind, for the shard's own grid."""

    def of_frame(framed: ModelFrame) -> tuple[EventTimes, ...]:
        frame = pooled(framed.frame)
        every = [np.zeros(0), *(frame.numbers(x) for x in TIMES if x in frame.series)]
        events = with_event_times(Census(), frame, most).event_times
        return events, EventTimes.of(_EDGES, np.concatenate(every))

    def both(a: tuple[EventTimes, ...], b: tuple[EventTimes, ...]) -> tuple[EventTimes, ...]:
        return tuple(map(EventTimes.merged, a, b))

    (events, every), _ = rows.fold(of_frame, both, tuple([EventTimes()] * 2))
    return events, every.values


def own_cox_fit(
    request: DerivativeRequest,
    census: Census,
    edges: Floats,
    scan: Callable[[DerivativeRequest], DerivativeReply],
) -> tuple[OwnFit, ...]:
    """`request` has the shard's own design, and no points. There is no fit if its sums overflow."""
    design, family = request.design, request.model.family
    grid = Grid.plain(edges, own.mean if (own := census.moments.get(OFFSET)) else 0.0)
    best: tuple[float, RiskExpansion | None] = math.inf, None

    def expanded(point: Floats) -> tuple[RiskExpansion, Sums]:
        """Under the baseline of the best point so far."""
        nonlocal best
        hazards = best[1].hazards_at(point) if best[1] else Hazards.none()
        asked = Point(tuple(range(len(design.terms))), point, Wanted.OBSERVED, hazards=hazards)
        reply = scan(own := replace(request, points=(asked,), grid=grid))
        (sums,), layout = own.unpack(reply.packed), own.packings[0][0].layout
        found = RiskExpansion(layout, grid, family.ties, point, hazards, sums, reply.tables[0])
        total = found.total(found.information()[0])
        best = min(best, (total.deviance, found), key=lambda pair: pair[0])
        return found, total

    point = Search(family, design, census, lambda _, __, at: expanded(at)[1]).point
    found, total = expanded(point)
    if not math.isfinite(total.deviance):
        return ()
    packing = OwnFit.packing(family, design)
    packed = np.zeros(packing.size)
    packed[DEVIANCE], packed[packing.score] = total.deviance, found.layout.to_slots(total.score)
    information = without_rounding(np.asarray(total.observed), found.sums.observed.diagonal())
    risks = OwnRisks(edges, grid.shift, found.table, information)
    return (OwnFit(design, point, packed, np.zeros(0), risks),)
