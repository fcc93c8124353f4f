"""Workers over gRPC. A fit makes its rounds' calls and no other."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from pilotglm.transports.channels import Credentials
from pilotglm.transports.fan_out import fan_out
from pilotglm.transports.ledger import Ledger, Traffic
from pilotglm.transports.naming import for_shard
from pilotglm.transports.remote_call import RemoteCall, RemoteShard, Replica
from pilotglm.transports.tls_mismatch import tls_mismatch
from pilotglm_common import limits
from pilotglm_common.evaluation.messages import EvaluationReply, EvaluationRequest
from pilotglm_common.evaluation.prediction import PredictionReply, PredictionRequest
from pilotglm_common.evaluation.tabulation import TabulationReply, TabulationRequest
from pilotglm_common.messages import (
    DerivativeReply,
    DerivativeRequest,
    LocalFitReply,
    LocalFitRequest,
    PilotReply,
    PilotRequest,
)
from pilotglm_common.settings import Address
from pilotglm_common.wire import evaluation, prediction, replies, tabulation, versions
from pilotglm_common.wire import requests as wire
from pilotglm_common.wire.generated import pilotglm_pb2 as pb
from pilotglm_common.wire.generated import pilotglm_pb2_grpc
from pilotglm_common.wire.zeros import with_zeros

_Request = TypeVar("_Request", bound=versions.Request)
_Reply = TypeVar("_Reply")
_LARGE_REPLIES_AT_ONCE = 4


class RemoteWorkers:
    def __init__(
        self,
        shards: Sequence[Sequence[Address]],
        table: str | None,
        credentials: Credentials,
        timeout: float,
        ledger: Ledger,
    ) -> None:
        addresses = [address for replicas in shards for address in replicas]
        for address in addresses:
            credentials.check(address)
        many = len(shards) > 2 * _LARGE_REPLIES_AT_ONCE
        self._channels = {each: credentials.open(each, timeout, many) for each in addresses}
        self._shards = [
            RemoteShard(
                [Replica(a, pilotglm_pb2_grpc.WorkerStub(self._channels[a])) for a in replicas],
                functools.partial(tls_mismatch, credentials),
            )
            for replicas in shards
        ]
        self._credentials, self._timeout, self._ledger = credentials, timeout, ledger
        self._header = pb.Header(fit_id=ledger.fit_id, table=table, without_zeros=True)

    def close(self) -> None:
        for channel in self._channels.values():
            channel.close()

    @property
    def names(self) -> Sequence[str]:
        return [shard.name for shard in self._shards]

    @property
    def answered(self) -> Sequence[str]:
        """The replica of each shard that gave the last reply."""
        return [str(shard.answered) for shard in self._shards]

    def sample_pilot(self, requests: Mapping[int, PilotRequest]) -> Iterator[PilotReply]:
        requests = {
            k: replace(request, checksum=len(self._shards[k].replicas) > 1)
            for k, request in requests.items()
        }
        return self._round("SamplePilot", requests, wire.encode_pilot_request, replies.decode_pilot)

    def compute_derivatives(
        self, requests: Mapping[int, DerivativeRequest]
    ) -> Iterator[DerivativeReply]:
        encode, decode = wire.encode_derivative_request, replies.decode_derivatives
        return self._round("ComputeDerivatives", requests, encode, decode)

    def fit_shards(self, requests: Mapping[int, LocalFitRequest]) -> Iterator[LocalFitReply]:
        return self._round(
            "FitShard", requests, wire.encode_local_fit_request, replies.decode_local_fit
        )

    def evaluate(self, requests: Mapping[int, EvaluationRequest]) -> Iterator[EvaluationReply]:
        return self._round("Evaluate", requests, evaluation.encode_request, evaluation.decode_reply)

    def tabulate(self, requests: Mapping[int, TabulationRequest]) -> Iterator[TabulationReply]:
        return self._round("Tabulate", requests, tabulation.encode_request, tabulation.decode_reply)

    def predict(self, requests: Mapping[int, PredictionRequest]) -> Iterator[PredictionReply]:
        return self._round("Predict", requests, prediction.encode_request, prediction.decode_reply)

    def _round(
        self,
        method: str,
        requests: Mapping[int, _Request],
        encode: Callable[[_Request], Any],
        decode: Callable[[pb.Head, memoryview, _Request], _Reply],
    ) -> Iterator[_Reply]:
        def start(message: Any, stub: Any) -> Any:
            return getattr(stub, method)(message, metadata=self._credentials.metadata)

        def call(k: int, traffic: Traffic) -> RemoteCall[_Reply]:
            message = encode(for_shard(requests[k], self._shards[k].name))
            message.header.CopyFrom(self._header)
            message.header.protocol = versions.protocol_for(
                requests[k], table := self._header.table
            )
            limits.enforce("bytes in a request", size := message.ByteSize(), limits.MESSAGE_BYTES)
            return RemoteCall(
                self._shards[k],
                functools.partial(start, message),
                size,
                lambda head, body: decode(head, with_zeros(head, body), requests[k]),
                self._timeout,
                traffic,
                [*["--table"] * bool(table), *versions.newer_features(requests[k])],
            )

        with self._ledger.round(method, len(requests)) as traffic:
            calls = [call(k, own) for k, own in zip(requests, traffic, strict=True)]
            yield from fan_out(calls, _LARGE_REPLIES_AT_ONCE, self._ledger)
