"""Results, messages, and progress on a terminal. Data is never taken for markup."""

import contextlib
import errno
import json
import os
import sys
import textwrap
from collections.abc import Iterable, Iterator

from pilotglm.progress import ShowProgress, unseen
from pilotglm_common.errors import PilotGLMError
from pilotglm_common.message_text import printable


def say(label: str, message: str) -> None:
    line = printable(f"{label}: {message}".strip())
    if sys.stderr.isatty():  # a log keeps one line for each message
        line = textwrap.fill(
            line, 80, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
        )
    with contextlib.suppress(OSError):  # a message that cannot be shown must not end the work
        print(line, file=sys.stderr, flush=True)


def show_result(pieces: Iterable[str], warnings: Iterable[str]) -> None:
    """The warnings are given even if nobody reads the result."""
    try:
        sys.stdout.writelines(pieces)
        sys.stdout.flush()
    except OSError as error:
        os.dup2(
            os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno()
        )  # or the exit would try again
        if error.errno == errno.EPIPE:
            raise
        raise PilotGLMError(f"Cannot write to standard output: {error.strerror}.") from None
    finally:
        for message in warnings:
            say("Warning", message)


def show_failure(error: PilotGLMError) -> None:
    """Under `--json`, a failure is JSON too."""
    found = {"code": error.code, "message": str(error), "retryable": error.retryable}
    with contextlib.suppress(OSError):
        print(json.dumps({"error": found}), flush=True)


@contextlib.contextmanager
def progress_bar() -> Iterator[ShowProgress]:
    """A bar that erases itself. Nothing at all unless standard error is a terminal."""
    if not sys.stderr.isatty():
        yield unseen
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Starting", total=None)

        def show(title: str, done: int, total: int) -> None:
            bar.update(task, description=printable(title), completed=done, total=total or None)

        yield show
