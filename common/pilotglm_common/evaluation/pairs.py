"""Harrell's concordance of a Cox model, from a table that merges in any order.

An event is paired with each row of its stratum that is still at risk then and has no event at that
time. The pair is concordant if the event has the higher risk score, and counts half if they tie.

A line of the table has a key, a time, a score and a weight. Past a limit on the lines, only the
keys are kept, which hold the stratum, the kind of line, and bins of the time and the score.
"""

import numpy as np

from pilotglm_common.model.baseline import Baseline
from pilotglm_common.model.event_times import without_noise
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.risk_sets.grid import ENTRY, EVENT, KINDS, Grid

_EXACT, _MOST = 1 << 16, 1 << 18  # lines
_BITS = 9  # of a place in time, and of a bin of the score
_BINS = 1 << _BITS
_CONCORDANT, _ALL = -2, -1  # the keys of pairs that are counted already
# A binned line has this for its time, and for its score how often its bins have been doubled.
_BINNED = np.inf


def pairs_of(
    baseline: Baseline, strata: Indices, y: Floats, eta: Floats, weights: Floats
) -> Floats:
    """y has the status, the time, and any time of entry."""
    edges = np.quantile(baseline.times, np.linspace(0, 1, _BINS // 2 - 1), method="inverted_cdf")
    grid, scores = Grid.plain(np.unique(edges)), without_noise(eta)
    shares = np.arctan((scores - baseline.centre) / baseline.spread) / np.pi + 0.5
    bins, lines = np.minimum(shares * _BINS, _BINS - 1).astype(np.int64), []
    for times, kinds in zip(y[1:], (y[0].astype(np.int64) * EVENT, ENTRY), strict=False):
        keys = ((strata * KINDS + kinds) * _BINS + grid.place_of(times)) * _BINS + bins
        lines.append(np.column_stack([keys, times, scores, weights]))
    return merged(*lines)


def merged(*tables: Floats) -> Floats:
    lines = np.concatenate([each.reshape(-1, 4) for each in tables])
    is_binned = lines[:, 1] == _BINNED
    if len(lines) <= _EXACT and not is_binned.any():
        return lines
    keys, doublings = lines[:, 0].astype(np.int64), int(lines[is_binned, 2].max(initial=0))
    weights = lines[:, 3]
    while True:
        dropped = (1 << doublings) - 1
        keys, places = np.unique(
            np.where(keys < 0, keys, keys & ~(dropped * _BINS + dropped)), return_inverse=True
        )
        weights = np.bincount(places, weights).astype(np.float64)
        if len(keys) <= _MOST or doublings == _BITS:
            return np.column_stack([keys, np.full((len(keys), 2), (_BINNED, doublings)), weights])
        doublings += 1


def counted(lines: Floats) -> Floats:
    """The same table with its pairs counted, so that it tells nothing of any row."""
    concordant, every = _counts(lines.reshape(-1, 4))
    return np.array([[_CONCORDANT, 0, 0, concordant], [_ALL, 0, 0, every]])


def is_within_shards(lines: Floats) -> bool:
    """Whether some shard has counted its own pairs, so that none with other shards' rows count."""
    return bool((lines[:, :1] < 0).any())


def concordance(lines: Floats) -> float | None:
    concordant, every = _counts(lines.reshape(-1, 4))
    return concordant / every if every > 0 else None


def _counts(lines: Floats) -> tuple[float, float]:
    known = [float(lines[lines[:, 0] == key, 3].sum()) for key in (_CONCORDANT, _ALL)]
    if not len(lines := lines[lines[:, 0] >= 0]):
        return known[0], known[1]
    keys, (times, scores, weights) = lines[:, 0].astype(np.int64), lines.T[1:]
    strata, kinds = np.divmod(keys >> 2 * _BITS, KINDS)
    is_gap = np.zeros(len(keys), bool)
    if times[0] == _BINNED:
        times, scores = np.divmod(keys % _BINS**2, _BINS)
        is_gap = times % 2 == 0

    # An event is compared with the rows in later positions. Within a gap, half of them are later.
    positions, is_event = 2 * np.unique(times, return_inverse=True)[1], kinds == EVENT
    later = np.concatenate([positions + (is_gap | ~is_event), positions + (~is_gap & ~is_event)])
    distinct, ranks = np.unique(strata + 1j * scores, return_inverse=True)
    halves = np.tile(np.where(kinds == ENTRY, -weights, weights) / 2, 2)
    first, end = (np.searchsorted(distinct.real, strata[is_event], x) for x in ("left", "right"))
    limits = np.array([first, ranks[is_event], ranks[is_event] + 1, end])
    before, lower, not_higher, whole = _below(
        np.tile(ranks, 2), later, halves, limits, positions[is_event]
    )
    concordant = weights[is_event] @ ((lower + not_higher) / 2 - before)
    return known[0] + float(concordant), known[1] + float(weights[is_event] @ (whole - before))


def _below(
    ranks: Indices, positions: Indices, weights: Floats, limits: Indices, after: Indices
) -> Floats:
    """For each limit, the weight of the items of lower rank whose position is past `after`.

    As in a Fenwick tree, the ranks below a limit are a block for each of the limit's bits.
    """
    found, span = np.zeros(limits.shape), int(positions.max()) + 1
    for bit in range(int(limits.max(initial=0)).bit_length()):
        order = np.argsort(keys := (ranks >> bit) * span + positions)
        keys, totals = keys[order], np.append(0, np.cumsum(weights[order]))
        blocks = ((limits >> bit) - 1) * span
        first, end = (np.searchsorted(keys, blocks + x, "right") for x in (after, span - 1))
        found += (limits >> bit & 1) * (totals[end] - totals[first])
    return found
