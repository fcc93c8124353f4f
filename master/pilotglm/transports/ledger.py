"""Counts rounds, bytes and retries where the calls are made, and reports progress."""

import contextlib
import secrets
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from pilotglm_common.messages import Notice

# Called with a round's number, and the rows done and to do (0 where that is unknown).
OnProgress = Callable[[int, int, int], None]


@dataclass
class Traffic:
    """One shard's part in one round. Only that shard's thread writes to it."""

    sent: int = 0
    received: int = 0
    retries: int = 0
    notices: list[Notice] = field(default_factory=list)


@dataclass(frozen=True)
class Round:
    round: int
    call: str
    bytes_sent: int
    bytes_received: int
    seconds: float
    retries: int


class Ledger:
    def __init__(self, on_progress: OnProgress | None = None) -> None:
        self.fit_id = secrets.token_hex(4)  # as the workers log it
        self.rounds: list[Round] = []
        self.notices: list[Notice] = []  # of how the fit ran
        self.on_progress = on_progress

    @contextlib.contextmanager
    def round(self, call: str, shards: int) -> Iterator[list[Traffic]]:
        traffic, began = [Traffic() for _ in range(shards)], time.perf_counter()
        self.progress(0, 0)
        yield traffic
        self.notices += [notice for each in traffic for notice in each.notices]
        self.rounds.append(
            Round(
                len(self.rounds) + 1,
                call,
                sum(each.sent for each in traffic),
                sum(each.received for each in traffic),
                time.perf_counter() - began,
                sum(each.retries for each in traffic),
            )
        )

    def progress(self, done: int, total: int) -> None:
        if self.on_progress is not None:
            self.on_progress(len(self.rounds) + 1, done, total)
