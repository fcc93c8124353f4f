"""Files and folders, local or in an object store, and which of them are data."""

import os
import re
import stat
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa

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
    path: str  # within its file system
    filesystem: Any  # a pyarrow file system, or None for the local one

    def child(self, relative: str) -> "Place":
        name, path = (f"{each.rstrip('/')}/{relative}" for each in (self.name, self.path))
        return Place(name, path, self.filesystem)

    def parent(self) -> "Place":
        name, path = (os.path.dirname(each.rstrip("/")) for each in (self.name, self.path))
        return Place(name or ".", path, self.filesystem)

    def sibling(self, location: str) -> "Place":
        """Another location, on this one's file system if it has the same scheme."""
        scheme, _, rest = location.partition("://")
        if self.name.startswith(f"{scheme}://") and scheme in ("s3", "s3a", "gs"):
            return Place(location, rest, self.filesystem)
        return locate(re.sub("^file:(//(localhost)?)?", "", location))

    def exists(self) -> bool:
        return os.path.lexists(self.path) if self.filesystem is None else self._type() != "NotFound"

    def is_folder(self) -> bool:
        return os.path.isdir(self.path) if self.filesystem is None else self._type() == "Directory"

    def entries(self) -> list[str]:
        """The names in this folder."""
        if self.filesystem is None:
            return os.listdir(self.path)
        return [each.base_name for each in self._select(recursive=False)]

    def listing(self) -> list[str] | None:
        """A folder's files at any depth, relative to it. None for a file."""
        if self.filesystem is None:
            if os.path.isdir(self.path):
                return list(_walk(self.path))
            if not stat.S_ISREG(os.stat(self.path).st_mode):
                raise OSError("it is a pipe or a device, and rows must be read twice")
            return None
        if (found := self._type()) == "NotFound":
            raise FileNotFoundError("No such file or folder")
        if found == "File":
            return None
        return [x.path[len(self.path) + 1 :] for x in self._select(recursive=True) if x.is_file]

    def _type(self) -> str:
        return str(self.filesystem.get_file_info(self.path).type.name)

    def _select(self, recursive: bool) -> list[Any]:
        from pyarrow import fs

        return list(self.filesystem.get_file_info(fs.FileSelector(self.path, recursive=recursive)))


class File:
    def __init__(
        self, name: str, path: str, filesystem: Any, from_path: dict[str, str | None]
    ) -> None:
        """A `Place`, and the values of the Hive folders above it."""
        self.name, self.path, self.filesystem, self.from_path = name, path, filesystem, from_path

    def open(self) -> pa.NativeFile:
        if self.filesystem is None:
            return pa.OSFile(self.path)
        return self.filesystem.open_input_file(self.path)

    def identity(self) -> tuple[object, ...]:
        """The same under any name for the file, until it is written to or replaced."""
        if self.filesystem is None:
            status = os.stat(self.path)
            return (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        with self.open() as handle:
            tags = handle.metadata()
            version = tags.get("ETag") or tags.get("generation")
            return (
                self.name,
                handle.size(),
                version or self.filesystem.get_file_info(self.path).mtime_ns,
            )


def locate(location: str) -> Place:
    if "://" not in location:
        path = os.path.abspath(os.path.expanduser(location)) if location else ""
        return Place(location, path, None)
    from pyarrow import fs

    scheme, _, rest = location.partition("://")
    host, _, key = rest.partition("/")
    if scheme == "file" and host in ("", "localhost"):
        return Place(location, os.path.abspath(f"/{key}"), None)
    options = re.search(r"\?\w+=.*", key)  # any other question mark is a wildcard
    key, query = (key[: options.start()], options[0]) if options else (key, "")
    if scheme in ("s3", "s3a") and not query:
        filesystem, root = _s3(host), f"{host}/{key}"
    else:
        # Keys are taken as written: Hive folder names hold percent signs of their own.
        filesystem, base = fs.FileSystem.from_uri(f"{scheme}://{host}/{query}")
        root = f"{base.rstrip('/')}/{key}"
    return Place(location, root.rstrip("/"), filesystem)


def s3_settings() -> tuple[str | None, str | None]:
    """The endpoint and the region, if the environment gives them."""
    endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    return endpoint, os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")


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
        logs = [os.path.join(folder, name) for name in folders if name in LOG_FOLDERS]
        yield from (os.path.relpath(each, root) + "/" for each in logs)
        folders[:] = [name for name in folders if not _is_hidden(name)]
        yield from (os.path.relpath(os.path.join(folder, name), root) for name in names)


def _s3(bucket: str) -> Any:
    """Arrow's own URL parser asks AWS for the region even when the environment gives it."""
    from pyarrow import fs

    endpoint, region = s3_settings()
    region = region or ("us-east-1" if endpoint else fs.resolve_s3_region(bucket))
    return fs.S3FileSystem(region=region, endpoint_override=endpoint)


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "~$")) or (name.startswith("_") and "=" not in name)
