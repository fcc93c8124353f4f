"""Asks workers how they are. No fit does."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from pilotglm.transports.channels import Credentials, parse_workers
from pilotglm.transports.remote_call import describe, refusal
from pilotglm.transports.tls_mismatch import tls_mismatch
from pilotglm_common.errors import WorkerError
from pilotglm_common.message_text import as_time
from pilotglm_common.settings import Address
from pilotglm_common.wire import fields
from pilotglm_common.wire.generated import pilotglm_pb2 as pb
from pilotglm_common.wire.generated import pilotglm_pb2_grpc

Report = dict[str, Any]
_NOT_REACHED = (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED)


def describe_workers(
    workers: Sequence[str], credentials: Credentials, timeout: float, table: str | None = None
) -> list[Report]:
    """With a `table`, the others are left out, and it is a fault if a worker lacks that one."""

    def ask(channel: grpc.Channel) -> Report:
        stub = pilotglm_pb2_grpc.WorkerStub(channel)
        found = stub.Describe(pb.DescribeRequest(), timeout=timeout, metadata=credentials.metadata)
        fields.check_protocol(found.protocol, "worker", "master")
        if not found.newest_protocol:
            found.newest_protocol = _unstated_protocol(stub, credentials, timeout)
        report: Report = _plain(found)
        tables = report["tables"] = [x for x in report["tables"] if table in (None, x["name"])]
        for each in tables:
            each["modified"], each["error"] = as_time(each["modified"]), each["error"] or None
        if table is not None and not tables:
            raise WorkerError(f"It has no table {table!r}.")
        return report | {"error": " ".join(x["error"] for x in tables if x["error"]) or None}

    return _ask_all(workers, credentials, timeout, ask)


def _plain(value: Any) -> Any:
    """A message as JSON, with every field."""
    if hasattr(value, "DESCRIPTOR"):
        return {each.name: _plain(getattr(value, each.name)) for each in value.DESCRIPTOR.fields}
    return value if isinstance(value, str | int | float) else list(map(_plain, value))


def _unstated_protocol(stub: Any, credentials: Credentials, timeout: float) -> int:
    """Workers of version 0.1.0 speak up to protocol 1 or 4, and do not say which.

    Both refuse an empty request of protocol 4, but only the former for its protocol.
    """
    empty = pb.DerivativeRequest(
        header=pb.Header(protocol=fields.NO_ROWS_PROTOCOL, fit_id="status")
    )
    try:
        list(stub.ComputeDerivatives(empty, timeout=timeout, metadata=credentials.metadata))
    except grpc.RpcError as error:
        if error.code() in _NOT_REACHED:
            raise
        if error.code() == grpc.StatusCode.ABORTED:
            return fields.PROTOCOL
    return fields.NO_ROWS_PROTOCOL


def check_health(
    workers: Sequence[str], credentials: Credentials, timeout: float, table: str | None = None
) -> list[Report]:
    """Through the standard gRPC health service."""

    def ask(channel: grpc.Channel) -> Report:
        request = health_pb2.HealthCheckRequest(service=table and f"{fields.SERVICE}/{table}")
        try:
            found = health_pb2_grpc.HealthStub(channel).Check(request, timeout=timeout)
        except grpc.RpcError as error:
            if error.code() == grpc.StatusCode.NOT_FOUND:
                raise WorkerError(f"It has no table {table!r}.") from None
            raise
        if found.status != health_pb2.HealthCheckResponse.SERVING:
            raise WorkerError("It is draining, or cannot read its data. Its log says which.")
        return {}

    return _ask_all(workers, credentials, timeout, ask)


def _ask_all(
    workers: Sequence[str],
    credentials: Credentials,
    timeout: float,
    ask: Callable[[grpc.Channel], Report],
) -> list[Report]:
    def report(address: Address) -> Report:
        found: Report = {"worker": str(address), "reachable": True, "error": None}
        try:
            with credentials.open(address, timeout) as channel:
                return found | ask(channel)
        except grpc.RpcError as error:
            if error.code() in _NOT_REACHED:
                cause = tls_mismatch(credentials, address) or describe(error)
                return found | {"reachable": False, "error": cause}
            return found | {"error": str(refusal(str(address), error))}
        except WorkerError as error:
            return found | {"error": str(error)}

    addresses = [address for replicas in parse_workers(workers) for address in replicas]
    with ThreadPoolExecutor(min(len(addresses), 256)) as pool:
        return list(pool.map(report, addresses))
