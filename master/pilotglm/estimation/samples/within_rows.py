"""Sampled rows of a model whose absorbed effects have been taken out.

Each column is less its levels' means, and the effects are in the offset. That is an ordinary model
in the slopes, along which the effects follow them to first order.
"""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pilotglm.estimation.samples.sample import RowValues, Sample, SampleRows, Unsolved
from pilotglm_common.kernel.columns import response_of
from pilotglm_common.model.census import Census
from pilotglm_common.model.design import Design, Part, Term
from pilotglm_common.model.families import Family
from pilotglm_common.model.frame import CLUSTERS, FREQUENCIES, OFFSET, RESPONSE, WEIGHTS, Frame
from pilotglm_common.numerics.arrays import Floats, Indices, Mask

_CAUTION = 2.0  # for what a level's own information misses where several factors share its rows


def dense_columns(rows: SampleRows) -> Floats:
    """A line for each."""
    return np.array([rows.times(axis) for axis in np.eye(rows.layout.design.size)])


def with_columns(
    sample: Sample, design: Design, columns: Mapping[int, Floats], offset: Floats
) -> Sample:
    """Each column but the intercept is named by its number. The effects add that `offset`."""
    frame, known = sample.frame, sample.frame.optional(OFFSET)
    series = {x: frame.stored[x] for x in (WEIGHTS, FREQUENCIES, *CLUSTERS) if x in frame.stored}
    series |= {str(j): line for j, line in columns.items() if j}
    series |= {
        RESPONSE: response_of(design, frame),
        OFFSET: offset if known is None else offset + known,
    }
    return replace(sample, frame=Frame(frame.rows, series))


class Moved(NamedTuple):
    """What is known of the effects' step from where the workers summed."""

    before: RowValues  # there, but each score is less what its level's sums show that it loses
    summed: RowValues  # there, as they are
    levels: Sequence[Indices]  # of each row, for each factor
    variances: Floats  # one over each level's information, or zero if its effect is held
    scores: Floats  # of the levels after the step, as far as their sums show
    foreseen: Floats  # the rows' scores, less what those take each to lose


class WithinRows(SampleRows):
    def __init__(
        self,
        family: Family,
        within: Sample,
        columns: Indices,
        census: Census,
        pool: Executor | None,
        moved: Moved | None = None,
        point: Floats | None = None,
    ) -> None:
        """Unless they are the pilot, the effects have `moved` for the slopes at `point`."""
        terms = tuple(Term((Part(str(j)),) if j else ()) for j in columns)
        super().__init__(family, Design(terms), within, census, pool)
        self._moved, self._point = moved, point
        self.is_whole = False  # since the effects are not solved again on them

    def at_expansion(self, point: Floats, apart: Mask | None) -> RowValues:
        return self.at(point, apart) if self._moved is None else self._moved.before

    def as_summed(self, values: RowValues) -> RowValues:
        """The clusters' scores have been carried to the new effects already."""
        if self._moved is None or self._point is None:
            return values
        if CLUSTERS[0] not in self.sample.frame.series:
            return self._moved.summed
        eta = self.eta(self._point)
        return values._replace(eta=eta, score=values.score - values.observed * (eta - values.eta))

    def unsolved(self, before: RowValues, after: RowValues) -> Unsolved | None:
        """Newton's next step would move each level by its score over its information, and that
        would change the slopes' score. Each is a product of two sums over a level's rows, so it is
        estimated from the pairs of its sampled rows."""
        if self._moved is None:
            return None
        levels, variances, scores, foreseen = self._moved[2:]
        missed = after.score - foreseen + before.observed * (after.eta - before.eta)
        totals = scores + sum(np.bincount(each, missed, len(scores)) for each in levels)
        alone = (1 - self.chances) * missed
        steps = sum(variances[each] * (totals[each] - alone) for each in levels)
        gain = _CAUTION * abs(float(steps @ missed + (scores * variances) @ totals))
        changes, total = after.observed - before.observed, after.expected.sum()
        # The levels' means were weighted by the information before the step.
        stale = np.square(changes) @ (1 / (after.expected + before.expected + 1e-300)) / total
        share, score = stale / 2 + gain / total, _CAUTION * self.project(changes * steps)
        return Unsolved(score, gain, share, 2 * _CAUTION * np.sqrt(share / len(scores)))
