"""`--audit-log`: a line of JSON for each call, which says who got what.

Under --no-rows it has the whole request and reply. Otherwise both may hold values from the data, so
it only counts what left.
"""

import datetime
import json
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pilotglm_common.errors import UsageError
from pilotglm_common.wire.documents.plain import to_plain
from pilotglm_common.wire.fields import MalformedError
from pilotglm_worker.policy.refusal import StorageRefusalError
from pilotglm_worker.serving.calls import Call


class AuditLog:
    def __init__(self, path: Path, in_full: bool) -> None:
        self._path, self._lock, self._in_full = path, threading.Lock(), in_full
        try:
            self._append(b"")
        except OSError as error:
            raise UsageError(f"Cannot write the audit log {path}: {error.strerror}.") from None

    def record(self, call: Call, message: Any, status: str, sent: Callable[[], Any]) -> None:
        """Before it is sent. If this raises, it must not be."""
        entry = {
            "time": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
            "peer": call.peer,
            "caller": call.caller,
            "call": call.name,
            "fit": call.fit_id,
            "table": call.table,
            "columns": list(call.columns),
            "status": status,
            "rows_sent": call.rows_sent,
        }
        if self._in_full:
            entry |= {"request": _plain(message), "sent": sent()}
        self.append(json.dumps(entry).encode() + b"\n")

    def append(self, line: bytes) -> None:
        try:
            self._append(line)
        except OSError as error:
            detail = f"Cannot write the audit log {self._path}: {error.strerror}."
            raise StorageRefusalError("The site cannot write its audit log.", detail) from None

    def _append(self, line: bytes) -> None:
        """Opened each time, so that the file may be rotated."""
        flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT
        with self._lock, open(os.open(self._path, flags, 0o600), "ab") as file:
            file.write(line)
            file.flush()
            os.fsync(file.fileno())


def _plain(message: Any) -> Any:
    try:
        return to_plain(message)
    except (ValueError, MalformedError):
        return {"malformed": message.SerializeToString().hex()}
