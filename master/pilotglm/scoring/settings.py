"""Imagined rows of a fitted model: its variables set to chosen values, and the rest held."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pilotglm.results.record import Covariate, Record
from pilotglm.transports.local import sources_of
from pilotglm_common.errors import UsageError
from pilotglm_common.kernel import loops
from pilotglm_common.kernel.columns import encode
from pilotglm_common.kernel.layout import Layout
from pilotglm_common.kernel.portable import Matrix
from pilotglm_common.message_text import listed
from pilotglm_common.model.design import Design
from pilotglm_common.model.expressions import Literal
from pilotglm_common.model.factors import Coded
from pilotglm_common.model.frame import Frame, Series
from pilotglm_common.model.model import Model, Variable
from pilotglm_common.numerics.arrays import Floats, Indices
from pilotglm_common.numerics.low_rank import Covariance, covariance_among
from pilotglm_worker.reading.records import decoded, records
from pilotglm_worker.reading.shard import Shard
from pilotglm_worker.scanning.batches import Batch
from pilotglm_worker.scanning.kept_rows import KeptRows
from pilotglm_worker.scanning.model_frames import frame_from
from pilotglm_worker.scanning.new_rows import bind_fitted, unseen_rows


def covariates_of(record: Record) -> dict[str, Covariate]:
    """By their variables' labels."""
    known, bases = {each.name: each for each in record.covariates}, record.design.bases
    labels = (each.label for each in record.model.variables)
    names = {x: bases[x].argument if x in bases else x for x in labels}
    return {label: known[name] for label, name in names.items() if name in known}


def usual(covariate: Covariate) -> float:
    """The value at which a number is held."""
    return 0.0 if covariate.is_binary else covariate.mean


def interacting(design: Design, moving: Mapping[str, Any] | set[str]) -> list[str]:
    """The other variables that share a term with any of these."""
    parts = (
        x for term in design.terms if not term.variables.isdisjoint(moving) for x in term.parts
    )
    return list(dict.fromkeys(x.label for x in parts if x.label not in moving))


def held(record: Record, label: str, rows: int) -> Series:
    """A factor at its first level, or a number at its usual value."""
    if label in record.design.levels:
        return Coded(np.zeros(rows, np.int32), record.design.levels[label])
    covariate = covariates_of(record).get(label)
    return np.full(rows, usual(covariate) if covariate else 0.0)


def evaluated(record: Record, labels: Sequence[str], table: Mapping[str, list[Any]]) -> Frame:
    """These variables, for the rows of a small table, just as `predict` would find them."""
    fitted, design = record.model, record.design
    variables = tuple(each for each in fitted.variables if each.label in labels)
    model = Model(fitted.family, Variable("", Literal(0.0)), variables, typed=fitted.typed)
    model = replace(model, types={x: fitted.types[x] for x in model.columns if x in fitted.types})
    design = replace(design, levels={x: design.levels[x] for x in labels if x in design.levels})
    model, snapshot = bind_fitted(model, design, Shard(sources_of(table)).snapshot())
    ((part, stored),) = records(snapshot, model.columns, snapshot.rows)
    batch = Batch(decoded(part, stored, model.columns), 0, stored.num_rows)
    framed = frame_from(model, KeptRows(model, batch), is_new=True)
    if framed.frame.rows < batch.rows:
        raise UsageError(f"{' or '.join(labels)} has no value there.")
    for label, levels, _ in unseen_rows(model, design, framed.frame):
        known = listed([design.name_of(label, x) for x in design.levels[label]], 12)
        raise UsageError(f"{label} has no level {next(iter(levels))!r}. Its levels are {known}.")
    return framed.frame


class Settings:
    """The part of the model matrix that the moving variables change, for some imagined rows."""

    def __init__(
        self,
        record: Record,
        moving: Mapping[str, Series],
        fixed: Mapping[str, Series] | None = None,
    ) -> None:
        design, rows = record.design, max(map(len, moving.values()), default=1)
        terms = [t for t, term in enumerate(design.terms) if not term.variables.isdisjoint(moving)]
        if any(design.holders(design.terms[t]) != [0] for t in terms):
            name = design.names[design.spans[terms[0]][-1]]
            raise UsageError(
                f"In this model {listed(list(moving), 3)} acts on a linear predictor besides the "
                f"first, so two values have no one contrast. Name the coefficients, such as {name}."
            )
        series = {x: held(record, x, rows) for x in interacting(design, moving)}
        series |= {**(fixed or {}), **moving}
        self.columns: Indices = design.columns(terms)
        self._layout = Layout(replace(design.subset(terms), predictors=()))
        self._matrix: Matrix = loops.Matrix(encode(self._layout, Frame(rows, series)))

    def times(self, centred: Floats) -> Floats:
        """Each row's product with a vector of all the centred coefficients."""
        return self._matrix.times(self._layout.to_slots(centred[self.columns]))

    def dense(self) -> Floats:
        """The rows themselves, in `columns`."""
        rows = np.zeros((self._matrix.columns.rows, self._layout.slots))
        for unit, out in zip(np.eye(len(rows)), rows, strict=True):
            self._matrix.add_projection(unit, out)
        return np.asarray(rows[:, self._layout.slot_of])


def variances_of(contrasts: Floats, columns: Indices, covariance: Covariance) -> Floats:
    """Of each row of `contrasts`, which has weights for those columns."""
    used = np.flatnonzero(contrasts.any(axis=0))
    contrasts, among = contrasts[:, used], covariance_among(covariance, columns[used])
    return np.asarray(np.einsum("ij,ji->i", contrasts, among @ contrasts.T).clip(min=0))
