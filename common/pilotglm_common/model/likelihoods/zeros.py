"""Counts with a model of their own for the zeros, as `pscl::zeroinfl` and `pscl::hurdle` fit them.

The predictors are the count's log mean, the zeros' own, and log theta where that is estimated.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from pilotglm_common import limits
from pilotglm_common.model.census import POSITIVE, ZERO, Census
from pilotglm_common.model.design import LinearPredictor, TermSet
from pilotglm_common.model.distributions import Support
from pilotglm_common.model.factors import Level
from pilotglm_common.model.frame import OFFSET, ZERO_OFFSET
from pilotglm_common.model.likelihoods.counts import count_terms
from pilotglm_common.model.likelihoods.intervals import tails_of
from pilotglm_common.model.likelihoods.likelihood import (
    INTERCEPT,
    Asked,
    Compared,
    Likelihood,
    Rows,
)
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.by_row import RowMatrices

_OF_COUNT = ((0, 0), (2, 0), (2, 2))  # where a `Count`'s curvatures go
_FAR = 200.0  # no log theta goes further, so that its square is finite


class _TwoParts(Likelihood):
    links, response_kind = ("logit", "probit", "cloglog"), "counts"
    zero_title: ClassVar[str]

    @property
    def has_theta(self) -> bool:
        return self.name.endswith("negative-binomial")

    @property
    def support(self) -> Support:
        return Support("a whole number of 0 or more", lambda y: (y >= 0) & (y == np.rint(y)), (0,))

    def predictors(
        self, outcomes: Sequence[str], parts: Sequence[TermSet]
    ) -> list[LinearPredictor]:
        count = LinearPredictor("Count model", parts[0], "count_", offset=OFFSET)
        zero = LinearPredictor(self.zero_title, parts[-1], "zero_", offset=ZERO_OFFSET)
        theta = LinearPredictor("Shape", INTERCEPT, intercept="Log(theta)")
        return [count, zero, *[theta] * (self.has_theta and self.theta is None)]

    def predictions(self, eta: Floats, outcomes: Sequence[str], asked: Asked) -> dict[str, Floats]:
        zero, log_factor = self._split(eta)
        mean = np.where(eta[0] > -np.inf, np.exp(log_factor + eta[0]), 0)
        return {"prediction": mean, "probability:0": zero}

    def compared(self, eta: Floats, y: Floats, weights: Floats) -> Compared:
        (zero, log_factor), theta = self._split(eta), self._theta(eta)
        mean, most = np.exp(log_factor + eta[0]), limits.TABULATED_COUNTS
        variance = mean * (1 + np.exp(eta[0]) * (1 + 1 / theta) - mean)
        logs = (count_terms(eta[0], theta, np.full(1, k)).log_chance for k in range(1, most))
        expected = [weights @ zero, *(weights @ np.exp(log_factor + each) for each in logs)]
        observed = np.bincount(np.minimum(y, most).astype(np.int64), weights, most + 1)
        table = np.column_stack([observed, [*expected, weights.sum() - sum(expected)]])
        return Compared(y, mean, variance, mean, table)

    def rough_start(self, census: Census, outcomes: Sequence[Level], count: int) -> Floats:
        cells = census.cells[()].at([(ZERO, POSITIVE)])
        shares = np.maximum(cells, 0.5) / cells.sum()
        above = max(census.response_total(None) / census.weight / shares[1], 1)
        return self.start(np.array([0, above]), shares * census.rows, count)

    @abstractmethod
    def _split(self, eta: Floats) -> tuple[Floats, Floats]:
        """The chance of zero; and the log of any other count's chance over the plain count's."""

    def _theta(self, eta: Floats) -> float:
        return math.exp(np.clip(eta[2, 0], -_FAR, _FAR)) if eta[2:].size else self.theta or math.inf

    def _start(self, y: Floats, weights: Floats) -> tuple[float, float]:
        """The log of the mean count above zero, and the share of zeros."""
        zeros, total, least = weights @ (y == 0), weights.sum(), min(weights.min(), 1) / 2
        mean = (weights @ y + least) / (total - zeros + least)
        return math.log(mean - 0.8), (zeros + least) / (total + 2 * least)


class ZeroInflated(_TwoParts):
    """A row is an extra zero with some chance, and is otherwise a count, which may be zero too."""

    is_concave, zero_title = False, "Zero-inflation model"
    runs_off = "some rows show no more zeros than the counts explain, or nothing but zeros"

    def rows(self, eta: Floats, y: Floats) -> Rows:
        count, extra = count_terms(eta[0], self._theta(eta), y), tails_of(self.link_name, eta[1])
        as_count = extra.log_rest + count.log_chance
        log_odds = np.where(y == 0, extra.log_mu - as_count, -np.inf)  # of being an extra zero
        lesser = np.exp(-np.abs(log_odds))
        is_likely, larger = log_odds > 0, 1 / (1 + lesser)
        is_extra, is_count = (np.where(x, larger, lesser * larger) for x in (is_likely, ~is_likely))
        # A mixture has the mean of its parts' informations, less the variance of their scores.
        doubt, gap = is_extra * is_count, extra.rise + extra.fall
        entries = {(1, 1): -doubt * gap * gap}
        entries[1, 1] += is_extra * extra.rise * (extra.rise - extra.bend)
        entries[1, 1] += is_count * extra.fall * (extra.fall + extra.bend)
        score = np.empty(eta.shape)
        score[1] = is_extra * extra.rise - is_count * extra.fall
        slopes = dict(zip(range(0, len(eta), 2), count.slopes, strict=False))
        for k, slope in slopes.items():
            score[k], entries[max(k, 1), min(k, 1)] = is_count * slope, doubt * gap * slope
        for (j, k), own in zip(_OF_COUNT[: 2 * len(slopes) - 1], count.curvatures, strict=False):
            entries[j, k] = is_count * own - doubt * slopes[j] * slopes[k]
        log_chance = np.where(is_likely, extra.log_mu, as_count) + np.log1p(lesser)
        return Rows(log_chance, score, RowMatrices(len(eta), entries))

    def start(self, y: Floats, weights: Floats, count: int) -> Floats:
        """Well away from no extra zeros, where the likelihood is too flat to climb."""
        log_mean, zeros = self._start(y, weights)
        return np.array([log_mean, self.link.eta(np.array([zeros / 2]))[0], 0][:count])

    def latent_share(self, eta: Floats) -> tuple[Floats, Floats]:
        extra, slopes = tails_of(self.link_name, eta[1]), np.zeros(eta.shape)
        slopes[1] = (share := np.exp(extra.log_mu)) * extra.rise
        return share, slopes

    def _split(self, eta: Floats) -> tuple[Floats, Floats]:
        extra, none = tails_of(self.link_name, eta[1]), count_terms(eta[0], self._theta(eta))
        return np.exp(extra.log_mu) + np.exp(extra.log_rest + none.log_chance), extra.log_rest


class Hurdle(_TwoParts):
    """A row is above zero with some chance, and is then a count that cannot be zero."""

    is_concave, zero_title = False, "Zero hurdle model"
    runs_off = "some rows have only zeros, no zeros, or no count above 1"

    def rows(self, eta: Floats, y: Floats) -> Rows:
        passes, is_above = tails_of(self.link_name, eta[1]), y > 0
        log_chance, score = np.where(is_above, passes.log_mu, passes.log_rest), np.zeros(eta.shape)
        score[1] = np.where(is_above, passes.rise, -passes.fall)
        entries = {(1, 1): score[1] * (score[1] - passes.bend)}
        above, theta = np.flatnonzero(is_above), self._theta(eta)
        count, none = count_terms(eta[0, above], theta, y[above]), count_terms(eta[0, above], theta)
        rest = -np.expm1(none.log_chance)
        log_chance[above] += count.log_chance - np.log(rest)
        odds = np.exp(none.log_chance) / rest
        for k in range(0, len(eta), 2):
            score[k, above] = count.slopes[k // 2] + odds * none.slopes[k // 2]
        for i, (j, k) in enumerate(_OF_COUNT[: 2 * len(eta) - 3]):
            shared = none.curvatures[i] - none.slopes[j // 2] * none.slopes[k // 2] / rest
            entries[j, k] = np.zeros(len(y))
            entries[j, k][above] = count.curvatures[i] + odds * shared
        return Rows(log_chance, score, RowMatrices(len(eta), entries))

    def start(self, y: Floats, weights: Floats, count: int) -> Floats:
        log_mean, zeros = self._start(y, weights)
        return np.array([log_mean, self.link.eta(np.array([1 - zeros]))[0], 0][:count])

    def _split(self, eta: Floats) -> tuple[Floats, Floats]:
        passes, none = tails_of(self.link_name, eta[1]), count_terms(eta[0], self._theta(eta))
        return np.exp(passes.log_rest), passes.log_mu - np.log(-np.expm1(none.log_chance))
