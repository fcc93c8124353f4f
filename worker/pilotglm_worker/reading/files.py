"""Files and folders, local or in an object store, and which of them are data."""

import contextlib
import os
import posixpath
import re
import stat
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from pilotglm_worker.reading.stores import ABSENT, FOLDER, Store, Stores

LOG_FOLDERS = ("_delta_log", ".hoodie")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
# Found beside data in folders, and never data. Anything else unreadable is an error, because
# skipping it would mean a fit on part of the rows.
_NOT_DATA = (".crc", ".md", ".json", ".yaml", ".yml", ".log", "$folder$", "~")
_NOT_DATA_NAMES = ("readme", "license", "licence")
# What Hadoop, browsers, editors and copying tools call a file until it is whole.
_UNFINISHED = r"\._copying_|\.inprogress(\..*)?|[._]+gstmp|\.crdownload|\.filepart|\.partial"
# The same, but a finished file may have such a name too. AWS's tools add eight hex digits.
_TEMPORARY = r"\.tmp|\.temp|\.part|\.download|\.(csv|tsv|parquet|gz)\.(?=\d*[a-f])[0-9a-f]{8}"


class Place(NamedTuple):
    name: str  # as the user would write it
    path: str  # within its file system; with forward slashes, on Windows too
    store: Store | None  # None for the local file system

    @property
    def filesystem(self) -> Any:
        return self.store and self.store.connection.filesystem

    def child(self, relative: str) -> "Place":
        name, path = (f"{each.rstrip('/')}/{relative}" for each in (self.name, self.path))
        return Place(name, path, self.store)

    def parent(self) -> "Place":
        """A root is its own."""
        paths = os.path if self.store is None else posixpath
        name = paths.dirname(self.name.rstrip("/" + paths.sep))
        return Place(name or ".", paths.dirname(self.path), self.store)

    def sibling(self, location: str) -> "Place":
        """Another location, on this one's file system if it has the same scheme."""
        scheme, _, rest = location.partition("://")
        if self.name.startswith(f"{scheme}://") and scheme in ("s3", "s3a", "gs"):
            return Place(location, rest, self.store)
        return locate(_from_url(re.sub("^file:(//(localhost)?)?", "", location)))

    def exists(self) -> bool:
        if self.store is None:
            return os.path.lexists(self.path)
        return self.store.entry(self.path).kind != ABSENT

    def is_folder(self) -> bool:
        if self.store is None:
            return os.path.isdir(self.path)
        return self.store.entry(self.path).kind == FOLDER

    def size(self) -> int:
        """Of a file, in bytes."""
        if self.store is None:
            return os.path.getsize(self.path)
        return self.store.entry(self.path).size or 0

    def modified(self) -> float:
        """Of a file, in seconds since 1970. It is 0 where that would take another request."""
        if self.store is not None:
            known = self.store.known(self.path)
            return (known.modified or 0) / 1e9 if known else 0.0
        with contextlib.suppress(OSError):  # if it has gone, the scan will say so
            return os.path.getmtime(self.path)
        return 0.0

    def entries(self) -> list[str]:
        """The names in this folder."""
        return os.listdir(self.path) if self.store is None else self.store.names_in(self.path)

    def listing(self) -> list[str] | None:
        """A folder's files at any depth, relative to it. None for a file."""
        if self.store is None:
            if os.path.isdir(self.path):
                return list(_walk(self.path))
            if not stat.S_ISREG(os.stat(self.path).st_mode):
                raise OSError("it is a pipe or a device, and rows must be read twice")
            return None
        if not self.exists():
            raise FileNotFoundError("No such file, folder or bucket")
        return self.store.files_below(self.path) if self.is_folder() else None


class Located(NamedTuple):
    place: Place
    from_path: dict[str, str | None]  # the values of the Hive folders above it


class File:
    """A local one."""

    is_remote = False

    def __init__(self, name: str, path: str, from_path: dict[str, str | None]) -> None:
        self.name, self.path, self.from_path = name, path, from_path

    def open(self) -> pa.NativeFile:
        return pa.OSFile(self.path)

    def identity(self) -> tuple[object, ...]:
        """The same under any name for the file, until it is written to or replaced."""
        status = os.stat(self.path)
        return (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)

    def has_changed(self, identity: tuple[object, ...]) -> bool:
        """Whether what was read of it may not all be of that version."""
        return self.identity() != identity


def locate(location: str, stores: Stores | None = None) -> Place:
    if "://" not in location:
        return local_place(location, os.path.expanduser(location))
    scheme, _, rest = location.partition("://")
    host, _, key = rest.partition("/")
    if scheme == "file" and (host in ("", "localhost") or os.path.splitdrive(host)[0]):
        return local_place(location, _from_url(f"/{key}") if host in ("", "localhost") else rest)
    options = re.search(r"\?\w+=.*", key)  # any other question mark is a wildcard
    key, query = (key[: options.start()], options[0]) if options else (key, "")
    store = (stores or Stores()).look_at(scheme, host, query)
    # Keys are taken as written: Hive folder names hold percent signs of their own.
    path = f"{store.connection.root.rstrip('/')}/{key}".rstrip("/")
    return Place(location, store.spelled(path), store)


def local_place(name: str, path: str) -> Place:
    return Place(name, _with_slashes(os.path.abspath(path)) if path else "", None)


def is_data(path: PurePosixPath) -> bool:
    name = path.name.lower()
    if any(map(_is_hidden, path.parts)) or name.endswith(_NOT_DATA) or is_unfinished(path):
        return False
    return name.removesuffix(".txt") not in _NOT_DATA_NAMES


def is_unfinished(path: PurePosixPath, named: bool = False) -> bool:
    """One that the user `named` must be unmistakably so."""
    endings = _UNFINISHED if named else f"{_UNFINISHED}|{_TEMPORARY}"
    visible = named or not any(map(_is_hidden, path.parts))
    return visible and bool(re.search(f"(?:{endings})$", path.name.lower()))


def partition_of(folders: tuple[str, ...]) -> dict[str, str | None]:
    pairs = (folder.partition("=") for folder in folders)
    return {
        unquote(key): None if value in (_HIVE_NULL, "") else unquote(value)
        for key, sign, value in pairs
        if key and sign
    }


def _walk(root: str) -> Iterator[str]:
    """Hidden folders are not entered. One that holds a table's log is listed, with a slash."""

    def fail(error: OSError) -> None:
        raise error

    for folder, folders, names in os.walk(root, onerror=fail, followlinks=True):
        within = f"{_with_slashes(os.path.relpath(folder, root))}/".removeprefix("./")
        yield from (f"{within}{name}/" for name in folders if name in LOG_FOLDERS)
        folders[:] = [name for name in folders if not _is_hidden(name)]
        yield from (within + name for name in names)


def _from_url(path: str) -> str:
    """A URL has a slash before a Windows drive."""
    return path[1:] if path.startswith("/") and os.path.splitdrive(path[1:])[0] else path


def _with_slashes(path: str) -> str:
    return path.replace(os.sep, "/")


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "~$")) or (name.startswith("_") and "=" not in name)
