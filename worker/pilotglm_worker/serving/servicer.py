"""Runs each call beside a heartbeat, streams its reply, and maps errors to status codes."""

import contextlib
import logging
import re
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from typing import Any, NoReturn, TypeAlias, TypeVar

import grpc

from pilotglm_common import __version__, limits
from pilotglm_common.errors import DataError, StorageError, UsageError
from pilotglm_common.kernel import loops
from pilotglm_common.message_text import printable
from pilotglm_common.wire import evaluation, fields, replies, requests
from pilotglm_common.wire.documents.answers import answer_to_plain
from pilotglm_common.wire.documents.plain import to_plain
from pilotglm_common.wire.generated import pilotglm_pb2 as pb
from pilotglm_worker.policy.refusal import RefusalError
from pilotglm_worker.scanning.scan import CancelledError, Watch
from pilotglm_worker.serving.audit_log import AuditLog
from pilotglm_worker.worker import Worker

_log = logging.getLogger("pilotglm.worker")
_HEARTBEAT_SECONDS = 0.1
_STATUS_CHARACTERS = 1_200  # percent-encoded UTF-8 must stay under gRPC's 8 KB of metadata
_CODES: dict[type[Exception], grpc.StatusCode] = {
    UsageError: grpc.StatusCode.INVALID_ARGUMENT,
    DataError: grpc.StatusCode.FAILED_PRECONDITION,
    fields.MalformedError: grpc.StatusCode.INVALID_ARGUMENT,
    fields.VersionError: grpc.StatusCode.ABORTED,
}

_Context: TypeAlias = grpc.ServicerContext
_Reply = TypeVar("_Reply")


class Servicer:
    def __init__(self, worker: Worker, audit: AuditLog | None = None) -> None:
        self._worker, self._audit = worker, audit

    def SamplePilot(self, message: pb.PilotRequest, context: _Context) -> Iterator[pb.Reply]:
        steps = requests.decode_pilot_request, self._worker.sample_pilot, replies.encode_pilot
        return self._serve("SamplePilot", message, *steps, context)

    def ComputeDerivatives(
        self, message: pb.DerivativeRequest, context: _Context
    ) -> Iterator[pb.Reply]:
        decode, answer = requests.decode_derivative_request, self._worker.compute_derivatives
        steps = decode, answer, replies.encode_derivatives
        return self._serve("ComputeDerivatives", message, *steps, context)

    def FitShard(self, message: pb.LocalFitRequest, context: _Context) -> Iterator[pb.Reply]:
        steps = requests.decode_local_fit_request, self._worker.fit_shard, replies.encode_local_fit
        return self._serve("FitShard", message, *steps, context)

    def Evaluate(self, message: pb.EvaluationRequest, context: _Context) -> Iterator[pb.Reply]:
        steps = evaluation.decode_request, self._worker.evaluate, evaluation.encode_reply
        return self._serve("Evaluate", message, *steps, context)

    def Describe(self, message: pb.DescribeRequest, context: _Context) -> pb.Description:
        began = time.monotonic()
        try:
            found = self._description()
            if self._audit is not None:
                self._audit.record("Describe", context.peer(), message, {"sent": to_plain(found)})
        except Exception as error:
            _record("Describe", "", 0, began, error)
            self._audit_error("Describe", context.peer(), message, error)
            _abort(context, error)
        _record("Describe", "", found.rows, began, None)
        return found

    def _description(self) -> pb.Description:
        snapshot, scanner = self._worker.snapshot(), self._worker.scanner
        return pb.Description(
            protocol=fields.PROTOCOL,
            newest_protocol=fields.NEWEST_PROTOCOL,
            version=__version__,
            kernel=loops.NAME,
            rows=snapshot.rows,
            files=len(snapshot.everything),
            columns=snapshot.columns,
            memory_bytes=scanner.memory.budget,
            cached_bytes=scanner.memory.cached,
            cached_columns=scanner.memory.cached_columns(),
            values_decoded=scanner.memory.decoded,
            threads=scanner.threads,
            min_cell=self._worker.min_cell,
        )

    def _serve(
        self,
        call: str,
        message: Any,
        decode: Callable[[Any], Any],
        answer: Callable[[Any, Watch], _Reply],
        encode: Callable[[_Reply], replies.Encoded],
        context: _Context,
    ) -> Iterator[pb.Reply]:
        watch, began, header, peer = Watch(), time.monotonic(), message.header, context.peer()
        result: Future[replies.Encoded] = Future()

        def run() -> None:
            try:
                fields.check_protocol(header.protocol, "master", "worker")
                encoded = encode(answer(request := decode(message), watch))
                most = limits.MESSAGE_BYTES - 16
                limits.enforce("bytes of levels and counts", encoded.head.ByteSize(), most)
                if self._audit is not None:
                    self._audit.record(
                        call, peer, message, {"sent": answer_to_plain(encoded, request)}
                    )
            except Exception as error:
                _record(call, header.fit_id, watch.done, began, error)
                self._audit_error(call, peer, message, error)
                result.set_exception(error.with_traceback(None))  # which would pin its arrays
            else:
                _record(call, header.fit_id, watch.done, began, None)
                result.set_result(encoded)

        # gRPC never interrupts a handler, so the scan looks at this flag between batches.
        if not context.add_callback(watch.cancelled.set):
            return
        threading.Thread(target=run, name=call, daemon=True).start()
        while True:
            yield pb.Reply(progress=pb.Progress(rows_done=watch.done, rows_total=watch.total))
            if wait([result], _HEARTBEAT_SECONDS).done:
                break
        if (error := result.exception()) is not None:
            _abort(context, error)
        head, body = result.result()
        yield pb.Reply(head=head)
        for start in range(0, len(body), fields.PIECE_BYTES):
            yield pb.Reply(piece=bytes(body[start : start + fields.PIECE_BYTES]))

    def _audit_error(self, call: str, peer: str, message: Any, error: Exception) -> None:
        if self._audit is not None:
            code, text = _status(error)
            with contextlib.suppress(RefusalError):  # the call has failed as it is
                self._audit.record(
                    call, peer, message, {"sent": {"status": code.name, "error": text}}
                )


def _record(call: str, fit_id: str, rows: int, began: float, error: Exception | None) -> None:
    fit = re.sub(r"[^A-Za-z0-9]", "", fit_id[:32]) or "-"
    line = f"{call} fit={fit} rows={rows} seconds={time.monotonic() - began:.3f} status="
    if error is None:
        _log.info("%sok", line)
    elif isinstance(error, CancelledError):
        _log.info("%scancelled", line)
    elif isinstance(error, tuple(_CODES)):
        cause = error.detail if isinstance(error, RefusalError) else str(error)
        _log.warning("%srefused: %s", line, printable(cause[:_STATUS_CHARACTERS]))
    else:
        _log.error("%sfailed", line, exc_info=error)


def _status(error: BaseException) -> tuple[grpc.StatusCode, str]:
    code = next((code for kind, code in _CODES.items() if isinstance(error, kind)), None)
    if code is None:  # its text is for the operator, not the caller
        return grpc.StatusCode.INTERNAL, f"{type(error).__name__}; its log has the details"
    return code, printable(str(error))[:_STATUS_CHARACTERS]


def _abort(context: _Context, error: BaseException) -> NoReturn:
    if isinstance(error, StorageError):
        context.set_trailing_metadata([fields.STORAGE_FAULT])
    context.abort(*_status(error))
    raise AssertionError("abort always raises")
