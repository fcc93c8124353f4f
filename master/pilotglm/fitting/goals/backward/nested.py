"""Models within the whole one. Its surrogate serves for each, over a smaller space."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.setup.submodel import space_under
from pilotglm.estimation.solvers.surrogate_maximum import SurrogateMaximum, nearest_in
from pilotglm.fitting.schemes.damped_search import DampedSearch
from pilotglm.formula.hypotheses import Equation, Hypothesis
from pilotglm.inference.assessment import require_valid
from pilotglm.inference.criteria import Criterion
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.bordered import Symmetric

_WAY_TO_NULL = (0, 1 / 64, 1 / 8, 1 / 2, 1)


class Nested:
    """Fits smaller models on the surrogate of one that contains them."""

    def __init__(self, setup: Setup, whole: DampedSearch, null: DampedSearch) -> None:
        require_valid(whole.best.surrogate)
        self.setup, self.whole, self.null, self._gram = setup, whole.best, null.best, whole.gram
        self.criterion = Criterion.of(setup)

    def within(
        self, outer: SurrogateMaximum, fixed: Mapping[int, float], ties: tuple[Equation, ...] = ()
    ) -> SurrogateMaximum:
        """`outer`'s model with these coefficients fixed too, at `outer`'s theta."""
        null = Hypothesis("", {**outer.submodel.hypothesis.fixed, **fixed}, ties)
        space, fit, aliased = space_under(null, self.setup.centring), outer.fit, outer.aliased
        submodel = replace(outer.submodel, hypothesis=null, space=space, in_whole=space)
        unseen = space.dependent(self._pilot_gram).columns if len(fit.unseen) else fit.unseen
        aliased = space.dependent(self._gram) if len(aliased.columns) else aliased
        start = self._start(outer, space.holding(aliased.columns, outer.maximum.point))
        fit = replace(fit, submodel=submodel, unseen=unseen, estimate=start)
        fit = replace(fit, constraints=outer.constraints)
        return SurrogateMaximum(outer.surrogate, submodel, aliased, fit, start)

    def _start(self, outer: SurrogateMaximum, space: Subspace) -> Floats:
        """A point of the smaller space, near the larger model's estimate, that is not absurd."""
        point = outer.maximum.point
        start = nearest_in(space, point, self.whole.start.sums.expected)
        start = space.point(point[space.free]) if start is None else start
        null = space.point(self.null.submodel.embed(self.null.fit.estimate)[space.free])
        worst, weight = self.null.fit.deviance, self.setup.census.weight
        worst += outer.family.size_of(worst, weight)  # beyond it, Newton's method would crawl
        way = (start + share * (null - start) for share in _WAY_TO_NULL)
        return next((x for x in way if outer.surrogate.deviance(x) < worst), start)

    @cached_property
    def _pilot_gram(self) -> Symmetric:
        return self.whole.fit.rows.gram(np.ones(self.whole.fit.rows.sample.rows))
