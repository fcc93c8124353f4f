"""Starts, runs and drains a worker's gRPC server."""

import logging
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

from pilotglm_common import limits
from pilotglm_common.errors import UsageError
from pilotglm_common.kernel import loops
from pilotglm_common.message_text import counted, printable
from pilotglm_common.settings import Address
from pilotglm_common.wire.generated import pilotglm_pb2_grpc
from pilotglm_worker.serving.access import Access, TokenGuard
from pilotglm_worker.serving.audit_log import AuditLog
from pilotglm_worker.serving.servicer import Servicer
from pilotglm_worker.worker import Worker

_log = logging.getLogger("pilotglm.worker")
_MOST_CALLS = 128  # further ones are rejected at once, and the master retries them
_OPTIONS = [
    ("grpc.so_reuseport", 0),  # or two workers would silently share a port
    ("grpc.max_receive_message_length", limits.MESSAGE_BYTES),
    # Find a master that vanished without closing, so that its scan is cancelled.
    ("grpc.keepalive_time_ms", 60_000),
]


class Server:
    def __init__(
        self, worker: Worker, listen: Address, access: Access, audit: AuditLog | None = None
    ) -> None:
        access.check(listen)
        self._server = grpc.server(
            ThreadPoolExecutor(_MOST_CALLS, "call"),
            interceptors=[TokenGuard(access.token)] if access.token else [],
            options=_OPTIONS,
            maximum_concurrent_rpcs=_MOST_CALLS,
        )
        self._health = health.HealthServicer()
        self._health.set("pilotglm.v1.Worker", health_pb2.HealthCheckResponse.SERVING)
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self._server)
        pilotglm_pb2_grpc.add_WorkerServicer_to_server(Servicer(worker, audit), self._server)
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

    def drain(self, seconds: float) -> threading.Event:
        """Take no new calls, and give those under way this long to finish."""
        self._health.enter_graceful_shutdown()
        stopped: threading.Event = self._server.stop(seconds)
        return stopped


def serve(
    worker: Worker,
    listen: Address,
    access: Access,
    drain_seconds: float,
    audit: AuditLog | None = None,
) -> None:
    """Until SIGTERM or SIGINT. A second signal cuts the drain short."""
    access.check(listen)
    snapshot = worker.shard.snapshot()
    signals: list[int] = []
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda received, _: signals.append(received))
    server = Server(worker, listen, access, audit)
    _log.info(
        "listening on %s: %s in %s (%s), %s kernel",
        server.address,
        counted(snapshot.rows, "row"),
        counted(len(snapshot.everything), "file"),
        printable(worker.shard.name),
        loops.NAME,
    )
    del snapshot
    idle = threading.Event()
    while not signals:
        idle.wait(0.1)
    _log.info("draining")
    stopped = server.drain(drain_seconds)
    while not stopped.wait(0.1):
        if len(signals) > 1:
            server.drain(0).wait()
    _log.info("stopped")
