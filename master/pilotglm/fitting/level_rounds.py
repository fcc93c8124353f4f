"""The rounds of a model with very many absorbed levels, which look like any other's to the goal.

Each point goes out with an effect for every level, and comes back as an expansion in the slopes.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pilotglm.estimation.approximations.expansion import Expansion
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.absorption import Absorption
from pilotglm.estimation.solvers.level_sums import LevelSums, Solved
from pilotglm.estimation.solvers.level_system import linked_sets
from pilotglm.estimation.starts.level_census import LevelCensus
from pilotglm.estimation.starts.second_sample import claiming_point, second_size
from pilotglm.fitting.plain_rounds import Rounds
from pilotglm.fitting.workers import OVERFLOW, Request, Workers, expand
from pilotglm.inference.outcome import LevelEffects, Outcome
from pilotglm_common.errors import DataError
from pilotglm_common.kernel.sums import Wanted
from pilotglm_common.messages import Point
from pilotglm_common.numerics.arrays import Floats

# Round 2 moves every level by a tenth or so, whatever the rows, so it samples a share of them.
_SHARE, _LEAST_ROWS, _MOST_VALUES = 1 / 12, 100_000, 1 << 23


class LevelRounds(Rounds):
    def __init__(self, setup: Setup) -> None:
        self._census, self._known = LevelCensus(setup), list[Solved]()
        self.setup = replace(setup, within=self._census.absorbed_pilot())

    def expand(
        self, workers: Workers, setup: Setup, request: Request, number: int
    ) -> list[Expansion]:
        """Under least squares, the model's sums serve every null too."""
        groups, asked = setup.elimination, [_plain(each) for each in request.points]
        assert groups is not None
        is_shared = setup.family.is_quadratic and len(asked[0].coefficients) == setup.design.size
        sent = asked[:1] if is_shared else asked
        last = range(len(setup.design.terms), len(groups.summed.terms))
        known = [self._nearest(x.terms, x.coefficients) for x in sent]
        # With several factors, the slopes of the information come with their cells.
        slope = Wanted.SLOPE * (setup.family.growth is None and len(last) == 1)
        points = [
            replace(
                x,
                terms=(*x.terms, *last),
                coefficients=np.append(x.coefficients, effects),
                wanted=x.wanted | slope,
            )
            for x, effects in zip(sent, map(self._effects, sent, known), strict=True)
        ]
        most: list[int] = []
        if request.most_rows or (
            setup.options.sandwich and not setup.pilot.is_all_of(setup.census)
        ):
            claiming, most = _second_sample(setup, self._in_all_columns(asked[0]), number)
            points.append(claiming)
        raws = expand(workers, setup, Request(groups.summed, points, (), most), number)[: len(sent)]
        if not all(math.isfinite(each.total.deviance) for each in raws):
            raise DataError(OVERFLOW)
        if number == 2 and groups.labels[1:] and (cells := raws[0].cells) is not None:
            self.setup = replace(
                self.setup, elimination=replace(groups, sets=linked_sets(groups.spans, cells.keys))
            )
        with np.errstate(all="ignore"):
            sums = [
                LevelSums(self.setup, point.terms, raw, near)
                for point, raw, near in zip(sent, raws, known, strict=True)
            ]
            found = list(map(Absorption, sums))
        kept = (x for x in self._known if not any(x is each for each in known))
        self._known = [*(each.solved for each in sums), *kept]
        return [found[0 if is_shared else k].expansion(x) for k, x in enumerate(asked)]

    def revised(self, setup: Setup, expansions: Sequence[Expansion]) -> Setup:
        """Round 2 shows how the levels are linked, and so their degrees of freedom."""
        return self.setup

    def completed(self, setup: Setup, outcome: Outcome) -> Outcome:
        terms = tuple(range(len(setup.design.terms)))
        solved = self._nearest(terms, outcome.estimate)
        assert solved is not None
        return replace(outcome, levels=LevelEffects(solved.at(outcome.estimate), solved.means))

    def _effects(self, point: Point, known: Solved | None) -> Floats:
        if known is not None:
            return known.at(point.coefficients)
        return self._census.effects(self._in_all_columns(point))

    def _in_all_columns(self, point: Point) -> Floats:
        slopes = np.zeros(self.setup.design.size)
        slopes[self.setup.design.columns(point.terms)] = point.coefficients
        return slopes

    def _nearest(self, terms: tuple[int, ...], point: Floats) -> Solved | None:
        """A null may have the model's terms, with one of them fixed."""
        own = [each for each in self._known if each.terms == terms]
        return min(
            own, key=lambda x: float(np.abs(x.means[::16] @ (point - x.point)).sum()), default=None
        )


def _plain(point: Point) -> Point:
    """Aliasing is decided by the information, and a cluster's own is left to the sample."""
    groupings = tuple(each._replace(curved=False, sparse=False) for each in point.groupings)
    return Point(point.terms, point.coefficients, point.wanted & ~Wanted.GRAM, groupings=groupings)


def _second_sample(setup: Setup, slopes: Floats, number: int) -> tuple[Point, list[int]]:
    """A point with no effects, which draws the rows; and each shard's limit. A row whose level
    has a high mean is drawn for its large residual there."""
    design, census, rows = (
        setup.design,
        setup.census,
        setup.rows_of(setup.pilot, setup.design, setup.family),
    )
    size = max(min(_SHARE * census.rows, _MOST_VALUES / design.size), _LEAST_ROWS) * (number == 2)
    mean = setup.family.link.eta(np.array([np.average(rows.y, weights=rows.weights)]))[0]
    slopes[0] += mean - np.average(rows.eta(slopes), weights=rows.weights)
    point = Point(tuple(range(len(design.terms))), slopes, Wanted.NONE)
    return claiming_point(rows, point, max(size, second_size(setup)))
