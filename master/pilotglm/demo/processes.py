"""Worker processes on loopback, stopped however the caller ends."""

import contextlib
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from pilotglm_common.errors import WorkerError
from pilotglm_common.settings import TOKEN_VARIABLE

_START_SECONDS = 180


class WorkerProcess:
    def __init__(
        self, arguments: Sequence[object], log: Path, environment: Mapping[str, str]
    ) -> None:
        """`arguments` follow `pilotglm worker --data`. A later --listen overrides the free port."""
        self.log, self.address = log, ""
        command = [sys.executable, "-m", "pilotglm", "worker", "--listen", "127.0.0.1:0", "--data"]
        with log.open("wb") as output:
            self.process = subprocess.Popen(
                [*command, *map(str, arguments)],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=environment,
            )

    def wait_until_listening(self) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while not (found := re.search(r"listening on (\S+):\s", self.log.read_text())):
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise WorkerError(f"A worker did not start: {self.log.read_text().strip()[-500:]}")
            time.sleep(0.02)
        self.address = found[1]

    def kill(self) -> None:
        """A worker holds nothing that needs saving."""
        self.process.kill()
        self.process.wait()


@contextlib.contextmanager
def running_workers(
    arguments: Sequence[Sequence[object]], environment: Mapping[str, str] | None = None
) -> Iterator[list[WorkerProcess]]:
    # Settings meant for the user's own workers must not reach these.
    kept = (TOKEN_VARIABLE, "PILOTGLM_KERNEL")
    inherited = {k: v for k, v in os.environ.items() if k in kept or not k.startswith("PILOTGLM_")}
    with contextlib.ExitStack() as stack:
        logs, workers = Path(stack.enter_context(tempfile.TemporaryDirectory())), []
        for k, own in enumerate(arguments):
            workers.append(
                WorkerProcess(own, logs / f"{k}.log", {**inherited, **(environment or {})})
            )
            stack.callback(workers[-1].kill)
        for worker in workers:
            worker.wait_until_listening()
        yield workers
