"""Notes values as they are written, so that the master can tell of a misspelt level or id."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from pilotglm_common.model.census import MOST_WRITTEN, Census, merge
from pilotglm_common.model.columns.spellings import gist
from pilotglm_common.model.columns.types import Kind
from pilotglm_common.model.factors import Coded
from pilotglm_common.model.frame import CLUSTERS
from pilotglm_common.model.model import Model
from pilotglm_worker.reading.snapshot import Snapshot
from pilotglm_worker.scanning.batches import Batch
from pilotglm_worker.scanning.kept_rows import KeptRows

_LONGEST_NAME = 100  # so that the clusters' names fit in one message


def cluster_names(model: Model, rows: KeptRows) -> dict[str, frozenset[str]]:
    return {
        label: frozenset(
            [x for x in _texts(rows.column(each.label).value) if len(x) <= _LONGEST_NAME][
                :MOST_WRITTEN
            ]
        )
        for label, each in zip(CLUSTERS, model.clusters, strict=False)
    }


def compared_values(model: Model, batch: Batch) -> dict[str, frozenset[str]]:
    """Over all rows, since a level that only other conditions leave out is no slip of the pen."""
    return {
        name: _like(model, name, _texts(batch.columns[name].values)) for name in _compared(model)
    }


def with_unread_values(census: Census, model: Model, snapshot: Snapshot) -> Census:
    """Adds the one value of any file or row group that `where` may have let the scan skip."""

    def constants(name: str) -> Iterator[str]:
        yield from snapshot.folder_values(name)
        for part in (x for x in snapshot.parts if name not in x.from_path):
            for bounds in (part.bounds(piece, name) for piece in part.pieces):
                yield from _texts(bounds.ends.values) if bounds and bounds.is_constant else ()

    if model.where is None:
        return census
    unread = Census(
        written={name: _like(model, name, constants(name)) for name in _compared(model)}
    )
    return replace(census, written=merge(Census(written=census.written), unread).written)


def _compared(model: Model) -> list[str]:
    textual = (Kind.TEXT, Kind.MISSING, Kind.BLANK)
    return [x for x in model.compared_texts if model.typed and model.types[x].kind in textual]


def _like(model: Model, column: str, values: Iterable[str]) -> frozenset[str]:
    wanted = set(map(gist, model.compared_texts[column]))
    return frozenset(value for value in values if gist(value) in wanted)


def _texts(values: object) -> list[str]:
    used = (values.levels[k] for k in values.used().tolist()) if isinstance(values, Coded) else ()
    return [level for level in used if isinstance(level, str)]
