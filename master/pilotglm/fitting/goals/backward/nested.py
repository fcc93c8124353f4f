"""Models within the whole one. Its surrogate serves for each, over a smaller space."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pilotglm.estimation.approximations.surrogate import Surrogate
from pilotglm.estimation.approximations.theta_surface import AtTheta
from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.bounds import Constraints
from pilotglm.estimation.solvers.theta import ThetaSearch
from pilotglm.fitting.schemes.near_nulls import nearest_in
from pilotglm.formula.hypotheses import Hypothesis
from pilotglm_common.model.subspace import Subspace
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.bordered import Symmetric
from pilotglm_common.numerics.dependence import dependence
from pilotglm_common.numerics.directions import Directions

_WAY_TO_NULL = (0, 1 / 64, 1 / 8, 1 / 2, 1)


class Nested:
    def __init__(
        self, setup: Setup, theta: ThetaSearch, latest: Sequence[Surrogate], gram: Symmetric
    ) -> None:
        """`gram` is X'X over all rows, if any column is aliased."""
        self.setup, self._theta, self._gram = setup, theta, gram
        self.whole, self._null = latest[:2]

    def within(self, outer: Surrogate, name: str, fixed: Mapping[int, float]) -> Surrogate:
        """`outer`'s model with these coefficients fixed too, at `outer`'s theta."""
        fixed = {**outer.fit.submodel.hypothesis.fixed, **fixed}
        columns, values = np.array(list(fixed), np.int64), np.array(list(fixed.values()))
        space = Subspace.fixing(self.setup.centring, columns, values)
        hypothesis = Hypothesis(name, fixed)
        submodel = replace(outer.fit.submodel, hypothesis=hypothesis, space=space, in_whole=space)
        unseen = aliased = Directions.none(len(space.origin))
        if len(outer.fit.unseen):
            unseen = _dependent(space, self._pilot_gram)
        if len(outer.aliased.columns):
            aliased = _dependent(space, self._gram)
        fence = Constraints(len(space.origin))
        fence.normals, fence.offsets = outer.fit.fence.normals, outer.fit.fence.offsets
        start = self._start(outer, space.holding(aliased.columns, outer.maximum.point))
        fit = replace(
            outer.fit, submodel=submodel, unseen=unseen.columns, estimate=start, fence=fence
        )
        return outer.within(fit, aliased)

    def with_own_theta(self, model: Surrogate) -> tuple[Surrogate, Surrogate]:
        """With the overall null at that theta too."""
        if isinstance(model, AtTheta) and model is not self.whole:
            fit = replace(model.surface.base.fit, submodel=model.fit.submodel)
            fit = replace(fit, unseen=model.fit.unseen, estimate=model.maximum.point)
            model = model.surface.base.within(fit, model.aliased)
        model, null = self._theta.carry([model, self._null])
        return model, null

    def _start(self, outer: Surrogate, space: Subspace) -> Floats:
        point = outer.maximum.point
        start = nearest_in(space, point, self.whole.start.sums.expected)
        start = space.point(point[space.free]) if start is None else start
        null = space.point(self._null.fit.submodel.embed(self._null.fit.estimate)[space.free])
        worst = 2 * self._null.fit.deviance  # beyond it, Newton's method would crawl
        way = (start + share * (null - start) for share in _WAY_TO_NULL)
        return next((x for x in way if outer.deviance(x) < worst), start)

    @cached_property
    def _pilot_gram(self) -> Symmetric:
        return self.whole.fit.rows.gram(np.ones(len(self.whole.fit.rows.y)))


def _dependent(space: Subspace, gram: Symmetric) -> Directions:
    return dependence(space.matrix(gram)).renumbered(space.free, space.direction)
