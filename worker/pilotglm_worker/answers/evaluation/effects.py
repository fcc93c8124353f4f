"""The sums behind average marginal effects, each with its gradient in the coefficients."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pilotglm_common.evaluation.messages import EvaluationRequest, Setting, Slope
from pilotglm_common.kernel import loops, portable
from pilotglm_common.kernel.columns import encode
from pilotglm_common.kernel.layout import Layout
from pilotglm_common.kernel.means import slopes_at
from pilotglm_common.model.arithmetic.slopes import ONE, ZERO, slope, substituted
from pilotglm_common.model.columns.types import ColumnType, Kind
from pilotglm_common.model.columns.values import as_numbers
from pilotglm_common.model.design import Design, Term
from pilotglm_common.model.distributions import weighted_sum
from pilotglm_common.model.expressions import Column, Expression
from pilotglm_common.model.factors import Coded, Level
from pilotglm_common.model.frame import OFFSET, WEIGHTS, Frame, Series
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_worker.answers.evaluation.additive import AdditiveSettings
from pilotglm_worker.reading.columns import Decoded
from pilotglm_worker.scanning.faults import Faults
from pilotglm_worker.scanning.kept_rows import KeptRows
from pilotglm_worker.scanning.model_frames import ModelFrame, series_of
from pilotglm_worker.scanning.new_rows import unseen_rows

_SET = "\0set"  # a column that stands for the source, at one level


class Predicted(NamedTuple):
    matrix: portable.Matrix
    eta: Floats


class _Derivative(NamedTuple):
    """Of the model matrix in one variable."""

    layout: Layout
    columns: Indices  # the design's own for its columns


class EffectSummer:
    def __init__(self, request: EvaluationRequest, layout: Layout) -> None:
        self._request, self.layout = request, layout
        self.in_slots = layout.to_slots(request.coefficients)
        self._derivatives: dict[str, _Derivative] = {}
        self._additive = AdditiveSettings(request, layout)

    def sums(self, framed: ModelFrame, at: Predicted, check: Callable[[], None]) -> Floats:
        """A line for each `Slope`, and for each shift of a `Setting`."""
        lines, family = list[Floats](), self._request.model.family
        asked, weights = self._request.effects, framed.frame.optional(WEIGHTS)
        additive = self._additive.sums(at.matrix, at.eta, weights)
        if any(isinstance(each, Slope) and each not in additive for each in asked):
            _, first, bend = slopes_at(family, at.eta)
            first = first if weights is None else first * weights
        for each in asked:
            check()
            if each in additive:
                lines += additive[each]
            elif isinstance(each, Slope):
                lines.append(self._slope(each.source, framed, at, first, first * bend))
            else:
                lines += self._setting(each, framed, weights, check)
        return np.array(lines).reshape(len(lines), self.layout.design.size + 2)

    def _slope(
        self,
        source: Expression | None,
        framed: ModelFrame,
        at: Predicted,
        first: Floats,
        second: Floats,
    ) -> Floats:
        """`first` and `second` are the mean's weighted derivatives in eta."""
        if source is None:
            return np.append([first.sum(), 0], _projected(self.layout, at.matrix, second))
        model, frame = self._request.model, framed.frame
        change, gradient = np.zeros(frame.rows), np.zeros(self.layout.design.size)
        for offset in model.offsets:
            if (node := slope(offset.expression, source)) != ZERO:
                change += _values(node, framed.rows)
        for label in (x.label for x in model.variables if x.label not in self.layout.design.levels):
            if (node := slope(self._expressions[label], source)) == ZERO:
                continue
            (layout, columns), factor = self._derivative(label), _values(node, framed.rows)
            own = {} if label in layout.design.bases else {label: np.ones(frame.rows)}
            matrix = loops.Matrix(encode(layout, Frame(frame.rows, {**frame.series, **own})))
            change += factor * matrix.times(layout.to_slots(self._request.coefficients[columns]))
            gradient[columns] += _projected(layout, matrix, first * factor)
        gradient += _projected(self.layout, at.matrix, second * change)
        return np.append([first @ change, 0], gradient)

    @cached_property
    def _expressions(self) -> dict[str, Expression]:
        return {each.label: each.expression for each in self._request.model.variables}

    def _derivative(self, label: str) -> _Derivative:
        if label not in self._derivatives:
            design = self.layout.design
            numbers = [t for t, term in enumerate(design.terms) if label in term.variables]
            terms = tuple(
                Term(tuple(replace(x, centre=0.0) if x.label == label else x for x in term.parts))
                for term in (design.terms[t] for t in numbers)
            )
            bases = {k: x.derivative() if k == label else x for k, x in design.bases.items()}
            layout = Layout(Design(terms, design.levels, bases=bases))
            self._derivatives[label] = _Derivative(layout, design.columns(numbers))
        return self._derivatives[label]

    def _setting(
        self, asked: Setting, framed: ModelFrame, weights: Floats | None, check: Callable[[], None]
    ) -> Iterator[Floats]:
        if (frame := self._frame_at(asked.source, asked.level, framed)) is None:
            yield from np.full((len(asked.shifts), self.layout.design.size + 2), np.nan)
            return
        matrix = loops.Matrix(encode(self.layout, frame))
        eta = matrix.times(self.in_slots)
        if (offset := frame.optional(OFFSET)) is not None:
            eta += offset
        for shift in asked.shifts:
            check()
            mu, first, _ = slopes_at(self._request.model.family, eta + shift)
            first = first if weights is None else first * weights
            sums = [weighted_sum(mu, weights), first.sum()]
            yield np.append(sums, _projected(self.layout, matrix, first))

    def _frame_at(self, source: Expression, level: Level, framed: ModelFrame) -> Frame | None:
        """None if some row would then have no prediction."""
        model, design, frame = self._request.model, self.layout.design, framed.frame
        kind = ColumnType(Kind.TEXT if isinstance(level, str) else Kind.NUMBER)
        kind = model.types[source.name] if isinstance(source, Column) else kind
        model, batch = replace(model, types={**model.types, _SET: kind}), framed.rows.batch
        set_to = Decoded(_constant(level, batch.rows, isinstance(level, str)))
        rows = KeptRows(
            model, batch._replace(columns={**batch.columns, _SET: set_to}), framed.rows.places
        )
        series, faults = dict(frame.series), Faults()
        for each in (*model.variables, *model.offsets):
            changed = replace(each, expression=substituted(each.expression, source, Column(_SET)))
            is_offset = each in model.offsets
            if each.expression == source and not is_offset:
                series[each.label] = _constant(level, frame.rows, each.label in design.levels)
            elif changed != each and rows.measure(changed).missing is not None:
                return None
            elif changed != each and is_offset:
                new, old = (
                    as_numbers(rows.result(x.expression).value, "") for x in (changed, each)
                )
                series[OFFSET] = as_numbers(series[OFFSET], "") + (new - old)
            elif changed != each:
                series[each.label] = series_of(model, rows, faults, changed, True)
        frame = Frame(frame.rows, series)
        return None if faults.counts or any(unseen_rows(model, design, frame)) else frame


def _constant(level: Level, rows: int, is_factor: bool) -> Series:
    return Coded(np.zeros(rows, np.int32), (level,)) if is_factor else np.full(rows, float(level))


def _values(node: Expression, rows: KeptRows) -> Floats | float:
    if node == ONE:
        return 1.0
    values, missing = rows.result(node)
    if values is None:
        return np.nan
    return as_numbers(values, "") if missing is None else np.where(missing, np.nan, values)


def _projected(layout: Layout, matrix: portable.Matrix, by_row: Floats) -> Floats:
    matrix.add_projection(by_row, out := np.zeros(layout.slots))
    return out[layout.slot_of]
