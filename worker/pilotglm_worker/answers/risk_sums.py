"""Round 2 of a Cox model on some rows: the tables by time, and the sums under the hazards sent."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pilotglm_common.kernel.claims import Assessor
from pilotglm_common.kernel.cluster_sums import ClusterSums
from pilotglm_common.kernel.portable import Products
from pilotglm_common.kernel.probes import Claiming
from pilotglm_common.kernel.stacked import StackedLayout
from pilotglm_common.kernel.sums import DEVIANCE, Packing, Wanted
from pilotglm_common.messages import DerivativeRequest, Point
from pilotglm_common.model.frame import Frame
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.risk_sets.grid import KINDS
from pilotglm_common.risk_sets.hazards import Hazards
from pilotglm_common.risk_sets.rows import Lines, RiskBlock

Tables = tuple[ClusterSums, ...]


class RiskSummer:
    """The deviance and the score that it adds are the events' alone. The tables give the rest."""

    def __init__(
        self, request: DerivativeRequest, assessors: Sequence[Assessor], check: Callable[[], None]
    ) -> None:
        assert request.grid is not None
        self._request, self._grid, self._assessors = request, request.grid, assessors
        self._check, self._hazards = check, [self._by_power(each) for each in request.points]

    @np.errstate(all="ignore")  # sums that overflow reject the point
    def add(
        self, frame: Frame, keys: Sequence[Floats], packed: Floats, claims: Floats
    ) -> tuple[Tables, Tables]:
        """Returns the tables, and the sums of any clusters, which have those keys."""
        lines, tables, clusters = Lines(self._request.design, frame, self._grid), [], Tables()
        for k, point in enumerate(self._request.points):
            self._check()
            packing, span = self._request.packings[k]
            assert isinstance(packing.layout, StackedLayout)
            block, out = RiskBlock(packing.layout.strands[0].layout, lines), packed[span]
            if point.hazards is None:
                tables.append(block.table(lines.weights))
                continue
            eta = block.eta(packing.layout.to_slots(point.coefficients))
            tables.append(block.table(risks := lines.weights * np.exp(eta)))
            out[DEVIANCE] -= 2 * (lines.events @ eta)
            products = self._products(k, lines, risks * lines.met(self._hazards[k]), out, claims)
            block.matrix.add_all(list(products))
            if point.groupings or Wanted.RESIDUALS in point.wanted:
                clusters = _add_residuals(block, risks, point, keys, packing, out)
        return tuple(tables), clusters

    def _by_power(self, point: Point) -> Hazards:
        hazards, count = point.hazards or Hazards.none(), 1 + 2 * (Wanted.TIMED in point.wanted)
        timing = self._grid.timing_of(hazards.cells)
        return hazards.times(np.vander(timing, count, increasing=True))

    def _products(
        self, k: int, lines: Lines, expected: Floats, out: Floats, claims: Floats
    ) -> Iterator[Products]:
        """`expected` has each row's expected events, under each power of the timing."""
        assessor, mu, claiming = self._assessors[k], expected[0], None
        packing = assessor.packing
        for _, probes in assessor.assessing.by_predictor:
            claiming = Claiming(probes, lines.events - mu, mu, mu, lines.weights, claims)
        gram = out[packing.matrices[Wanted.OBSERVED]]
        yield Products(mu, gram, lines.events, out[packing.score], claiming)
        if packing.timed:
            score, first, second = (out[each] for each in packing.timed)
            timing = self._grid.timing_of(lines.keys // KINDS)
            yield Products(expected[1], first, lines.events * timing[lines.places[0]], score)
            yield Products(expected[2], second)
        if packing.moments is not None:
            yield Products(lines.weights, out[packing.moments], lines.weights, out[packing.totals])


def _add_residuals(
    block: RiskBlock,
    risks: Floats,
    point: Point,
    keys: Sequence[Floats],
    packing: Packing,
    out: Floats,
) -> Tables:
    assert point.hazards is not None
    ways = [by.places(own) for own, by in zip(keys, point.groupings, strict=False)]
    tables = [np.zeros((len(distinct), block.layout.slots)) for distinct, _, _ in ways]
    for rows, residuals in block.residuals(risks, point.hazards):
        if Wanted.RESIDUALS in point.wanted:
            residuals /= np.sqrt(block.lines.counts[rows, None])
            out[packing.residuals] += (residuals.T @ residuals).ravel()
        for table, (_, places, signs) in zip(tables, ways, strict=True):
            signs = np.broadcast_to(signs, len(places))[rows, None]
            cells = places[rows, None] * table.shape[1] + np.arange(table.shape[1])
            np.add.at(table.reshape(-1), cells.ravel(), (residuals * signs).ravel())
    return tuple(ClusterSums(way[0], table) for way, table in zip(ways, tables, strict=True))
