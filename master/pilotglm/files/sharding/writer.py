"""Writes shards into a hidden draft folder, and moves them into place only when all are whole."""

import itertools
import json
import os
import re
import shutil
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import pyarrow.parquet as pq

from pilotglm.columns.numerals import twins
from pilotglm.files.sharding import splits
from pilotglm.options import check_whole
from pilotglm_common import limits
from pilotglm_common.errors import DataError, UsageError
from pilotglm_common.model.columns.types import Kind
from pilotglm_worker.reading.column_types import INDEX
from pilotglm_worker.reading.shard import Shard
from pilotglm_worker.reading.snapshot import Snapshot
from pilotglm_worker.writing.atomic import draft_beside, flush, writing
from pilotglm_worker.writing.copying import common_schema

_OURS = re.compile(r"shard-[0-9]+(-.*)?\.parquet")


def write_shards(
    source: Shard,
    out: Path,
    by: str | None,
    count: int | None,
    overwrite: bool,
    show: Callable[[str, int, int], None],
) -> tuple[list[tuple[Path, int]], list[str]]:
    """Returns each shard with its rows, and any warnings."""
    if by is None and count is None:
        raise UsageError("Say how to split the rows: --shards K, --by COLUMN, or both.")
    check_whole("shards", count, 1)
    limits.enforce("shards", count or 0, splits.MOST_SHARDS)
    if out.exists() and not out.is_dir():
        raise UsageError(f"--out {out} is a file. Give a folder.")
    old = sorted(path for path in out.glob("shard-*") if _OURS.fullmatch(path.name))
    if old and not overwrite:
        raise UsageError(
            f"{out} already holds shards, such as {old[0].name}. Give --overwrite to replace them."
        )

    show("Reading", 0, 0)
    snapshot = source.snapshot()
    if not snapshot.rows:
        raise DataError(f"There are no rows in {source.name}.")
    snapshot = snapshot.having(snapshot.columns)
    schema, done = common_schema(snapshot, snapshot.columns), Counter[str]()
    if index := sorted(
        {name for part in snapshot.parts for name in part.index_columns if name in schema.names}
    ):
        schema = schema.with_metadata({INDEX: json.dumps(index)})

    def advance(stage: str, rows: int) -> None:
        done[stage] += rows
        show(stage, done[stage], snapshot.rows)

    # In the nearest folder that exists, so that a failure leaves no new one behind.
    target = Path(os.path.realpath(out))
    draft = draft_beside(
        next(each for each in (target, *target.parents) if each.exists()) / "shards"
    )
    try:
        with writing(out):
            draft.mkdir()
            if by is None:
                split = splits.evenly(snapshot, schema, count or 1)
            else:
                split = splits.by_value(snapshot, schema, by, count, draft, advance)
            names, rows = _file_names(split.labels), Counter[int]()
            for shard, runs in itertools.groupby(split.runs, key=lambda run: run[0]):
                with pq.ParquetWriter(
                    draft / names[shard], schema, write_page_checksum=True
                ) as writer:
                    for table in splits.buffered(table for _, table in runs):
                        writer.write_table(table)
                        rows[shard] += len(table)
                        advance("Writing", len(table))
                flush(draft / names[shard])
            _move_in(draft, target, names, [path.name for path in old])
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return [(out / name, rows[k]) for k, name in enumerate(names)], _warnings(snapshot)


def _file_names(labels: list[str]) -> list[str]:
    """Numbered, so that they sort in order and no value from the data can make two alike."""
    digits = len(str(len(labels) - 1))
    tails = ["-" + re.sub(r"[^\w.+-]+", "_", label)[:48] if label else "" for label in labels]
    return [f"shard-{k:0{digits}}{tail}.parquet" for k, tail in enumerate(tails)]


def _move_in(draft: Path, target: Path, new: list[str], old: list[str]) -> None:
    if not target.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        draft.rename(target)
        return
    moves = [(target / name, draft / f"old-{i}") for i, name in enumerate(old)]
    moves += [(draft / name, target / name) for name in new]
    try:
        for origin, destination in moves:
            origin.rename(destination)
    except BaseException:
        for origin, destination in reversed(moves):
            if not origin.exists() and destination.exists():
                destination.rename(origin)
        raise


def _warnings(snapshot: Snapshot) -> list[str]:
    found = [notice.message for notice in snapshot.notices(snapshot.columns)]
    for name in snapshot.columns:
        if doubt := snapshot.doubt(name):
            found.append(
                f"{doubt} It was stored as text, and a model can use it only inside factor()."
            )
        if snapshot.drops_zeros(name):
            found.append(
                f"The column {name!r} was stored as numbers, without its leading zeros. "
                "--as-text keeps them."
            )
        column = snapshot.column_type(name)
        if column.kind is Kind.NUMBER:
            found += [each.message for each in twins(name, snapshot.spellings(name), merged=True)]
        if column.zone is None and column.local_zones:
            found.append(
                f"The column {name!r} has several time zones or offsets, and was stored in UTC. A "
                "date in a formula will now be read as UTC, and no longer as each row's local "
                "time."
            )
    return found
