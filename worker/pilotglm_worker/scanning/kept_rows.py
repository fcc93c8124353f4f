"""The rows of a batch that are still in the running, and expressions worked out for those alone."""

import numpy as np

from pilotglm_common.kernel import loops
from pilotglm_common.kernel.draws import Draws
from pilotglm_common.model.arithmetic.evaluation import evaluate
from pilotglm_common.model.arithmetic.operands import ABSENT, Result
from pilotglm_common.model.columns.values import as_numbers
from pilotglm_common.model.expressions import Call, Column, Expression
from pilotglm_common.model.folds import DRAW, key_for
from pilotglm_common.model.model import Model, Variable
from pilotglm_common.numerics.arrays import Indices, Mask
from pilotglm_worker.reading import conforming
from pilotglm_worker.scanning.batches import Batch


class KeptRows:
    def __init__(self, model: Model, batch: Batch, places: Indices | None = None) -> None:
        self._model, self.batch = model, batch
        self.count = batch.rows if places is None else len(places)
        self.places = places  # within the batch; None for all
        self._missing = _missing_rows(model, batch)
        self._known: dict[str | Call | Variable, Result] = {}  # columns are by name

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
        if name.startswith(DRAW) and name not in self.batch.columns:
            key = key_for(int(name.removeprefix(DRAW)))
            return Result(loops.uniforms(Draws(self.count, key, self.batch.start, self.places)))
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

    def measure(self, variable: Variable) -> Result:
        """Its `result`; but a last `log` is the quick one, as nothing compares its last digit."""
        node = variable.expression
        if variable not in self._known and isinstance(node, Call) and node.operation == "log":
            is_plain = not variable.factor and isinstance(node.arguments[0], Column)
            inner, missing = self.result(node.arguments[0]) if is_plain else ABSENT
            if isinstance(inner, np.ndarray):
                self._known[variable] = Result(loops.logarithms(as_numbers(inner, "")), missing)
        return self._known.get(variable) or self.result(node)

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
