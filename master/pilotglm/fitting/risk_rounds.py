"""The rounds of a Cox model. A goal asks for points and gets expansions, as for any other.

On the way out, each point is given the best baseline hazard that is known for it. On the way back,
its table and its sums are made into those of the partial likelihood.
"""

from dataclasses import replace

import numpy as np

from pilotglm.estimation.approximations.expansion import Expansion
from pilotglm.estimation.samples.risk_rows import RiskRows
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.setup.time_grid import timing_by
from pilotglm.estimation.starts.site_hazards import site_sets
from pilotglm.fitting.plain_rounds import Rounds
from pilotglm.fitting.workers import Request, Workers, expand
from pilotglm.inference.outcome import Outcome
from pilotglm.inference.survival.curves import Counts, grouping_terms
from pilotglm.inference.survival.findings import Expanded, with_findings
from pilotglm_common.kernel.stacked import layout_of
from pilotglm_common.kernel.sums import Sums, Wanted
from pilotglm_common.messages import Point
from pilotglm_common.model.design import Design
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.risk_sets.expansion import RiskExpansion, without_rounding
from pilotglm_common.risk_sets.hazards import Hazards
from pilotglm_common.risk_sets.rows import COUNT
from pilotglm_common.risk_sets.sets import RiskSets

_NUMBERS = 1 << 19  # in the hazards of a round's first point, and in those of all its others
_NEAR = 1e-4  # a squared distance, in standard errors
_KEPT = 5  # expansions of one design, which a path of penalties may have


class RiskRounds(Rounds):
    """It keeps the latest expansions of each submodel, whose tables give the next baselines."""

    def __init__(self) -> None:
        self._known: list[Expanded] = []
        self._counts: Counts | None = None
        # Whether the last round only repeated its points, with no room for all their hazards. What
        # those lack is then made good by a sample, whose error no further round would lessen.
        self.is_stalled = False

    def expand(
        self, workers: Workers, setup: Setup, request: Request, number: int
    ) -> list[Expansion]:
        design, points, setup = request.design, list(request.points), self._timed(setup)
        if needs_zero := Wanted.GRAM in points[0].wanted and not setup.pilot.rows:
            points.append(Point(points[0].terms, np.zeros(design.size), Wanted.OBSERVED))
        shares = [_NUMBERS, *[_NUMBERS // len(points)] * (len(points) - 1)]
        asked = [self._asked(setup, design, *x) for x in zip(points, shares, strict=True)]
        is_repeated = all(
            self._distance(design.subset(x.terms), x.coefficients) < _NEAR for x in points
        )
        self.is_stalled = is_repeated and self._is_thinned(asked[0])
        if self._counts is None:  # one more point counts the rows by group, for the curves
            terms = grouping_terms(design, setup.census)
            asked.append(Point(terms, np.zeros(design.subset(terms).size), Wanted.NONE))
        found = expand(workers, setup, request._replace(points=asked), number)
        for each in found[len(points) :]:
            assert each.table is not None
            self._counts = Counts(design.subset(each.request.terms), each.table)
        if found[0].second is not None and found[0].second.is_all_of(setup.census):
            setup = self._timed(setup)  # the workers' sums are then not needed
        taken = [self._taken(setup, design, *x) for x in zip(points, found, strict=False)]
        for k in (k for k, each in enumerate(points) if Wanted.GRAM in each.wanted):
            at = -1 if needs_zero else k
            gram = _gram(
                setup,
                design.subset(points[k].terms),
                taken[at].total,
                found[: len(points)][at].total,
            )
            taken[k] = replace(taken[k], total=replace(taken[k].total, gram=gram))
        return taken[: len(request.points)]

    def completed(self, setup: Setup, outcome: Outcome) -> Outcome:
        assert self._counts is not None
        return with_findings(setup, outcome, self._known, self._counts)

    def _distance(self, design: Design, point: Floats) -> float:
        own = (x.distance(point) for x in self._known if x.design.terms == design.terms)
        return min(own, default=np.inf)

    def _is_thinned(self, point: Point) -> bool:
        cells = np.count_nonzero(self._known[0].expansion.sets.weights)
        return point.hazards is not None and len(point.hazards.cells) < int(cells)

    def _timed(self, setup: Setup) -> Setup:
        """With the timing of all rows, which the pilot only estimated, once they are counted."""
        if self._counts is None or setup.grid is None:
            return setup
        keys, sums = self._counts.table
        timing = timing_by(keys.astype(np.int64), sums[:, COUNT], setup.grid)
        return replace(setup, grid=setup.grid._replace(timing=timing))

    def _asked(self, setup: Setup, whole: Design, point: Point, numbers: int) -> Point:
        design, is_robust = whole.subset(point.terms), Wanted.MEAT in point.wanted
        wanted = point.wanted & (Wanted.OBSERVED | Wanted.MOMENTS) | Wanted.RESIDUALS * is_robust
        wanted |= Wanted.TIMED * (design.size == whole.size)
        if (sets := self._sets(setup, design, point.coefficients)) is None:
            return replace(point, wanted=wanted, hazards=Hazards.none())
        hazards = sets.hazards(with_means=is_robust or bool(point.groupings))
        most = numbers // (3 * hazards.rises.shape[1])
        return replace(point, wanted=wanted, hazards=_thinned(hazards, sets.weights, most))

    def _sets(self, setup: Setup, design: Design, point: Floats) -> RiskSets | None:
        """From the nearest expansion so far; or else from the pilot, or the sites' own fits."""
        if own := [x for x in self._known if x.design.terms == design.terms]:
            return min(own, key=lambda each: each.distance(point)).sets_at(point)
        rows = setup.rows_of(setup.pilot, design, setup.family)
        return rows.sets(point) if isinstance(rows, RiskRows) else site_sets(setup, design, point)

    def _taken(self, setup: Setup, whole: Design, point: Point, found: Expansion) -> Expansion:
        design, sent = whole.subset(point.terms), found.request
        assert setup.grid is not None and sent.hazards is not None and found.table is not None
        layout, at = layout_of(design), sent.coefficients
        own = RiskExpansion(
            layout, setup.grid, setup.family.ties, at, sent.hazards, found.total, found.table
        )
        rows = setup.rows_of(found.second or setup.pilot, design, setup.family)
        sampled = rows.about(own) if isinstance(rows, RiskRows) else None
        total = sampled.total() if sampled else own.total(own.information()[0])
        if np.isfinite(total.deviance):
            alike = [x for x in self._known if x.design.terms == design.terms]
            older = alike[_KEPT - 1 if design.size == whole.size else 0 :]
            self._known = [
                Expanded(own, sampled, total),
                *(x for x in self._known if x not in older),
            ]
        request = replace(point, coefficients=at, hazards=sent.hazards)
        return replace(found, request=request, total=total, table=None, rows=sampled)


def _gram(setup: Setup, design: Design, total: Sums, raw: Sums) -> Floats:
    """What decides aliasing. A separated column has no information either, so that of the pilot at
    zero is added; or with no pilot, these sums are at zero themselves."""
    gram = without_rounding(np.asarray(total.observed), raw.observed.diagonal())
    if isinstance(pilot := setup.rows_of(setup.pilot, design, setup.family), RiskRows):
        seen = pilot.gram(np.ones(setup.pilot.rows))
        gram += seen * (gram[0, 0] / seen[0, 0])
    return gram


def _thinned(hazards: Hazards, weights: Floats, most: int) -> Hazards:
    """Of too many cells, those at even steps of the events' weight stand for the others."""
    factors = 1.0 * (weights > 0)
    if factors.sum() > most:
        step = weights.sum() / most
        steps = np.diff(np.floor(np.cumsum(weights) / step + 0.5), prepend=0)
        factors = steps * step / np.where(weights > 0, weights, np.inf)
    kept = np.flatnonzero(factors)
    rises, discounts = (x[kept] * factors[kept, None] for x in (hazards.rises, hazards.discounts))
    finite = (np.nan_to_num(x, posinf=0, neginf=0) for x in (rises, discounts, hazards.means[kept]))
    return Hazards(hazards.cells[kept], *finite)
