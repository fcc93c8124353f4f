"""Running the real command, and waiting on real processes."""

import os
import socket
import subprocess
import sys
import time

COMMAND = [sys.executable, "-m", "pilotglm"]


def run(*arguments, expect=0, env=None, **options):
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)],
        capture_output=True,
        text=True,
        env={**os.environ, **(env or {})},
        **options,
    )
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
