"""One shard's call in one round: read the stream, notice silence, retry, and fail over."""

import contextlib
import mmap
import random
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import grpc

from pilotglm.transports.ledger import Traffic
from pilotglm_common import limits
from pilotglm_common.errors import (
    AccessError,
    ChangedError,
    DataError,
    PilotGLMError,
    StorageError,
    UnreachableError,
    UsageError,
    WorkerError,
)
from pilotglm_common.evaluation.messages import EvaluationReply
from pilotglm_common.evaluation.prediction import PredictionReply
from pilotglm_common.message_text import listed
from pilotglm_common.messages import Notice, PilotReply
from pilotglm_common.settings import TOKEN_VARIABLE, Address
from pilotglm_common.wire import fields
from pilotglm_common.wire.generated import pilotglm_pb2 as pb
from pilotglm_worker.scanning.scan import Watch

_Reply = TypeVar("_Reply")
_Code = grpc.StatusCode
_RETRIED = (_Code.UNAVAILABLE, _Code.CANCELLED, _Code.RESOURCE_EXHAUSTED, _Code.DEADLINE_EXCEEDED)
_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 1.0
_MOST_BROKEN_STREAMS = 5  # so that a call that kills its worker is not repeated for ever
_LOOK_SECONDS = 0.5  # between looks at a worker's TLS
_FAIL_OVER_SECONDS = 2.0  # for a first sign of life, while another replica is untried


class Replica(NamedTuple):
    address: Address
    stub: Any


@dataclass
class RemoteShard:
    replicas: list[Replica]
    tls_mismatch: Callable[[Address], str | None]
    preferred: int = 0
    answered: Address | None = None

    @property
    def name(self) -> str:
        return "|".join(str(each.address) for each in self.replicas)


class RemoteCall(Generic[_Reply]):
    def __init__(
        self,
        shard: RemoteShard,
        start: Callable[[Any], Any],
        request_bytes: int,
        decode: Callable[[pb.Head, memoryview], _Reply],
        timeout: float,
        traffic: Traffic,
        newer_features: Sequence[str] = (),
    ) -> None:
        self.watch, self._newer_features = Watch(), newer_features
        self._shard, self._start, self._decode = shard, start, decode
        self._request_bytes, self._timeout, self._traffic = request_bytes, timeout, traffic
        self._stream: Any = None
        self._heard = time.monotonic()
        self._deadline: float | None = None  # of the wait for the next message
        self._mismatches: dict[Address, str | None] = {}
        self._next_look = 0.0
        self._alive = False  # whether this attempt has heard anything

    def run(self, turn: threading.Event) -> _Reply:
        shard, failures, unreadable = self._shard, dict[Address, str](), dict[Address, str]()
        count, broken, pause = len(shard.replicas), 0, _FIRST_PAUSE
        self._heard, index, empty = time.monotonic(), shard.preferred - 1, list[_Reply]()
        while len(unreadable) < count:
            if shard.replicas[index := (index + 1) % count].address in unreadable:
                continue
            address = shard.replicas[index].address
            self._traffic.retries += bool(failures)
            untried = count - len(failures.keys() | {address})
            try:
                reply = self._attempt(shard.replicas[index], turn, untried)
            except grpc.RpcError as error:
                self.watch.check()
                if fields.STORAGE_FAULT in (error.trailing_metadata() or ()):
                    failures[address] = unreadable[address] = str(error.details())
                    continue
                self._raise_if_final(address, error)
                failures[address] = "it fell silent" if self._was_silent() else describe(error)
                if not untried and error.code() == _Code.UNAVAILABLE and not self._alive:
                    self._raise_if_mismatched()
            except PilotGLMError as error:
                raise WorkerError(f"Worker {address}: {error}") from None
            else:
                shard.answered = address
                if count > 1 and _is_empty(reply):
                    # As where a volume is not mounted. It stands only if every replica agrees.
                    failures[address] = unreadable[address] = "It found no rows."
                    empty.append(reply)
                    continue
                # The next round goes to another replica, whose rows are then checked against
                # this one's; unless one has just failed.
                shard.preferred = index if failures else (index + 1) % count
                self._traffic.notices += [_passed_over(*x, address) for x in unreadable.items()]
                return reply
            broken += self._alive
            left = self._heard + self._timeout - time.monotonic()
            if (left <= 0 and not untried) or broken >= _MOST_BROKEN_STREAMS:
                raise self._given_up(failures, broken)
            if not untried:
                self.watch.cancelled.wait(min(pause * random.uniform(0.5, 1), left))
                pause = min(2 * pause, _LONGEST_PAUSE)
                if time.monotonic() >= self._heard + self._timeout:
                    raise self._given_up(failures, broken)
        if len(empty) == count:
            self._traffic.retries = 0
            return empty[0]
        causes = (f"Worker {self._place(x)}: {cause}" for x, cause in unreadable.items())
        raise StorageError(" ".join(causes), retryable=True)

    def _raise_if_mismatched(self, is_last: bool = False) -> None:
        """No retry mends a TLS setting. But a worker that is starting or stopping can look as if
        one were wrong, so it must look so twice."""
        if not is_last and time.monotonic() < self._next_look:
            return
        before, self._next_look = self._mismatches, time.monotonic() + _LOOK_SECONDS
        self._mismatches = {x: self._shard.tls_mismatch(x) for x, _ in self._shard.replicas}
        if all(self._mismatches.values()) and self._mismatches == before:
            causes = (f"Worker {self._place(x)}: {cause}" for x, cause in before.items())
            raise AccessError(" ".join(causes)) from None

    def _raise_if_final(self, address: Address, error: grpc.RpcError) -> None:
        if error.code() in (_Code.UNIMPLEMENTED, _Code.ABORTED) and self._newer_features:
            raise WorkerError(
                f"Worker {self._place(address)} runs an older pilotglm, which lacks "
                f"{listed(self._newer_features, 4)}. Upgrade it."
            ) from None
        if error.code() not in _RETRIED:
            raise refusal(self._place(address), error) from None

    def supervise(self) -> None:
        stream = self._stream
        if stream is not None and (self.watch.cancelled.is_set() or self._was_silent()):
            stream.cancel()

    def _was_silent(self) -> bool:
        deadline = self._deadline
        return deadline is not None and time.monotonic() > deadline

    def _attempt(self, replica: Replica, turn: threading.Event, untried: int) -> _Reply:
        # Replicas share the timeout, so that a shard with none alive still fails within it.
        now, patience = time.monotonic(), self._timeout / len(self._shard.replicas)
        first = min(patience, _FAIL_OVER_SECONDS) if untried else self._heard + self._timeout - now
        self._alive, self._deadline = False, now + max(first, min(patience, 0.5))
        stream = self._stream = self._start(replica.stub)
        try:
            self.watch.check()
            head, body, filled = None, memoryview(b""), 0
            for message in stream:
                self._deadline = None
                self._traffic.sent += 0 if self._alive else self._request_bytes
                self._alive, kind = True, message.WhichOneof("kind")
                # Protobuf would measure a piece by encoding it again.
                self._traffic.received += 0 if kind == "piece" else message.ByteSize()
                fields.require((kind == "piece") == (head is not None), "order of messages")
                if kind == "progress":
                    self.watch.done = message.progress.rows_done
                    self.watch.total = message.progress.rows_total
                elif kind == "head":
                    head, self.watch.done = message.head, self.watch.total
                    body = self._room_for(head, turn)
                elif kind == "piece":
                    piece = message.piece
                    self._traffic.received += _size_as_field(len(piece))
                    fields.require(0 < len(piece) <= len(body) - filled, "length of reply")
                    body[filled : (filled := filled + len(piece))] = piece
                self._heard = time.monotonic()
                self._deadline = self._heard + patience
            fields.require(head is not None and filled == len(body), "length of reply")
            assert head is not None
            return self._decode(head, body)
        finally:
            self._stream = None
            stream.cancel()

    def _room_for(self, head: pb.Head, turn: threading.Event) -> memoryview:
        fields.check_protocol(head.protocol, "worker", "master")
        limits.enforce("bytes in a reply", head.body_bytes, limits.REPLY_BYTES)
        if head.body_bytes <= fields.PIECE_BYTES:
            return memoryview(bytearray(head.body_bytes))
        turn.wait()  # flow control holds the rest at the worker meanwhile
        self.watch.check()
        # Not from malloc, which would keep it for this thread, and so keep one for each worker.
        room = mmap.mmap(-1, head.body_bytes, access=mmap.ACCESS_COPY)
        with contextlib.suppress(AttributeError, OSError):  # only Linux has them
            room.madvise(mmap.MADV_HUGEPAGE)
        return memoryview(room)

    def _place(self, address: Address) -> str:
        shard = self._shard
        return f"{address} (of {shard.name})" if len(shard.replicas) > 1 else str(address)

    def _given_up(self, failures: dict[Address, str], broken: int) -> WorkerError:
        if broken >= _MOST_BROKEN_STREAMS:
            return WorkerError(f"Worker {self._shard.name} broke off {broken} times. See its log.")
        if any(self._mismatches.values()):
            self._raise_if_mismatched(is_last=True)
        failures = {x: self._mismatches.get(x) or cause for x, cause in failures.items()}
        causes = "; ".join(dict.fromkeys(failures.values()))
        if len(set(failures.values())) > 1:
            causes = "; ".join(f"{x}: {cause.rstrip('.')}" for x, cause in failures.items())
        return UnreachableError(
            f"Worker {self._shard.name} gave no answer for {self._timeout:g} s ({causes}). "
            "Check that it is running, or raise --timeout."
        )


def _is_empty(reply: object) -> bool:
    if isinstance(reply, PredictionReply):
        return not reply.rows
    return isinstance(reply, PilotReply | EvaluationReply) and not reply.files


def _passed_over(address: Address, cause: str, replica: Address) -> Notice:
    message = f"Worker {address} could not read its shard, so its replica {replica} answered."
    return Notice("replica-failed", f"{message} {cause}")


def _size_as_field(length: int) -> int:
    """A tag, the length in groups of seven bits, and the bytes."""
    return 1 + -(-length.bit_length() // 7) + length


def describe(error: grpc.RpcError) -> str:
    """gRPC's account of a failure, less its boilerplate. For people only: nothing acts on it."""
    details = str(error.details() or error.code().name).split("last error: ")[-1]
    pieces = details.split(": ")
    return ": ".join(pieces[2:] if len(pieces) > 2 and pieces[0].isupper() else pieces)[:240]


def refusal(place: str, error: grpc.RpcError) -> PilotGLMError:
    code, details = error.code(), error.details()
    if code == _Code.INVALID_ARGUMENT:
        return UsageError(f"Worker {place}: {details}")
    if fields.CHANGED_FAULT in (error.trailing_metadata() or ()):
        return ChangedError(f"Worker {place}: {details}")
    if code == _Code.FAILED_PRECONDITION:
        return DataError(f"Worker {place}: {details}")
    if code == _Code.UNAUTHENTICATED:
        return AccessError(
            f"Worker {place} refused the call: {details}. Give its token with --token-file or "
            f"{TOKEN_VARIABLE}."
        )
    if code == _Code.UNIMPLEMENTED:
        return WorkerError(
            f"{place} is not a pilotglm worker, or speaks another version of the protocol."
        )
    return WorkerError(f"Worker {place} failed: {describe(error).rstrip('.')}.")
