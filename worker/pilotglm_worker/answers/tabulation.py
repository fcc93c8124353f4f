"""A shard's columns described: counts by level, or sums by narrow bin, in each group of rows."""

import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pilotglm_common import limits
from pilotglm_common.evaluation.groups import SUMS, Breakdown, ByRow, totals_of
from pilotglm_common.evaluation.tabulation import (
    Stratum,
    Tabulated,
    TabulationReply,
    TabulationRequest,
    check_strata,
)
from pilotglm_common.model.columns.types import Kind
from pilotglm_common.model.constants import constants_among, with_constants
from pilotglm_common.model.expressions import Column
from pilotglm_common.model.factors import Coded, Level
from pilotglm_common.model.model import Model, Variable
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_worker.answers.evaluation.breakdowns import breakdown, levels_of
from pilotglm_worker.reading.snapshot import Snapshot
from pilotglm_worker.scanning.batches import Batch
from pilotglm_worker.scanning.kept_rows import KeptRows
from pilotglm_worker.scanning.model_columns import bind
from pilotglm_worker.scanning.model_frames import chosen_rows
from pilotglm_worker.scanning.model_rows import ModelRows
from pilotglm_worker.scanning.scan import Scanner, Watch

_COUNTS: ByRow = (None,) * len(SUMS)
_TABLE_BYTES = 1 << 19


@dataclass(frozen=True, eq=False)
class Tabulator:
    model: Model  # the request's view, bound to its columns' types
    has_groups: bool

    @np.errstate(all="ignore")
    def tabulated(self, batch: Batch) -> Tabulated:
        chosen, strata, crowded = chosen_rows(self.model, batch), {}, set[str]()
        variables = self.model.variables[: len(self.model.variables) - self.has_groups]
        for level, places in self._groups(chosen) if chosen.count else ():
            rows, columns = KeptRows(self.model, batch, places), {}
            for each in variables:
                if (counts := _if_crowded(each, rows)) is not None:
                    crowded.add(each.label)
                columns[each.label] = counts or breakdown(self.model, each, rows, _COUNTS, _powers)
            strata[level] = Stratum(rows.count, columns)
        return Tabulated(strata, batch.rows - chosen.count, frozenset(crowded))

    def _groups(self, rows: KeptRows) -> Iterator[tuple[Level | None, Indices | None]]:
        node = self.model.variables[-1].expression if self.has_groups else None
        values, missing = (None, None) if node is None else rows.result(node)
        if values is None:
            yield None, rows.places
            return
        own = self.model.types[node.name] if isinstance(node, Column) else None
        coded = levels_of(np.nan_to_num(values) if isinstance(values, np.ndarray) else values, own)
        codes = coded.codes if missing is None else np.where(missing, -1, coded.codes)
        check_strata(len(used := np.flatnonzero(np.bincount(codes + 1)) - 1))
        for code in used.tolist():
            places = np.flatnonzero(codes == code)
            level = coded.levels[code] if code >= 0 else None
            yield level, places if rows.places is None else rows.places[places]


def _powers(x: Floats) -> ByRow:
    return None, None, None, x, None, x * x


def _if_crowded(variable: Variable, rows: KeptRows) -> Breakdown | None:
    """Text with very many values, such as an id, is only counted."""
    node = getattr(variable.expression, "arguments", [None])[0]
    is_bare = node == Column(variable.label) and rows.count > limits.LEVELS
    values, missing = rows.column(variable.label) if is_bare else (None, None)
    if not isinstance(values, Coded) or values.numerals or len(values.used()) <= limits.LEVELS:
        return None
    absent = 0 if missing is None else int(missing.sum())
    counts = {"missing": absent, "pooled": rows.count - absent}
    empty = Breakdown.empty(variable.label, _COUNTS)
    return replace(empty, **{k: totals_of(_COUNTS, x) for k, x in counts.items()})  # type: ignore[arg-type]


def tabulate(
    request: TabulationRequest, scanner: Scanner, snapshot: Snapshot, watch: Watch
) -> tuple[ModelRows, TabulationReply]:
    every = [] if request.model.variables or not snapshot.parts else list(_usable(snapshot))
    view = request.view(snapshot.columns, every)
    view = with_constants(view, constants := constants_among(view, snapshot.columns))
    snapshot.names.check_apart(view.columns)
    view, snapshot = bind(view, snapshot)
    rows, tabulator = ModelRows(scanner, snapshot, view, watch), Tabulator(view, bool(request.by))
    size = _TABLE_BYTES * len(view.variables)
    found, skipped = rows.fold_batches(
        tabulator.tabulated, operator.add, Tabulated(), result_bytes=size
    )
    return rows, TabulationReply(
        replace(found, excluded=found.excluded + skipped),
        {**view.types, **constants},
        tuple((part.name, part.mark) for part in snapshot.parts),
        tuple(snapshot.notices(view.columns)),
    )


def _usable(snapshot: Snapshot) -> Iterator[Variable]:
    """A column that may be numbers or text is shown as it is written."""
    for name in snapshot.columns:
        kind = snapshot.column_type(name, may_mix=True).kind
        if kind is not Kind.OTHER and not name.startswith("__index_level_"):
            yield Variable(name, Column(name), factor=bool(snapshot.doubt(name)))
