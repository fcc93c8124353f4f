"""`--min-cell` for an evaluation: small groups are joined to others, since a refusal would leave
no calibration at all."""

from dataclasses import replace

import numpy as np

from pilotglm_common.evaluation.groups import ROWS, Breakdown, ByBin, ByLevel
from pilotglm_common.evaluation.messages import Scores, Unseen
from pilotglm_common.evaluation.round_numbers import roundest
from pilotglm_common.model.families import Family
from pilotglm_common.numerics.arrays import Floats

_MOST_BY_SCORE, _MOST_BY_COLUMN = 4_096, 1_024


def joined(scores: Scores, family: Family, least: int) -> Scores:
    """Of at least `least` rows, or of none."""
    return replace(
        scores,
        unseen={
            label: Unseen(each.rows, {k: n for k, n in each.levels.items() if n >= least})
            for label, each in scores.unseen.items()
        },
        null=scores.null.with_bins(family, _bins(scores.null.bins, least, _MOST_BY_COLUMN)),
        by_mean=_bins(scores.by_mean, least, _MOST_BY_SCORE),
        by_rate=_bins(scores.by_rate, least, _MOST_BY_SCORE),
        by=tuple(_breakdown(each, least) for each in scores.by),
    )


def _bins(bins: ByBin, least: int, most: int) -> ByBin:
    """Only a value that fills a bin by itself is shown. Other ends move out to round numbers."""
    if not len(bins.sums):
        return bins
    counts, starts, held = bins.sums[:, ROWS], [0], 0.0
    size = max(least, counts.sum() / most if len(counts) > most else 0)
    for k, count in enumerate(counts.tolist()):
        if held >= size:
            starts.append(k)
            held = 0
        held += count
    found = bins.joined(
        slice(None), np.array(starts if held >= least else starts[:-1] or [0]), None
    )
    gaps = zip(found.highs[:-1].tolist(), found.lows[1:].tolist(), strict=True)
    edges = np.array([-np.inf, *(roundest(*gap) for gap in gaps), np.inf])
    is_one = found.lows == found.highs
    lows, highs = np.where(is_one, found.lows, edges[:-1]), np.where(is_one, found.highs, edges[1:])
    return replace(found, lows=lows, highs=highs)


def _breakdown(found: Breakdown, least: int) -> Breakdown:
    """What is pooled takes the next smallest groups along, until it is large enough itself."""
    bins = found.bins if found.bins.has_few_values else _bins(found.bins, least, _MOST_BY_COLUMN)
    groups: Floats = np.concatenate([bins.sums, found.levels.sums, found.missing[None]])
    counts = groups[:, ROWS]
    order = np.argsort(counts, kind="stable")
    pooled = int(np.count_nonzero(counts < least))
    pooled += 0 < counts[order[:pooled]].sum() < least
    stays = np.ones(len(groups), bool)
    stays[order[:pooled]] = False
    stays[: len(bins.sums)] &= np.isfinite(bins.lows) | np.isfinite(bins.highs)
    of_bins, of_levels = stays[: len(bins.sums)], stays[len(bins.sums) : -1]
    levels = [(x, k) for k, x in enumerate(found.levels.levels) if of_levels[k]]
    levels.sort(key=lambda pair: str(pair[0]))  # or their order would be the rows'
    return Breakdown(
        ByBin(None, bins.lows[of_bins], bins.highs[of_bins], bins.sums[of_bins]),
        ByLevel(
            found.levels.label,
            tuple(level for level, _ in levels),
            found.levels.sums[[k for _, k in levels]],
        ),
        found.missing * stays[-1],
        groups[~stays].sum(axis=0),
    )
