"""`cut(x, 4)` is a number in round 1, and a factor once that has found its range."""

from dataclasses import replace

import numpy as np

from pilotglm.formula.calls.cuts import cut_at
from pilotglm.formula.parsed import CutSpec
from pilotglm.formula.variables import Variables
from pilotglm_common.errors import DataError
from pilotglm_common.model.arithmetic.evaluation import evaluate
from pilotglm_common.model.arithmetic.operands import Result
from pilotglm_common.model.census import Cells, Census
from pilotglm_common.model.expressions import Column
from pilotglm_common.model.factors import Coded
from pilotglm_common.model.frame import Frame
from pilotglm_common.model.model import Variable
from pilotglm_common.numerics.arrays import Floats

_MARGIN = 1e-3  # of the range, by which R moves the outer breaks out


def settle_cuts(variables: Variables, census: Census, pilot: Frame) -> tuple[Census, Frame]:
    """Changes those among `variables`, and returns what round 1 would have found for them."""
    for label, summary in census.summaries.items():
        if not isinstance(spec := variables.bases[label].kind, CutSpec):
            continue
        low, high = summary.low, summary.high
        breaks = np.linspace(low, high, spec.intervals + 1)
        breaks[[0, -1]] += _MARGIN * np.array([low - high, high - low])
        if not (np.diff(breaks) > 0).all():
            raise DataError(f"The values in {label} hardly differ, so they cannot be cut.")
        node, coding = cut_at(variables.by_label[label].expression, breaks.tolist(), spec)
        variables.by_label[label], variables.codings[label] = Variable(label, node, True), coding
        del variables.bases[label]

        # Rows were not counted by interval, so any between the ends of those used is a level.
        middles, ends = (breaks[1:] + breaks[:-1]) / 2, census.moments[label][2:]
        levels = _cut(np.append(np.clip(middles, *ends), ends), breaks, spec).compacted().levels
        outcomes = census.cells[()].levels[0]
        cells = {key: each for key, each in census.cells.items() if label not in key}
        cells[label,] = Cells((levels, outcomes), np.zeros((len(levels), len(outcomes)), np.int64))
        moments = {key: each for key, each in census.moments.items() if key != label}
        census = replace(census, moments=moments, cells=cells)
        pilot = Frame(pilot.rows, {**pilot.series, label: _cut(pilot.numbers(label), breaks, spec)})
    return census, pilot


def _cut(x: Floats, breaks: Floats, spec: CutSpec) -> Coded:
    node, _ = cut_at(Column("x"), breaks.tolist(), spec)
    found: Coded = evaluate(node, lambda _: Result(x), len(x), {}).value
    return found
