"""The pilot in the columns of the working sums, whose totals over all rows are known."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pilotglm.estimation.samples.sample import SampleRows
from pilotglm.estimation.setup.setup import Setup
from pilotglm_common.kernel.columns import match_levels
from pilotglm_common.kernel.working_sums import (
    LOG_RESPONSE,
    WorkingSums,
    main_effects,
    recentred,
    working_rows,
)
from pilotglm_common.model.design import Design
from pilotglm_common.model.factors import Coded
from pilotglm_common.model.frame import OFFSET, RESPONSE, Frame
from pilotglm_common.numerics.arrays import Floats

_NOT_IN_MODELS = (OFFSET, RESPONSE, LOG_RESPONSE)


class WorkingColumns:
    def __init__(self, setup: Setup, model: Design, working: WorkingSums, first: str = "") -> None:
        """Where the sums cross no factors, one alone is a column: `first`, or else the largest."""
        frame, weights = working_rows(setup.family, setup.pilot.frame)
        covered = setup.pilot.of_shards([shard.calibrated for shard in setup.shards])
        self.weights = covered * (1.0 if weights is None else weights)
        design = self.design = _columns(working, frame, model, first)
        self.spans = {x.label: span for x, span in zip(design.terms, design.spans, strict=True)}
        centres = {k: x for k, x in working.centres.items() if k in self.spans}
        self._working = recentred(working, centres)
        self._setup, self._sample = setup, replace(setup.pilot, frame=frame)
        # The first so many columns are variables of the model.
        self.modelled = sum(len(x) for k, x in self.spans.items() if k not in _NOT_IN_MODELS)

    @cached_property
    def rows(self) -> SampleRows:
        setup = self._setup
        return SampleRows(setup.family, self.design, self._sample, setup.census, setup.pool)

    @cached_property
    def responses(self) -> list[Floats]:
        """The slopes that give 1, and then each working response."""
        found = [np.eye(1, self.design.size)[0]]
        for label in (RESPONSE, LOG_RESPONSE):
            if span := self.spans.get(label):
                found.append(found[0] * self._working.centres.get(label, 0.0))
                found[-1][span.start] = 1
                if self.design.event in self.design.levels.get(label, ())[:1]:
                    found[-1] = found[0] - found[-1]
        return found

    def totals(self, slopes: Floats) -> tuple[Floats, dict[str, Floats]]:
        """Of weight x (columns @ slopes): times each column, and in each level of each factor."""
        design, working, spans = self.design, self._working, self.spans
        dense = [0, *(spans[label].start for label in working.centres)]
        places, coded = {}, {}
        for label in design.levels:
            own = Frame(0, {label: Coded(np.zeros(0, np.int32), working.levels[label])})
            places[label] = np.maximum(match_levels(design, own, label)[1], 0)
            coded[label] = np.append(0, slopes[spans[label]])[places[label]]
        result = np.zeros(design.size)
        result[dense], by_level = working.times(slopes[dense], coded)
        for label, values in by_level.items():
            totals = np.bincount(places[label], values, len(spans[label]) + 1)
            by_level[label] = totals.astype(float)
            result[spans[label]] = by_level[label][1:]
        return result, by_level


def _columns(working: WorkingSums, frame: Frame, model: Design, first: str) -> Design:
    """The variables that the sums and the pilot read alike, with those of no model last."""
    known = {**model.levels}
    if isinstance(response := frame.series[RESPONSE], Coded):
        known[RESPONSE] = response.levels
    numbers = frame.series.keys() - known.keys()
    centres = {label: centre for label, centre in working.centres.items() if label in numbers}
    levels = {label: known[label] for label in working.levels if label in known}
    if len(levels) > 1 and not working.crossed:
        levels = dict([max(levels.items(), key=lambda pair: (pair[0] == first, len(pair[1])))])
    design = main_effects(centres, levels, contrast=True)
    terms = sorted(design.terms, key=lambda term: term.label in _NOT_IN_MODELS)
    return Design(tuple(terms), levels, model.event)
