"""A worker's gRPC server, with the health and reflection services beside its own."""

import threading
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from pilotglm_common import limits
from pilotglm_common.errors import UsageError
from pilotglm_common.settings import Address
from pilotglm_common.wire import fields
from pilotglm_common.wire.generated import pilotglm_pb2_grpc
from pilotglm_worker.serving.access import Access, TokenGuard
from pilotglm_worker.serving.audit_log import AuditLog
from pilotglm_worker.serving.calls import Calls
from pilotglm_worker.serving.servicer import Servicer
from pilotglm_worker.worker import Worker

_Status = health_pb2.HealthCheckResponse
_MOST_CALLS = 128  # further ones are rejected at once, and the master retries them
_OPTIONS = [
    ("grpc.so_reuseport", 0),  # or two workers would silently share a port
    ("grpc.max_receive_message_length", limits.MESSAGE_BYTES),
    # Find a master that vanished without closing, so that its scan is cancelled.
    ("grpc.keepalive_time_ms", 60_000),
]


class Server:
    def __init__(
        self,
        tables: Mapping[str, Worker],
        listen: Address,
        access: Access,
        calls: Calls | None = None,
        audit: AuditLog | None = None,
    ) -> None:
        """The table with no name has the empty one."""
        access.check(listen)
        calls = calls or Calls()
        self._server = grpc.server(
            ThreadPoolExecutor(_MOST_CALLS, "call"),
            interceptors=[TokenGuard(access, calls.turned_away)],
            options=_OPTIONS,
            maximum_concurrent_rpcs=_MOST_CALLS,
        )
        self._health, self._readable = health.HealthServicer(), dict[str, bool]()
        self.set_health(dict.fromkeys(tables, True))
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self._server)
        servicer = Servicer(tables, access, calls, audit, self._readable)
        pilotglm_pb2_grpc.add_WorkerServicer_to_server(servicer, self._server)
        services = (fields.SERVICE, health.SERVICE_NAME, reflection.SERVICE_NAME)
        reflection.enable_server_reflection(services, self._server)
        # gRPC would bind whichever of localhost's two addresses is free, and so share the port.
        bound = listen._replace(host="127.0.0.1") if listen.host.lower() == "localhost" else listen
        try:
            self.address = listen._replace(port=access.bind(self._server, bound))
        except RuntimeError:
            raise UsageError(
                f"Cannot listen on {listen}: the port is in use, or the address is not this "
                "machine's. Choose another with --listen."
            ) from None
        self._server.start()

    def set_health(self, readable: Mapping[str, bool]) -> None:
        """The worker as a whole is healthy only if every table is."""
        self._readable |= readable
        services = {f"{fields.SERVICE}/{name}": is_so for name, is_so in readable.items()}
        services |= dict.fromkeys(("", fields.SERVICE), all(readable.values()))
        for service, is_so in services.items():
            self._health.set(service, _Status.SERVING if is_so else _Status.NOT_SERVING)

    def drain(self, seconds: float) -> threading.Event:
        """Take no new calls, and give those under way this long to finish."""
        self._health.enter_graceful_shutdown()
        stopped: threading.Event = self._server.stop(seconds)
        return stopped
