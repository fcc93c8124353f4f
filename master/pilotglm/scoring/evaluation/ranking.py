"""How well predictions put rows in order: the AUC, Gini's index, and bins of equal weight."""

from typing import NamedTuple

import numpy as np

from pilotglm_common.evaluation.groups import EXPOSURE, OBSERVED, WEIGHT, ByBin
from pilotglm_common.numerics.arrays import Floats

BINS = 10
_TIED = 1e-10  # relative; shards may round one prediction differently
_CURVE_POINTS = 250


class Ranking(NamedTuple):
    area: float  # under the curve
    doubt: float  # the most that the order within bins, and among overlapping ones, could change it
    curve: tuple[tuple[float, float], ...]


def with_ties_joined(bins: ByBin) -> ByBin:
    with np.errstate(invalid="ignore"):
        widths = bins.highs[1:] - bins.lows[:-1]
        is_tie = np.isfinite(widths) & (widths <= _TIED * np.abs(bins.highs[1:]))
    return bins.joined(slice(None), np.flatnonzero(np.append(True, ~is_tie)), None)


def in_equal_parts(bins: ByBin, by: int) -> Floats:
    """The sums of up to `BINS` runs of them, about equal in that sum. Ties are never parted."""
    sizes = bins.sums[:, by]
    with np.errstate(all="ignore"):
        parts = np.nan_to_num(np.floor(BINS * (np.cumsum(sizes) - sizes / 2) / sizes.sum()))
    return np.add.reduceat(bins.sums, np.flatnonzero(np.diff(parts.clip(0, BINS - 1), prepend=-1)))


def roc(bins: ByBin) -> Ranking | None:
    events = bins.sums[:, OBSERVED]
    others = np.maximum(bins.sums[:, WEIGHT] - events, 0)
    others[others <= 1e-12 * events] = 0
    if (found := _ranking(bins, events, others)) is None:
        return None
    return Ranking(1 - found.area, found.doubt, tuple((1 - x, 1 - y) for x, y in found.curve[::-1]))


def lorenz(bins: ByBin) -> Ranking | None:
    return _ranking(bins, bins.sums[:, OBSERVED], bins.sums[:, EXPOSURE])


def _ranking(bins: ByBin, up: Floats, along: Floats) -> Ranking | None:
    """The share of `up` against the share of `along`, from the lowest prediction on."""
    if not (0 < up.sum() < np.inf and 0 < along.sum() < np.inf):
        return None
    up, along = up / up.sum(), along / along.sum()
    x, y = (np.append(0, np.cumsum(each)) for each in (along, up))
    kept = np.unique(np.searchsorted(x + y, np.linspace(0, 2, _CURVE_POINTS)).clip(0, len(up)))
    kept = np.union1d(kept, np.maximum(kept - 1, 0))  # both ends of a long step
    curve = tuple(zip(x[kept].tolist(), y[kept].tolist(), strict=True))
    return Ranking(float(along @ (y[1:] - up / 2)), _doubt(bins, up, along), curve)


def _doubt(bins: ByBin, up: Floats, along: Floats) -> float:
    """Pairs within a bin count as ties, and may be off by a half; those of two bins, by one."""

    def share_up_to(ends: Floats, limits: Floats) -> Floats:
        order = np.argsort(ends)
        return np.append(0, np.cumsum(along[order]))[np.searchsorted(ends[order], limits, "right")]

    overlapping = 1 - share_up_to(bins.highs, bins.lows) - share_up_to(-bins.lows, -bins.highs)
    with np.errstate(invalid="ignore"):
        widths = bins.highs - bins.lows
        is_tie = np.isfinite(widths) & (widths <= _TIED * np.abs(bins.highs))
    own = np.where(widths == 0, -along, np.where(is_tie, along, along / 2))
    return float(up @ np.maximum(overlapping - own, 0))
