"""The tables that a worker is started with: their names and paths, and a first look at them."""

from collections.abc import Collection, Iterator, Mapping, Sequence

from pilotglm_common.errors import UsageError
from pilotglm_common.model.columns.names import folded
from pilotglm_common.settings import check_name
from pilotglm_worker.reading.shard import Shard, check_served


def paths_by_table(data: Sequence[str], named: Sequence[str]) -> dict[str, list[str]]:
    """From `--data` and each `--table NAME=PATH`. A name that is repeated has several paths."""
    found = {"": list(data)} if data else {}
    for each in named:
        name, _, path = each.partition("=")
        if not path:
            raise UsageError(f"A worker's --table takes NAME=PATH. It is {each!r}.")
        found.setdefault(check_name("--table", name), []).append(path)
    if not found:
        raise UsageError("Give the worker its rows, with --data PATH or --table NAME=PATH.")
    return found


def doubts(shards: Mapping[str, Shard], served: Collection[str] | None) -> Iterator[str]:
    """Raises if a table cannot be read. Files with other columns may be a mistake, or newer."""
    snapshots = [each.snapshot() for each in shards.values()]
    check_served(served, snapshots)
    for parts in (each.parts for each in snapshots):
        columns = [set(map(folded, part.columns)) for part in parts]
        if other := next((k for k, own in enumerate(columns) if own != columns[0]), 0):
            both = f"{parts[0].name} and {parts[other].name}"
            remedy = "If they are different tables, name each, as in --table claims=PATH."
            if not set.intersection(*columns):
                raise UsageError(f"No column is in every file, as {both} show. {remedy}")
            yield f"{both} have different columns, and a model can use only those in both. {remedy}"
