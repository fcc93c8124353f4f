"""Running the real command, and waiting on real processes."""

import contextlib
import io
import os
import socket
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import pytest

from pilotglm.cli.main import execute

COMMAND = [sys.executable, "-m", "pilotglm"]
ROOT = Path(__file__).parents[1]


def run(*arguments, expect=0):
    """Run a command within the test's process, which saves the second that imports take."""
    arguments, out, errors = list(map(str, arguments)), io.StringIO(), io.StringIO()
    assert arguments[0] != "worker", "a worker changes its process, so spawn it"
    with (
        mock.patch.dict(os.environ, PILOTGLM_TRACEBACK="1"),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(errors),
        pytest.raises(SystemExit) as ended,
    ):
        execute(arguments)
    done = subprocess.CompletedProcess(arguments, ended.value.code or 0)
    done.stdout, done.stderr = out.getvalue(), errors.getvalue()
    return _checked(done, expect)


def spawn(*arguments, expect=0, env=None, **options):
    """Run a command in a process of its own, where that is the point."""
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)],
        capture_output=True,
        text=True,
        env={**os.environ, **(env or {})},
        **options,
    )
    return _checked(done, expect)


def _checked(done, expect):
    assert done.returncode == expect, done.stderr
    assert "Traceback" not in done.stderr and "Unexpected" not in done.stderr
    return done


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return f"127.0.0.1:{listener.getsockname()[1]}"


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.01)
    return found


def addresses(workers):
    return [worker.address for worker in workers]
