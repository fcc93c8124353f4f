"""What a basis needs to know of its argument over all rows. Summaries merge in any order.

Moments are held as a Gauss rule: k + 1 points and weights with the data's moments up to 2k + 1.
Unlike sums of powers, those lose no digits. Quantiles come from a histogram over the doubles' own
leading bits, which has one value in each bin for as long as the values are few.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pilotglm_common.numerics.arrays import Floats, Indices

MOST_BINS = 8_192
_ROWS_AT_ONCE = 1 << 15  # so that the orthogonal vectors stay in cache
_EXHAUSTED = 1e-11  # of the range: what is left once every distinct value has its own point


class Needed(NamedTuple):
    label: str
    degree: int = 0  # of the polynomials that must be orthogonal
    quantiles: bool = False
    of_rows_used: bool = False  # as mgcv has it; R's own bases count every row


class Rule(NamedTuple):
    points: Floats  # above the lowest value
    weights: Floats


class Bins(NamedTuple):
    shift: int  # the values in a bin differ only in this many last bits
    lows: Floats
    highs: Floats
    counts: Floats


class Summary(NamedTuple):
    needed: Needed
    rows: int
    low: float
    high: float
    rule: Rule
    bins: Bins

    def quantiles(self, shares: Floats, low: float, high: float) -> Floats:
        """R's type 7, of the values from `low` to `high`. A bin's are taken as evenly spaced."""
        _, lows, highs, counts = self.bins
        with np.errstate(all="ignore"):
            steps = (highs - lows) / (counts - 1)
            below = np.where(low > highs, counts, np.ceil(np.fmax((low - lows) / steps, 0))).sum()
            above = np.where(high < lows, counts, np.ceil(np.fmax((highs - high) / steps, 0))).sum()
        ends = np.cumsum(counts)
        ranks = np.column_stack([ends - counts, ends - 1]).ravel()
        wanted = below + shares * (self.rows - 1 - above - below)
        return np.asarray(np.interp(wanted, ranks, np.column_stack([lows, highs]).ravel()))


_NONE = np.zeros(0)


def histogram(x: Floats, least: int) -> Bins:
    """At the finest shift, from `least` up, that leaves few enough bins."""
    ordered = np.sort(x + 0.0)  # -0 has other bits
    starts, shift = bin_starts(ordered, least)
    ends = np.append(starts[1:], len(x))
    return Bins(shift, ordered[starts], ordered[ends - 1], (ends - starts).astype(np.float64))


def sums_by_bin(x: Floats, least: int, terms: Sequence[Floats]) -> tuple[Bins, Floats]:
    """The histogram, and a column of sums for each term."""
    bins = histogram(x, least)
    numbers = np.searchsorted(bins.lows, x, "right") - 1
    sums = [np.bincount(numbers, each, len(bins.lows)) for each in terms]
    return bins, np.array(sums, float).reshape(len(terms), len(bins.lows)).T


def summarise(
    needed: Needed, x: Floats, bins: Bins | None, frequencies: Floats | None = None
) -> Summary:
    """Of at least one value, all finite; with their histogram, if quantiles are needed."""
    low, rule, bins = float(x.min()), Rule(_NONE, _NONE), bins or Bins(0, _NONE, _NONE, _NONE)
    counts = np.broadcast_to(1.0, len(x)) if frequencies is None else frequencies
    if needed.degree:
        runs = (slice(i, i + _ROWS_AT_ONCE) for i in range(0, len(x), _ROWS_AT_ONCE))
        rule = _joined([_reduced(Rule(x[run] - low, counts[run]), needed) for run in runs], needed)
    rows = len(x) if frequencies is None else round(frequencies.sum())
    return Summary(needed, rows, low, float(x.max()), rule, bins)


def rescaled(summary: Summary, slope: float, shift: float) -> Summary:
    """Of `slope` times the values, plus `shift`."""
    needed, rows, low, high, (points, weights), bins = summary
    if slope < 0:
        points, low, high = high - low - points, high, low
        bins = Bins(bins.shift, bins.highs[::-1], bins.lows[::-1], bins.counts[::-1])
    bins = bins._replace(lows=slope * bins.lows + shift, highs=slope * bins.highs + shift)
    rule = Rule(abs(slope) * points, weights)
    return Summary(needed, rows, slope * low + shift, slope * high + shift, rule, bins)


def mean_and_spread(summary: Summary) -> tuple[float, float]:
    """The spread is the standard deviation with divisor n."""
    (mean, *_), spread = recurrence(summary.rule, 2)
    return summary.low + mean, float(spread.sum())


def merged(a: Summary, b: Summary) -> Summary:
    low, rule, bins = min(a.low, b.low), a.rule, a.bins
    if a.needed.degree:
        rule = _joined(
            [Rule(x.rule.points + (x.low - low), x.rule.weights) for x in (a, b)], a.needed
        )
    if a.needed.quantiles:
        lows, highs, counts = map(np.concatenate, zip(a.bins[1:], b.bins[1:], strict=True))
        order = np.argsort(lows, kind="stable")
        starts, shift = bin_starts(lows[order], max(a.bins.shift, b.bins.shift))
        highs, counts = np.maximum.reduceat(highs[order], starts), counts[order]
        bins = Bins(shift, lows[order[starts]], highs, np.add.reduceat(counts, starts))
    return Summary(a.needed, a.rows + b.rows, low, max(a.high, b.high), rule, bins)


def recurrence(rule: Rule, size: int) -> tuple[Floats, Floats]:
    """The diagonal and the next of the Jacobi matrix, by Lanczos. Shorter if the points are few."""
    unit = float(rule.points.max()) or 1.0
    z, vectors = rule.points / unit, np.empty((size, len(rule.points)))
    vectors[0] = np.sqrt(rule.weights / rule.weights.sum())
    diagonal: list[float] = []
    beside: list[float] = []
    for j in range(size):
        rest = z * vectors[j]
        diagonal.append(float(rest @ vectors[j]))
        if j + 1 == size:
            break
        for _ in range(2):  # once would leave the rounding of what it took away
            rest -= (vectors[: j + 1] @ rest) @ vectors[: j + 1]
        if (length := float(np.sqrt(rest @ rest))) <= _EXHAUSTED:
            break
        beside.append(length)
        vectors[j + 1] = rest / length
    return unit * np.array(diagonal), unit * np.array(beside)


def moments_of(summary: Summary) -> Floats:
    """Its moments up to twice the degree: the Jacobi matrix's diagonal, and the next below it."""
    diagonal, beside = recurrence(summary.rule, summary.needed.degree + 1)
    beside = np.append(beside, 0)[: summary.needed.degree]
    return np.array([summary.low + diagonal[: len(beside)], beside])


def from_moments(needed: Needed, rows: int, moments: Floats) -> Summary:
    """Of made-up values that have those. Its ends are not the data's."""
    diagonal, beside = moments
    jacobi = np.diag(np.append(diagonal - diagonal[0], 0)) + np.diag(beside, -1)
    points, vectors = np.linalg.eigh(jacobi)
    weights = rows * np.square(vectors[0])
    points, weights = points[weights > 0], weights[weights > 0]
    low, high = (diagonal[0] + points[[0, -1]]).tolist()
    rule = Rule(points - points[0], weights)
    return Summary(needed, rows, low, high, rule, Bins(0, _NONE, _NONE, _NONE))


def _reduced(rule: Rule, needed: Needed) -> Rule:
    diagonal, beside = recurrence(rule, needed.degree + 1)
    points, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
    return Rule(np.maximum(points, 0), rule.weights.sum() * np.square(vectors[0]))


def _joined(rules: list[Rule], needed: Needed) -> Rule:
    return _reduced(Rule(*map(np.concatenate, zip(*rules, strict=True))), needed)


def bin_starts(ordered: Floats, least: int) -> tuple[Indices, int]:
    bits = ordered.view(np.uint64)
    changes = bits[1:] ^ bits[:-1]
    starts = np.flatnonzero(changes >> np.uint64(least) != 0)
    if len(starts) >= MOST_BINS:
        least = int(np.partition(changes, -MOST_BINS)[-MOST_BINS]).bit_length()
        starts = np.flatnonzero(changes >> np.uint64(least) != 0)
    return np.append(0, starts + 1), least
