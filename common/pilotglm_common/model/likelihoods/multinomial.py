"""The multinomial logit, as `nnet::multinom` fits it: the log odds of each outcome to the first."""

from collections.abc import Sequence

import numpy as np

from pilotglm_common.model.design import LinearPredictor, TermSet
from pilotglm_common.model.factors import Level
from pilotglm_common.model.frame import OFFSET
from pilotglm_common.model.likelihoods.likelihood import (
    Asked,
    Compared,
    Likelihood,
    Rows,
    by_likeliest,
    of_outcomes,
    shares_of,
)
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.by_row import RowMatrices, dot


class Multinomial(Likelihood):
    links, response_kind = ("logit",), "levels"
    runs_off = "these columns rule out some outcome, or predict it perfectly"

    def predictors(
        self, outcomes: Sequence[str], parts: Sequence[TermSet]
    ) -> list[LinearPredictor]:
        return [
            LinearPredictor(f"{name} against {outcomes[0]}", parts[0], f"{name}:", offset=OFFSET)
            for name in outcomes[1:]
        ]

    def rows(self, eta: Floats, y: Floats) -> Rows:
        chances, log_total = _softmax(eta)
        happened = (y == np.arange(1.0, len(eta) + 1)[:, None]).astype(np.float64)
        entries = {(k, k): own for k, own in enumerate(chances)}
        information = RowMatrices(len(eta), entries, ((np.full(len(y), -1.0), chances),))
        return Rows(dot(happened, eta) - log_total, happened - chances, information)

    def start(self, y: Floats, weights: Floats, count: int) -> Floats:
        logs = np.log(shares_of(y, weights, count + 1))
        return np.asarray(logs[1:] - logs[0])

    def predictions(self, eta: Floats, outcomes: Sequence[str], asked: Asked) -> dict[str, Floats]:
        return of_outcomes(_probabilities(eta), outcomes)

    def compared(self, eta: Floats, y: Floats, weights: Floats) -> Compared:
        return by_likeliest(_probabilities(eta), y, weights)

    def within_site(self, own: Sequence[Level], outcomes: Sequence[Level]) -> Floats:
        """The odds among some outcomes do not depend on which others there are."""
        picked = np.eye(len(outcomes))[[outcomes.index(each) for each in own], 1:]
        return np.asarray(picked[1:] - picked[0])


def _probabilities(eta: Floats) -> Floats:
    chances, log_total = _softmax(eta)
    return np.vstack([np.exp(-log_total), chances])


def _softmax(eta: Floats) -> tuple[Floats, Floats]:
    """The chances of all outcomes but the first, and minus the log of the first's."""
    top = eta.max(axis=0, initial=0)
    odds = np.exp(eta - top)
    total = np.exp(-top) + odds.sum(axis=0)
    odds /= total
    return odds, top + np.log(total)
