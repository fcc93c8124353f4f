"""The meat of the clustered sandwich, as `sandwich::vcovCL` has it, and its likely error.

Round 2 gives each cluster's score at the point of expansion, and of few clusters the information
too. The second sample carries it the rest of the way to the estimate, and the noise of that sample
is then taken out of the outer products.
"""

import functools
import operator
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pilotglm.estimation.approximations.remainders import Remainders
from pilotglm.estimation.samples.sample import SampleRows
from pilotglm.estimation.setup.setup import Setup
from pilotglm_common.kernel.cluster_sums import ClusterSums, Grouping, added
from pilotglm_common.model.centring import Centring
from pilotglm_common.model.cluster_keys import groupings
from pilotglm_common.model.frame import CLUSTERS, Frame
from pilotglm_common.numerics.arrays import Floats, Indices, Mask
from pilotglm_common.numerics.by_row import applied, dot, outer
from pilotglm_common.numerics.low_rank import (
    Covariance,
    LowRank,
    dense,
    mirror,
    plus_products,
    sandwich,
    sandwich_but_crossings,
)

_EXAMINED = 32  # coefficients, where there are more
_SIGNS = (1, 1, -1)  # of the meats of two columns and of their crossing


class _Way(NamedTuple):
    """One column's clusters, or their crossing."""

    factor: float  # G / (G - 1), negative for the crossing
    scores: Any  # clusters x the layout's slots, as in `ClusterSums`
    changes: Floats  # in the sampled rows' scores, beyond what all rows' sums foresaw
    places: Indices  # of those rows among the clusters
    signs: Floats | float
    grouping: Grouping


def likeliest(noise: Floats, variances: Floats, groups: Sequence[Indices]) -> Iterator[int]:
    """Of each group, the coefficients whose variances are likeliest to be off."""
    for measured in (each[variances[each] > 0] for each in groups):
        yield from measured[np.argsort(-np.abs(noise[measured] / variances[measured]))[:_EXAMINED]]


def sway(own: Floats, in_cluster: Floats, chances: Floats) -> Floats:
    """What each sampled row's change of score does to the square of its cluster's score."""
    found = (chances - 2) * own  # in place, since it is asked for many coefficients
    found += 2 * in_cluster
    found *= own
    return found


class ClusterMeat:
    undefined: Mask | bool = False  # the user's coefficients that it gives no variance

    def __init__(self, setup: Setup, at: Remainders) -> None:
        summed = at.surrogate.summed
        self._changes = at.after.score - summed.score
        self._foreseen = applied(summed.observed, summed.eta - at.after.eta)
        self._step = at.rows.layout.to_slots(at.point - at.surrogate.point)
        factors = [x / (x - 1) for x in setup.cluster_counts]
        self._carry(at.rows, at.rows.sample.frame, at.surrogate.expansion.clusters, factors)

    def _carry(
        self,
        rows: SampleRows,
        frame: Frame,
        known: Sequence[tuple[Grouping, ClusterSums]],
        factors: Sequence[float],
    ) -> None:
        """`frame` has the rows' keys."""
        self._rows, labels = rows, CLUSTERS[: (len(known) + 1) // 2]
        keys = groupings([frame.numbers(x) if frame.rows else np.zeros(0) for x in labels])
        self._ways = list(map(self._way, known, keys, np.multiply(_SIGNS[: len(known)], factors)))
        squares = [outer(x.changes) * x.factor for x in self._ways]
        self._noise = rows.gram((1 - rows.chances) * functools.reduce(operator.add, squares))

    def covariance(self, bread: Covariance) -> Covariance:
        slots, ways = self._rows.layout.slot_of, self._ways
        if not self._rows.layout.design.large:
            products = sum((x.factor * (x.scores.T @ x.scores) for x in ways), np.zeros(1))
            return sandwich(bread, products[np.ix_(slots, slots)] - dense(self._noise))
        if isinstance(bread, LowRank) and sum(x.scores.shape[0] for x in ways) < len(bread):
            found = sandwich(bread, self._noise) * -1.0
            for way in ways:
                scores = way.scores.toarray() if way.grouping.sparse else way.scores
                found = plus_products(found, bread @ scores[:, slots].T, way.factor)
            return found
        from pilotglm_common.kernel.sparse_tables import add_products

        tables = [(x.scores[:, slots], x.factor) for x in ways]
        if not isinstance(bread, LowRank):
            meat = dense(self._noise * -1.0)
            for table, factor in tables:
                add_products(table, factor, meat)
            return sandwich(bread, mirror(meat))
        filled = sum(factor * (x.T @ (x @ bread.basis)) for x, factor in tables)
        filled -= self._noise @ bread.basis
        found = sandwich_but_crossings(bread, filled, -self._noise.diagonal())
        whole = found.rows(np.arange(len(bread)))
        for table, factor in tables:
            add_products(table * bread.own, factor, whole)
        return mirror(whole)

    def errors(
        self, bread: Covariance, centring: Centring, variances: Floats, groups: Sequence[Indices]
    ) -> Floats:
        """Relative errors in these `variances`: a row from the sample, and one from buckets.

        Those that are not examined have none.
        """
        others = 1 - self._rows.chances

        def of_one(rows: SampleRows, j: int) -> Floats:
            direction = bread @ centring.row(j)
            along, sways, shared = rows.times(direction), [], 0.0
            for way in self._ways:
                own, totals = dot(way.changes, along), way.scores @ rows.layout.to_slots(direction)
                in_cluster = totals.take(way.places)
                in_cluster *= way.signs
                sways.append(sway(own, in_cluster, rows.chances))
                sways[-1] *= way.factor
                shared += way.grouping.shared * 2 * float(totals @ totals) ** 2 / way.grouping.most
            influence = functools.reduce(np.add, sways)
            squares = np.array([(others * influence) @ influence, shared])
            return np.asarray(np.sqrt(squares) / variances[j])

        found, noise = np.zeros((2, len(variances))), sandwich(bread, self._noise)
        examined = list(likeliest(centring.variances(noise), variances, groups))
        for j, own in zip(examined, self._rows.for_each(of_one, examined), strict=True):
            found[:, j] = own
        return found

    def _way(self, summed: tuple[Grouping, ClusterSums], keys: Floats, factor: float) -> _Way:
        grouping, known = summed
        changes = self._changes - grouping.curved * self._foreseen
        moves = self._rows.over_blocks(
            lambda block, at: ClusterSums.of(block.matrix, changes[..., at], keys[at], grouping)
        )
        if grouping.sparse and len(keys):  # each addition copies the table, so the small go first
            moves = iter([functools.reduce(added, moves)])
        moved = functools.reduce(added, moves, known.moved(self._step))
        distinct, places, signs = grouping.places(keys)
        places = np.searchsorted(moved.keys, distinct)[places]
        return _Way(factor, moved.sums, changes, places, signs, grouping)
