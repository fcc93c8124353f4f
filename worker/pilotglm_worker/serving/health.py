"""Looks at a table every few seconds, so that the health service knows whether it can be read."""

import logging
import threading
import time

from pilotglm_common.message_text import printable
from pilotglm_worker.reading.shard import Shard

_log = logging.getLogger("pilotglm.worker")
# A pause and a look that hangs, as on a lost network drive, must together take under ten seconds.
_PAUSE_SECONDS, _HUNG_SECONDS = 2.0, 7.0


class TableWatch:
    def __init__(self, shard: Shard, had_files: bool, stopped: threading.Event) -> None:
        self._shard, self._had_files, self._stopped = shard, had_files, stopped
        self._fault = ""
        self._heard: float | None = None  # from a look that is under way
        threading.Thread(target=self._run, name="health", daemon=True).start()

    @property
    def fault(self) -> str:
        """Why the table cannot be read. It is empty if it can."""
        heard = self._heard
        is_hung = heard is not None and time.monotonic() > heard + _HUNG_SECONDS
        return f"{self._shard.name} does not respond." if is_hung else self._fault

    def is_readable(self) -> bool:
        return not self.fault

    def _run(self) -> None:
        while not self._stopped.wait(_PAUSE_SECONDS):
            self._beat()
            fault, self._heard = self._look(), None
            if fault and fault != self._fault:
                _log.error("unhealthy: %s", printable(fault))
            elif self._fault and not fault:
                _log.info("healthy again: %s", printable(self._shard.name))
            self._fault = fault

    def _look(self) -> str:
        try:
            has_files = self._shard.has_files(self._beat)
        except Exception as error:  # whatever it is, a fit would meet it too
            return str(error) or type(error).__name__
        self._had_files |= has_files
        # A volume that is no longer mounted leaves an empty folder.
        return f"{self._shard.name} no longer holds any files." * (self._had_files > has_files)

    def _beat(self) -> None:
        self._heard = time.monotonic()
