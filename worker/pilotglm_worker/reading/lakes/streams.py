"""A folder that Spark's streaming sink writes. Only the files that its log lists are committed.

The log has an entry for each batch, and every so often a compact one that holds all before it.
"""

import contextlib
import json
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from urllib.parse import unquote

from pilotglm_common.errors import StorageError
from pilotglm_worker.reading.files import Located, Place
from pilotglm_worker.reading.lakes.data_file import check_as_logged
from pilotglm_worker.reading.remote_file import file_at

_LOG = "_spark_metadata"
_ENTRY = re.compile(r"(\d+)(\.compact)?")


class Streams:
    """For one look at some files. It reads each log once."""

    def __init__(self) -> None:
        self._sinks: dict[str, _Sink | None] = {}

    def is_committed(self, file: Place) -> bool:
        """A file outside any sink always is."""
        sink = self._sink_at(file.parent())
        return sink is None or sink.lists(file)

    def check_whole(self, folder: Place, files: Sequence[Located]) -> None:
        """Refuse a folder, whose `files` these are, if it lacks one that was committed to it."""
        self._sink_at(folder)
        for sink in set(self._sinks.values()):
            if sink is not None:
                sink.check_whole(folder, files)

    def _sink_at(self, folder: Place) -> "_Sink | None":
        """That folder, or the nearest above it that has a log. Only Hive folders lie between."""
        if folder.path not in self._sinks:
            found = None
            if _has_log(folder):
                found = _Sink(folder)
            elif "=" in folder.path.rpartition("/")[2]:
                found = self._sink_at(folder.parent())
            self._sinks[folder.path] = found
        return self._sinks[folder.path]


class _Sink:
    """The log has absolute paths, and the folder may have moved, so files match by their ends."""

    def __init__(self, root: Place) -> None:
        self._root, self._sizes = root, dict(_committed(root.child(_LOG)))
        self._by_name = defaultdict(list)
        for path in self._sizes:
            self._by_name[path.rpartition("/")[2]].append(path)

    def lists(self, file: Place) -> bool:
        if (path := self._logged(file)) is not None:
            check_as_logged(file.name, "byte", self._sizes[path], file.size())
        return path is not None

    def check_whole(self, folder: Place, files: Sequence[Located]) -> None:
        own, root = f"{folder.path}/", f"{self._root.path}/"
        if own.startswith(root) or root.startswith(own):
            within, present = f"/{own[len(root) :]}", {self._logged(x.place) for x in files}
            if lost := [path for path in self._sizes.keys() - present if within in path]:
                raise StorageError(
                    f"{folder.name} lacks {min(lost)}, which its {_LOG} lists as committed. "
                    f"Restore it; or, if files were removed on purpose, remove {_LOG} too."
                )

    def _logged(self, file: Place) -> str | None:
        if not file.path.startswith(f"{self._root.path}/"):
            return None
        ending = file.path.removeprefix(self._root.path)
        named = self._by_name.get(ending.rpartition("/")[2], ())
        return next((path for path in named if path.endswith(ending)), None)


def _has_log(folder: Place) -> bool:
    log = folder.child(_LOG)
    if folder.store is None or folder.store.known(log.path) is not None:
        return log.is_folder()
    with contextlib.suppress(OSError):  # a user may be allowed one file, and not its folder
        return folder.store.connection.remembered(log.path, log.is_folder)
    return False


def _committed(log: Place) -> Iterator[tuple[str, int]]:
    """Each file's path and size."""
    entries = {int(x[1]): x[0] for x in map(_ENTRY.fullmatch, sorted(log.entries())) if x}
    first = max((k for k, name in entries.items() if name.endswith(".compact")), default=0)
    for batch in range(first, max(entries, default=-1) + 1):
        if batch not in entries:
            raise StorageError(f"The log {log.name} lacks batch {batch}. Restore it.")
        with file_at(entry := log.child(entries[batch]), {}).open() as handle:
            version, *lines = handle.read().splitlines() or [b""]
        try:
            if version != b"v1":
                raise ValueError
            added = [each for each in map(json.loads, lines) if each["action"] == "add"]
            yield from ((unquote(each["path"]), int(each["size"])) for each in added)
        except (ValueError, LookupError, TypeError):
            raise StorageError(f"{entry.name} is damaged, or from a newer Spark.") from None
