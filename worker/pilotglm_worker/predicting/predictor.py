"""Predictions for new rows, a batch at a time and in their order."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from pilotglm_common.errors import DataError
from pilotglm_common.evaluation.prediction import PredictionRequest
from pilotglm_common.kernel.columns import with_offsets
from pilotglm_common.kernel.estimable import not_estimable
from pilotglm_common.kernel.stacked import layout_of, matrix_of
from pilotglm_common.message_text import counted, listed
from pilotglm_common.messages import Notice
from pilotglm_common.model.arithmetic.operands import any_of
from pilotglm_common.model.columns.labels import local_names
from pilotglm_common.model.expressions import Literal
from pilotglm_common.model.frame import OFFSET, Frame
from pilotglm_common.model.likelihoods.likelihood import Likelihood
from pilotglm_common.model.links import LOG_RANGE
from pilotglm_common.model.model import SHARD, Model, Variable
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_worker.predicting.outcomes import columns_at
from pilotglm_worker.predicting.residuals import residuals_of
from pilotglm_worker.predicting.variances import in_slots, variances
from pilotglm_worker.reading.records import decoded, records
from pilotglm_worker.reading.snapshot import Snapshot
from pilotglm_worker.scanning.batches import Batch, batch_rows
from pilotglm_worker.scanning.kept_rows import KeptRows
from pilotglm_worker.scanning.model_frames import frame_from
from pilotglm_worker.scanning.new_rows import bind_fitted, unseen_rows


class Predictor:
    def __init__(self, request: PredictionRequest) -> None:
        self._request, own = request, request.model
        # New rows need no clusters, and only residuals need a response and weights.
        self._model = replace(own, where=None, clusters=(), frequencies=None)
        if not request.residuals:
            self._model = _without_response(self._model)
        self._variables = {each.label: each for each in own.variables}
        self._layout = layout = layout_of(request.design)
        self._coefficients, self._not_estimable = layout.to_slots(request.coefficients), 0
        self._critical = request.interval.critical if request.interval else None
        if request.interval:
            self._covariance = in_slots(layout, request.interval.covariance)

    @property
    def columns(self) -> tuple[str, ...]:
        return self._model.columns

    @cached_property
    def outputs(self) -> list[str]:
        request, names = self._request, ["prediction"]
        if isinstance(family := request.model.family, Likelihood):
            return list(
                columns_at(request, family, np.zeros((len(request.design.predictors), 1)), Frame())
            )
        names += ["ci_low", "ci_high"] * bool(request.interval)
        if request.parts is not None:
            names += [f"part:{term.label}" for term in request.design.terms]
            names += ["part:offset"] * bool(request.model.offsets)
        return names + ["residual"] * bool(request.residuals)

    @property
    def notices(self) -> list[Notice]:
        """Of the rows so far."""
        return [not_estimable_notice(self._not_estimable)] if self._not_estimable else []

    def bound(self, snapshot: Snapshot) -> tuple[Model, Snapshot]:
        return bind_fitted(self._model, self._layout.design, snapshot)

    def stream(self, model: Model, snapshot: Snapshot) -> Iterator[Floats]:
        """From what `bound` gives: the outputs for each batch of rows, a column each."""
        rows = batch_rows(max(self._layout.design.width, len(self.columns), len(self.outputs)))
        for part, stored in records(snapshot, self.columns, rows):
            batch = Batch(decoded(part, stored, self.columns), 0, stored.num_rows)
            try:
                yield self._predict(model, batch)
            except DataError as error:
                raise DataError(f"In {part.name}: {error}") from None

    def _predict(self, model: Model, batch: Batch) -> Floats:
        result = np.full((batch.rows, len(self.outputs)), math.nan)
        bare = _without_response(model)
        framed = frame_from(bare, KeptRows(bare, batch.of(bare.columns)), is_new=True)
        for message, count in framed.left_out.faults.items():
            raise DataError(message.replace("{rows}", f"at least {counted(count, 'row')}"))
        rows = np.arange(batch.rows) if framed.rows.places is None else framed.rows.places
        frame, rows = self._with_known_levels(framed.frame, rows)
        if not frame.rows:
            return result
        matrix, offset = matrix_of(self._layout, frame), frame.optional(OFFSET)
        eta = with_offsets(self._layout.design, frame, matrix.times(self._coefficients))
        arbitrary = not_estimable(matrix, self._request.unidentified)
        self._not_estimable += int(arbitrary.sum())
        if isinstance(model.family, Likelihood):
            result[rows] = np.column_stack(
                [*columns_at(self._request, model.family, eta, frame).values()]
            )
            return result
        values = eta[:, None]
        if self._critical is not None:
            squares = variances(matrix.columns, self._covariance)
            half = self._critical * np.sqrt(np.maximum(squares, 0))
            half[arbitrary] = math.nan
            values = np.column_stack([eta, eta - half, eta + half])
        values = values if self._request.link_scale else self._means(values)
        if offset is not None and not self._request.link_scale:
            values[offset == -math.inf] = 0  # with no exposure, nothing is expected
        if (parts := self._request.parts) is not None:
            own = [matrix.times(self._layout.to_slots(each)) for each in parts]
            values = np.column_stack([values, *own, *([] if offset is None else [offset])])
        result[rows, : values.shape[1]] = values
        if kind := self._request.residuals:
            low, high = model.family.eta_range
            result[rows, -1] = np.where(
                (eta == -math.inf) | (eta > low) & (eta < high), eta, np.nan
            )
            result[:, -1] = residuals_of(kind, model, self._layout.design, batch, result[:, -1])
        return result

    def _means(self, eta: Floats) -> Floats:
        family = self._model.family
        low, high = family.eta_range
        if self._request.stops_log:
            eta = np.clip(eta, -LOG_RANGE, LOG_RANGE)
        with np.errstate(all="ignore"):
            means = family.link.mu(np.clip(eta, low, high))  # an interval stops at the bounds
        means[:, 1:].sort(axis=1)  # some links fall
        means[~((eta[:, 0] > low) & (eta[:, 0] < high))] = math.nan  # no valid mean
        return means

    def _with_known_levels(self, frame: Frame, rows: Indices) -> tuple[Frame, Indices]:
        masks = []
        for label, levels, mask in unseen_rows(self._model, self._layout.design, frame):
            if not self._request.skips_unseen:
                local = local_names(tuple(levels), self._model.type_of(self._variables[label]))
                unseen = [repr(local.get(level, level)) for level in levels]
                remedy = "Use --unseen missing to leave such rows without a prediction."
                if label == SHARD:
                    remedy = f"Predict for one shard at a time, or give the rows a column {SHARD}."
                raise DataError(
                    f"{label!r} has a level that the fit never saw: {listed(unseen, 5)}. {remedy}"
                )
            masks.append(mask)
        if (strange := any_of(masks)) is None:
            return frame, rows
        return frame.take(known := np.flatnonzero(~strange)), rows[known]


def _without_response(model: Model) -> Model:
    return replace(
        model, response=Variable("", Literal(0.0)), weights=None, failures=None, times=()
    )


def not_estimable_notice(rows: int | None) -> Notice:
    """None is for an unknown number."""
    subject = "Some rows may have" if rows is None else f"{counted(rows, 'row')} had"
    return Notice(
        "not-estimable",
        f"{subject} a combination of values that the fit never saw, such as an empty cell of an "
        "interaction. The prediction there is not estimable: it takes the aliased coefficients as "
        "zero, which is arbitrary, and it has no interval.",
    )
