"""An Iceberg table's current files, from `pyiceberg`. No catalog is asked."""

import functools
import uuid
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyiceberg.catalog.noop import NoopCatalog
from pyiceberg.io.pyarrow import PyArrowFile, PyArrowFileIO, schema_to_pyarrow
from pyiceberg.manifest import DataFileContent, FileFormat
from pyiceberg.serializers import FromInputFile
from pyiceberg.table import FileScanTask, StaticTable
from pyiceberg.transforms import IdentityTransform

from pilotglm_common.errors import DataError
from pilotglm_common.messages import Notice
from pilotglm_common.numerics.arrays import Indices
from pilotglm_worker.reading.files import Place
from pilotglm_worker.reading.lakes.data_file import Current, Listed, TableColumn
from pilotglm_worker.reading.lakes.markers import ICEBERG_METADATA, Lake
from pilotglm_worker.reading.remote_file import file_at

_ASK_CATALOG = (
    "Give the path of the .metadata.json file that the catalog names, or in Python the table that "
    "pyiceberg loads."
)


class _Files(PyArrowFileIO):  # type: ignore[misc]
    """Iceberg's paths are absolute. In a table that was copied or moved, they mean this one's."""

    def __init__(self, root: Place) -> None:
        super().__init__()
        self.root, self.written_at = root, root.path

    def place(self, location: str) -> Place:
        prefix = self.written_at.rstrip("/") + "/"
        if location.startswith(prefix):
            return self.root.child(location.removeprefix(prefix))
        return self.root.sibling(location)

    def new_input(self, location: str) -> PyArrowFile:
        from pyarrow import fs

        place = self.place(location)
        return PyArrowFile(location, place.path, place.filesystem or fs.LocalFileSystem())


def current_files(lake: Lake) -> Current:
    files, name = _Files(lake.place), lake.place.name
    location, metadata = _metadata_of(lake, files)
    files.written_at = metadata.location
    elsewhere = metadata.properties.get("write.metadata.path", "").rstrip("/")
    is_apart = elsewhere not in ("", f"{metadata.location.rstrip('/')}/metadata")
    if is_apart and lake.metadata is None:
        raise DataError(
            f"The Iceberg table {name} now keeps its metadata in {elsewhere}. Give the path of the "
            "current .metadata.json file there."
        )
    if is_apart or not location.startswith(f"{lake.place.path}/metadata/"):
        files.written_at = lake.place.path  # so the table's folder is not known, nor if it moved
    table = StaticTable(("table",), metadata, location, files, NoopCatalog("none"))
    try:
        tasks = list(table.scan().plan_files())
    except ValueError as error:
        if "equality" not in str(error).lower():
            raise
        raise _unsupported(name, "equality delete files") from None
    columns, positions = _columns(table), functools.cache(functools.partial(_positions, files))
    if other := {task.file.file_format.name for task in tasks} - {FileFormat.PARQUET.name}:
        raise _unsupported(name, f"{min(other)} data files")
    listed = [
        Listed(
            str(metadata.table_uuid),
            files.place(task.file.file_path),
            columns,
            _partition(table, task, columns),
            _deleted(name, task, positions),
            task.file.file_size_in_bytes,
            task.file.record_count,
        )
        for task in tasks
    ]
    file = location.rpartition("/")[2]
    is_proven = lake.metadata is not None or file.startswith("v")
    notices = [] if is_proven else [_unconfirmed(name, file, metadata)]
    snapshot = str(metadata.current_snapshot_id or "none")
    return Current(listed, snapshot, metadata.last_updated_ms / 1000, notices)


def _metadata_of(lake: Lake, files: _Files) -> tuple[str, Any]:
    """The metadata file that was named, or else the folder's newest; and what it holds."""

    def read(location: str) -> Any:
        return FromInputFile.table_metadata(files.new_input(location))

    if lake.metadata is not None:
        return lake.metadata, read(lake.metadata)
    # By number, as Iceberg's own catalog for folders has it; its hint may lag behind.
    folder = lake.place.child("metadata")
    matches = filter(None, map(ICEBERG_METADATA.fullmatch, folder.entries()))
    numbered = sorted((int(found[1] or found[2]), found[0]) for found in matches)
    newest = read(location := folder.child(numbered[-1][1]).path)
    # A failed commit leaves a file of the same number, and a dropped table files of another id.
    rivals = [name for number, name in numbered[:-1] if number == numbered[-1][0]]
    rivals += [
        name
        for number, name in numbered[:-1]
        if number == numbered[0][0]
        and read(folder.child(name).path).table_uuid != newest.table_uuid
    ]
    if rivals:
        raise DataError(
            f"The Iceberg table {lake.place.name} has two newest metadata files ({rivals[0]} and "
            f"{numbered[-1][1]}), and only its catalog knows the current one. {_ASK_CATALOG}"
        )
    return location, newest


def _unconfirmed(table: str, file: str, metadata: Any) -> Notice:
    """Files named v1, v2 and so on become current as they appear. Others do only by a catalog."""
    found = "no snapshot"
    if (snapshot := metadata.current_snapshot()) is not None:
        written = datetime.fromtimestamp(snapshot.timestamp_ms / 1000, UTC)
        found = f"snapshot {snapshot.snapshot_id} of {written:%Y-%m-%d %H:%M:%S} UTC"
    return Notice(
        "unconfirmed-snapshot",
        f"The Iceberg table {table} was read at {found}, from its newest metadata file, {file}. "
        "Only its catalog knows whether that commit succeeded, and whether the table still exists. "
        + _ASK_CATALOG,
    )


def _columns(table: StaticTable) -> list[TableColumn]:
    mapped = {each.field_id: each.names for each in table.name_mapping() or ()}
    fields = schema_to_pyarrow(table.schema(), include_field_ids=False)
    return [
        TableColumn(
            field.remove_metadata(),
            mapped.get(own.field_id, ()) if mapped else [own.name],
            own.field_id,
            None if own.initial_default is None else _scalar(own.initial_default, field.type),
        )
        for field, own in zip(fields, table.schema().fields, strict=True)
    ]


def _partition(
    table: StaticTable, task: FileScanTask, columns: list[TableColumn]
) -> dict[str, pa.Scalar]:
    """Files that were added from a Hive table lack their partition columns."""
    fields = {each.field_id: each.field for each in columns}
    return {
        field.name: _scalar(task.file.partition[i], field.type)
        for i, each in enumerate(table.specs()[task.file.spec_id].fields)
        if isinstance(each.transform, IdentityTransform)
        and (field := fields.get(each.source_id)) is not None
    }


def _scalar(value: Any, arrow_type: pa.DataType) -> pa.Scalar:
    return pa.array([value.bytes if isinstance(value, uuid.UUID) else value], arrow_type)[0]


def _deleted(
    name: str, task: FileScanTask, positions: Callable[[str], dict[str, Indices]]
) -> Indices:
    found = [np.zeros(0, np.int64)]
    for each in task.delete_files:
        if each.content != DataFileContent.POSITION_DELETES:
            raise _unsupported(name, "equality delete files")
        if each.file_format != FileFormat.PARQUET:
            raise _unsupported(name, f"deletion vectors or delete files in {each.file_format.name}")
        found.append(positions(each.file_path).get(task.file.file_path, found[0]))
    return np.unique(np.concatenate(found))


def _positions(files: _Files, location: str) -> dict[str, Indices]:
    with file_at(files.place(location), {}).open() as handle:
        rows = pq.read_table(handle, columns=["file_path", "pos"])
    grouped = rows.group_by("file_path").aggregate([("pos", "list")])
    return {
        path.as_py(): each.values.to_numpy()
        for path, each in zip(grouped["file_path"], grouped["pos_list"], strict=True)
    }


def _unsupported(name: str, what: str) -> DataError:
    return DataError(
        f"The Iceberg table {name} has {what}, which are not supported. Rewrite its data files, "
        "or load it in Spark and fit the DataFrame."
    )
