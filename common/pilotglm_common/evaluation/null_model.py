"""The deviance of a constant mean, refitted to the rows in the same one scan.

Rows that share an offset act in a deviance as one row at their mean, but for a part that no
constant changes. So the rows are pooled by narrow bins of the offset, and that part is kept beside
them. It is exact with no offset or with a few thousand distinct ones. Otherwise it is exact at each
batch's own best constant, and errs elsewhere by the square of a bin's width.
"""

import math
from dataclasses import dataclass

import numpy as np

from pilotglm_common.evaluation.groups import ByBin, totals_of
from pilotglm_common.kernel.rows import RowTerms, row_terms
from pilotglm_common.model.families import Family
from pilotglm_common.numerics.arrays import Floats

SUMS = ("rows", "weight", "observed", "offset")
_STEPS, _HALVINGS = 100, 60


@dataclass(frozen=True, eq=False)
class NullSums:
    bins: ByBin  # none without an intercept, where the null has nothing to fit
    within: float  # the deviance that pooling hides; NaN if the null has no valid mean

    @classmethod
    def empty(cls) -> "NullSums":
        return cls(ByBin.empty(len(SUMS)), 0.0)

    @classmethod
    def of(
        cls, family: Family, y: Floats, weights: Floats | None, offset: Floats | None, free: bool
    ) -> "NullSums":
        def weighted(x: Floats) -> Floats:
            return x if weights is None else x * weights

        if not free:
            eta = np.zeros(len(y)) if offset is None else offset
            return cls(cls.empty().bins, _deviance(row_terms(family, eta, y, weights)))
        terms = [None, weights, weighted(y)]
        if offset is None:
            bins = ByBin(0, np.zeros(1), np.zeros(1), np.append(totals_of(terms, len(y)), 0)[None])
        else:
            bins = ByBin.of(offset, [*terms, weighted(offset)])
        constant, pooled = _fitted(family, bins)
        if offset is None and family.predicts_probabilities and ((y == 0) | (y == 1)).all():
            _, weight, events, _ = bins.sums[0]  # two rows then stand for all
            y, weights = np.array([0.0, 1.0]), np.array([max(weight - events, 0), events])
        eta = np.full(len(y), constant) if offset is None else offset + constant
        return cls(bins, _deviance(row_terms(family, eta, y, weights)) - pooled)

    def with_bins(self, family: Family, bins: ByBin) -> "NullSums":
        """The same rows in wider bins."""
        if not len(bins.sums):
            return self
        constant, pooled = _fitted(family, bins)
        return NullSums(bins, self.within + _deviance(_terms(family, self.bins, constant)) - pooled)

    def plus(self, other: "NullSums", family: Family) -> "NullSums":
        if not (len(self.bins.sums) and len(other.bins.sums)):
            return NullSums(self.bins + other.bins, self.within + other.within)
        sums = np.concatenate([self.bins.sums, other.bins.sums])
        lows = np.append(self.bins.lows, other.bins.lows)
        apart = ByBin(None, lows, np.append(self.bins.highs, other.bins.highs), sums)
        return NullSums(apart, self.within + other.within).with_bins(family, self.bins + other.bins)

    def deviance(self, family: Family) -> float:
        return self.within + (_fitted(family, self.bins)[1] if len(self.bins.sums) else 0.0)


def _terms(family: Family, bins: ByBin, constant: float) -> RowTerms:
    _, weights, observed, offsets = np.ascontiguousarray(bins.sums.T)
    y = np.clip(observed / weights, 0, 1) if family.predicts_probabilities else observed / weights
    return row_terms(family, offsets / weights + constant, y, weights)


def _deviance(terms: RowTerms) -> float:
    return math.nan if terms.outside else terms.deviance


@np.errstate(all="ignore")
def _fitted(family: Family, bins: ByBin) -> tuple[float, float]:
    """The best constant, by scoring; and the pooled rows' deviance there."""
    constant = _start(family, bins)
    terms = _terms(family, bins, constant)
    for _ in range(_STEPS):
        step = float(terms.score.sum() / terms.expected.sum())
        is_rounding = abs(step) <= 1e-12 * (abs(constant) + (not family.link.is_power))
        if is_rounding or not step * terms.score.sum() > 1e-14 * terms.deviance:
            break
        for _ in range(_HALVINGS):
            trial = _terms(family, bins, constant + step)
            if _deviance(trial) < terms.deviance and _is_valid(family, bins, constant + step):
                break
            step /= 2
        else:
            break
        constant, terms = constant + step, trial
    return constant, _deviance(terms)


def _start(family: Family, bins: ByBin) -> float:
    _, weight, observed, offset = bins.sums.sum(axis=0)
    mean, (low, high) = observed / weight, family.eta_range
    if family.predicts_probabilities:
        mean = min(max(mean, 1e-12), 1 - 1e-12)
    elif family.needs_positive_mean:
        mean = mean if mean > 0 else 1e-12
    eta = float(family.link.eta(np.array([mean]))[0])
    least, most = _offsets(bins)
    usual = offset / weight
    if family.is_log_linear:  # the mean exposure, which gives the Poisson's best constant
        _, weights, _, offsets = bins.sums.T
        usual = most + np.log(weights @ np.exp(offsets / weights - most) / weight)
    starts = (eta - usual, eta - least, eta - most, (low + high - least - most) / 2)
    return next((float(x) for x in starts if _is_valid(family, bins, x)), math.nan)


def _is_valid(family: Family, bins: ByBin, constant: float) -> bool:
    (low, high), (least, most) = family.eta_range, _offsets(bins)
    return low < constant + least and constant + most < high


def _offsets(bins: ByBin) -> tuple[float, float]:
    """The least and the greatest, as far as they are known."""
    known = np.concatenate([bins.lows, bins.highs, bins.sums[:, 3] / bins.sums[:, 1]])
    known = known[np.isfinite(known)]
    return float(known.min(initial=math.inf)), float(known.max(initial=-math.inf))
