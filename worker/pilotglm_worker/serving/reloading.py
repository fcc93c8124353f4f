"""Secrets that are read again when their files change, so that rotating them needs no restart."""

import contextlib
import logging
import os
import threading
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Generic, TypeVar

from pilotglm_common.errors import UsageError
from pilotglm_common.message_text import printable

_log = logging.getLogger("pilotglm.worker")
_Value = TypeVar("_Value")


class Reloading(Generic[_Value]):
    """A fault in the first reading is an error. After that, it leaves the old value in force."""

    def __init__(self, what: str, paths: Iterable[Path | None], read: Callable[[], _Value]) -> None:
        self._what, self._paths, self._read = what, list(filter(None, paths)), read
        self._lock, self._seen = threading.Lock(), self._versions()
        self.value = read()

    def refresh(self, even_if_unchanged: bool = False) -> None:
        with self._lock:
            seen, self._seen = self._seen, self._versions()
            if not self._paths or (seen == self._seen and not even_if_unchanged):
                return
            try:
                self.value = self._read()
            except (UsageError, OSError) as error:
                _log.error("kept the old %s: %s", self._what, printable(str(error)))
            else:
                _log.info("reloaded the %s", self._what)

    def _versions(self) -> dict[Path, tuple[int, ...]]:
        found: dict[Path, tuple[int, ...]] = {}
        for path in self._paths:
            with contextlib.suppress(OSError):
                own = os.stat(path)
                found[path] = (own.st_ino, own.st_size, own.st_mtime_ns, own.st_ctime_ns)
        return found
