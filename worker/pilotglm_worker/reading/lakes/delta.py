"""A Delta table's current files, from `deltalake`."""

import json
import re
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
from deltalake import DeltaTable

from pilotglm_common.errors import DataError
from pilotglm_common.numerics.arrays import Indices
from pilotglm_worker.reading.columns import numbers_of
from pilotglm_worker.reading.files import Place
from pilotglm_worker.reading.lakes.data_file import Current, Listed, TableColumn
from pilotglm_worker.reading.lakes.markers import Lake
from pilotglm_worker.reading.stores import s3_settings

# A table that needs any other feature of its readers is refused.
_FEATURES = {
    *("columnmapping", "deletionvectors", "timestampntz", "timestampwithouttimezone"),
    *("typewidening", "v2checkpoint", "vacuumprotocolcheck", "varianttype", "variantshredding"),
}
_S3_OPTIONS = {
    "region": "AWS_REGION",
    "access_key": "AWS_ACCESS_KEY_ID",
    "secret_key": "AWS_SECRET_ACCESS_KEY",
    "session_token": "AWS_SESSION_TOKEN",
    "anonymous": "AWS_SKIP_SIGNATURE",
}


def current_files(lake: Lake) -> Current:
    place = lake.place
    # deltalake takes the path for a URL, and would open another table.
    if found := re.search("%[0-9A-Fa-f]{2}" + "|[#?]" * bool(place.store), place.path):
        sign = "% escape" if found[0].startswith("%") else found[0]
        raise DataError(f"The path of the Delta table {place.name} has a {sign}. Rename it.")
    location = place.name.partition("?")[0] if place.store else place.path
    table = DeltaTable(location, storage_options=_storage(place))
    features = [str(each) for each in table.protocol().reader_features or ()]
    for feature in features:
        if feature.lower().removesuffix("preview").rstrip("-") not in _FEATURES:
            raise DataError(f"The Delta table {place.name} uses {feature}, which is not supported.")
    columns, metadata = _columns(table), table.metadata()
    deleted = _deleted(table) if "deletionvectors" in map(str.lower, features) else {}
    actions = pa.table(table.get_add_actions())
    sizes, counts = (actions[name].to_pylist() for name in ("size_bytes", "num_records"))
    files = []
    for i, path in enumerate(actions["path"].to_pylist()):
        file = place.sibling(unquote(path)) if ":/" in path else place.child(unquote(path))
        # They come under today's names, though the log has them under the stored ones.
        partition = dict(actions["partition"][i].items()) if metadata.partition_columns else {}
        uri = path if ":/" in path else f"{table.table_uri.rstrip('/')}/{path}"
        rows = deleted.pop(_key(uri), np.zeros(0, np.int64))
        files.append(Listed(metadata.id, file, columns, partition, rows, sizes[i], counts[i]))
    if deleted:
        raise DataError(
            f"The Delta table {place.name} has a deletion vector for {min(deleted)}, which is not "
            "among its files."
        )
    modified = max(actions["modification_time"].cast(pa.int64()).to_pylist(), default=0)
    return Current(files, str(table.version()), modified / 1000)


def _columns(table: DeltaTable) -> list[TableColumn]:
    mode = table.metadata().configuration.get("delta.columnMapping.mode", "none").lower()
    described = json.loads(table.schema().to_json())["fields"]
    columns = []
    for field, each in zip(pa.schema(table.schema().to_arrow()), described, strict=True):
        notes = {} if mode == "none" else each["metadata"]
        stored = notes.get("delta.columnMapping.physicalName", field.name)
        number = int(notes["delta.columnMapping.id"]) if mode == "id" else None
        columns.append(
            TableColumn(field.remove_metadata(), [stored], number, ignores_case=mode == "none")
        )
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


def _storage(place: Place) -> dict[str, str] | None:
    """The settings of the files' own connection, so that the log is read from where they are."""
    if getattr(place.filesystem, "type_name", "") != "s3":
        if place.store and "?" in place.name:
            raise DataError(
                f"The Delta table {place.name} has options in its URL, which only s3:// may have."
            )
        return None
    settings = place.filesystem.__reduce__()[1][0]  # Arrow shows them only as it would pickle them
    options = {name: str(settings[own]) for own, name in _S3_OPTIONS.items() if settings.get(own)}
    if endpoint := settings.get("endpoint_override") or s3_settings()[0]:
        url = endpoint if "://" in endpoint else f"{settings['scheme']}://{endpoint}"
        options |= dict.fromkeys(("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"), url)
        options["AWS_ALLOW_HTTP"] = str(url.startswith("http:")).lower()
    return options
