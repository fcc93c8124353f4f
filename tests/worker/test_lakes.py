"""Delta, Iceberg and Hudi tables, written by their own libraries wherever those can."""

import contextlib
import datetime as dt
import json
import re
import shutil
import sqlite3
import struct
import sys
import uuid
import zlib
from urllib.parse import quote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake
from pyiceberg import manifest
from pyiceberg.catalog import load_catalog
from pyiceberg.table.snapshots import Snapshot
from pyiceberg.typedef import Record
from pyiceberg.types import DoubleType, FloatType
from pyroaring import BitMap

from pilotglm import DataError, UsageError
from pilotglm_worker.worker import Worker
from tests.commands import run
from tests.data import codes, message, with_columns, write
from tests.meanings import fit

RNG = np.random.default_rng(0)
X, G = RNG.standard_normal(240), np.tile(["a b", "c/%20=", "é"], 80)
ROWS = pa.table({"y": X + (G == "é") + RNG.standard_normal(240), "x": X, "g": G})
GONE = [0, 1, 57, 100, 239]
KEPT = ROWS.take([i for i in range(240) if i not in GONE])


def assert_holds(table, rows, formula="y ~ x + g"):
    found, expected = fit(formula, table), fit(formula, rows)
    assert (found.rows, found.rows_dropped) == (expected.rows, expected.rows_dropped)
    assert found.coefficients == pytest.approx(expected.coefficients)
    assert set(codes(found)) <= {"unconfirmed-snapshot", "many-dropped"}


def commit(folder, *actions):
    (log := folder / "_delta_log").mkdir(exist_ok=True)
    name = f"{len(list(log.glob('*.json'))):020}.json"
    (log / name).write_text("\n".join(map(json.dumps, actions)))


def created(features, fields, partitions=(), **configuration):
    protocol = {"minReaderVersion": 3, "minWriterVersion": 7}
    fields = [{"nullable": True, "metadata": {}, **each} for each in fields]
    return (
        {"protocol": protocol | {"readerFeatures": features, "writerFeatures": features}},
        {
            "metaData": {
                "id": str(uuid.UUID(int=1)),
                "format": {"provider": "parquet", "options": {}},
                "schemaString": json.dumps({"type": "struct", "fields": fields}),
                "partitionColumns": list(partitions),
                "configuration": configuration,
            }
        },
    )


def added(path, **more):
    stats = json.dumps({"numRecords": pq.read_metadata(path).num_rows})
    action = {"path": path.name, "size": path.stat().st_size, "partitionValues": {}, "stats": stats}
    return {"add": action | {"modificationTime": 0, "dataChange": True} | more}


FIELDS = [{"name": x, "type": t} for x, t in (("y", "double"), ("x", "double"), ("g", "string"))]


def test_delta_is_its_current_snapshot(tmp_path):
    write_deltalake(tmp_path, with_columns(ROWS, y=-X).select(["y", "x", "g"]), partition_by="g")
    write_deltalake(tmp_path, ROWS, mode="overwrite")
    assert_holds(tmp_path, ROWS)
    write_deltalake(tmp_path, ROWS, mode="append")  # the same rows twice, and meant
    DeltaTable(tmp_path).create_checkpoint()
    assert_holds(tmp_path, twice := pa.concat_tables([ROWS, ROWS]))
    DeltaTable(tmp_path).delete("x > 1")
    assert_holds(f"file://{tmp_path}", twice.filter(pc.field("x") <= 1))
    with pytest.raises(DataError, match="same data"):
        fit("y ~ x", [tmp_path, tmp_path])


def test_delta_partitions_have_the_tables_types_and_added_columns_are_missing_before(tmp_path):
    days = [dt.date(2020, 1, 9), dt.date(2020, 1, 10), None] * 80
    rows = with_columns(ROWS, day=days, code=["01", "1"] * 120, z=X**2)
    write_deltalake(tmp_path, rows.slice(0, 60).drop_columns("z"), partition_by=["day", "code"])
    write_deltalake(tmp_path, rows.slice(60), mode="append", schema_mode="merge")
    assert_holds(tmp_path, rows, "y ~ code + I(day > '2020-1-9')")
    assert_holds(tmp_path, with_columns(rows, z=pa.array(X**2, mask=np.arange(240) < 60)), "y ~ z")
    assert len(fit("y ~ code", rows).predict(tmp_path)) == 240


def deletion_vector(folder):
    bitmap = struct.pack("<iqi", 1681511377, 1, 0) + BitMap(GONE).serialize()
    sized = struct.pack(">i", len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
    (folder / "gone.bin").write_bytes(b"\1" + sized)
    vector = {"storageType": "p", "pathOrInlineDv": (folder / "gone.bin").as_uri(), "offset": 1}
    return vector | {"sizeInBytes": len(bitmap), "cardinality": len(GONE)}


@pytest.mark.parametrize("thinned", range(3))
def test_a_deletion_vector_keeps_to_its_file_among_files_of_one_name(tmp_path, thinned):
    (table := tmp_path / "é t").mkdir()
    (tmp_path / "link").symlink_to(table)
    actions, kept = [], []
    for k, folder in enumerate([table / "k=a b", table / "k=c%2F", tmp_path / "else where"]):
        folder.mkdir()
        file = write(rows := with_columns(ROWS, x=X + k), folder / "part-0.parquet")
        path = quote(f"{folder.name}/{file.name}", "/=") if k < 2 else file.as_uri()
        more = {"deletionVector": deletion_vector(table)} if k == thinned else {}
        actions.append({"add": added(file, **more)["add"] | {"path": path}})
        kept.append(with_columns(KEPT, x=np.delete(X, GONE) + k) if more else rows)
    commit(table, *created(["deletionVectors"], FIELDS), *actions)
    assert_holds(tmp_path / "link", pa.concat_tables(kept))


def test_delta_deletion_vectors_are_honoured_by_every_command(tmp_path, start):
    (table := tmp_path / "t").mkdir()
    vector = deletion_vector(table)
    file = write(ROWS, table / "a.parquet", row_group_size=50)
    commit(table, *created(["deletionVectors"], FIELDS), added(file, deletionVector=vector))
    assert_holds(table, KEPT)
    (worker,) = start([table])
    model = fit("y ~ x + g", workers=worker.address)
    np.testing.assert_allclose(model.predict(table), fit("y ~ x + g", KEPT).predict(KEPT))
    run("shard", table, "--out", tmp_path / "out", "--shards", 1)
    assert pq.read_table(tmp_path / "out").to_pydict() == KEPT.to_pydict()


@pytest.mark.parametrize("mode", ["name", "id"])
def test_delta_columns_that_were_renamed_are_followed(tmp_path, mode):
    stored = {"y": "x", "x": "y", "g": "col-3"}  # as after a swap of names
    notes = "delta.columnMapping"
    fields = [
        each | {"metadata": {f"{notes}.id": j, f"{notes}.physicalName": stored[each["name"]]}}
        for j, each in enumerate(FIELDS, 1)
    ]
    actions = list(created(["columnMapping"], fields, ["g"], **{f"{notes}.mode": mode}))
    names = ("x", "y") if mode == "name" else ("p", "q")
    ids = [pa.field(x, "f8", metadata={"PARQUET:field_id": str(j)}) for j, x in enumerate(names, 1)]
    for k, level in enumerate(G[:3]):
        rows = pa.table(ROWS.filter(level == G).columns[:2], pa.schema(ids))
        file = write(rows, tmp_path / f"{k}.parquet")
        actions.append(added(file, partitionValues={"col-3": level}))
    commit(tmp_path, *actions)
    assert_holds(tmp_path, ROWS)


def test_a_delta_partition_column_may_take_anothers_old_name(tmp_path):
    def table(*names):
        notes = "delta.columnMapping"
        fields = [
            {
                "name": name,
                "type": kind,
                "metadata": {f"{notes}.id": j, f"{notes}.physicalName": own},
            }
            for j, (name, kind, own) in enumerate(
                zip(names, ("double", "long", "long"), ("y", "year", "fiscal"), strict=True), 1
            )
        ]
        return created(["columnMapping"], fields, names[1:], **{f"{notes}.mode": "name"})

    files = [
        write(ROWS.select(["y"]).slice(80 * k, 80), tmp_path / f"{k}.parquet") for k in range(3)
    ]
    values = [{"year": str(k), "fiscal": str(k * k)} for k in range(3)]
    actions = [added(x, partitionValues=own) for x, own in zip(files, values, strict=True)]
    commit(tmp_path, *table("y", "year", "fiscal"), *actions)
    commit(tmp_path, table("y", "calendar", "year")[1])
    rows = with_columns(ROWS, calendar=np.repeat([0, 1, 2], 80), year=np.repeat([0, 1, 4], 80))
    assert_holds(tmp_path, rows, "y ~ calendar + year")


@pytest.mark.parametrize("name", ["t#2", "t?2"])
def test_a_delta_folder_is_not_taken_for_a_url(tmp_path, name):
    write_deltalake(tmp_path / "new", ROWS)
    (tmp_path / "new").rename(tmp_path / name)
    write_deltalake(tmp_path / "t", KEPT)
    assert_holds(tmp_path / name, ROWS)


def test_a_delta_feature_that_is_not_known_and_a_damaged_log_are_refused(tmp_path):
    commit(tmp_path, *created(["teleport"], FIELDS), added(write(ROWS, tmp_path / "a.parquet")))
    with pytest.raises(DataError, match="teleport"):
        fit("y ~ x", tmp_path)
    next(tmp_path.glob("_delta_log/*")).write_text("{")
    with pytest.raises(DataError, match="Cannot read the log of the Delta table"):
        fit("y ~ x", tmp_path)


@pytest.fixture
def iceberg(tmp_path):
    catalog = load_catalog(
        "c", type="sql", uri=f"sqlite:///{tmp_path}/c.db?timeout=0.1", warehouse=str(tmp_path)
    )
    catalog.create_namespace("n")
    yield catalog.create_table("n.t", ROWS.schema, location=(tmp_path / "t").as_uri())
    catalog.close()


def test_iceberg_is_its_current_snapshot_wherever_it_is_moved(iceberg, tmp_path):
    with pytest.raises(DataError, match="no rows"):
        fit("y ~ x", tmp_path / "t")
    iceberg.append(ROWS.slice(0, 99))
    with iceberg.update_spec() as update:
        update.add_identity("g")
    iceberg.append(ROWS.slice(99))
    before = iceberg.metadata_location
    iceberg.delete("x > 1")
    assert_holds(tmp_path / "t", kept := ROWS.filter(pc.field("x") <= 1))
    assert_holds(before, ROWS)
    assert_holds((tmp_path / "t").rename(tmp_path / "moved"), kept)


def test_iceberg_columns_are_followed_by_id(iceberg, tmp_path):
    iceberg.append(ROWS)
    with iceberg.update_schema() as update:
        update.rename_column("x", "z")
    with iceberg.update_schema() as update:
        update.add_column("x", DoubleType())
    later = with_columns(ROWS, z=X, x=X**2)
    iceberg.append(later)
    rows = pa.concat_tables([with_columns(ROWS, z=X, x=pa.nulls(240, pa.float64())), later])
    assert_holds(tmp_path / "t", rows, "y ~ z + g")
    assert_holds(tmp_path / "t", rows, "y ~ x")


def test_an_iceberg_column_that_was_widened_has_its_new_type(iceberg, tmp_path):
    with iceberg.update_schema() as update:
        update.add_column("f", FloatType())
    iceberg.append(with_columns(ROWS, f=np.float32([0.1, 0.2] * 120)))
    with iceberg.update_schema() as update:
        update.update_column("f", DoubleType())
    assert_holds(tmp_path / "t", iceberg.scan().to_arrow(), "y ~ C(f)")


def test_iceberg_metadata_that_is_kept_elsewhere_must_be_named(iceberg, tmp_path):
    iceberg.append(ROWS)
    with iceberg.transaction() as change:
        change.set_properties({"write.metadata.path": str(tmp_path / "log")})
    iceberg.overwrite(KEPT)
    assert_holds(iceberg.metadata_location, KEPT)


def commit_deletes(table, folder, content, file_format=manifest.FileFormat.PARQUET):
    """pyiceberg writes no delete files, so this adds a snapshot as other engines would."""

    class Writer(manifest.ManifestWriterV2):
        def content(self):
            return manifest.ManifestContent.DELETES

        @property
        def _meta(self):
            return super()._meta | {"content": "deletes"}

    (task,), old, io = table.scan().plan_files(), table.current_snapshot(), table.io
    rows = pa.table({"file_path": [task.file.file_path] * len(GONE), "pos": GONE})
    file = manifest.DataFile.from_args(
        content=content,
        file_path=write(rows, folder / "data" / "gone.parquet").as_uri(),
        file_format=file_format,
        partition=Record(),
        record_count=len(GONE),
        file_size_in_bytes=1,
    )
    listed, own = (str(folder / "metadata" / name) for name in ("list.avro", "gone.avro"))
    with Writer(table.spec(), table.schema(), io.new_output(own), 2, "null") as writer:
        writer.add(manifest.ManifestEntry.from_args(status=1, snapshot_id=2, data_file=file))
    with manifest.write_manifest_list(
        2, io.new_output(listed), 2, old.snapshot_id, 2, "null"
    ) as out:
        out.add_manifests([*old.manifests(io), writer.to_manifest_file()])
    new = Snapshot(snapshot_id=2, sequence_number=2, manifest_list=listed, schema_id=0)
    changes = {"snapshots": [old, new], "current_snapshot_id": 2, "refs": {}}
    text = table.metadata.model_copy(update=changes).model_dump_json()
    (folder / "metadata" / "v9.metadata.json").write_text(text)


def test_iceberg_position_deletes_are_honoured(iceberg, tmp_path):
    iceberg.append(ROWS)
    commit_deletes(iceberg, tmp_path / "t", manifest.DataFileContent.POSITION_DELETES)
    assert_holds(tmp_path / "t", KEPT)


@pytest.mark.parametrize(
    ("content", "file_format", "text"),
    [("EQUALITY_DELETES", "PARQUET", "equality delete"), ("POSITION_DELETES", "PUFFIN", "vectors")],
)
def test_other_iceberg_deletes_are_refused_by_name(iceberg, tmp_path, content, file_format, text):
    iceberg.append(ROWS)
    kinds = manifest.DataFileContent[content], manifest.FileFormat[file_format]
    commit_deletes(iceberg, tmp_path / "t", *kinds)
    with pytest.raises(DataError, match=text):
        fit("y ~ x", tmp_path / "t")


def test_rival_iceberg_metadata_files_are_refused(iceberg, tmp_path):
    iceberg.append(ROWS)
    newest = max((tmp_path / "t" / "metadata").glob("*.json"))
    shutil.copy(newest, newest.with_name(f"00001-{uuid.UUID(int=0)}.metadata.json"))
    with pytest.raises(DataError, match="two newest metadata files"):
        fit("y ~ x", tmp_path / "t")
    assert_holds(newest, ROWS)


def test_an_iceberg_folder_names_its_snapshot_since_the_commit_may_have_failed(iceberg, tmp_path):
    iceberg.append(ROWS)
    with contextlib.closing(sqlite3.connect(tmp_path / "c.db")) as catalog:
        catalog.execute("begin immediate")
        with pytest.raises(Exception, match="locked"):
            iceberg.append(with_columns(ROWS, y=-X))
    said = message(fit("y ~ x", tmp_path / "t"), "unconfirmed-snapshot")
    assert re.search(r"snapshot \d+ of 2.* 00002-.*Only its catalog knows", said)
    for current in (iceberg.refresh(), iceberg.metadata_location):
        assert_holds(current, ROWS)
        assert codes(fit("y ~ x", current)) == []
    model = fit("y ~ x", iceberg)
    assert (len(model.predict(iceberg)), model.evaluate(iceberg).rows) == (240, 240)


def test_a_dropped_iceberg_table_does_not_come_back(iceberg, tmp_path):
    tidy = {"delete-after-commit.enabled": "true", "previous-versions-max": "1"}
    with iceberg.transaction() as change:
        change.set_properties({f"write.metadata.{name}": x for name, x in tidy.items()})
    for _ in range(3):
        iceberg.append(KEPT)
    iceberg.catalog.drop_table("n.t")
    anew = iceberg.catalog.create_table("n.t", ROWS.schema, location=iceberg.location())
    anew.append(ROWS)
    with pytest.raises(DataError, match="two newest metadata files"):
        fit("y ~ x", tmp_path / "t")
    assert_holds(anew, ROWS)


def test_a_dropped_iceberg_column_does_not_come_back_in_another_case(iceberg, tmp_path):
    with iceberg.update_schema() as update:
        update.add_column("Z", DoubleType())
    iceberg.add_files([str(write(with_columns(ROWS, Z=-X), tmp_path / "plain.parquet"))])
    with iceberg.update_schema() as update:
        update.delete_column("Z")
    with iceberg.update_schema() as update:
        update.add_column("z", DoubleType())
    iceberg.append(later := with_columns(KEPT, z=KEPT["x"]))
    assert fit("y ~ z", iceberg).coefficients == pytest.approx(fit("y ~ z", later).coefficients)


@pytest.fixture(params=["Delta", "Iceberg"])
def lake(request, tmp_path):
    """Its format, and how to add rows to it."""
    if request.param == "Iceberg":
        append = request.getfixturevalue("iceberg").append
    else:

        def append(rows):
            write_deltalake(tmp_path / "t", rows, mode="append")

    append(ROWS)
    return request.param, append


def test_rows_appended_between_the_rounds_are_left_for_the_next_fit(lake, tmp_path, monkeypatch):
    def after_a_commit(*arguments, original=Worker.compute_derivatives):
        lake[1](ROWS.slice(0, 1))
        return original(*arguments)

    before = fit("y ~ x", tmp_path / "t")
    monkeypatch.setattr(Worker, "compute_derivatives", after_a_commit)
    during, after = (fit("y ~ x", tmp_path / "t") for _ in range(2))
    assert (during.coefficients, after.rows) == (before.coefficients, before.rows + 1)
    first, second, third = (x.provenance["shards"][0]["snapshots"] for x in (before, during, after))
    assert first == second != third and first[0]["rows"] == before.rows and first[0]["modified"]


def test_rows_deleted_between_the_rounds_are_refused(tmp_path, monkeypatch):
    def after_a_commit(*arguments, original=Worker.compute_derivatives):
        write_deltalake(tmp_path / "t", ROWS.slice(1), mode="overwrite")
        return original(*arguments)

    write_deltalake(tmp_path / "t", ROWS)
    monkeypatch.setattr(Worker, "compute_derivatives", after_a_commit)
    with pytest.raises(DataError, match="changed between the rounds") as refused:
        fit("y ~ x", tmp_path / "t")
    assert refused.value.retryable


@pytest.mark.parametrize(("rows", "unit"), [(KEPT, "235 rows"), (with_columns(ROWS, z=X), "bytes")])
def test_a_file_that_is_not_as_the_log_has_it_is_refused(lake, tmp_path, rows, unit):
    file = write(rows, next((tmp_path / "t").rglob("*.parquet")))
    with pytest.raises(DataError, match=f"{file.name} has .*{unit}, but its table's log says"):
        fit("y ~ x", tmp_path / "t")


def test_a_path_inside_a_table_or_above_it_is_refused(lake, tmp_path, tmp_path_factory):
    file = next((tmp_path / "t").rglob("*.parquet"))
    (links := tmp_path_factory.mktemp("links") / "in").mkdir()
    (links / "a").symlink_to(file)
    for path in (file, links / "a", links, tmp_path / "t" / "**" / "*.parquet"):
        with pytest.raises(DataError, match=f"inside an? {lake[0]} table"):
            fit("y ~ x", path)
    with pytest.raises(DataError, match=f"holds an? {lake[0]} table"):
        fit("y ~ x", tmp_path)


def test_a_missing_extra_is_named(lake, tmp_path, monkeypatch):
    for name in list(sys.modules):
        if name.startswith(("deltalake", "pyiceberg")):
            monkeypatch.setitem(sys.modules, name, None)
        elif name.endswith(("lakes.delta", "lakes.iceberg")):
            monkeypatch.delitem(sys.modules, name)
    with pytest.raises(UsageError, match=rf"pip install '.\[{lake[0].lower()}\]'"):
        fit("y ~ x", tmp_path / "t")


def test_hudi_is_refused_from_any_side(tmp_path):
    file = write(ROWS, tmp_path / "t" / "2020" / "a.parquet")
    (tmp_path / "t" / ".hoodie").mkdir()
    for path in (file, *file.parents[:3]):
        with pytest.raises(DataError, match="Hudi table"):
            fit("y ~ x", path)
