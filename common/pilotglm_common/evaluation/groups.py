"""Sums over groups of rows: by the levels of a factor, or by narrow bins of a number."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from pilotglm_common import limits
from pilotglm_common.errors import DataError
from pilotglm_common.kernel import loops
from pilotglm_common.model.factors import Coded, Level, extended
from pilotglm_common.model.summaries import bin_starts
from pilotglm_common.numerics.arrays import AnyArray, Floats

# All but the first are weighted. The variance is the observed total's, at unit dispersion.
SUMS = ("rows", "weight", "exposure", "observed", "expected", "variance")
ROWS, WEIGHT, EXPOSURE, OBSERVED, EXPECTED, VARIANCE = range(len(SUMS))
# Under a clustered fit, the residuals follow: for each column of clusters, summed in this many
# buckets of whole clusters. Buckets are independent if clusters are, so they give a variance.
BUCKETS = 64
# A term for each sum, where None is ones. Under clusters, then each row's residual and its buckets.
ByRow: TypeAlias = Sequence[Floats | None]
_FEW_VALUES = 24


@dataclass(frozen=True, eq=False)
class ByBin:
    """Ascending bins over the doubles' leading bits, as in model/summaries.py.

    Under an owner's policy there is no `shift`: bins have been joined, and their ends moved out to
    round numbers or to infinity. Those of several shards may then overlap.
    """

    shift: int | None
    lows: Floats
    highs: Floats
    sums: Floats  # a line for each bin

    @classmethod
    def empty(cls, width: int = len(SUMS)) -> "ByBin":
        return cls(0, np.zeros(0), np.zeros(0), np.zeros((0, width)))

    @classmethod
    def of(cls, x: Floats, terms: ByRow, least_shift: int = 0) -> "ByBin":
        bins, sums = loops.sums_by_bin(x, least_shift, _distinct(terms))
        found = _in_order(terms, bins.counts, sums.T)
        if len(terms) > len(SUMS):
            found = _with_buckets(found, terms, np.searchsorted(bins.highs[:-1], x))
        return cls(bins.shift, bins.lows, bins.highs, found)

    @property
    def has_few_values(self) -> bool:
        """So few that they are shown one by one, and not in bands."""
        return len(self.sums) <= _FEW_VALUES and bool((self.lows == self.highs).all())

    @property
    def middles(self) -> Floats:
        """A bin that is open on one side is at its other end."""
        with np.errstate(invalid="ignore"):
            middles = self.lows / 2 + self.highs / 2
        ends = np.where(np.isfinite(self.lows), self.lows, np.nan_to_num(self.highs, posinf=0))
        return np.where(np.isfinite(middles), middles, ends)

    def __add__(self, other: "ByBin") -> "ByBin":
        if not (len(self.sums) and len(other.sums)):
            return self if len(self.sums) else other
        lows, highs, sums = (
            np.concatenate([getattr(x, name) for x in (self, other)])
            for name in ("lows", "highs", "sums")
        )
        both = ByBin(None, lows, highs, sums)
        if self.shift is None or other.shift is None:
            order = np.lexsort((highs, lows, both.middles))
            ends = np.array([lows[order], highs[order]])
            starts = np.flatnonzero(np.append(True, (ends[:, 1:] != ends[:, :-1]).any(axis=0)))
            return both.joined(order, starts, None)
        order = np.argsort(lows, kind="stable")
        return both.joined(order, *bin_starts(lows[order], max(self.shift, other.shift)))

    def joined(self, order: AnyArray | slice, starts: AnyArray, shift: int | None) -> "ByBin":
        """Each run of bins in that order, from one of `starts` to the next, becomes one."""
        runs = np.empty(len(self.sums), np.int64)
        runs[order] = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(runs)))
        return ByBin(
            shift,
            np.minimum.reduceat(self.lows[order], starts),
            np.maximum.reduceat(self.highs[order], starts),
            np.column_stack([np.bincount(runs, each) for each in self.sums.T]),
        )


@dataclass(frozen=True, eq=False)
class ByLevel:
    label: str
    levels: tuple[Level, ...]
    sums: Floats

    @classmethod
    def of(cls, label: str, x: Coded, terms: ByRow) -> "ByLevel":
        codes = x.codes.astype(np.intp)
        counts = np.bincount(codes, minlength=len(x.levels))
        each = (np.bincount(codes, term, len(counts)) for term in _distinct(terms))
        used, sums = (
            np.flatnonzero(counts),
            _with_buckets(_in_order(terms, counts, each), terms, codes),
        )
        levels = x.levels if len(used) == len(counts) else tuple(x.levels[i] for i in used)
        return cls(label, levels, sums[used])

    def __post_init__(self) -> None:
        if len(self.levels) > limits.LEVELS:
            raise DataError(
                f"--by {self.label} has more than {limits.LEVELS:,} levels, the limit. Group them."
            )

    def __add__(self, other: "ByLevel") -> "ByLevel":
        levels, places = extended(self.levels, other.levels)
        sums = np.zeros((len(levels), self.sums.shape[1]))
        sums[: len(self.sums)] = self.sums
        np.add.at(sums, places, other.sums)
        return ByLevel(self.label, levels, sums)


@dataclass(frozen=True, eq=False)
class Breakdown:
    """All the rows by one column. It has both bins and levels only if shards disagree."""

    bins: ByBin
    levels: ByLevel
    missing: Floats
    pooled: Floats  # what an owner's policy would not tell apart

    @classmethod
    def empty(cls, label: str, terms: ByRow) -> "Breakdown":
        width = len(SUMS) + BUCKETS * len(terms[len(SUMS) + 1 :])
        none = np.zeros(width)
        return cls(ByBin.empty(width), ByLevel(label, (), np.zeros((0, width))), none, none)

    def __add__(self, other: "Breakdown") -> "Breakdown":
        rest = self.missing + other.missing, self.pooled + other.pooled
        return Breakdown(self.bins + other.bins, self.levels + other.levels, *rest)


def totals_of(terms: ByRow, rows: int) -> Floats:
    sums = np.array([[rows if x is None else x.sum() for x in terms[: len(SUMS)]]], float)
    return np.asarray(_with_buckets(sums, terms, np.zeros(rows, np.intp))[0])


def _with_buckets(sums: Floats, terms: ByRow, groups: AnyArray) -> Floats:
    """`groups` has each row's line of `sums`."""
    tables = (
        np.bincount(
            groups * BUCKETS + np.asarray(x, np.intp), terms[len(SUMS)], len(sums) * BUCKETS
        )
        for x in terms[len(SUMS) + 1 :]
    )
    return np.hstack([sums, *(each.reshape(-1, BUCKETS) for each in tables)])


def _distinct(terms: ByRow) -> list[Floats]:
    """Terms that are one array are summed once."""
    return list({id(each): each for each in terms[: len(SUMS)] if each is not None}.values())


def _in_order(terms: ByRow, counts: AnyArray, sums: Iterable[AnyArray]) -> Floats:
    known = {id(None): counts, **dict(zip(map(id, _distinct(terms)), sums, strict=True))}
    return np.column_stack([known[id(each)] for each in terms[: len(SUMS)]]).astype(
        np.float64, copy=False
    )
