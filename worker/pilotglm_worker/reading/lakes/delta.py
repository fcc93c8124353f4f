"""A Delta table's current files, from `deltalake`."""

import json
import re
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
from deltalake import DeltaTable

from pilotglm_common.errors import DataError
from pilotglm_common.numerics.arrays import Indices
from pilotglm_worker.reading.columns import numbers_of
from pilotglm_worker.reading.files import Place
from pilotglm_worker.reading.lakes.data_file import Listed, TableColumn
from pilotglm_worker.reading.lakes.markers import Lake
from pilotglm_worker.reading.stores import s3_settings

# A table that needs any other feature of its readers is refused.
_FEATURES = {
    *("columnmapping", "deletionvectors", "timestampntz", "timestampwithouttimezone"),
    *("typewidening", "v2checkpoint", "vacuumprotocolcheck", "varianttype", "variantshredding"),
}


def current_files(lake: Lake) -> list[Listed]:
    place = lake.place
    if re.search("%[0-9A-Fa-f]{2}", place.path):  # deltalake would decode it, and open another
        raise DataError(f"The path of the Delta table {place.name} has a % escape. Rename it.")
    table = DeltaTable(place.name if place.store else place.path, storage_options=_storage(place))
    features = [str(each) for each in table.protocol().reader_features or ()]
    for feature in features:
        if feature.lower().removesuffix("preview").rstrip("-") not in _FEATURES:
            raise DataError(f"The Delta table {place.name} uses {feature}, which is not supported.")
    columns, metadata = _columns(table), table.metadata()
    deleted = _deleted(table) if "deletionvectors" in map(str.lower, features) else {}
    actions = pa.table(table.get_add_actions())
    found = []
    for i, path in enumerate(actions["path"].to_pylist()):
        file = place.sibling(unquote(path)) if ":/" in path else place.child(unquote(path))
        values = dict(actions["partition"][i].items()) if metadata.partition_columns else {}
        partition = {
            name: values[stored[0] if stored[0] in values else name]
            for field, stored, *_ in columns
            if (name := field.name) in metadata.partition_columns
        }
        uri = path if ":/" in path else f"{table.table_uri.rstrip('/')}/{path}"
        rows = deleted.pop(_key(uri), np.zeros(0, np.int64))
        found.append(Listed(metadata.id, file, columns, partition, rows))
    if deleted:
        raise DataError(
            f"The Delta table {place.name} has a deletion vector for {min(deleted)}, which is not "
            "among its files."
        )
    return found


def _columns(table: DeltaTable) -> list[TableColumn]:
    mode = table.metadata().configuration.get("delta.columnMapping.mode", "none").lower()
    described = json.loads(table.schema().to_json())["fields"]
    columns = []
    for field, each in zip(pa.schema(table.schema().to_arrow()), described, strict=True):
        notes = {} if mode == "none" else each["metadata"]
        stored = notes.get("delta.columnMapping.physicalName", field.name)
        number = int(notes["delta.columnMapping.id"]) if mode == "id" else None
        columns.append(TableColumn(field.remove_metadata(), [stored], number))
    return columns


def _deleted(table: DeltaTable) -> dict[str, Indices]:
    found = {}
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        for uri, kept in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True):
            found[_key(uri)] = np.flatnonzero(~numbers_of(kept.values))
    return found


def _key(uri: str) -> str:
    """A file's whole path, since partitions may each have a file of one name."""
    return unquote(re.sub(r"^\w+:/+", "", uri))


def _storage(place: Place) -> dict[str, Any] | None:
    """So that the log is read from where the files are."""
    if getattr(place.filesystem, "type_name", "") != "s3":
        return None
    options = {"AWS_REGION": place.filesystem.region}
    if endpoint := s3_settings()[0]:
        options |= {
            "AWS_ENDPOINT_URL": endpoint,
            "AWS_ALLOW_HTTP": str(endpoint.startswith("http:")).lower(),
        }
    return options
