"""Object stores: their connections, and what one look at them has found.

Every request waits a round trip, so a listing answers for all that is below it.
"""

import os
import re
import time
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, NamedTuple, TypeVar

from pilotglm_worker.reading.remote_bytes import SmallFiles
from pilotglm_worker.reading.verbatim_keys import VerbatimObject, client_for, has_keys

_Result = TypeVar("_Result")
FILE, FOLDER, ABSENT = "File", "Directory", "NotFound"
_REMEMBERED_SECONDS = 60
_MOVED = re.compile(r"HTTP status 301|PermanentRedirect|AuthorizationHeaderMalformed")
_REGION = re.compile(r"(?:bucket is located in|expecting) '([\w-]+)'")


class Entry(NamedTuple):
    kind: str
    size: int | None = None
    modified: int | None = None  # in nanoseconds, though S3 counts whole seconds


class Connection:
    """To one bucket or host."""

    def __init__(
        self, scheme: str, host: str, query: str, small_files: SmallFiles, filesystem: Any = None
    ) -> None:
        from pyarrow import fs

        self.small_files, self.root = small_files, host
        self._follows = scheme in ("s3", "s3a") and not query and filesystem is None
        self._remembered: dict[str, tuple[float, Any]] = {}
        if filesystem is not None:
            self.filesystem, self.root = filesystem, "" if scheme == "hdfs" else host
        elif self._follows:
            # Arrow's own URL parser asks AWS for the region even when the environment gives it.
            endpoint, region = s3_settings()
            self._connect(region or ("us-east-1" if endpoint else fs.resolve_s3_region(host)))
        else:
            self.filesystem, self.root = fs.FileSystem.from_uri(f"{scheme}://{host}/{query}")

    def info(self, what: Any) -> Any:
        """Of a path or a selector. A bucket in another region is followed there."""
        try:
            return self.filesystem.get_file_info(what)
        except OSError as error:
            region = _REGION.search(str(error))
            if region is None and not _MOVED.search(str(error)):
                raise
            if region is None or not self._follows:
                place = f"the region {region[1]}" if region else "another region"
                raise OSError(
                    f"Its bucket is in {place}, not {self.filesystem.region}. Give the bucket's "
                    f"region in {'AWS_REGION' if self._follows else 'the URL'}"
                ) from None
        self._connect(region[1])
        return self.filesystem.get_file_info(what)

    def open(self, path: str) -> Any:
        if "//" in path and self._follows:
            return VerbatimObject(self._client(), path)
        return self.filesystem.open_input_file(path)

    def has_keys(self, prefix: str) -> bool:
        """Whether any key begins so. Without the s3 extra, none is found."""
        return self._follows and bool(find_spec("boto3")) and has_keys(self._client(), prefix)

    def _client(self) -> Any:
        region = self.filesystem.region
        return self.remembered(f"client {region}", lambda: client_for(region, s3_settings()[0]))

    def remembered(self, key: str, find: Callable[[], _Result]) -> _Result:
        """For what many paths ask, and hardly ever changes."""
        until, found = self._remembered.get(key, (0.0, None))
        if time.monotonic() >= until:
            self._remembered[key] = time.monotonic() + _REMEMBERED_SECONDS, (found := find())
        return found  # type: ignore[no-any-return]

    def _connect(self, region: str) -> None:
        from pyarrow import fs

        self.filesystem = fs.S3FileSystem(region=region, endpoint_override=s3_settings()[0])


class Store:
    """One look at a connection's files. It asks nothing twice."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self._entries: dict[str, Entry] = {}
        self._children: dict[str, dict[str, None]] = {}  # of the folders that were listed

    def entry(self, path: str) -> Entry:
        if (known := self.known(path)) is None:
            known = _entry_of(self.connection.info(path))
            if known.kind == FILE and not known.size and self._has_keys_below(path):
                known = Entry(FOLDER)  # some tools mark a folder by an empty key of its name
            self._entries[path] = known
        return known

    def known(self, path: str) -> Entry | None:
        """Without a request."""
        is_listed = any(each in self._children for each in _above(path))
        return self._entries.get(path, Entry(ABSENT) if is_listed else None)

    def spelled(self, path: str) -> str:
        """The path as the store has it. Two slashes are a slip, unless some key really has them."""
        above, slashes, _ = path.partition("//")
        if slashes and self.connection.has_keys(above + slashes):
            self.files_below(above)  # Arrow cannot ask about such a key, but does list it
            if path in self._entries:
                return path
        return re.sub("/+", "/", path)

    def names_in(self, folder: str) -> list[str]:
        if folder in self._children:
            return list(self._children[folder])
        return [each.base_name for each in self._select(folder, recursive=False)]

    def files_below(self, folder: str) -> list[str]:
        """At any depth, relative to it."""
        if folder not in self._children:
            self._list(folder)
        found = []
        for name in self._children[folder]:
            if (path := f"{folder}/{name}") in self._children:
                found += [f"{name}/{each}" for each in self.files_below(path)]
            if self._entries[path].kind == FILE:
                found.append(name)
        return found

    def _has_keys_below(self, path: str) -> bool:
        try:
            return any(each.path != path for each in self._select(path, recursive=False))
        except OSError:
            return False

    def _list(self, folder: str) -> None:
        listing, self._children[folder] = self._select(folder, recursive=True), {}
        for each in listing:
            path = each.path.rstrip("/")
            if each.is_file:  # a key may be a folder's name too
                self._entries[path] = _entry_of(each)
            else:
                self._children.setdefault(path, {})
            while len(path) > len(folder):
                self._entries.setdefault(path, Entry(FOLDER))
                path, _, name = path.rpartition("/")
                self._children.setdefault(path, {})[name] = None

    def _select(self, folder: str, recursive: bool) -> list[Any]:
        from pyarrow import fs

        return list(self.connection.info(fs.FileSelector(folder, recursive=recursive)))


class Stores:
    """The connections that some shards share."""

    def __init__(self) -> None:
        self._connections: dict[tuple[str, str, str], Connection] = {}
        self._small_files = SmallFiles()

    def look_at(self, scheme: str, host: str, query: str) -> Store:
        if (key := (scheme, host, query)) not in self._connections:
            self._connections[key] = Connection(*key, self._small_files)
        return Store(self._connections[key])

    def adopt(self, scheme: str, host: str, filesystem: Any) -> None:
        """Reach that bucket or host through a file system that is already set up."""
        key = scheme, host, ""
        self._connections[key] = Connection(*key, self._small_files, filesystem)

    def disconnect(self) -> None:
        """After a fault, so that new credentials are looked for."""
        self._connections = {}


def s3_settings() -> tuple[str | None, str | None]:
    """The endpoint and the region, if the environment gives them."""
    endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    return endpoint, os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")


def _entry_of(info: Any) -> Entry:
    return Entry(info.type.name, info.size, info.mtime_ns)


def _above(path: str) -> list[str]:
    return [path[: found.start()] for found in re.finditer("/", path)]
