"""A signal to end unwinds the command, so that drafts are removed and child processes stopped."""

import _thread
import signal
import sys
import threading

_AGAIN_SECONDS = 0.01


class Ended(SystemExit):
    def __init__(self, number: int) -> None:
        super().__init__(128 + number)
        self.number = signal.Signals(number)


def unwind_on_signals() -> None:
    for ending in (signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)):
        if signal.getsignal(ending) != signal.SIG_IGN:  # as under nohup
            signal.signal(ending, _end)
    sys.unraisablehook = _raise_again


def _end(number: int, _: object) -> None:
    raise Ended(number)


def _raise_again(lost: "sys.UnraisableHookArgs") -> None:
    """Python drops what a handler raises within a finaliser, and every import runs some."""
    if not isinstance(error := lost.exc_value, Ended | KeyboardInterrupt):
        sys.__unraisablehook__(lost)
    elif not sys.is_finalizing():
        number = error.number if isinstance(error, Ended) else signal.SIGINT
        threading.Timer(_AGAIN_SECONDS, _thread.interrupt_main, [number]).start()
