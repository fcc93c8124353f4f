"""The chosen model in a design of its own, on the whole model's rows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pilotglm.estimation.setup.setup import Setup
from pilotglm.estimation.setup.submodel import Submodel
from pilotglm.formula.coding import centred_by
from pilotglm.formula.hypotheses import Hypothesis
from pilotglm.inference.outcome import Outcome
from pilotglm_common.model.centring import Centring
from pilotglm_common.model.design import Design, Term
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.directions import Directions
from pilotglm_common.numerics.low_rank import Covariance, LowRank, dense, mapped


class Chosen:
    def __init__(self, whole: Setup, kept: Sequence[int]) -> None:
        self._whole, self.columns = whole, whole.design.columns(kept)
        own = whole.design.subset(kept)
        labels = {label for term in own.terms for label in term.variables}
        plain = Design(
            tuple(Term(tuple(replace(x, centre=0.0) for x in term.parts)) for term in own.terms),
            {label: each for label, each in own.levels.items() if label in labels},
            own.event,
            {label: each for label, each in own.level_names.items() if label in labels},
            {label: each for label, each in own.bases.items() if label in labels},
        )
        self.design = centred_by(whole.pooled.census, plain)
        self._centring = Centring.of(self.design)
        # A number may have been centred with the help of a term that is gone.
        self._is_recentred = self.design.terms != own.terms

    def setup(self, nulls: Sequence[Hypothesis]) -> Setup:
        """Its model keeps every variable, so that further rounds drop the same rows."""
        whole, design, centring = self._whole, self.design, self._centring
        hypotheses = (Hypothesis("", {}), *nulls)
        submodels = tuple(Submodel.under(each, design, centring) for each in hypotheses)
        return replace(
            whole,
            design=design,
            centring=centring,
            submodels=submodels,
            first_round=whole.next_round,
        )

    def point(self, centred: Floats) -> Floats:
        """From the whole design's coefficients, or from each column of such."""
        if not self._is_recentred:
            return centred[self.columns]
        users = self._whole.centring.coefficients(centred)[self.columns]
        return self._centring.inverse().coefficients(users)

    def outcome(self, found: Outcome) -> Outcome:
        """From one in the whole design."""
        accuracy, separation = found.accuracy, found.separation
        each = accuracy.each_std_error
        poor = np.flatnonzero(np.isin(self.columns, accuracy.poorly_sampled))
        return replace(
            found,
            estimate=self.point(found.estimate),
            covariance=self._covariance(found.covariance),
            aliased=self._directions(found.aliased),
            separation=separation._replace(
                directions=self._directions(separation.directions), lead=None
            ),
            accuracy=replace(
                accuracy,
                distances=accuracy.distances[self.columns],
                poorly_sampled=poor,
                each_std_error=None if each is None else each[self.columns],
            ),
            pilot=None,
            one_step=None if found.one_step is None else self.point(found.one_step),
            on_bound=None if found.on_bound is None else found.on_bound[self.columns],
            sandwich=found.sandwich and found.sandwich.among(self.columns),
        )

    def _covariance(self, whole: Covariance) -> Covariance:
        if not isinstance(whole, LowRank):
            return mapped(whole, self.point)
        own = LowRank(whole.own[self.columns], self.point(whole.basis), whole.core)
        return own if self.design.large else dense(own)

    def _directions(self, whole: Directions) -> Directions:
        places = np.searchsorted(self.columns, whole.columns)
        return Directions(places, self.point(whole.vectors), whole.signs)
