"""Calls every shard at once, yields the replies in order, and stops all at the first failure."""

import contextlib
import threading
from collections.abc import Iterator, Sequence
from typing import Generic, Protocol, TypeVar

from pilotglm.transports.ledger import Ledger
from pilotglm_worker.scanning.scan import CancelledError, Watch

_Reply = TypeVar("_Reply")
_Reply_co = TypeVar("_Reply_co", covariant=True)
_TICK_SECONDS = 0.05


class Call(Protocol[_Reply_co]):
    watch: Watch

    def run(self, turn: threading.Event) -> _Reply_co:
        """On a thread of its own. It waits for `turn` before taking memory for a large reply."""
        ...

    def supervise(self) -> None:
        """Often, from the caller's thread, and once more after `watch` is cancelled."""
        ...


def fan_out(calls: Sequence[Call[_Reply]], window: int, ledger: Ledger) -> Iterator[_Reply]:
    """Order makes sums repeatable; the window keeps few large replies in memory at once."""
    board = _Board[_Reply]()
    turns = [threading.Event() for _ in calls]
    threads = [
        threading.Thread(target=board.post, args=(k, call, turn), name=f"shard-{k}", daemon=True)
        for k, (call, turn) in enumerate(zip(calls, turns, strict=True))
    ]
    try:
        for turn in turns[:window]:
            turn.set()
        for thread in threads:
            thread.start()
        for k in range(len(calls)):
            while not board.wait_for(k):
                for call in calls[k:]:
                    call.supervise()
                ledger.progress(sum(c.watch.done for c in calls), sum(c.watch.total for c in calls))
            for turn in turns[k + window : k + window + 1]:
                turn.set()
            yield board.replies.pop(k)
    finally:
        for call, turn in zip(calls, turns, strict=True):
            call.watch.cancelled.set()
            call.supervise()
            turn.set()
        for thread in threads:
            with contextlib.suppress(RuntimeError):  # never started
                thread.join()


class _Board(Generic[_Reply]):
    def __init__(self) -> None:
        self.replies: dict[int, _Reply] = {}
        self._failures: list[Exception] = []
        self._news = threading.Condition()

    def post(self, k: int, call: Call[_Reply], turn: threading.Event) -> None:
        try:
            self.replies[k] = call.run(turn)
        except CancelledError:
            pass
        except Exception as error:
            self._failures.append(error)
        with self._news:
            self._news.notify()

    def wait_for(self, k: int) -> bool:
        with self._news:
            self._news.wait_for(lambda: k in self.replies or self._failures, _TICK_SECONDS)
        if self._failures:
            raise self._failures[0]
        return k in self.replies
