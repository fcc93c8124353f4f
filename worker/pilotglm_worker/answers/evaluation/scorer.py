"""From a batch of rows to its scores."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pilotglm_common.evaluation.groups import BUCKETS, ByBin, ByRow
from pilotglm_common.evaluation.messages import EvaluationRequest, Scores, Totals, Unseen
from pilotglm_common.evaluation.null_model import NullSums
from pilotglm_common.evaluation.pairs import pairs_of
from pilotglm_common.kernel import loops
from pilotglm_common.kernel.columns import prepared_response, strata_of, with_offsets
from pilotglm_common.kernel.estimable import not_estimable
from pilotglm_common.kernel.means import means_at
from pilotglm_common.kernel.rows import beyond_bounds, row_terms
from pilotglm_common.kernel.stacked import layout_of, matrix_of
from pilotglm_common.model.arithmetic.operands import any_of
from pilotglm_common.model.cluster_keys import keys_of
from pilotglm_common.model.design import Design
from pilotglm_common.model.distributions import weighted_sum
from pilotglm_common.model.families import Family
from pilotglm_common.model.frame import FREQUENCIES, OFFSET, RESPONSE, WEIGHTS, Frame
from pilotglm_common.model.likelihoods.likelihood import Compared, Likelihood
from pilotglm_common.model.links import LOG_RANGE
from pilotglm_common.model.model import Model
from pilotglm_common.numerics.arrays import Floats, Mask
from pilotglm_worker.answers.evaluation.breakdowns import breakdown
from pilotglm_worker.answers.evaluation.effects import EffectSummer, Predicted
from pilotglm_worker.scanning.batches import Batch
from pilotglm_worker.scanning.faults import Faults
from pilotglm_worker.scanning.file_tally import FileTally
from pilotglm_worker.scanning.kept_rows import KeptRows
from pilotglm_worker.scanning.model_frames import ModelFrame, chosen_rows, frame_from
from pilotglm_worker.scanning.new_rows import new_response, unseen_rows
from pilotglm_worker.scanning.written import compared_values

_TIED_BITS = 16  # predictions that differ only in these last bits differ by rounding
_ARRAYS = 12  # of a batch's length, beside the model's columns
_LARGEST_LOG = 709.0  # of a double
_LEAST_OFFSET = -300.0
_BIN_BYTES = 1 << 20


class Usable(NamedTuple):
    framed: ModelFrame
    predicted: Predicted | None  # None without rows
    left_out: Scores


@dataclass(frozen=True, eq=False)
class Scorer:
    """The request's model and its view are both bound to their columns' types."""

    request: EvaluationRequest
    view: Model

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.request.model.columns, *self.view.columns)))

    @property
    def width(self) -> int:
        widest = max(len(self.columns), len(self.request.model.inputs), self.request.design.width)
        return (
            widest * (1 + bool(self.request.effects))
            + _ARRAYS
            + 3 * len(self.request.design.predictors)
        )

    @property
    def result_bytes(self) -> int:
        request = self.request
        tables = (2 + len(request.by)) * (1 + 4 * len(request.clusters))
        return 8 * request.effect_lines * request.design.size + _BIN_BYTES * tables

    @cached_property
    def _effects(self) -> EffectSummer:
        return EffectSummer(self.request, layout_of(self.request.design))

    def usable(self, batch: Batch) -> Usable:
        """The rows that have a prediction and a response."""
        model, design = self.request.model, self.request.design
        places = chosen_rows(self.view, batch.of(self.view.columns)).places
        framed = frame_from(model, KeptRows(model, batch.of(model.columns), places), is_new=True)
        strange = list(unseen_rows(model, design, framed.frame))
        unseen = {x.label: Unseen(0, {}).plus(Unseen(int(x.rows.sum()), x.levels)) for x in strange}
        framed, lacking = _without(framed, any_of(each.rows for each in strange))
        framed = _with_least_exposure(design, framed)
        predicted, outside = self._predicted(framed), 0
        if predicted is not None:
            framed, outside = _without(framed, _with_no_mean(model.family, predicted.eta))
            predicted = self._predicted(framed) if outside else predicted
        totals = Totals(unseen=lacking, no_mean=outside)
        census = replace(framed.left_out, written=compared_values(self.view, batch))
        return Usable(framed, predicted, Scores(census, totals, unseen))

    @np.errstate(all="ignore")
    def scores(
        self, batch: Batch, check: Callable[[], None] = lambda: None, files: FileTally | None = None
    ) -> Scores:
        """`check` may raise, to stop a batch of many effects."""
        framed, predicted, found = self.usable(batch)
        if files is not None:
            files.add(framed)
        if predicted is None:
            return found
        request, frame, family = self.request, framed.frame, self.request.model.family
        weights, offset = frame.optional(WEIGHTS), frame.optional(OFFSET)
        variance: Floats | None
        if isinstance(family, Likelihood):
            found, (y, mu, variance, rank, _) = self._of_several(
                family, found, frame, predicted.eta
            )
        else:
            (y, others), faults = new_response(request.design, frame), Faults()
            faults.check_range(request.model, y, "Recode it, or leave those rows out by --where.")
            if faults.counts:
                return replace(found, census=replace(found.census, faults=faults.counts))
            mu, rank, variance = means_at(family, predicted.eta)
            has_intercept = bool(request.design.intercepts)
            found = replace(
                found,
                totals=_totals(found.totals, family, predicted.eta, mu, y, weights),
                others=others,
                null=_null(family, [y, weights, offset], has_intercept),
                effects=self._effects.sums(framed, predicted, check),
            )

        def weighted(x: Floats | None) -> Floats | None:
            return weights if x is None else x if weights is None else x * weights

        exposure = (
            loops.exponentials(offset, 1) if request.has_exposure and offset is not None else None
        )
        expected = weighted(mu)
        spread = expected if variance is mu else weighted(variance)
        terms: ByRow = (None, weights, weighted(exposure), weighted(y), expected, spread)
        arbitrary = int(not_estimable(predicted.matrix, request.unidentified).sum())
        totals = found.totals._replace(not_estimable=arbitrary, constant=self._constant(framed, y))
        if (counts := frame.optional(FREQUENCIES)) is not None:
            totals = totals._replace(frequencies=float(counts.sum()))
        seen = KeptRows(self.view, batch.of(self.view.columns), framed.rows.places)
        clustered = terms
        if request.clusters:
            clustered = (
                *terms,
                *self._residuals(seen, y - mu if weights is None else (y - mu) * weights),
            )
        return replace(
            found,
            census=replace(found.census, rows=frame.rows),
            totals=totals,
            by_mean=ByBin.of(rank, clustered if exposure is None else terms, _TIED_BITS),
            by_rate=found.by_rate
            if exposure is None
            else ByBin.of(mu / exposure, clustered, _TIED_BITS),
            by=tuple(breakdown(self.view, each, seen, clustered) for each in self.view.variables),
        )

    def _of_several(
        self, family: Likelihood, found: Scores, frame: Frame, eta: Floats
    ) -> tuple[Scores, Compared]:
        y, weights = prepared_response(family, self.request.design, frame), frame.optional(WEIGHTS)
        each = np.ones(frame.rows) if weights is None else weights
        if (baseline := self.request.design.baseline) is not None:
            strata = strata_of(self.request.design, frame)
            found = replace(found, pairs=pairs_of(baseline, strata, y, eta[0], each))
            stop, start = baseline.at(strata, y[1], y[0]), [baseline.at(strata, x) for x in y[2:]]
            y, eta = np.array([y[0], stop - sum(start)]), eta - baseline.centre
        own = family.compared(eta, y, each)
        totals = found.totals._replace(
            deviance=row_terms(family, eta, y, weights).deviance,
            squared_error=weighted_sum(np.square(own.observed - own.expected), weights),
            zero=int(np.count_nonzero(own.observed == 0)),
            one=int(np.count_nonzero(own.observed == 1)),
        )
        return replace(found, totals=totals, outcomes=own.outcomes), own

    def _constant(self, framed: ModelFrame, y: Floats) -> float:
        model = self.request.model
        if model.failures is not None and (model.weights or model.frequencies):  # in a product
            return frame_from(model, framed.rows, is_round_one=True, is_new=True).left_out.constant
        stored = framed.frame.stored[RESPONSE]  # narrow counts are quicker to tally
        is_plain = model.family.is_glm and self.request.design.event is None
        y = stored if is_plain and isinstance(stored, np.ndarray) else y
        return model.family.constant(y, *map(framed.frame.optional, (WEIGHTS, FREQUENCIES)))

    def _residuals(self, rows: KeptRows, residuals: Floats) -> list[Floats]:
        """With each row's bucket of clusters. They are NaN if the shard lacks such a column."""
        if not self.view.clusters:
            return [residuals * np.nan, *(np.zeros(rows.count) for _ in self.request.clusters)]
        found = [residuals]
        for each in self.view.clusters:
            values, missing = rows.column(each.label)
            keys = np.arange(rows.count, dtype=float)  # a row with no cluster stands alone
            if values is not None:
                own = keys_of(values, self.view.types[each.label])
                keys = own if missing is None else np.where(missing, keys, own)
            found.append(keys % BUCKETS)
        return found

    def _predicted(self, framed: ModelFrame) -> Predicted | None:
        if not framed.frame.rows:
            return None
        matrix = matrix_of(self._effects.layout, framed.frame)
        eta = with_offsets(self.request.design, framed.frame, matrix.times(self._effects.in_slots))
        if self.request.stops_log:
            eta = np.where(eta > -np.inf, eta.clip(-LOG_RANGE, LOG_RANGE), eta)
        return Predicted(matrix, eta)


def _with_least_exposure(design: Design, framed: ModelFrame) -> ModelFrame:
    """A row with no exposure gets a trace of it, which adds nothing but lets its rate be ranked.

    If it has a response all the same, no mean explains that, and its offset stays infinite.
    """
    frame = framed.frame
    if (offset := frame.optional(OFFSET)) is None or offset.min() > -np.inf:
        return framed
    is_empty = (offset == -np.inf) & (new_response(design, frame)[0] == 0)
    series = {**frame.stored, OFFSET: np.where(is_empty, _LEAST_OFFSET, offset)}
    return framed._replace(frame=Frame(frame.rows, series))


def _null(family: Family, columns: Sequence[Floats | None], has_intercept: bool) -> NullSums:
    """Of the response, the weights and the offset. Rows with no exposure have no say in it."""
    if (offset := columns[2]) is not None and not (is_exposed := offset != _LEAST_OFFSET).all():
        columns = [None if each is None else each[is_exposed] for each in columns]
    y, weights, offset = columns
    assert y is not None
    return NullSums.of(family, y, weights, offset, has_intercept) if len(y) else NullSums.empty()


def _with_no_mean(family: Family, eta: Floats) -> Mask | None:
    most = _LARGEST_LOG if family.link_name == "log" and not family.has_risk_sets else np.inf
    vast = None
    if not -np.inf < eta.min() <= eta.max() < most:
        vast = np.asarray(~np.atleast_2d((-np.inf < eta) & (eta < most)).all(axis=0))
    return any_of([beyond_bounds(family, eta), vast])


def _totals(
    left_out: Totals, family: Family, eta: Floats, mu: Floats, y: Floats, weights: Floats | None
) -> Totals:
    negative, zero, one = (int(np.count_nonzero(each)) for each in (y < 0, y == 0, y == 1))
    errors = y - mu
    squared = float(errors @ (errors if weights is None else errors * weights))
    if family.predicts_probabilities and zero + one < len(y):  # the trials within a proportion
        squared += weighted_sum(y * (1 - y), weights)
    deviance = row_terms(family, eta, y, weights).deviance
    return Totals(deviance, squared, negative, zero, one, left_out.unseen, left_out.no_mean)


def _without(framed: ModelFrame, rows: Mask | None) -> tuple[ModelFrame, int]:
    if rows is None:
        return framed, 0
    return framed._replace(frame=framed.frame.take(np.flatnonzero(~rows))), framed.rows.drop(rows)
