"""The chosen model in a design of its own, on the whole model's rows."""

from collections.abc import Sequence
from dataclasses import replace

from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.solvers.separation import Separation
from pilotglm.formula.coding import centred_by
from pilotglm.inference.covariance import Errors
from pilotglm.inference.outcome import Outcome
from pilotglm_common.model.centring import Centring
from pilotglm_common.model.design import Term
from pilotglm_common.model.frame import RESPONSE
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.directions import Directions
from pilotglm_common.numerics.low_rank import Covariance, LowRank, dense, mapped


class Chosen:
    """The design of the kept terms, and the way to it from the larger design."""

    def __init__(self, whole: Setup, kept: Sequence[int]) -> None:
        self._whole, self.columns = whole, whole.design.columns(kept)
        own = whole.design.subset(kept)
        labels = own.variables
        plain = replace(
            own,
            terms=tuple(Term(tuple(replace(x, centre=0.0) for x in t.parts)) for t in own.terms),
            levels={label: each for label, each in own.levels.items() if label in labels},
            level_names={k: x for k, x in own.level_names.items() if k in {*labels, RESPONSE}},
            bases={label: each for label, each in own.bases.items() if label in labels},
            contrasts={label: each for label, each in own.contrasts.items() if label in labels},
        )
        self.design = centred_by(whole.census, plain)
        self._centring = Centring.of(self.design)
        # A number may have been centred with the help of a term that is gone.
        self._is_recentred = self.design.terms != own.terms

    def point(self, centred: Floats) -> Floats:
        """Maps the larger design's coefficients, or each column of such, to this one's."""
        if not self._is_recentred:
            return centred[self.columns]
        users = self._whole.centring.coefficients(centred)[self.columns]
        return self._centring.inverse().coefficients(users)

    def outcome(self, found: Outcome) -> Outcome:
        """Restates an outcome of the larger design in the kept terms' columns."""
        accuracy, columns = found.accuracy.among(self.columns), self.columns
        separated = self._directions(found.separation.directions)
        return replace(
            found,
            estimate=self.point(found.estimate),
            covariance=self._covariance(found.covariance),
            aliased=self._directions(found.aliased),
            separation=Separation(separated, found.separation.proven),
            accuracy=accuracy,
            start=None,
            one_step=None if found.one_step is None else self.point(found.one_step),
            on_bound=None if found.on_bound is None else found.on_bound[columns],
            sandwich=found.sandwich and Errors._make(x[columns] for x in found.sandwich),
        )

    def _covariance(self, whole: Covariance) -> Covariance:
        if not isinstance(whole, LowRank):
            return mapped(whole, self.point)
        own = LowRank(whole.own[self.columns], self.point(whole.basis), whole.core)
        return own if self.design.large else dense(own)

    def _directions(self, whole: Directions) -> Directions:
        return whole.within(self.columns)._replace(vectors=self.point(whole.vectors))
