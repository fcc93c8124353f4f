"""`--audit-log`: a line of JSON for each call, with its request and all that is sent back."""

import datetime
import json
import os
import threading
from pathlib import Path
from typing import Any

from pilotglm_common.errors import UsageError
from pilotglm_common.wire.documents.plain import to_plain
from pilotglm_common.wire.fields import MalformedError
from pilotglm_worker.policy.refusal import RefusalError


class AuditLog:
    def __init__(self, path: Path) -> None:
        self._path, self._lock = path, threading.Lock()
        try:
            self._append(b"")
        except OSError as error:
            raise UsageError(f"Cannot write the audit log {path}: {error.strerror}.") from None

    def record(self, call: str, peer: str, message: Any, sent: dict[str, Any]) -> None:
        """Before it is sent. If this raises, it must not be."""
        try:
            request = to_plain(message)
        except (ValueError, MalformedError):
            request = {"malformed": message.SerializeToString().hex()}
        time = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        entry = {"time": time, "peer": peer, "call": call, "request": request, **sent}
        try:
            self._append(json.dumps(entry).encode() + b"\n")
        except OSError as error:
            detail = f"Cannot write the audit log {self._path}: {error.strerror}."
            raise RefusalError("The site cannot write its audit log.", detail) from None

    def _append(self, line: bytes) -> None:
        """Opened each time, so that the file may be rotated."""
        flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT
        with self._lock, open(os.open(self._path, flags, 0o600), "ab") as file:
            file.write(line)
            file.flush()
            os.fsync(file.fileno())
