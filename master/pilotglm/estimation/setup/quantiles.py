"""Where a histogram's bin holds several values, the pilot may know more of a quantile in it."""

from collections.abc import Iterator, Mapping

import numpy as np

from pilotglm.estimation.samples.sample import Sample
from pilotglm.formula.deferring import missing_label
from pilotglm.formula.summaries import Summaries
from pilotglm_common.messages import Notice
from pilotglm_common.model.expressions import Expression
from pilotglm_common.model.frame import FREQUENCIES
from pilotglm_common.model.summaries import Bins, Summary
from pilotglm_common.numerics.arrays import Floats

_HARMLESS = 0.1  # of the root of n: so many rows may change bands, and move no estimate much
_TIE = 4  # sampled rows with one value, which must also be half of those in their bin


def sampled_values(pilot: Sample, label: str) -> tuple[Floats, Floats]:
    """An input's values where it has any, and the observations that each stands for."""
    frame, missing = pilot.frame, pilot.frame.optional(missing_label(label))
    counts = (1 if (own := frame.optional(FREQUENCIES)) is None else own) / pilot.chances
    rows = slice(None) if missing is None else missing == 0
    return frame.numbers(label)[rows], counts[rows]


def refined(summary: Summary, x: Floats, counts: Floats) -> Summary:
    """From sampled values, and the rows that each stands for. Tied values get bins of their own."""
    shift, lows, highs, totals = summary.bins
    if (lows == highs).all():
        return summary
    values, places, seen = np.unique(x, return_inverse=True, return_counts=True)
    shares = np.bincount(places, counts).astype(np.float64)
    if np.array_equal(shares, np.rint(shares)) and shares.sum() == summary.rows:  # all were sent
        return summary._replace(bins=Bins(shift, values, values, shares))
    own = np.searchsorted(lows, values, "right") - 1
    pieces = [[each] for each in zip(lows, highs, totals, strict=True)]
    is_tie = (seen >= _TIE) & (2 * seen > np.bincount(own, seen)[own]) & (lows < highs)[own]
    for value, k in zip(values[is_tie], own[is_tie], strict=True):
        near = slice(*np.searchsorted(own, [k, k + 1]))
        share = totals[k] * shares[near] / shares[near].sum()
        # A bin's ends are values of some rows, whether or not those were sampled.
        below = max(np.floor(share[values[near] < value].sum()), lows[k] < value)
        above = max(np.floor(share[values[near] > value].sum()), highs[k] > value)
        parts = [
            (lows[k], np.nextafter(value, -np.inf) if below > 1 else lows[k], below),
            (value, value, totals[k] - below - above),
            (np.nextafter(value, np.inf) if above > 1 else highs[k], highs[k], above),
        ]
        pieces[k] = [each for each in parts if each[2] > 0]
    return summary._replace(bins=Bins(shift, *np.array([x for own in pieces for x in own]).T))


def rough_quantiles(
    summaries: Summaries, found: Mapping[Expression, Summary], sampled: Mapping[Expression, Floats]
) -> Iterator[Notice]:
    """Among values that are all distinct, a few rows may change bands. Among ties, many may."""
    for name, linear in summaries.quantiles.items():
        assert linear is not None
        value, bins = (
            (summaries.values[name] - linear.shift) / linear.slope,
            found[linear.base].bins,
        )
        k = max(int(np.searchsorted(bins.lows, value, "right")) - 1, 0)
        low, high = bins.lows[k], bins.highs[k]
        x = sampled[linear.base]
        seen = np.unique(near := x[(low <= x) & (x <= high)], return_counts=True)[1]
        tied = bins.counts[k] * (seen @ (seen - 1)) / max(len(near) * (len(near) - 1), 1)
        if low < value < high and tied > _HARMLESS * found[linear.base].rows ** 0.5 >= 1:
            yield Notice(
                "rough-quantile",
                f"{name} was interpolated as {summaries.values[name]:.8g}, among many tied values. "
                "R's may be a neighbouring value, which would move the rows tied there to another "
                "band. To be sure of a break, write it as a number.",
            )
