"""Completes round 1 once the summaries are known: the deferred variables of the pilot's rows.

Their census is estimated from the pilot, which is enough for a start. Round 2 takes the true one.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from pilotglm.estimation.samples.sample import Sample
from pilotglm.estimation.setup.pooling import PooledReplies
from pilotglm.formula.deferring import Deferred, missing_label, substituted
from pilotglm_common.errors import DataError
from pilotglm_common.model.arithmetic.evaluation import CONDITIONS, evaluate
from pilotglm_common.model.arithmetic.operands import Result
from pilotglm_common.model.census import OUTCOMES, Cells, Census, Moments
from pilotglm_common.model.columns.types import ColumnType, Kind, Mark
from pilotglm_common.model.columns.values import as_numbers
from pilotglm_common.model.expressions import Call, Column, Expression, columns_of
from pilotglm_common.model.factors import Coded, Level, factorise, significant, union
from pilotglm_common.model.frame import OFFSET, RESPONSE, WEIGHTS, Frame, Series
from pilotglm_common.model.model import Model, Variable
from pilotglm_common.numerics.arrays import Floats

_NEGLIGIBLE = 1e-4  # of the rows: the working sums still serve if no more prove to be left out


class DeferredPilot:
    def __init__(self, pooled: PooledReplies, deferred: Deferred, model: Model) -> None:
        """`model` has the summaries' true values."""
        self._pooled, self._deferred, self._model = pooled, deferred, model
        self._nodes = {label: node for node, label in deferred.inputs.items()}
        self._types = {label: self._type_of(label, node) for label, node in self._nodes.items()}

    def completed(self) -> PooledReplies:
        pooled, pilot = self._pooled, self._pooled.pilot
        waiting = [x for x in self._model.inputs if x not in self._deferred.model.inputs]
        results = {each: self._result(each, pilot.frame) for each in waiting}
        used = np.ones(pilot.rows, bool)
        for each, (values, missing) in results.items():
            used &= values is not None if missing is None else ~missing
            if each in (self._model.where, self._model.weights) and values is not None:
                used &= (values != 0) & (np.isfinite(values) | (each is self._model.weights))
        if not used.any():
            raise DataError("No sampled row is left, once the formula's summaries are known.")
        rows = np.flatnonzero(used)
        kept = pilot.frame.take(rows)
        new = dict(self._series({x: own.value[rows] for x, own in results.items()}, kept))
        ends = np.searchsorted(rows, [span.stop for span in pilot.shards]).tolist()
        frame = Frame(len(rows), {**kept.stored, **new})
        sample = Sample(
            frame, pilot.chances[rows], tuple(map(slice, [0, *ends], ends)), pilot.guided
        )
        lost = float((1 / pilot.chances[~used]).sum())
        working = pooled.working if lost <= _NEGLIGIBLE * pooled.census.rows else None
        census = self._estimated(sample, new, max(pooled.census.rows - round(lost), sample.rows))
        return replace(pooled, pilot=sample, census=census, working=working)

    def _type_of(self, label: str, node: Expression) -> ColumnType:
        stored = self._pooled.types.get(node.name) if isinstance(node, Column) else None
        if label not in self._pooled.census.moments:
            return stored if stored and stored.kind is Kind.TEXT else ColumnType(Kind.TEXT)
        is_condition = isinstance(node, Call) and node.operation in CONDITIONS
        is_boolean = is_condition or (stored and Mark.BOOLEAN in stored.marks)
        return ColumnType(Kind.NUMBER).marked(*[Mark.BOOLEAN] * bool(is_boolean))

    def _result(self, variable: Variable, inputs: Frame) -> Result:
        def column(label: str) -> Result:
            values, missing = inputs.series[label], inputs.optional(missing_label(label))
            is_boolean = Mark.BOOLEAN in self._types[label].marks
            return Result(
                values != 0 if is_boolean else values, None if missing is None else missing != 0
            )

        node = substituted(variable.expression, self._deferred.inputs)
        return evaluate(node, column, inputs.rows, self._types)

    def _series(
        self, found: Mapping[Variable, Series], kept: Frame
    ) -> Iterator[tuple[str, Series]]:
        model, offset = self._model, kept.optional(OFFSET)
        for each, values in found.items():
            if each is model.where:
                continue
            if not isinstance(values, Coded) and not np.isfinite(values).all():
                raise DataError(f"{each.label} is infinite or undefined in some rows.")
            is_factor = each.factor or isinstance(values, Coded)
            if each is model.response:
                yield RESPONSE, self._response(values, is_factor)
            elif each is model.weights:
                yield WEIGHTS, self._weights(each, as_numbers(values, each.label), kept)
            elif each in model.offsets:
                offset = as_numbers(values, each.label) + (0 if offset is None else offset)
                yield OFFSET, offset
            else:
                yield each.label, _as_factor(values) if is_factor else as_numbers(values, "")

    def _response(self, values: Series, is_factor: bool) -> Series:
        family, label = self._model.family, self._model.response.label
        if is_factor and family.takes_levels:
            return _as_factor(values)
        if not family.support.holds(y := as_numbers(values, label)).all():
            raise DataError(
                f"The response {label!r} must be {family.support.text} for the {family.name} "
                "family, and is not in some rows."
            )
        return y

    @staticmethod
    def _weights(variable: Variable, values: Floats, kept: Frame) -> Floats:
        if values.min() < 0:
            raise DataError(f"The weight {variable.label!r} is negative in some rows.")
        return values if (known := kept.optional(WEIGHTS)) is None else values * known

    def _estimated(self, sample: Sample, new: Mapping[str, Series], rows: int) -> Census:
        census, frame = self._pooled.census, sample.frame
        counts = rows / sample.chances / (1 / sample.chances).sum()
        weights = counts if (own := frame.optional(WEIGHTS)) is None else counts * own
        moments = {k: x for k, x in census.moments.items() if k not in new}
        moments |= {k: _moments(x, counts) for k, x in new.items() if not isinstance(x, Coded)}
        levels = {
            x.label: self._levels(x, coded)
            for x in self._model.variables
            if isinstance(coded := new.get(x.label), Coded)
        }
        cells, outcomes, response = (
            dict(census.cells),
            census.cells[()].levels[0],
            dict[Level, float](),
        )
        if isinstance(y := frame.series[RESPONSE], Coded):
            response = dict(zip(y.levels, np.bincount(y.codes, weights).tolist(), strict=False))
        else:
            response = {1: float(y @ weights)}
        if RESPONSE in new:  # no outcome was counted
            outcomes = y.levels if isinstance(y, Coded) else OUTCOMES[:2]
            cells = {key: _uncounted(*own.levels[:-1], outcomes) for key, own in cells.items()}
        cells |= {(label,): _uncounted(own, outcomes) for label, own in levels.items()}
        weight = float(weights.sum())
        return replace(
            census, rows=rows, weight=weight, moments=moments, cells=cells, response=response
        )

    def _levels(self, variable: Variable, sampled: Coded) -> tuple[Level, ...]:
        """A band that the pilot missed may show in the histogram of the one input."""
        census, node = self._pooled.census, substituted(variable.expression, self._deferred.inputs)
        label, *others = {*columns_of(node)} or {""}
        if others or label not in census.summaries or missing_label(label) in census.moments:
            return sampled.levels
        ends = census.moments[label][2:]
        x = np.append(np.clip(census.summaries[label].bins.lows, *ends), ends)
        values, missing = self._result(variable, Frame(len(x), {label: x}))
        present = values if missing is None else values[np.flatnonzero(~missing)]
        return union([sampled.levels, _as_factor(present).levels])


def _as_factor(values: Series) -> Coded:
    coded = values if isinstance(values, Coded) else factorise(values)
    return coded.relabelled(list(map(significant, coded.levels))).compacted()


def _moments(x: Floats, counts: Floats) -> Moments:
    mean = float(x[0] + (x - x[0]) @ counts / counts.sum())
    return Moments(mean, float(np.square(x - mean) @ counts), float(x.min()), float(x.max()))


def _uncounted(*levels: tuple[Level, ...]) -> Cells:
    return Cells(levels, np.zeros(list(map(len, levels)), np.int64))
