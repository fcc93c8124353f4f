"""The partial likelihood of all rows at one point, from a table and the sums that came with it.

The table gives the value and the score exactly. The information is the sum over cells of the
events' weight times the covariance of the risk set. No covariance travels for each cell. Workers
instead add them all up under the hazards that they were sent, and under those times the grid's
timing and its square. The mixture of these three that is nearest to the true weights is used.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pilotglm_common.kernel.cluster_sums import ClusterSums
from pilotglm_common.kernel.layout import Layout
from pilotglm_common.kernel.sums import Sums
from pilotglm_common.numerics.arrays import Floats
from pilotglm_common.numerics.low_rank import dense
from pilotglm_common.risk_sets.grid import Grid
from pilotglm_common.risk_sets.hazards import Hazards
from pilotglm_common.risk_sets.sets import RiskSets, event_cells

_LEAST_SHARE = 0.05  # of the plain mixture's weight, which no cell may fall below in a finer one
_ROUNDING = 1e-11  # of a column's sum of squares, before the risk sets' means are taken off


@dataclass(frozen=True, eq=False)
class RiskExpansion:
    """Its matrices and vectors are in the design's own order, and not in slots."""

    layout: Layout
    grid: Grid
    rule: str  # for ties
    point: Floats
    sent: Hazards
    sums: Sums  # as the workers have them
    table: ClusterSums

    @cached_property
    def sets(self) -> RiskSets:
        cells = np.union1d(event_cells(self.table), self.sent.cells)
        return RiskSets.of(self.table, self.grid, self.rule, cells)

    def total(self, information: Floats) -> Sums:
        """With that information."""
        deviance = self.sums.deviance - 2 * self.sets.log_likelihood
        score = self.score(0)
        is_valid = math.isfinite(deviance + score.sum() + information.sum())
        found = replace(self.sums, deviance=deviance if is_valid else math.inf, score=score)
        return replace(found, observed=information, expected=information)

    def score(self, power: int) -> Floats:
        """With each event's part times that power of the timing, which is 0 or 1."""
        own = self.sums.timed[0] if power else self.sums.score
        expected = (self.sets.weights * self._powers[:, power]) @ self.sets.means
        return np.append(0, (own - expected[self.layout.slot_of])[1:])

    def information(self, power: int = 0, most: int = 3) -> tuple[Floats, Hazards]:
        """Likewise, from at `most` so many of the workers' matrices. Also the hazards whose part
        it lacks, which a sample of rows can make good."""
        sets, wanted = self.sets, self._powers[:, power]
        mixture = self._mixture(power, min(most, len(self._matrices)))
        factors = self._powers[:, : len(mixture)] @ mixture
        had, true = self._sent.times(factors[:, None]), sets.hazards().times(wanted[:, None])
        matrix = np.tensordot(mixture, self._matrices[: len(mixture)], 1)
        lost = sets.about(sets.means, had) + sets.between(wanted)
        lacking = replace(
            true, rises=true.rises - had.rises, discounts=true.discounts - had.discounts
        )
        return less(matrix, lost, self.layout), lacking

    def hazards_at(self, point: Floats, with_means: bool = False) -> Hazards:
        """To first order in the step. Most of what that misses is a constant factor."""
        step = self.layout.to_slots(point - self.point)
        return self.sets.moved(step, np.ones(len(self.sets.cells))).hazards(with_means)

    @cached_property
    def _sent(self) -> Hazards:
        return self.sent.on(self.sets.cells)

    @cached_property
    def _powers(self) -> Floats:
        return np.vander(self.grid.timing_of(self.sets.cells), 3, increasing=True)

    @cached_property
    def _matrices(self) -> list[Floats]:
        return [dense(each) for each in (self.sums.observed, *self.sums.timed[1:])]

    def _mixture(self, power: int, count: int) -> Floats:
        """It gives the cells' weights the right moments in the timing."""
        had, powers = self.sets.exposed(self._sent)[:, 0], self._powers[:, :count]
        moments, wanted = (powers.T * had) @ powers, self.sets.weights * self._powers[:, power]
        if not np.isfinite(moments).all():
            return np.full(count, np.nan)
        found = np.linalg.lstsq(moments, wanted @ powers, rcond=1e-12)[0]
        least = (powers @ found)[had > 0].min(initial=math.inf)
        is_wild = count > 1 and not power and least * had.sum() < _LEAST_SHARE * wanted.sum()
        return self._mixture(power, count - 1) if is_wild else np.asarray(found, float)


def less(matrix: Floats, lost: Floats, layout: Layout) -> Floats:
    """`lost` is in slots. The intercept keeps its own entry, which holds it where it is."""
    found = matrix - lost[np.ix_(layout.slot_of, layout.slot_of)]
    found[0] = found[:, 0] = 0
    found[0, 0] = matrix[0, 0]
    return found


def without_rounding(centred: Floats, raw: Floats) -> Floats:
    """So that a combination of columns that is constant in every risk set shows as aliased.

    `raw` is the matrix's diagonal before the means were taken off.
    """
    noise = _ROUNDING * np.abs(raw)
    kept = np.abs(centred.diagonal()) > 2 * noise
    return np.asarray((centred - np.diag(noise)) * np.outer(kept, kept))
