"""Predictions for new rows, a batch at a time and in their order."""

import math
import re
from collections.abc import Iterator

import numpy as np

from pilotglm.formula.levels import local_names
from pilotglm.options import check_choice
from pilotglm.results.record import Record, critical_value
from pilotglm.scoring.variances import in_slots, variances
from pilotglm_common.errors import DataError, UsageError
from pilotglm_common.kernel import loops
from pilotglm_common.kernel.columns import encode, match_levels
from pilotglm_common.kernel.layout import Layout
from pilotglm_common.message_text import counted, listed
from pilotglm_common.model.arithmetic.comparisons import WHOLE_DOUBLES
from pilotglm_common.model.columns.types import Kind
from pilotglm_common.model.expressions import Column, Literal
from pilotglm_common.model.factors import Coded, Level
from pilotglm_common.model.frame import OFFSET, Frame
from pilotglm_common.model.links import LOG_RANGE
from pilotglm_common.model.model import Model, Variable
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_worker.reading.parts import Retyping
from pilotglm_worker.reading.records import decoded, records
from pilotglm_worker.reading.snapshot import Snapshot
from pilotglm_worker.scanning.batches import Batch, batch_rows
from pilotglm_worker.scanning.model_columns import bind
from pilotglm_worker.scanning.model_frames import frame_of


class Predictor:
    def __init__(self, record: Record, scale: str, level: float | None, unseen: str) -> None:
        """With a `level`, each prediction comes with the two ends of its confidence interval."""
        check_choice("scale", scale, ("response", "link"))
        check_choice("unseen", unseen, ("error", "missing"))
        if level is not None and record.penalised:
            raise UsageError("A penalised fit has no standard errors, and so gives no intervals.")
        self._scale, self._unseen = scale, unseen
        self._stops_log = record.model.family.link_name == "log" and record.log_range == "stopped"
        # New rows need no response, weights or clusters, and `where` is not applied to them.
        own, response = record.model, Variable("", Literal(0.0))
        self._model = Model(
            own.family, response, own.variables, own.offsets, None, own.types, own.typed
        )
        self._variables = {each.label: each for each in record.model.variables}
        self._layout = layout = Layout(record.design)
        self._coefficients = layout.to_slots(record.centred_estimate)
        self._critical = (
            None if level is None else critical_value(check_level(level), record.t_freedom)
        )
        if level is not None:
            self._covariance = in_slots(layout, record.centred_covariance())

    @property
    def columns(self) -> tuple[str, ...]:
        return self._model.columns

    @property
    def outputs(self) -> list[str]:
        return ["prediction"] if self._critical is None else ["prediction", "ci_low", "ci_high"]

    def bound(self, snapshot: Snapshot) -> tuple[Model, Snapshot]:
        """In a text file, the model decides what is text: 01 is a level if it was in the fit."""
        model, levels = self._model, self._layout.design.levels
        worded = {
            node.name: levels[each.label]
            for each in model.variables
            if isinstance(node := each.expression, Column)
            and isinstance(levels.get(each.label, [0])[0], str)
        }
        if model.typed:
            text = {x for x in model.columns if model.types[x].kind not in (Kind.NUMBER, Kind.DATE)}
        else:  # dates have many spellings
            text = {x for x in worded if not re.match(r"\d{4}-\d\d-\d\d", str(worded[x][0]))}
        verbatim = frozenset(name for name in text if "NA" in worded.get(name, ()))
        return bind(
            model, snapshot.having(model.columns).retyped(Retyping(verbatim, frozenset(text)))
        )

    def stream(self, model: Model, snapshot: Snapshot) -> Iterator[Floats]:
        """From what `bound` gives: the outputs for each batch of rows, a column each."""
        rows = batch_rows(max(self._layout.design.width, len(self.columns)))
        for part, stored in records(snapshot, self.columns, rows):
            batch = Batch(decoded(part, stored, self.columns), 0, stored.num_rows)
            try:
                yield self._predict(model, batch)
            except DataError as error:
                raise DataError(f"In {part.name}: {error}") from None

    def _predict(self, model: Model, batch: Batch) -> Floats:
        result = np.full((batch.rows, len(self.outputs)), math.nan)
        framed = frame_of(model, batch)
        for message, count in framed.left_out.faults.items():
            raise DataError(message.replace("{rows}", f"at least {counted(count, 'row')}"))
        rows = np.arange(batch.rows) if framed.rows.places is None else framed.rows.places
        frame, rows = self._with_known_levels(framed.frame, rows)
        if not frame.rows:
            return result
        columns = encode(self._layout, frame)
        eta = loops.Matrix(columns).times(self._coefficients)
        if (offset := frame.optional(OFFSET)) is not None:
            eta += offset
        values = eta[:, None]
        if self._critical is not None:
            half = self._critical * np.sqrt(np.maximum(variances(columns, self._covariance), 0))
            values = np.column_stack([eta, eta - half, eta + half])
        result[rows] = values if self._scale == "link" else self._means(values)
        return result

    def _means(self, eta: Floats) -> Floats:
        family = self._model.family
        low, high = family.eta_range
        if self._stops_log:
            eta = np.clip(eta, -LOG_RANGE, LOG_RANGE)
        with np.errstate(all="ignore"):
            means = family.link.mu(np.clip(eta, low, high))  # an interval stops at the bounds
        means[:, 1:].sort(axis=1)  # some links fall
        means[~((eta[:, 0] > low) & (eta[:, 0] < high))] = math.nan  # no valid mean
        return means

    def _with_known_levels(self, frame: Frame, rows: Indices) -> tuple[Frame, Indices]:
        design = self._layout.design
        for label in design.levels if frame.rows else ():
            coded, places = match_levels(design, frame, label)
            if self._model.typed and _are_rounded(coded, design.levels[label]):
                raise DataError(
                    f"{label!r} has levels too long for floats, and these rows give it as floats. "
                    "Keep them integers: from a DataFrame, take a row as df.iloc[[i]]."
                )
            strange = tuple(coded.levels[i] for i in coded.used() if places[i] < 0)
            local = local_names(strange, self._model.type_of(self._variables[label]))
            unseen = [repr(local.get(level, level)) for level in strange]
            if unseen and self._unseen == "error":
                raise DataError(
                    f"{label!r} has a level that the fit never saw: {listed(unseen, 5)}. "
                    "Use --unseen missing to leave such rows without a prediction."
                )
            if unseen:
                known = np.flatnonzero(places[coded.codes] >= 0)
                frame, rows = frame.take(known), rows[known]
        return frame, rows


def _are_rounded(new: Coded, known: tuple[Level, ...]) -> bool:
    return any(isinstance(x, float) and abs(x) >= WHOLE_DOUBLES for x in new.levels) and any(
        isinstance(x, int) and float(x) != x for x in known
    )


def check_level(level: float) -> float:
    if not (isinstance(level, int | float) and 0 < level < 1):
        raise UsageError(f"--level must be between 0 and 1, such as 0.95; it is {level!r}.")
    return level
