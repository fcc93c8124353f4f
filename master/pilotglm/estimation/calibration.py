"""The calibrated start: the pilot's fit, tilted by what its score is known to get wrong.

A row's score is nearly a linear function of its working weight times its variables and response.
The working sums give that function's total over all rows, and so the pilot's error in it.
"""

import math
from dataclasses import replace

import numpy as np

from pilotglm.estimation.bounds import maximise_within
from pilotglm.estimation.pilot import PilotFit
from pilotglm.estimation.pooling import PooledPilot
from pilotglm.estimation.sample import RowValues, SampleRows
from pilotglm.estimation.separation import proposed_directions
from pilotglm_common.kernel.columns import match_levels
from pilotglm_common.kernel.sums import Sums, Wanted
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
from pilotglm_common.numerics.linalg import cholesky

# Of the scores' variance. With more left, as in nearly separated data, a tilt does harm.
_MOST_UNEXPLAINED = 0.5
_RIDGE = 1e-9  # a level that is sampled whole has no weight in the regression
_NOT_IN_MODELS = (OFFSET, RESPONSE, LOG_RESPONSE)


class Calibration:
    def __init__(self, model: PilotFit, pooled: PooledPilot) -> None:
        self._census, self._regression = pooled.census, None
        if pooled.working is not None and not model.rows.is_whole:
            with np.errstate(all="ignore"):
                self._regression = _Regression(model, pooled, pooled.working)

    @np.errstate(all="ignore")
    def start(self, fit: PilotFit) -> Floats:
        """The point of expansion: the fit's estimate, tilted where that helps."""
        if self._regression is None:
            return fit.estimate
        if fit.is_constant:  # the census gives its MLE
            event = fit.rows.layout.design.event
            total = self._census.response.get(1 if event is None else event, 0.0)
            point = fit.rows.family.link.eta(np.array([total / self._census.weight]))
            low, high = fit.rows.family.eta_range
            if low < point[0] < high:
                return point
        return _tilted(fit, self._regression)


class _Regression:
    """Of the pilot's scores on the working sums' columns, weighted by their errors' cost."""

    def __init__(self, fit: PilotFit, pooled: PooledPilot, working: WorkingSums) -> None:
        pilot, rows = pooled.pilot, fit.rows
        frame, weights = working_rows(rows.family, pilot.frame)
        design = _columns(working, frame, rows.layout.design)
        labels = {term.label for term in design.terms}
        centres = {k: x for k, x in working.centres.items() if k in labels}
        self._working = recentred(working, centres)
        self._rows = SampleRows(
            rows.family, design, replace(pilot, frame=frame), rows.census, rows.pool
        )
        self._weights = weights * pilot.of_shards([shard.calibrated for shard in pooled.shards])
        self._leverages = fit.leverages.informed
        self._costs = (1 - pilot.chances) / pilot.chances**2 * fit.leverages.plain
        self._factor = cholesky(self._rows.gram(self._costs * self._weights**2), (_RIDGE,))
        self._modelled = sum(
            len(span)
            for term, span in zip(design.terms, design.spans, strict=True)
            if term.label not in _NOT_IN_MODELS
        )

    def corrections(self, scores: Floats) -> Floats | None:
        """What to add to the pilot rows' weighted scores, so that their sums are calibrated."""
        rows, weights, costs = self._rows, self._weights, self._costs
        if self._factor is None:
            return None
        own = scores * rows.chances * (weights != 0)
        slopes = self._factor.solve(rows.project(costs * weights * own))
        fitted = weights * rows.times(slopes)
        if not costs @ np.square(own - fitted) < _MOST_UNEXPLAINED * (costs @ np.square(own)):
            return None
        gap = self._over_all_rows(slopes) - rows.project(fitted / rows.chances)
        # Spread over the rows, the gap also reaches an interaction, by its regression on the rest.
        spread = np.zeros(len(gap))
        spread[: self._modelled] = self._factor.leading(self._modelled).solve(gap[: self._modelled])
        found = costs * weights**2 * rows.times(spread)
        return found if np.isfinite(found).all() else None

    def inflation(self, values: RowValues) -> float:
        """The score's sampling variance over the information, in a typical direction."""
        variances = (1 - self._rows.chances) * np.square(values.score)
        return float(variances @ self._leverages / (values.expected @ self._leverages))

    def _over_all_rows(self, slopes: Floats) -> Floats:
        """The working sums times `slopes`, both in the regression's own columns."""
        design, working = self._rows.layout.design, self._working
        spans = dict(zip((term.label for term in design.terms[1:]), design.spans[1:], strict=True))
        dense = [0, *(spans[label].start for label in working.centres)]
        places, coded = {}, {}
        for label in design.levels:
            own = Frame(0, {label: Coded(np.zeros(0, np.int32), working.levels[label])})
            places[label] = np.maximum(match_levels(design, own, label)[1], 0)
            coded[label] = np.append(0, slopes[spans[label]])[places[label]]
        result = np.zeros(design.size)
        result[dense], by_level = working.times(slopes[dense], coded)
        for label, values in by_level.items():
            result[spans[label]] = np.bincount(places[label], values, len(spans[label]) + 1)[1:]
        return result


def _columns(working: WorkingSums, frame: Frame, model: Design) -> Design:
    """The variables that the sums and the pilot read alike, with those of no model last."""
    known = {**model.levels}
    if isinstance(response := frame.series[RESPONSE], Coded):
        known[RESPONSE] = response.levels
    centres = {
        label: centre
        for label, centre in working.centres.items()
        if label in frame.series and label not in known
    }
    levels = {label: known[label] for label in working.levels if label in known}
    if len(levels) > 1 and not working.crossed:
        levels = dict([max(levels.items(), key=lambda pair: len(pair[1]))])
    design = main_effects(centres, levels, contrast=True)
    terms = sorted(design.terms, key=lambda term: term.label in _NOT_IN_MODELS)
    return Design(tuple(terms), levels, model.event)


def _tilted(fit: PilotFit, regression: _Regression) -> Floats:
    rows, start = fit.rows, fit.estimate
    if not math.isfinite(fit.deviance):
        return start
    values = rows.at(start)
    if (corrections := regression.corrections(values.score)) is None:
        return start
    tilt, wanted = rows.project(corrections), Wanted.information(rows.family)

    def objective(point: Floats) -> Sums:
        sums, gain = rows.sums(point, wanted), float(tilt @ (point - start))
        return replace(sums, deviance=sums.deviance - 2 * gain, score=sums.score + tilt)

    spent = proposed_directions(rows, fit.space, values).directions
    space = fit.space.holding(spent.columns, start)
    found = maximise_within(objective, rows, fit.fence, fit.level, space, start, roughly=True)
    # A tilt far beyond the pilot's likely error comes of extrapolating to rows that it lacks.
    size, likely = len(space.free), regression.inflation(values)
    plausible = tilt @ (found.point - start) <= (2 * size + 10) * likely
    return found.point if found.converged and plausible else start
