"""The risk sets that a table of sums describes, and their part in the partial likelihood.

The d events of a cell leave one by one, as Efron has it: the j-th, from 0, is compared with
S(u) = top - u fall, where u = j / d. Under Breslow's rule, tied events do not fall.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pilotglm_common.kernel.cluster_sums import ClusterSums
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.from_scipy import special
from pilotglm_common.risk_sets.grid import CENSORED, ENTRY, EVENT, KINDS, Grid, running_sums
from pilotglm_common.risk_sets.hazards import Hazards
from pilotglm_common.risk_sets.rows import COUNT, MOVED, TALLIES, WEIGHT

_SERIES = 1e-3  # the events' share of the risk, below which differences of gamma functions round
_CANCELLED = 1e-13  # of the risk that enters later: so little is what rounding leaves of none


def lines_at(table: ClusterSums, keys: Indices) -> Floats:
    """With zeros for a key that the table lacks."""
    places = np.minimum(np.searchsorted(table.keys, keys), len(table.keys) - 1)
    found: Floats = table.sums[places]
    found[table.keys[places] != keys] = 0
    return found


def regrouped(keys: Indices, sums: Floats) -> ClusterSums:
    """The table of lines that have those keys, of which some may be equal."""
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    return ClusterSums(keys[order[starts]].astype(np.float64), np.add.reduceat(sums[order], starts))


def event_cells(table: ClusterSums) -> Indices:
    keys = table.keys.astype(np.int64)
    return np.asarray(keys[keys % KINDS == EVENT] // KINDS)


class _Falling(NamedTuple):
    """For each cell: sums over its events, each of which has their mean weight."""

    logs: Floats  # of log S0(u)
    rises: Floats  # of 1 / S0(u)
    discounts: Floats  # of u / S0(u)
    bends: Floats  # of (u / S0(u))^2
    centres: Floats  # the top's mean
    leans: Floats  # the fall, about that mean


@dataclass(frozen=True, eq=False)
class RiskSets:
    """Arrays have a line for each cell. Sums have a column for each slot, and the first is S0."""

    cells: Indices
    counts: Floats  # of the events, of which a cell may have none
    weights: Floats
    tops: Floats  # the sums of the rows at risk, with half of those that leave within a gap
    events: Floats  # the events' own
    shares: Floats  # of those, that fall
    tied: Floats | float = 0.0  # what a gap's top lacks, since rows tied with an event are at risk

    @classmethod
    def of(
        cls,
        table: ClusterSums,
        grid: Grid,
        rule: str,
        cells: Indices | None = None,
        is_sample: bool = False,
    ) -> "RiskSets":
        """At the cells that have events, unless others are given. `rule` is that for ties."""
        cells = event_cells(table) if cells is None else cells
        keys, risks = table.keys.astype(np.int64), table.sums[:, :-TALLIES]
        strata, enters = keys // (KINDS * grid.places), keys[:, None] % KINDS == ENTRY
        signed = np.hstack([np.where(enters, -risks, risks), risks[:, :1] * enters])
        later = running_sums(signed[::-1], strata[::-1])[::-1]
        first = np.searchsorted(keys, (cells + 1) * KINDS)
        rest = later.take(first, axis=0, mode="clip")
        rest[np.append(strata, -1)[first] != cells // grid.places] = 0

        censored, events, entries = (lines_at(table, cells * KINDS + k) for k in range(KINDS))
        is_gap, own = grid.is_gap(cells), (censored - entries)[:, :-TALLIES]
        tops = rest[:, :-1] + own * np.where(is_gap, 0.5, 1.0)[:, None]
        tops[tops[:, 0] <= _CANCELLED * (rest[:, -1] + entries[:, 0])] = 0
        tops += events[:, :-TALLIES]
        shares = np.where(is_gap | (events[:, MOVED] > 0), 1.0, float(rule == "efron"))
        found = cls(cells, events[:, COUNT], events[:, WEIGHT], tops, events[:, :-TALLIES], shares)
        if is_sample or not (is_gap & (found.counts > 0)).any():
            return found

        # The edge that ends a gap shows how many rows tie with each event within it.
        def tied_share(lines: Floats, kind: int) -> Floats:
            itself, at_edge = kind == EVENT, lines_at(table, (cells + 1) * KINDS + kind)[:, COUNT]
            ratio = (at_edge - itself) / np.maximum(lines[:, COUNT] - itself, 1)
            return np.asarray(is_gap * np.clip(ratio, 0, 1))

        left, entered = (
            tied_share(x, kind)[:, None] * x[:, :-TALLIES] / 2
            for x, kind in ((censored, CENSORED), (entries, ENTRY))
        )
        tied = (left - entered) * (tops[:, :1] + (left - entered)[:, :1] >= events[:, :1])
        shares -= tied_share(events, EVENT) * (rule != "efron")
        return replace(found, shares=shares, tied=tied)

    @property
    def log_likelihood(self) -> float:
        """All but the events' sum of weight times eta."""
        return -float(self._falling.logs.sum())

    @cached_property
    def means(self) -> Floats:
        """With which each cell's events are compared, on average."""
        own = self._falling
        return own.centres - _ratio(own.discounts, self.weights)[:, None] * own.leans

    def hazards(self, with_means: bool = False) -> Hazards:
        """The baseline that goes with the coefficients at which the table was summed."""
        _, rises, discounts, bends, centres, leans = (np.c_[x] for x in self._falling)
        shares = self.shares[:, None]
        if not with_means:
            return Hazards(self.cells, rises, shares * discounts, centres[:, :0])
        slopes = _ratio(discounts + shares * self.events[:, :1] * bends, self._whole[:, :1])
        rises, discounts = rises * centres - slopes * leans, discounts * centres - bends * leans
        return Hazards(self.cells, rises, shares * discounts, self.means)

    def exposed(self, hazards: Hazards) -> Floats:
        """The sums of risk times the hazard that is met in each cell. It has these very cells."""
        return hazards.rises[:, :1] * self.tops - hazards.discounts[:, :1] * self.events

    def about(self, means: Floats, hazards: Hazards) -> Floats:
        """What X'WX loses if each cell's part of it is taken about those means."""
        exposed = self.exposed(hazards)
        half = (exposed - exposed[:, :1] / 2 * means).T @ means
        return np.asarray(half + half.T)

    def between(self, factors: Floats | float = 1.0) -> Floats:
        """What the information loses besides, as the mean moves from one tied event to the next."""
        own = self._falling
        spreads = (own.bends - own.discounts * _ratio(own.discounts, self.weights)) * factors
        return np.asarray((own.leans.T * spreads) @ own.leans)

    def moved(self, step: Floats, factors: Floats, shifts: Floats | float = 0.0) -> "RiskSets":
        """After that step in the coefficients. The `factors` and the means' `shifts` are what it
        does beyond first order."""

        def moved(sums: Floats) -> Floats:
            growth = factors * np.exp(_ratio(sums @ step, sums[:, 0]))
            return np.asarray((sums + sums[:, :1] * shifts) * growth[:, None])

        return replace(self, tops=moved(self._whole), events=moved(self.events), tied=0.0)

    @cached_property
    def _whole(self) -> Floats:
        return self.tops + self.tied

    @cached_property
    def _falling(self) -> _Falling:
        top, fall, d = self._whole[:, 0], self.shares[:, None] * self.events, self.counts
        centres, each = _ratio(self._whole, top[:, None]), _ratio(self.weights, d)
        rho = np.minimum(_ratio(fall[:, 0], top), 1)
        logs, first, second = _efron_sums(np.maximum(d, 1), rho)
        top = np.where(d > 0, top, 1.0)
        return _Falling(
            self.weights * np.log(top) + each * logs,
            each * (d + rho * first) / top,
            each * first / top,
            each * second / top / top,
            centres,
            fall - fall[:, :1] * centres,
        )


def _ratio(a: Floats, b: Floats) -> Floats:
    """Zero where there is nothing to divide by."""
    return np.asarray(a / np.where(b > 0, b, np.inf))


def _efron_sums(d: Floats, rho: Floats) -> Floats:
    """Over u = 0, 1 / d and so on: of log(1 - u rho), of u / (1 - u rho), and of that squared."""
    m1, m2, m3 = (d - 1) / 2, (d - 1) * (2 * d - 1) / (6 * d), (d - 1) ** 2 / (4 * d)
    m4 = m2 * (3 * d * d - 3 * d - 1) / (5 * d * d)  # these are the sums of the powers of u
    found = np.array(
        [
            -rho * (m1 + rho * (m2 / 2 + rho * (m3 / 3 + rho * m4 / 4))),
            m1 + rho * (m2 + rho * (m3 + rho * m4)),
            m2 + rho * (2 * m3 + rho * 3 * m4),
        ]
    )
    if len(large := np.flatnonzero((rho > _SERIES) & (d > 1))):
        d, rho = d[large], rho[large]
        ends = np.array([(z := d / rho) + 1, z - d + 1])
        logs, ones = (np.subtract(*special(name)(ends)) for name in ("gammaln", "psi"))
        twos = -np.subtract(*special("_zeta")(2.0, ends))
        squares = (z * z * twos - 2 * z * ones + d) / (rho * rho)
        found[:, large] = logs - d * np.log(z), (z * ones - d) / rho, squares
    return found
