"""Finds the files that a path or URL stands for."""

import os
import stat
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any, Literal
from urllib.parse import unquote

import pyarrow as pa

from pilotglm_common.errors import DataError

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
# Found beside data in folders, and never data. Anything else unreadable is an error, because
# skipping it would mean a fit on part of the rows.
_NOT_DATA = (".crc", ".md", ".json", ".yaml", ".yml", ".log", "$folder$")
_NOT_DATA_NAMES = ("readme", "license", "licence")


@dataclass(frozen=True, eq=False)
class File:
    name: str  # as the user would write it
    path: str  # within its file system
    filesystem: Any  # a pyarrow file system, or None for the local one
    from_path: dict[str, str | None]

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

    def format(self) -> Literal["parquet", "text", "empty"]:
        """By its first bytes. A file named as Parquet is Parquet, so that damage is called that."""
        with self.open() as handle:
            magic = handle.read(4)
        if not magic:
            return "empty"
        named = self.path.lower().endswith((".parquet", ".parq", ".pq"))
        return "parquet" if named or magic in (b"PAR1", b"PARE") else "text"


def find_files(location: str) -> list[File]:
    """The file itself, or a folder's data files at any depth, in the order of their names."""
    try:
        filesystem, root, below = (
            _list_remote(location) if "://" in location else _list_local(location)
        )
    except (OSError, pa.ArrowException) as error:
        raise DataError(
            f"Cannot read {location}: {getattr(error, 'strerror', None) or error}."
        ) from None
    folders = PurePosixPath(root).parts[: -1 if below is None else None]
    # A shard may itself be a partition folder, such as sales/year=2020.
    first = next((i + 1 for i in reversed(range(len(folders))) if "=" not in folders[i]), 0)
    if below is None:
        return [File(location, root, filesystem, _partition(folders[first:]))]
    return [
        File(
            f"{location.rstrip('/')}/{relative}",
            f"{root.rstrip('/')}/{relative}",
            filesystem,
            _partition((*folders[first:], *PurePosixPath(relative).parts[:-1])),
        )
        for relative in sorted(below)
        if _is_data(PurePosixPath(relative))
    ]


def _list_local(location: str) -> tuple[None, str, list[str] | None]:
    root = os.path.abspath(os.path.expanduser(location)) if location else ""
    if not os.path.isdir(root):
        if not stat.S_ISREG(os.stat(root).st_mode):
            raise OSError("it is a pipe or a device, and rows must be read twice")
        return None, root, None
    return None, root, list(_walk(root))


def _walk(root: str) -> Iterator[str]:
    def fail(error: OSError) -> None:
        raise error

    for folder, folders, names in os.walk(root, onerror=fail, followlinks=True):
        folders[:] = [name for name in folders if not _is_hidden(name)]
        yield from (os.path.relpath(os.path.join(folder, name), root) for name in names)


def _list_remote(location: str) -> tuple[Any, str, list[str] | None]:
    from pyarrow import fs

    scheme, _, rest = location.partition("://")
    host, _, key = rest.partition("/")
    key, mark, query = key.partition("?")
    if scheme in ("s3", "s3a") and not query:
        filesystem, root = _s3(host), f"{host}/{key}"
    else:
        # Keys are taken as written: Hive folder names hold percent signs of their own.
        filesystem, base = fs.FileSystem.from_uri(f"{scheme}://{host}/{mark}{query}")
        root = f"{base.rstrip('/')}/{key}"
    root = root.rstrip("/")
    found = filesystem.get_file_info(root).type
    if found == fs.FileType.NotFound:
        raise FileNotFoundError("No such file or folder")
    if found == fs.FileType.File:
        return filesystem, root, None
    entries = filesystem.get_file_info(fs.FileSelector(root, recursive=True))
    return filesystem, root, [each.path[len(root) + 1 :] for each in entries if each.is_file]


def _s3(bucket: str) -> Any:
    """Arrow's own URL parser asks AWS for the region even when the environment gives it."""
    from pyarrow import fs

    endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
    region = region or ("us-east-1" if endpoint else fs.resolve_s3_region(bucket))
    return fs.S3FileSystem(region=region, endpoint_override=endpoint)


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _is_data(path: PurePosixPath) -> bool:
    name = path.name.lower()
    if any(map(_is_hidden, path.parts)) or name.endswith(_NOT_DATA):
        return False
    return name.removesuffix(".txt") not in _NOT_DATA_NAMES


def _partition(folders: tuple[str, ...]) -> dict[str, str | None]:
    pairs = (folder.partition("=") for folder in folders)
    return {
        unquote(key): None if value in (_HIVE_NULL, "") else unquote(value)
        for key, sign, value in pairs
        if key and sign
    }
