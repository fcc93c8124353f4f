"""Sampled rows of a Cox model, which have a partial likelihood of their own.

For the errors of sampling, each row counts as a Poisson count under the sample's own baseline. Its
columns are taken about the mean of the last risk set that it is in.
"""

import copy
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pilotglm.estimation.samples.sample import RowValues, Sample, SampleRows
from pilotglm_common.kernel.cluster_sums import ClusterSums
from pilotglm_common.kernel.layout import Layout
from pilotglm_common.kernel.sums import Packing, Sums, Wanted
from pilotglm_common.model.census import Census
from pilotglm_common.model.design import Design
from pilotglm_common.model.families import Family
from pilotglm_common.numerics.arrays import Floats, Indices, Mask
from pilotglm_common.numerics.by_row import ByRow, RowMatrices, diagonal
from pilotglm_common.risk_sets.expansion import RiskExpansion, less, without_rounding
from pilotglm_common.risk_sets.grid import KINDS, Grid
from pilotglm_common.risk_sets.hazards import Hazards
from pilotglm_common.risk_sets.rows import Lines, RiskBlock
from pilotglm_common.risk_sets.sets import RiskSets

_RECENT = 3
_NUDGE = 1e-3  # of a step


class _AtPoint(NamedTuple):
    linear: float  # the events' sum of weight times eta
    risks: Floats
    table: ClusterSums
    sets: RiskSets


class RiskRows(SampleRows):
    """Once a round is in, they are `about` its expansion, and know what its sums lacked."""

    def __init__(
        self,
        family: Family,
        design: Design,
        sample: Sample,
        census: Census,
        pool: Executor | None,
        grid: Grid,
    ) -> None:
        super().__init__(family, design, sample, census, pool)
        self.grid, self._lines = grid, Lines(design, sample.frame, grid, 1 / sample.chances)
        self._block = RiskBlock(Layout(design.of_predictor(0)[0]), self._lines)
        self._expansion: RiskExpansion | None = None
        self._events = super().project(self._lines.events)
        self._recent: dict[bytes, _AtPoint] = {}

    def on(self, sample: Sample) -> "RiskRows":
        return RiskRows(self.family, self.layout.design, sample, self.census, self.pool, self.grid)

    def for_scale(self) -> "RiskRows":
        return self.about(None)

    def about(self, expansion: RiskExpansion | None) -> "RiskRows":
        other = copy.copy(self)
        vars(other).pop("_centres", None)
        other._expansion = expansion
        return other

    # The sample's own partial likelihood.

    def sets(self, point: Floats, cells: Indices | None = None) -> RiskSets:
        own = self._at(point)
        return own.sets if cells is None else self._sets(own.table, cells)

    def sums(self, point: Floats, wanted: Wanted, apart: Mask | None = None) -> Sums:
        linear, risks, _, sets = self._at(point)
        deviance = -2 * (linear + sets.log_likelihood)
        found = (none := Packing(self.layout, Wanted.NONE)).unpack(np.zeros(none.size))
        found = replace(found, deviance=float(deviance), score=self._score(sets, 0))
        if Wanted.OBSERVED in wanted:
            information = self._information(risks, sets, 0)
            found = replace(found, observed=information, expected=information)
        if Wanted.MEAT in wanted:
            found = replace(found, meat=self._meat(self.residuals(point)))
        is_valid = np.isfinite(deviance + found.score.sum() + found.observed.diagonal().sum())
        return found if is_valid else replace(found, deviance=np.inf)

    def timed(self, point: Floats) -> tuple[list[Floats], list[Floats]]:
        """The score under the timing's powers 0 and 1, and the information under 0, 1 and 2."""
        _, risks, _, sets = self._at(point)
        scores = [self._score(sets, power) for power in range(2)]
        return scores, [self._information(risks, sets, power) for power in range(3)]

    # What they add to a round's sums over all rows.

    def total(self) -> Sums:
        """The sums of all rows at the point of expansion, for which a whole sample is enough."""
        own = self._expansion
        assert own is not None
        wanted = Wanted.OBSERVED | Wanted.MEAT * bool(len(own.sums.meat))
        if self.is_whole:
            found = self.sums(own.point, wanted)
            return replace(found, moments=own.sums.moments, totals=own.sums.totals)
        found = own.total(self.information(0))
        if Wanted.MEAT in wanted:
            true, sent = (self._meat(self.residuals(own.point, x)) for x in (None, own.sent))
            found = replace(found, meat=found.meat + true - sent)
        return found

    def information(self, power: int) -> Floats:
        """Of all rows at the point of expansion, under that power of the timing."""
        own = self._expansion
        assert own is not None
        found, lacking = own.information(power)
        sets, risks = self.sets(own.point, own.sets.cells), self._risks(own.point)
        raw = np.asarray(super().gram(risks * self._lines.met(lacking)[0]))
        return found + less(raw, sets.about(own.sets.means, lacking), self.layout)

    def all_sets(self, point: Floats) -> RiskSets:
        """The risk sets of all rows, carried to that point with the sample's help."""
        if self.is_whole or (own := self._expansion) is None:
            return self.sets(point)
        step, cells = self.layout.to_slots(point - own.point), own.sets.cells
        before, after = (self.sets(x, cells).tops for x in (own.point, point))
        is_seen = (before[:, :1] > 0) & (after[:, :1] > 0)
        before, after = (np.where(is_seen, x, np.eye(1, x.shape[1])) for x in (before, after))
        growth, before, after = (
            after[:, 0] / before[:, 0],
            before / before[:, :1],
            after / after[:, :1],
        )
        factors = np.where(is_seen[:, 0], growth * np.exp(-before @ step), 1)
        return own.sets.moved(step, factors, after - before)

    def residuals(self, point: Floats, hazards: Hazards | None = None) -> Floats:
        """The rows' score residuals, among all rows unless other hazards are given."""
        hazards = hazards or self.all_sets(point).hazards(with_means=True)
        tiles = self._block.residuals(self._risks(point), hazards)
        return np.concatenate([each[:, self.layout.slot_of] for _, each in tiles])

    # The rows one by one.

    def at(self, point: Floats, apart: Mask | None = None) -> RowValues:
        mu = self._risks(point) * self._lines.met(self.sets(point).hazards())[0]
        eta = np.log(np.where(mu > 0, mu / self._lines.weights, 1))
        information = RowMatrices(1, {(0, 0): mu})
        return RowValues(eta[None], (self._lines.events - mu)[None], information, information, 0.0)

    def score_remainders(self, start: Floats, point: Floats) -> Floats:
        """One row of great risk moves the means of its risk sets, and so every other's residual."""
        before, nudged, after = (
            self.residuals(x, self.sets(x).hazards(with_means=True))
            for x in (start, start + _NUDGE * (point - start), point)
        )
        return after - before - (nudged - before) / _NUDGE

    def as_summed(self, values: RowValues) -> RowValues:
        if self.is_whole or (own := self._expansion) is None:
            return values
        risks, lacking = self._risks(own.point), own.information()[1]
        lacked, sent = (
            risks * self._lines.met(x)[0] for x in (lacking, own.sent.times(np.ones(1)))
        )
        had = values.observed - RowMatrices(1, {(0, 0): lacked})
        return values._replace(score=(self._lines.events - sent)[None], observed=had, expected=had)

    def times(self, direction: Floats) -> Floats:
        means, is_at_risk = self._centres
        centres = (means @ self.layout.to_slots(direction))[self._lines.places[0]]
        return np.asarray((super().times(direction) - centres) * is_at_risk)

    def project(self, values: Floats) -> Floats:
        (means, is_at_risk), places = self._centres, self._lines.places[0]
        values = values.ravel() * is_at_risk
        centres = np.bincount(places, values, len(means)) @ means
        return np.append(0, (super().project(values) - centres[self.layout.slot_of])[1:])

    def gram(self, weights: ByRow) -> Floats:
        means, is_at_risk = self._centres
        weights, sums = diagonal(weights).ravel() * is_at_risk, np.zeros(means.shape)
        self._block.matrix.add_by_group(weights, self._lines.places[0], sums)
        raw, half = np.asarray(super().gram(weights)), (sums - sums[:, :1] / 2 * means).T @ means
        return without_rounding(less(raw, half + half.T, self.layout), raw.diagonal())

    @cached_property
    def _centres(self) -> tuple[Floats, Mask]:
        """For each line of the table; and which rows are in any risk set."""
        own = self._expansion
        sets = self.sets(own.point) if own else self._sets(self._block.table(self._lines.weights))
        last = np.searchsorted(sets.cells, self._lines.keys // KINDS, "right")
        ones = np.ones((len(sets.cells), 1))
        is_at_risk = self._lines.met(Hazards(sets.cells, ones, 0 * ones, ones[:, :0]))[0] > 0
        return np.vstack([np.zeros(self.layout.slots), sets.means])[last], is_at_risk

    def _risks(self, point: Floats) -> Floats:
        return self._at(point).risks

    def _at(self, point: Floats) -> _AtPoint:
        """The last few are kept, since the start and the estimate are asked about so often."""
        if (found := self._recent.pop(key := point.tobytes(), None)) is None:
            eta = self._block.eta(self.layout.to_slots(point))
            table = self._block.table(risks := self._lines.weights * np.exp(eta))
            found = _AtPoint(float(self._lines.events @ eta), risks, table, self._sets(table))
        self._recent = {**dict([*self._recent.items()][1 - _RECENT :]), key: found}
        return found

    def _sets(self, table: ClusterSums, cells: Indices | None = None) -> RiskSets:
        return RiskSets.of(table, self.grid, self.family.ties, cells, not self.is_whole)

    def _score(self, sets: RiskSets, power: int) -> Floats:
        own = self._events
        if power:
            timing = self.grid.timing_of(self._lines.keys // KINDS)
            own = super().project(self._lines.events * timing[self._lines.places[0]])
        expected = (sets.weights * self.grid.timing_of(sets.cells) ** power) @ sets.means
        return np.append(0, (own - expected[self.layout.slot_of])[1:])

    def _information(self, risks: Floats, sets: RiskSets, power: int) -> Floats:
        factors = self.grid.timing_of(sets.cells) ** power
        hazards = sets.hazards().times(factors[:, None])
        raw = np.asarray(super().gram(risks * self._lines.met(hazards)[0]))
        return less(raw, sets.about(sets.means, hazards) + sets.between(factors), self.layout)

    def _meat(self, residuals: Floats) -> Floats:
        return np.asarray((residuals.T / self._lines.counts) @ residuals)
