"""Runs each call beside a heartbeat, streams its reply, and maps errors to status codes."""

import contextlib
import re
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, wait
from typing import Any, NoReturn, TypeAlias

import grpc

from pilotglm_common import limits
from pilotglm_common.errors import ChangedError, DataError, StorageError, UsageError
from pilotglm_common.evaluation.messages import EvaluationRequest
from pilotglm_common.evaluation.prediction import PredictionRequest
from pilotglm_common.evaluation.tabulation import TabulationReply
from pilotglm_common.message_text import listed, printable
from pilotglm_common.messages import PilotReply, PilotRequest
from pilotglm_common.model.expressions import columns_of
from pilotglm_common.wire import evaluation, fields, prediction, replies, requests, tabulation
from pilotglm_common.wire.documents.answers import answer_to_plain
from pilotglm_common.wire.documents.plain import to_plain
from pilotglm_common.wire.generated import pilotglm_pb2 as pb
from pilotglm_common.wire.versions import Request
from pilotglm_common.wire.zeros import without_zeros
from pilotglm_worker.policy.refusal import RefusalError
from pilotglm_worker.serving.access import Access
from pilotglm_worker.serving.audit_log import AuditLog
from pilotglm_worker.serving.calls import Call, Calls
from pilotglm_worker.serving.description import description_of
from pilotglm_worker.worker import Worker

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
    def __init__(
        self,
        tables: Mapping[str, Worker],
        access: Access,
        calls: Calls,
        audit: AuditLog | None,
        readable: Mapping[str, bool],
    ) -> None:
        """`readable` is kept up to date with each table's health."""
        self._readable = readable
        self._tables, self._access, self._calls, self._audit = tables, access, calls, audit

    def SamplePilot(self, message: pb.PilotRequest, context: _Context) -> Iterator[pb.Reply]:
        steps = requests.decode_pilot_request, "sample_pilot", replies.encode_pilot
        return self._serve("SamplePilot", message, *steps, context)

    def ComputeDerivatives(
        self, message: pb.DerivativeRequest, context: _Context
    ) -> Iterator[pb.Reply]:
        decode, encode = requests.decode_derivative_request, replies.encode_derivatives
        steps = decode, "compute_derivatives", encode
        return self._serve("ComputeDerivatives", message, *steps, context)

    def FitShard(self, message: pb.LocalFitRequest, context: _Context) -> Iterator[pb.Reply]:
        steps = requests.decode_local_fit_request, "fit_shard", replies.encode_local_fit
        return self._serve("FitShard", message, *steps, context)

    def Evaluate(self, message: pb.EvaluationRequest, context: _Context) -> Iterator[pb.Reply]:
        steps = evaluation.decode_request, "evaluate", evaluation.encode_reply
        return self._serve("Evaluate", message, *steps, context)

    def Predict(self, message: pb.PredictionRequest, context: _Context) -> Iterator[pb.Reply]:
        steps = prediction.decode_request, "predict", prediction.encode_reply
        return self._serve("Predict", message, *steps, context)

    def Tabulate(self, message: pb.TabulationRequest, context: _Context) -> Iterator[pb.Reply]:
        steps = tabulation.decode_request, "tabulate", tabulation.encode_reply
        return self._serve("Tabulate", message, *steps, context)

    def Describe(self, message: pb.DescribeRequest, context: _Context) -> pb.Description:
        call = Call("Describe", context.peer(), self._access.caller(context))
        try:
            found = description_of(self._tables, self._readable, self._calls.under_way())
            if self._audit is not None:
                self._audit.record(call, message, "OK", lambda: to_plain(found))
        except Exception as error:
            self._failed(call, message, error)
            _abort(context, error)
        self._calls.end(call, None)
        return found

    def _worker_for(self, table: str) -> Worker:
        if table not in self._tables:
            names = listed([name or "one with no name" for name in self._tables], 20)
            lack = f"no table {table[:100]!r}" if table else "only named tables, so give --table"
            raise UsageError(f"It has {lack}. Its tables are: {names}.")
        return self._tables[table]

    def _serve(
        self,
        name: str,
        message: Any,
        decode: Callable[[Any], Any],
        method: str,
        encode: Callable[[Any], replies.Encoded],
        context: _Context,
    ) -> Iterator[pb.Reply]:
        header, result = message.header, Future[replies.Encoded]()
        fit_id = re.sub(r"[^A-Za-z0-9]", "", header.fit_id[:32])
        call = Call(name, context.peer(), self._access.caller(context), fit_id)
        watch = call.watch

        def answer() -> replies.Encoded:
            fields.check_protocol(header.protocol, "master", "worker")
            worker, call.table = self._worker_for(header.table), header.table
            call.columns = _columns_of(request := decode(message))
            if self._audit is not None:
                self._audit.append(b"")  # predictions are written before there is a line to record
            encoded = encode(reply := getattr(worker, method)(request, watch))
            most = limits.MESSAGE_BYTES - 16
            limits.enforce("bytes of levels and counts", encoded.head.ByteSize(), most)
            call.rows_sent = encoded.head.derivatives.drawn
            if isinstance(reply, PilotReply):
                call.columns, call.rows_sent = [*call.columns, *reply.others], reply.pilot.rows
            elif isinstance(reply, TabulationReply):
                call.columns = list(reply.types)
            if self._audit is not None:
                self._audit.record(call, message, "OK", lambda: answer_to_plain(encoded, request))
            if header.without_zeros:
                return encoded._replace(body=without_zeros(*encoded))
            return encoded

        def run() -> None:
            self._calls.begin(call)
            try:
                encoded = answer()
            except Exception as error:
                self._failed(call, message, error)
                result.set_exception(error.with_traceback(None))  # which would pin its arrays
            else:
                self._calls.end(call, None)
                result.set_result(encoded)

        # gRPC never interrupts a handler, so the scan looks at this flag between batches.
        if not context.add_callback(watch.cancelled.set):
            return
        threading.Thread(target=run, name=name, daemon=True).start()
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

    def _failed(self, call: Call, message: Any, error: Exception) -> None:
        call.rows_sent, (code, text) = 0, _status(error)
        self._calls.end(call, error)
        if self._audit is not None:
            sent = {"status": code.name, "error": text}
            with contextlib.suppress(RefusalError):  # the call has failed as it is
                self._audit.record(call, message, code.name, lambda: sent)


def _columns_of(request: Request) -> list[str]:
    """Every column that the request reads, but for those of a `.`."""
    names = [*request.model.columns]
    if isinstance(request, PilotRequest) and request.computed_weights is not None:
        names += columns_of(request.computed_weights.expression)
    elif isinstance(request, EvaluationRequest):
        names += [*request.view(()).columns, *request.clusters]
    elif isinstance(request, PredictionRequest):
        model = request.model
        inputs = (
            model.measures
            if request.residuals
            else (*model.variables, *model.offsets, *model.zero_offsets)
        )
        names = [name for each in inputs for name in columns_of(each.expression)]
        names += [name.strip() for each in request.keep for name in each.split(",")]
    return list(dict.fromkeys(names))


def _status(error: BaseException) -> tuple[grpc.StatusCode, str]:
    code = next((code for kind, code in _CODES.items() if isinstance(error, kind)), None)
    if code is None:  # its text is for the operator, not the caller
        return grpc.StatusCode.INTERNAL, f"{type(error).__name__}; its log has the details"
    return code, printable(str(error))[:_STATUS_CHARACTERS]


def _abort(context: _Context, error: BaseException) -> NoReturn:
    if isinstance(error, StorageError):
        context.set_trailing_metadata([fields.STORAGE_FAULT])
    elif isinstance(error, ChangedError):
        context.set_trailing_metadata([fields.CHANGED_FAULT])
    context.abort(*_status(error))
    raise AssertionError("abort always raises")
