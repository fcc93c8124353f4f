"""A mixed model whose one random intercept has very many levels. No sample of rows serves it, since
a sampled row would swamp its small group. So each round sums by level, and samples whole levels."""

from dataclasses import replace

import numpy as np

from pilotglm.estimation.approximations.expansion import Expansion
from pilotglm.estimation.approximations.laplace import WANTED, Curved, WholeLevels
from pilotglm.estimation.samples.sample import Sample, SampleRows
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.many_groups import by_laplace, by_reml
from pilotglm.estimation.solvers.pilot import fit_pilot
from pilotglm.estimation.starts.many_groups import chances_of, first_point
from pilotglm.fitting.goals.goal import Result
from pilotglm.fitting.workers import OVERFLOW, Request
from pilotglm.inference.shaped.many_groups import PARTS, GroupsFit, outcome_of
from pilotglm_common.errors import DataError
from pilotglm_common.kernel.sums import Wanted
from pilotglm_common.messages import Point
from pilotglm_common.model.factors import Coded
from pilotglm_common.model.frame import Frame
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.bordered import Bordered

_SETTLED = 1e-3  # standard errors; the next step would be about its square


class ManyGroupsGoal:
    def __init__(self, setup: Setup) -> None:
        assert setup.elimination is not None
        self.setup, self._groups, family = setup, setup.elimination, setup.family
        model, self._null = (fit_pilot(x, setup.pilot_rows(x, family)) for x in setup.submodels)
        self._start, self._effects = (
            np.append(model.estimate, 0),
            np.zeros(len(self._groups.counts)),
        )
        # The same levels serve every round, so that the rounds converge.
        self._chances = np.zeros(len(self._effects))
        if not family.is_quadratic:
            self._start, self._effects = first_point(setup, model)
            self._chances = chances_of(self._groups.counts, setup.design.size)
        self._is_chosen = (
            np.random.default_rng([setup.sampling.seed, 2]).random(len(self._effects))
            < self._chances
        )

    def first(self) -> Request:
        return self._request(self._start[:-1], self._effects, self._null.estimate)

    def solve(
        self, state: GroupsFit | None, expansions: list[Expansion], is_last: bool
    ) -> GroupsFit:
        setup, (model, null), size = self.setup, expansions, self.setup.design.size
        if not np.isfinite(model.total.deviance + null.total.deviance):
            raise DataError(OVERFLOW)
        at, whole = model.request.coefficients, setup.submodels[0].space
        assert isinstance(model.total.observed, Bordered)
        corner = model.total.observed.corner[:size, :size]
        aliased = whole.dependent(corner) if state is None else state.aliased
        space = whole.holding(aliased.columns, at[:size])
        if setup.family.is_quadratic:
            found = by_reml(model.total, at[:size], space, setup.census.observations)
            return GroupsFit(found, aliased, model, null, self._chances)
        parts, chances = self._parts(model.second, at)
        spread = self._start[-1] if state is None else state.maximum.spread
        found = by_laplace(
            Curved.of(at, model.total), parts, space, max(abs(spread), 0.01), setup.pool
        )
        return GroupsFit(found, aliased, model, null, chances)

    def next(self, state: GroupsFit) -> Request | None:
        if self.setup.family.is_quadratic or state.step < _SETTLED:
            return None
        return self._request(state.maximum.point, state.maximum.effects, state.null_maximum[0])

    def report(self, state: GroupsFit) -> Result:
        return self.setup, outcome_of(self.setup, state)

    def _request(self, point: Floats, effects: Floats, constant: Floats) -> Request:
        setup, design = self.setup, self._groups.summed
        wanted = Wanted.OBSERVED if setup.family.is_quadratic else WANTED
        points = [
            Point(tuple(range(len(design.terms))), np.append(point, effects), wanted),
            Point(self._null.submodel.terms, constant, Wanted.OBSERVED),
        ]
        if not (rows := int(self._groups.counts[self._is_chosen].sum())):
            return Request(design, points)
        chosen = np.packbits(self._is_chosen, bitorder="little").tobytes()
        return Request(design, points, (), [rows] * len(setup.shards), chosen)

    def _parts(self, second: Sample | None, at: Floats) -> tuple[list[WholeLevels], Floats]:
        """The certain levels, and then random parts of the others; and each level's chance. If some
        worker held rows back, no level is known to be whole."""
        setup, design, label = self.setup, self._groups.summed, self._groups.labels[0]
        if (
            second is None
            or not all(second.guided)
            or second.rows != self._groups.counts[self._is_chosen].sum()
        ):
            return [], 0 * self._chances
        chosen, codes = np.flatnonzero(self._is_chosen), second.levels(design, label)
        is_certain = self._chances[chosen] == 1
        groups = [chosen[is_certain], *(chosen[~is_certain][k::PARTS] for k in range(PARTS))]

        def part(levels: Indices) -> WholeLevels:
            places, names = np.full(len(self._chances), -1, np.int32), tuple(range(len(levels)))
            places[levels] = names
            frame = second.frame.take(rows := np.flatnonzero(places[codes] >= 0))
            frame = Frame(frame.rows, {**frame.stored, label: Coded(places[codes[rows]], names)})
            sample = Sample.of([(frame, self._chances[codes[rows]])], [True])
            own = replace(design, levels={**design.levels, label: names})
            point = np.append(at[: setup.design.size], at[setup.design.size :][levels])
            return WholeLevels(
                SampleRows(setup.family, own, sample, setup.census, None),
                levels,
                1 / self._chances[levels],
                point,
            )

        return [part(each) for each in groups if len(each)], self._chances
