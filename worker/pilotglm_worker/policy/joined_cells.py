"""`--min-cell` for an evaluation: small groups are joined to others, since a refusal would leave
no calibration at all."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pilotglm_common.evaluation import null_model, pairs
from pilotglm_common.evaluation.groups import ROWS, SUMS, Breakdown, ByBin, ByLevel
from pilotglm_common.evaluation.messages import Scores, Unseen
from pilotglm_common.evaluation.round_numbers import roundest
from pilotglm_common.evaluation.tabulation import POOLED, Stratum, Tabulated
from pilotglm_common.model.families import Family
from pilotglm_common.numerics.arrays import Floats
from pilotglm_worker.policy.limits import Limits

_MOST_BY_SCORE, _MOST_BY_COLUMN = 4_096, 1_024
_Test = Callable[[Floats], bool]  # whether a group with these sums may leave


def joined(scores: Scores, family: Family, limits: Limits) -> Scores:
    """Of at least `limits.cell` rows, or of none."""

    def may_go(names: Sequence[str]) -> _Test:
        columns = [names.index(each) for each in ("rows", "weight", "observed")]
        return lambda sums: _is_large(sums[columns], family, limits)

    def shown(count: float) -> float:
        return count if count >= limits.subcell else 0

    totals, test = scores.totals, may_go(SUMS)
    null = _bins(scores.null.bins, may_go(null_model.SUMS), _MOST_BY_COLUMN)
    unseen = {
        label: Unseen(int(shown(x.rows)), {k: n for k, n in x.levels.items() if n >= limits.cell})
        for label, x in scores.unseen.items()
    }
    return replace(
        scores,
        totals=totals._replace(
            negative=totals.negative and max(totals.negative, limits.subcell),
            zero=0,
            one=0,
            unseen=shown(totals.unseen),
            not_estimable=totals.not_estimable and (shown(totals.not_estimable) or np.nan),
        ),
        unseen=unseen,
        null=scores.null.with_bins(family, null),
        by_mean=_bins(scores.by_mean, test, _MOST_BY_SCORE),
        by_rate=_bins(scores.by_rate, test, _MOST_BY_SCORE),
        by=tuple(_breakdown(each, test) for each in scores.by),
        outcomes=scores.outcomes * (1 if limits.cell == 1 else np.nan),  # any cell may be small
        pairs=pairs.counted(scores.pairs)
        if len(scores.pairs) and limits.cell > 1
        else scores.pairs,
    )


def joined_strata(found: Tabulated, limits: Limits) -> Tabulated:
    """Small groups are pooled. Within a group, pooled values are counted but not summed."""
    strata, pooled = dict(sorted(found.strata.items(), key=lambda x: str(x[0]))), Stratum()
    for level in sorted(strata, key=lambda level: strata[level].rows):
        if min(strata[level].rows, pooled.rows or limits.cell) < limits.cell:
            pooled = pooled.plus(strata.pop(level))
    if pooled.rows:
        strata[POOLED] = pooled.plus(strata.get(POOLED, Stratum()))
    for level, (rows, columns) in strata.items():
        own = {k: _counted(x, limits.cell) for k, x in columns.items()}
        strata[level] = Stratum(rows, own)
    return replace(found, strata=strata)


def _counted(found: Breakdown, least: int) -> Breakdown:
    if found.pooled[ROWS]:  # a column of too many levels
        moved = found.missing * (min(found.missing[ROWS], found.pooled[ROWS]) < least)
        return replace(found, missing=found.missing - moved, pooled=found.pooled + moved)
    found = _breakdown(found, lambda sums: sums[ROWS] >= least)
    return replace(found, pooled=found.pooled * (np.arange(len(SUMS)) == ROWS))


def _is_large(sums: Floats, family: Family, limits: Limits) -> bool:
    """Its events, and under the binomial its other outcomes, are none or enough too."""
    rows, weight, observed = sums.tolist()
    edges = (0, 1) if family.response_kind in ("levels", "times") else family.edges
    counts = [abs(edge * weight - observed) for edge in edges]
    is_few = (1e-9 * weight < count < limits.subcell * (1 - 1e-9) for count in counts)
    return rows >= limits.cell and (limits.subcell == 1 or not any(is_few))


def _bins(bins: ByBin, may_go: _Test, most: int) -> ByBin:
    """Only a value that fills a bin by itself is shown. Other ends move out to round numbers."""
    if not len(bins.sums):
        return bins
    starts, held = [0], np.zeros(bins.sums.shape[1])
    size = bins.sums[:, ROWS].sum() / most if len(bins.sums) > most else 0
    for k, sums in enumerate(bins.sums):
        if held[ROWS] >= size and may_go(held):
            starts.append(k)
            held = np.zeros(len(held))
        held += sums
    while starts[1:] and not may_go(bins.sums[starts[-1] :].sum(axis=0)):
        starts.pop()
    found = bins.joined(slice(None), np.array(starts), None)
    gaps = zip(found.highs[:-1].tolist(), found.lows[1:].tolist(), strict=True)
    edges = np.array([-np.inf, *(roundest(*gap) for gap in gaps), np.inf])
    is_one = found.lows == found.highs
    lows, highs = np.where(is_one, found.lows, edges[:-1]), np.where(is_one, found.highs, edges[1:])
    return replace(found, lows=lows, highs=highs)


def _breakdown(found: Breakdown, may_go: _Test) -> Breakdown:
    """What is pooled takes the next smallest groups along, until it is large enough itself."""
    bins = found.bins if found.bins.has_few_values else _bins(found.bins, may_go, _MOST_BY_COLUMN)
    groups: Floats = np.concatenate([bins.sums, found.levels.sums, found.missing[None]])
    stays = np.array([may_go(each) for each in groups])
    stays[: len(bins.sums)] &= np.isfinite(bins.lows) | np.isfinite(bins.highs)
    for k in np.argsort(groups[:, ROWS], kind="stable"):
        if not (pooled := groups[~stays].sum(axis=0))[ROWS] or may_go(pooled):
            break
        stays[k] = False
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
