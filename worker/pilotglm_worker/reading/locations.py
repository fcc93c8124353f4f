"""What a path, URL or pattern stands for: files, and tables that are read through a log."""

import contextlib
import glob
import os
import re
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import pyarrow as pa

from pilotglm_common.errors import StorageError
from pilotglm_worker.reading.files import (
    Located,
    Place,
    is_data,
    is_unfinished,
    locate,
    partition_of,
)
from pilotglm_worker.reading.lakes import markers
from pilotglm_worker.reading.lakes.markers import Lake
from pilotglm_worker.reading.lakes.streams import Streams
from pilotglm_worker.reading.parts import may_pass
from pilotglm_worker.reading.stores import Stores

_WILD = re.compile(r"[*?[]")


class Found(NamedTuple):
    files: list[Located]
    lakes: list[Lake]
    unfinished: list[str]  # names of files that are still being written


def find(location: str, stores: Stores) -> Found:
    """A folder's data files at any depth, in the order of their names."""
    found, seen, streams = Found([], [], []), set[str](), Streams()
    try:
        for place in _places(location, stores):
            files, lakes, unfinished = _within(place, place.name == location, streams)
            # ** matches a folder, and then each thing in it.
            found.files.extend(each for each in files if each.place.path not in seen)
            seen.update(each.place.path for each in files)
            found.lakes.extend(lakes)
            found.unfinished.extend(unfinished)
    except (OSError, pa.ArrowException) as error:
        cause = getattr(error, "strerror", None) or error
        message = f"Cannot read {location}: {str(cause).rstrip('.')}."
        raise StorageError(message, may_pass(location, error)) from None
    return found


def local_matches(pattern: str) -> list[str]:
    """None if it is no pattern, as when a file has that very name."""
    expanded = os.path.expanduser(pattern)
    if not _WILD.search(pattern) or os.path.lexists(expanded):
        return []
    return sorted(glob.glob(expanded, recursive=True))


def _places(location: str, stores: Stores) -> list[Place]:
    place = locate(location, stores)
    if not _WILD.search(place.path) or place.exists():
        return [place]
    if place.store is None:
        _check_searchable(os.path.expanduser(location))
        matches = [locate(each) for each in local_matches(location)]
    else:
        matches = _remote_matches(place)
    fixed = len(PurePosixPath(place.path[: _first_wild(place.path)] + "x").parts) - 1
    below = (PurePosixPath(*PurePosixPath(each.path).parts[fixed:]) for each in matches)
    kept = [m for m, own in zip(matches, below, strict=True) if is_data(own) or is_unfinished(own)]
    if not kept:
        raise FileNotFoundError("No file or folder matches it")
    return kept


def _check_searchable(pattern: str) -> None:
    """`glob` passes in silence over a folder that it may not read, and so over its rows."""
    parts = Path(pattern).parts
    for depth, part in enumerate(parts):
        above = parts[: depth + (part == "**")]
        for folder in glob.glob(os.path.join(os.curdir, *above, ""), recursive=True):
            with contextlib.suppress(FileNotFoundError):
                if _WILD.search(part):
                    os.scandir(folder).close()
                else:
                    os.lstat(os.path.join(folder, part))


def _first_wild(path: str) -> int:
    return len(_WILD.split(path)[0])


def _remote_matches(pattern: Place) -> list[Place]:
    import fnmatch

    def matches(parts: tuple[str, ...], wanted: tuple[str, ...]) -> bool:
        if not wanted or not parts:
            return parts == wanted
        if wanted[0] == "**":
            return any(matches(parts[i:], wanted[1:]) for i in range(len(parts) + 1))
        return fnmatch.fnmatchcase(parts[0], wanted[0]) and matches(parts[1:], wanted[1:])

    folder = pattern.path[: _first_wild(pattern.path)].rpartition("/")[0]
    tail = pattern.path[len(folder) + 1 :]
    base = Place(pattern.name.rstrip("/").removesuffix(tail), folder, pattern.store)
    # A key's empty folders have no part in the matching, but stay in its path.
    files = [each.split("/") for each in base.listing() or ()]
    entries = {tuple(x[: k + 1]) for x in files for k in range(len(x)) if x[k]}
    wanted = PurePosixPath(tail).parts
    matched = (x for x in sorted(entries) if matches(tuple(filter(None, x)), wanted))
    return [base.child("/".join(each)) for each in matched]


def _within(place: Place, named: bool, streams: Streams) -> Found:
    if lake := markers.lake_at(place):
        return Found([], [lake], [])
    markers.check_not_inside(place)
    below = place.listing()
    folders = PurePosixPath(place.path).parts[: -1 if below is None else None]
    # A shard may itself be a partition folder, such as sales/year=2020.
    first = next((i + 1 for i in reversed(range(len(folders))) if "=" not in folders[i]), 0)
    if below is None:
        if is_unfinished(PurePosixPath(place.path), named) or not streams.is_committed(place):
            return Found([], [], [place.name])
        return Found([Located(place, partition_of(folders[first:]))], [], [])
    markers.check_holds_none(place, below)
    found = Found([], [], [])
    for written in sorted(below):
        child, relative = place.child(written), PurePosixPath(written.lstrip("/"))
        if is_data(relative) and streams.is_committed(child):
            found.files.append(
                Located(child, partition_of((*folders[first:], *relative.parts[:-1])))
            )
        elif is_data(relative) or is_unfinished(relative):
            found.unfinished.append(child.name)
    streams.check_whole(place, found.files)
    return found
