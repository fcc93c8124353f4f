"""Runs each call beside a heartbeat, streams its reply, and maps errors to status codes."""

import logging
import re
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from typing import NoReturn, TypeAlias

import grpc

from pilotglm_common import __version__, limits
from pilotglm_common.errors import DataError, StorageError, UsageError
from pilotglm_common.kernel import loops
from pilotglm_common.message_text import printable
from pilotglm_common.wire import fields, replies, requests
from pilotglm_common.wire.generated import pilotglm_pb2 as pb
from pilotglm_worker.scanning.scan import CancelledError, Watch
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


class Servicer:
    def __init__(self, worker: Worker) -> None:
        self._worker = worker

    def SamplePilot(self, message: pb.PilotRequest, context: _Context) -> Iterator[pb.Reply]:
        def job(watch: Watch) -> replies.Encoded:
            request = requests.decode_pilot_request(message)
            return replies.encode_pilot(self._worker.sample_pilot(request, watch))

        return _serve("SamplePilot", message.header, job, context)

    def ComputeDerivatives(
        self, message: pb.DerivativeRequest, context: _Context
    ) -> Iterator[pb.Reply]:
        def job(watch: Watch) -> replies.Encoded:
            request = requests.decode_derivative_request(message)
            return replies.encode_derivatives(self._worker.compute_derivatives(request, watch))

        return _serve("ComputeDerivatives", message.header, job, context)

    def FitShard(self, message: pb.LocalFitRequest, context: _Context) -> Iterator[pb.Reply]:
        def job(watch: Watch) -> replies.Encoded:
            request = requests.decode_local_fit_request(message)
            return replies.encode_local_fit(self._worker.fit_shard(request, watch))

        return _serve("FitShard", message.header, job, context)

    def Describe(self, _: pb.DescribeRequest, context: _Context) -> pb.Description:
        began, scanner = time.monotonic(), self._worker.scanner
        try:
            snapshot = self._worker.shard.snapshot()
        except Exception as error:
            _record("Describe", "", 0, began, error)
            _abort(context, error)
        _record("Describe", "", snapshot.rows, began, None)
        return pb.Description(
            protocol=fields.PROTOCOL,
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
        )


def _serve(
    call: str, header: pb.Header, job: Callable[[Watch], replies.Encoded], context: _Context
) -> Iterator[pb.Reply]:
    watch, began = Watch(), time.monotonic()
    result: Future[replies.Encoded] = Future()

    def run() -> None:
        try:
            fields.check_protocol(header.protocol, "master", "worker")
            encoded = job(watch)
            limits.enforce(
                "bytes of levels and counts", encoded.head.ByteSize(), limits.MESSAGE_BYTES - 16
            )
        except Exception as error:
            _record(call, header.fit_id, watch.done, began, error)
            result.set_exception(error.with_traceback(None))  # which would pin the scan's arrays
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


def _record(call: str, fit_id: str, rows: int, began: float, error: Exception | None) -> None:
    fit = re.sub(r"[^A-Za-z0-9]", "", fit_id[:32]) or "-"
    line = f"{call} fit={fit} rows={rows} seconds={time.monotonic() - began:.3f} status="
    if error is None:
        _log.info("%sok", line)
    elif isinstance(error, CancelledError):
        _log.info("%scancelled", line)
    elif isinstance(error, tuple(_CODES)):
        _log.warning("%srefused: %s", line, printable(str(error)[:_STATUS_CHARACTERS]))
    else:
        _log.error("%sfailed", line, exc_info=error)


def _abort(context: _Context, error: BaseException) -> NoReturn:
    code = next((code for kind, code in _CODES.items() if isinstance(error, kind)), None)
    if code is None:  # its text is for the operator, not the caller
        context.abort(grpc.StatusCode.INTERNAL, f"{type(error).__name__}; its log has the details")
    if isinstance(error, StorageError):
        context.set_trailing_metadata([fields.STORAGE_FAULT])
    context.abort(code, printable(str(error))[:_STATUS_CHARACTERS])
    raise AssertionError("abort always raises")
