"""The rounds of a model with very many absorbed levels, which look like any other's to the goal.

Each point goes out with an effect for every level, and comes back as an expansion in the slopes.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pilotglm.estimation.approximations.expansion import Expansion
from pilotglm.estimation.samples.leverages import Leverages
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.absorption import Absorption, Solved
from pilotglm.estimation.solvers.level_system import linked_sets
from pilotglm.estimation.starts.level_census import LevelCensus
from pilotglm.estimation.starts.second_sample import second_size
from pilotglm.fitting.plain_rounds import Rounds
from pilotglm.fitting.workers import Request, Workers, expand
from pilotglm.inference.outcome import LevelEffects, Outcome
from pilotglm_common.errors import DataError
from pilotglm_common.kernel.claims import Claims
from pilotglm_common.kernel.probes import Influence
from pilotglm_common.kernel.sums import Wanted
from pilotglm_common.messages import Point
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.parallel import in_order

# Round 2 moves every level by a tenth or so, whatever the rows, so it samples a share of them.
_SHARE, _LEAST_ROWS, _MOST_VALUES = 1 / 12, 100_000, 1 << 23


class LevelRounds(Rounds):
    def __init__(self, setup: Setup) -> None:
        self._census, self._known = LevelCensus(setup), list[Solved]()
        self.setup = replace(setup, within=self._census.absorbed_pilot())
        self._growth: Floats = np.zeros(0)

    def expand(
        self, workers: Workers, setup: Setup, request: Request, number: int
    ) -> list[Expansion]:
        """Under least squares, the model's sums serve every null too."""
        groups, asked = setup.elimination, [_plain(each) for each in request.points]
        assert groups is not None
        is_shared = setup.family.is_quadratic and len(asked[0].coefficients) == setup.design.size
        sent = asked[:1] if is_shared else asked
        last = range(len(setup.design.terms), len(groups.summed.terms))
        points = [
            replace(
                x, terms=(*x.terms, *last), coefficients=np.append(x.coefficients, self._effects(x))
            )
            for x in sent
        ]
        most: list[int] = []
        if request.most_rows or (
            setup.options.sandwich and not setup.pilot.is_all_of(setup.census)
        ):
            claiming, most = _second_sample(setup, number)
            points.append(claiming)
        raws = expand(workers, setup, Request(groups.summed, points, (), most), number)[: len(sent)]
        if not all(math.isfinite(each.total.deviance) for each in raws):
            raise DataError(
                "The estimate so far makes the sums overflow, as a far-out value can. Look for "
                "those, or take a larger --pilot-size."
            )
        if number == 2 and groups.labels[1:] and (cells := raws[0].cells) is not None:
            self.setup = replace(
                self.setup, elimination=replace(groups, sets=linked_sets(groups.spans, cells.keys))
            )
        tasks = [
            functools.partial(self._absorption, x, raw) for x, raw in zip(sent, raws, strict=True)
        ]
        found = list(in_order(tasks, None, 1))
        self._known = [*(each.solved for each in found), *self._known][: 4 * len(found)]
        return [found[0 if is_shared else k].expansion(x) for k, x in enumerate(asked)]

    def revised(self, setup: Setup, expansions: Sequence[Expansion]) -> Setup:
        """Round 2 shows how the levels are linked, and so their degrees of freedom."""
        return self.setup

    def completed(self, setup: Setup, outcome: Outcome) -> Outcome:
        terms = tuple(range(len(setup.design.terms)))
        solved = self._nearest(terms, outcome.estimate)
        assert solved is not None
        return replace(outcome, levels=LevelEffects(solved.at(outcome.estimate), solved.means))

    def _absorption(self, point: Point, raw: Expansion) -> Absorption:
        known = self._nearest(point.terms, point.coefficients)
        with np.errstate(all="ignore"):
            return Absorption(self.setup, point.terms, raw, self._growth, known)

    def _effects(self, point: Point) -> Floats:
        if (known := self._nearest(point.terms, point.coefficients)) is not None:
            return known.at(point.coefficients)
        slopes = np.zeros(self.setup.design.size)
        slopes[self.setup.design.columns(point.terms)] = point.coefficients
        effects = self._census.effects(slopes)
        if not (len(self._growth) or self.setup.family.is_quadratic):
            spread = self._census.spread(slopes)
            self._growth = spread.growth(effects[spread.levels])
        return effects

    def _nearest(self, terms: tuple[int, ...], point: Floats) -> Solved | None:
        """Nulls that fix the same terms at other values have their own. The latest is preferred."""
        own = [each for each in self._known if each.terms == terms]
        return min(
            own, key=lambda x: float(np.abs(x.means[::16] @ (point - x.point)).sum()), default=None
        )


def _plain(point: Point) -> Point:
    """Aliasing is decided by the information, and a cluster's own is left to the sample."""
    groupings = tuple(each._replace(curved=False, sparse=False) for each in point.groupings)
    return Point(point.terms, point.coefficients, point.wanted & ~Wanted.GRAM, groupings=groupings)


def _second_sample(setup: Setup, number: int) -> tuple[Point, list[int]]:
    """A point of the slopes alone that draws rows by weight and leverage; and each shard's limit."""
    design, census = setup.design, setup.census
    size = max(min(_SHARE * census.rows, _MOST_VALUES / design.size), _LEAST_ROWS) * (number == 2)
    size = max(size, second_size(setup))
    rows = setup.rows_of(setup.pilot, design, setup.family)
    directions, _, plain = Leverages.under(rows, Subspace.whole(design.size), rows.weights)
    rate = size / (rows.weights @ plain)
    counts = np.minimum(rate * rows.weights * plain, 1 / rows.chances)
    claims = Claims(directions, np.array([0, 0, rate, 0]))
    terms, calm = tuple(range(len(design.terms))), Influence(1, 0, 1e300)
    most = [math.ceil(1.5 * counts[span].sum() + 2_000) for span in setup.pilot.shards]
    return Point(terms, np.zeros(design.size), Wanted.NONE, calm, claims), most
