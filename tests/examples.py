"""Runs the examples on a page of the manual, in order and in one shell, as a reader would.

A `text` block shows what the examples print, with `...` for anything left out. A comment on the
line above a block may say "run first" or "run last", or "tested by FILE" where that file runs it
in some other way.
"""

import contextlib
import os
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from tests.commands import free_address

# Their figures depend on the clock, or on the processor's rounding.
VARYING = ("Cost:", "Distance from", "One-step estimate:")
ORDER = {"run first": -1, "run last": 1}
WAITING = 3  # the exit code of a fit that waits for an exchange's replies


class Block(NamedTuple):
    comment: str
    language: str
    text: str


def blocks_of(page):
    found = re.findall(r"(?ms)^(?:<!-- ([^\n]*) -->\n)?```(\w*)\n(.*?)^```$", page.read_text())
    return [Block(*each) for each in found]


def run_examples(page, folder):
    """Returns what the page's commands print. Its Python blocks run last, as one program."""
    own = [x for x in blocks_of(page) if not x.comment.startswith("tested by")]
    own.sort(key=lambda x: ORDER.get(x.comment, 0))
    script = "".join(x.text for x in own if x.language == "sh")
    if program := "".join(x.text for x in own if x.language == "python"):
        script += f"python - <<'PROGRAM'\n{program}PROGRAM\n"
    ports = {x: free_address().split(":")[1] for x in re.findall(r"\b5005\d\b", script)}
    for shown, free in ports.items():
        script = script.replace(shown, free)
    printed = shell(script, folder)
    for shown, free in ports.items():
        printed = printed.replace(f":{free}", f":{shown}")
    return printed


def shell(script, folder):
    """Any command that fails is an error. Workers that the script left running are stopped."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with tempfile.TemporaryFile("w+") as output:
        process = subprocess.Popen(
            ["bash", "-c", f"set -E; trap '[ $? = {WAITING} ] || exit 1' ERR\n{script}\nexit 0"],
            cwd=folder,
            env={**os.environ, "PATH": path, "PYTHONUNBUFFERED": "1"},
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
        try:
            code = process.wait()
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
        output.seek(0)
        assert code == 0, output.read()
        return output.read()


def is_printed(shown, printed):
    """Whether the block's words were printed, in its order and with nothing else between."""
    lines = (
        re.sub(r":.*", ": ...", line) if line.startswith(VARYING) else line
        for line in shown.splitlines()
    )
    pieces = (" ".join(piece.split()) for piece in "\n".join(lines).split("..."))
    return re.search(".*?".join(map(re.escape, pieces)), " ".join(printed.split())) is not None
