"""The calls under way, and the account of each that ends: its log line and its metrics."""

import json
import logging
import re
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from pilotglm_common.errors import DataError, UsageError
from pilotglm_common.message_text import printable
from pilotglm_common.wire.fields import MalformedError, VersionError
from pilotglm_worker.policy.refusal import RefusalError
from pilotglm_worker.scanning.scan import CancelledError, Watch

if TYPE_CHECKING:
    from pilotglm_worker.serving.metrics import Metrics

_log = logging.getLogger("pilotglm.worker")
_MOST_CHARACTERS = 1_200  # of a refusal's cause


@dataclass(eq=False)
class Call:
    name: str  # of the RPC
    peer: str
    caller: str
    fit_id: str = ""
    table: str = ""  # only once it has proved to be a table's name
    columns: Sequence[str] = ()
    rows_sent: int = 0
    watch: Watch = field(default_factory=Watch)
    began: float = field(default_factory=time.monotonic)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.began


class Calls:
    def __init__(self, metrics: "Metrics | None" = None) -> None:
        self._metrics, self._lock, self._running = metrics, threading.Lock(), list[Call]()

    def under_way(self) -> list[Call]:
        with self._lock:
            return list(self._running)

    def begin(self, call: Call) -> None:
        with self._lock:
            self._running.append(call)

    def end(self, call: Call, error: Exception | None) -> None:
        with self._lock:
            self._running = [each for each in self._running if each is not call]
        status, level, cause = _outcome(error)
        if self._metrics is not None:
            self._metrics.count(call, status)
        fields = {
            "fit": call.fit_id,
            "rows": call.watch.done,
            "seconds": round(call.seconds, 3),
            "status": status,
            **({"cause": cause} if cause else {}),
            "columns": list(call.columns),
            "table": call.table,
            "caller": call.caller,
        }
        # What a caller can word comes first, so that it cannot pass for the fields after it.
        line = (
            f"{call.name} fit={call.fit_id or '-'} rows={call.watch.done} "
            f"seconds={call.seconds:.3f} status={status}{f': {cause}' * bool(cause)} "
            f"columns={_word(','.join(call.columns))} table={_word(call.table)} "
            f"caller={_word(call.caller)}"
        )
        extra = {"fields": {"call": call.name, **fields, "peer": call.peer}}
        _log.log(level, "%s", line, exc_info=error if status == "failed" else None, extra=extra)

    def turned_away(self, peer: str) -> None:
        if self._metrics is not None:
            self._metrics.turned_away.inc()
        extra = {"fields": {"status": "unauthenticated", "peer": peer}}
        _log.warning("refused peer=%s: missing or wrong token", peer, extra=extra)


def _outcome(error: Exception | None) -> tuple[str, int, str]:
    """A call's status, the level at which it is logged, and the cause of a refusal."""
    if error is None or isinstance(error, CancelledError):
        return "ok" if error is None else "cancelled", logging.INFO, ""
    if isinstance(error, UsageError | DataError | MalformedError | VersionError):
        cause = error.detail if isinstance(error, RefusalError) else str(error)
        return "refused", logging.WARNING, printable(cause[:_MOST_CHARACTERS])
    return "failed", logging.ERROR, ""


def _word(text: str) -> str:
    return text or "-" if re.fullmatch(r"[\w.,@-]*", text, re.ASCII) else json.dumps(text)
