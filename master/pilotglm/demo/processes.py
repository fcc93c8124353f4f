"""Worker processes on loopback, stopped however the caller ends."""

import contextlib
import os
import re
import signal
import subprocess
import sys
import tempfile
import threading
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
        # By its path, so that `environment` may lead to any release.
        command = [sys.executable, "-P", str(Path(__file__).with_name("tethered.py")), "worker"]
        with log.open("wb") as output:
            self.process = subprocess.Popen(
                [*command, "--listen", "127.0.0.1:0", "--data", *map(str, arguments)],
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                env=environment,
            )

    def wait_until_listening(self) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while not (found := re.search(r"listening on (\S+):\s", self._logged())):
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise WorkerError(f"A worker did not start: {self._logged().strip()[-500:]}")
            time.sleep(0.02)
        self.address = found[1]

    def kill(self) -> None:
        """A worker holds nothing that needs saving."""
        self.process.kill()
        self.process.communicate()

    def _logged(self) -> str:
        return self.log.read_text(errors="replace")


@contextlib.contextmanager
def _signals_held() -> Iterator[None]:
    """A handler that raised between a child's start and its being noted would leave it running."""
    arrived: list[int] = []
    names = ("SIGINT", "SIGTERM", "SIGHUP") * (
        threading.current_thread() is threading.main_thread()
    )
    handlers = {
        number: signal.signal(number, lambda received, _: arrived.append(received))
        for name in names
        if (number := getattr(signal, name, None)) and callable(signal.getsignal(number))
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number in arrived:
            signal.raise_signal(number)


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
            with _signals_held():
                workers.append(
                    WorkerProcess(own, logs / f"{k}.log", {**inherited, **(environment or {})})
                )
                stack.callback(workers[-1].kill)
        for worker in workers:
            worker.wait_until_listening()
        yield workers
