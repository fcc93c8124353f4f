"""Shards served inside this process by the workers' own code, with no socket."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import pyarrow as pa

from pilotglm.transports.fan_out import fan_out
from pilotglm.transports.ledger import Ledger, Traffic
from pilotglm.transports.naming import for_shard
from pilotglm.transports.payload import payload_bytes
from pilotglm_common.errors import DataError, UsageError
from pilotglm_common.messages import (
    DerivativeReply,
    DerivativeRequest,
    LocalFitReply,
    LocalFitRequest,
    PilotReply,
    PilotRequest,
)
from pilotglm_common.numerics.heap import on_huge_pages
from pilotglm_worker.policy.limits import Limits
from pilotglm_worker.reading.shard import Shard
from pilotglm_worker.reading.stores import Stores
from pilotglm_worker.reading.text.options import TextOptions
from pilotglm_worker.scanning.scan import Scanner, Watch
from pilotglm_worker.worker import Worker

if TYPE_CHECKING:
    from pilotglm_common.evaluation.messages import EvaluationReply, EvaluationRequest
    from pilotglm_common.evaluation.tabulation import TabulationReply, TabulationRequest

_Request = TypeVar("_Request")
_Reply = TypeVar("_Reply")
_HEAP = 45 << 20


def sources_of(data: Any) -> list[Any]:
    sources = list(data) if isinstance(data, list | tuple | Iterator) else [data]
    if not sources:
        raise UsageError("data is empty. Give a path or a table, or a list of them.")
    return sources


class LocalWorkers:
    def __init__(
        self,
        data: Any,
        scanner: Scanner,
        ledger: Ledger,
        text: TextOptions,
        most_rounds: int | None = None,
        min_cell: int | None = None,
    ) -> None:
        """The cache is dropped after `most_rounds`. With `min_cell`, each shard acts as a site."""
        sources, stores = sources_of(data), Stores()
        names = [f"table {k + 1}" if len(sources) > 1 else "the table" for k in range(len(sources))]
        self._workers = [
            Worker(Shard([source], name, text=text, stores=stores), scanner)
            for source, name in zip(sources, names, strict=True)
        ]
        if min_cell is not None:
            from pilotglm_worker.policy.guarded_worker import GuardedWorker

            rules = Limits.of(min_cell, None), lambda _: None
            self._workers = [GuardedWorker(each.shard, scanner, *rules) for each in self._workers]
        self._kind = type(self._workers[0])
        self._window, self._ledger = min(scanner.threads, 8), ledger
        scanner.at_once = min(self._window, len(sources))
        self._memory, self._most_rounds = scanner.memory, most_rounds
        self._memory.keeps = most_rounds != 1
        self._memory.shards_read_twice = len(sources) * (most_rounds == 2)

    @property
    def names(self) -> Sequence[str]:
        return [worker.shard.name for worker in self._workers]

    def sample_pilot(self, requests: Mapping[int, PilotRequest]) -> Iterator[PilotReply]:
        return self._round("SamplePilot", self._kind.sample_pilot, requests)

    def compute_derivatives(
        self, requests: Mapping[int, DerivativeRequest]
    ) -> Iterator[DerivativeReply]:
        return self._round("ComputeDerivatives", self._kind.compute_derivatives, requests)

    def fit_shards(self, requests: Mapping[int, LocalFitRequest]) -> Iterator[LocalFitReply]:
        return self._round("FitShard", self._kind.fit_shard, requests)

    def evaluate(self, requests: Mapping[int, EvaluationRequest]) -> Iterator[EvaluationReply]:
        return self._round("Evaluate", self._kind.evaluate, requests)

    def tabulate(self, requests: Mapping[int, TabulationRequest]) -> Iterator[TabulationReply]:
        return self._round("Tabulate", self._kind.tabulate, requests)

    def _round(
        self,
        name: str,
        method: Callable[[Worker, _Request, Watch], _Reply],
        requests: Mapping[int, _Request],
    ) -> Iterator[_Reply]:
        with self._ledger.round(name, len(requests)) as traffic:
            calls = [
                _LocalCall(self._workers[k], method, for_shard(request, self.names[k]), own)
                for (k, request), own in zip(requests.items(), traffic, strict=True)
            ]
            if self._window == 1 and self._ledger.on_progress is None:
                yield from (call.answer() for call in calls)  # threads would only add their cost
            else:
                yield from fan_out(calls, self._window, self._ledger)
            self._make_room()

    def _make_room(self) -> None:
        """For the master, which shares this process, and cannot use what Arrow holds."""
        if len(self._ledger.rounds) + 1 == self._most_rounds:
            self._memory.clear()
        pa.default_memory_pool().release_unused()


class _LocalCall(Generic[_Request, _Reply]):
    def __init__(
        self,
        worker: Worker,
        method: Callable[[Worker, _Request, Watch], _Reply],
        request: _Request,
        traffic: Traffic,
    ) -> None:
        self._worker, self._method, self._request, self._traffic = worker, method, request, traffic
        self.watch = Watch()

    def run(self, turn: threading.Event) -> _Reply:
        turn.wait()
        self.watch.check()
        _heap = on_huge_pages(_HEAP)
        return self.answer()

    def answer(self) -> _Reply:
        try:
            reply = self._method(self._worker, self._request, self.watch)
        except DataError as error:
            if (detail := getattr(error, "detail", str(error))) != str(error):  # of a rehearsal
                error.args = (f"{error} Only its owner would be told: {detail}",)
            if (name := self._worker.shard.name).rstrip("/") not in str(error):
                error.args = (f"In {name}: {error}",)
            raise
        self._traffic.sent, self._traffic.received = map(payload_bytes, (self._request, reply))
        return reply

    def supervise(self) -> None:
        """Nothing to do: a scan in this process cannot fall silent, and watches its own flag."""
