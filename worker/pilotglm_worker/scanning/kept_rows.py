"""The rows of a batch that are still in the running, and expressions worked out for those alone."""

import numpy as np

from pilotglm_common.model.arithmetic.evaluation import evaluate
from pilotglm_common.model.arithmetic.operands import ABSENT, Result
from pilotglm_common.model.expressions import Call, Expression
from pilotglm_common.model.model import Model
from pilotglm_common.numerics.arrays import Indices, Mask
from pilotglm_worker.reading import conforming
from pilotglm_worker.scanning.batches import Batch


class KeptRows:
    def __init__(self, model: Model, batch: Batch) -> None:
        self._model, self.batch = model, batch
        self.count = batch.rows
        self.places: Indices | None = None  # within the batch; None for all
        self._missing = _missing_rows(model, batch)
        self._known: dict[str | Call, Result] = {}  # columns by name, and expressions

    @property
    def incomplete(self) -> list[str]:
        """The columns with any missing value in the whole batch."""
        return list(self._missing)

    def missing(self, name: str) -> Mask | None:
        mask = self._missing.get(name)
        return mask if mask is None or self.places is None else mask[self.places]

    def drop(self, rows: Mask) -> int:
        """Returns their number."""
        if dropped := int(np.count_nonzero(rows)):
            kept = np.flatnonzero(~rows)
            self.count, self.places = len(kept), kept if self.places is None else self.places[kept]
            self._known = {key: each.take(kept) for key, each in self._known.items()}
        return dropped

    def column(self, name: str) -> Result:
        if name not in self._known:
            self._known[name] = self._conformed(name)
        return self._known[name]

    def result(self, node: Expression) -> Result:
        if isinstance(node, Call) and node in self._known:
            return self._known[node]
        types = self._model.types if self._model.typed else None
        found = evaluate(node, self.column, self.count, types)
        if isinstance(node, Call):
            self._known[node] = found
        return found

    def _conformed(self, name: str) -> Result:
        missing, places = self.missing(name), self.places
        if missing is None or not missing.any():
            missing = None
        elif missing.all():
            return ABSENT
        else:  # what a missing row stores may be anything, so it borrows another's value
            places = np.arange(self.count) if places is None else places
            places = np.where(missing, places[np.argmin(missing)], places)
        values = self.batch.columns[name].values
        convert = conforming.conform if self._model.typed else conforming.untyped
        own = values if places is None else values[places]
        return Result(convert(name, own, self._model.types[name]), missing)


def _missing_rows(model: Model, batch: Batch) -> dict[str, Mask]:
    missing = {n: c.missing for n, c in batch.columns.items() if c.missing is not None}
    for name, column in batch.columns.items() if model.typed else ():
        dated = name in model.used_as_dates
        words = conforming.words_for_missing(column.values, model.types[name], dated)
        if words is not None:
            missing[name] = words | missing.get(name, False)
    return missing
