"""The cumulative link model, as `ordinal::clm` fits it: P(Y <= j) = F(cut_j - x'b).

The first predictor is x'b less the first cut, so that its columns can be centred as any others are.
Each other predictor is a later cut's distance from the first.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pilotglm_common.errors import UsageError
from pilotglm_common.model.design import Design, LinearPredictor, TermSet
from pilotglm_common.model.factors import Level
from pilotglm_common.model.frame import OFFSET
from pilotglm_common.model.likelihoods.intervals import between
from pilotglm_common.model.likelihoods.likelihood import (
    INTERCEPT,
    Asked,
    Compared,
    Likelihood,
    Rows,
    by_likeliest,
    of_outcomes,
    shares_of,
)
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.by_row import RowMatrices


class Ordinal(Likelihood):
    links, response_kind = ("logit", "probit", "cloglog"), "levels"
    runs_off = "these columns tell some outcomes perfectly from those above them"

    def predictors(
        self, outcomes: Sequence[str], parts: Sequence[TermSet]
    ) -> list[LinearPredictor]:
        if frozenset() not in parts[0]:
            raise UsageError("An ordinal model's cuts are its intercepts. Leave out the 0 or - 1.")
        first, *later = (f"{below}|{above}" for below, above in itertools.pairwise(outcomes))
        terms = (*filter(None, parts[0]), *INTERCEPT)
        slopes = LinearPredictor("Coefficients", terms, intercept=first, offset=OFFSET)
        return [slopes, *(LinearPredictor("Cuts", INTERCEPT, intercept=name) for name in later)]

    def completed(self, design: Design, parts: Sequence[TermSet]) -> Design:
        return replace(super().completed(design, parts), has_cuts=True)

    def rows(self, eta: Floats, y: Floats) -> Rows:
        cuts, outcome = _cuts(eta), y.astype(np.int64)
        own = between(self.link_name, cuts[outcome] - eta[0], cuts[outcome + 1] - eta[0])
        with_lower, with_upper = own.of_lower + own.of_both, own.of_upper + own.of_both
        score, entries = np.empty(eta.shape), {(0, 0): with_lower + with_upper}
        score[0] = -(own.by_lower + own.by_upper)
        for k in range(1, len(eta)):
            below, above = (outcome == k).astype(np.float64), (outcome == k + 1).astype(np.float64)
            score[k] = own.by_upper * below + own.by_lower * above
            entries[k, 0] = -(with_upper * below + with_lower * above)
            entries[k, k] = own.of_upper * below + own.of_lower * above
            if k > 1:
                entries[k, k - 1] = own.of_both * below
        # Cuts out of order are no model, whether or not these rows lie between them.
        is_valid = (np.diff(cuts) > 0).all()
        return Rows(
            own.log_chance + (0 if is_valid else np.nan), score, RowMatrices(len(eta), entries)
        )

    def start(self, y: Floats, weights: Floats, count: int) -> Floats:
        cuts = self.link.eta(np.cumsum(shares_of(y, weights, count + 1))[:-1])
        return np.append(-cuts[0], cuts[1:] - cuts[0])

    def predictions(self, eta: Floats, outcomes: Sequence[str], asked: Asked) -> dict[str, Floats]:
        return of_outcomes(self._probabilities(eta), outcomes)

    def compared(self, eta: Floats, y: Floats, weights: Floats) -> Compared:
        return by_likeliest(self._probabilities(eta), y, weights)

    def _probabilities(self, eta: Floats) -> Floats:
        ends = itertools.pairwise(_cuts(eta))
        logs = [between(self.link_name, a - eta[0], b - eta[0]).log_chance for a, b in ends]
        return np.asarray(np.exp(np.fmax(logs, -np.inf)))  # NaN is a chance too small to compute

    def within_site(self, own: Sequence[Level], outcomes: Sequence[Level]) -> Floats:
        """Each of its cuts is taken for the one just above the same outcome."""
        places, count = [outcomes.index(each) for each in own], len(outcomes) - 1
        if places != sorted(places):
            return np.zeros((0, count))
        found = np.eye(count)[places[:-1]]
        found[:, 0] = 0  # the first cut is no distance from itself
        found[1:] -= found[0]
        found[0] = np.eye(1, count)[0] - found[0]
        return found


def _cuts(eta: Floats) -> Floats:
    """With the two ends of the line."""
    return np.concatenate([[-np.inf, 0], eta[1:, 0], [np.inf]])
