"""A worker's life: it starts, watches its files and its secrets, and drains on a signal."""

import gc
import importlib
import logging
import signal
import threading
from collections.abc import Mapping

from pilotglm_common.kernel import loops
from pilotglm_common.message_text import counted, printable
from pilotglm_common.numerics.heap import on_huge_pages
from pilotglm_common.numerics.parallel import single_threaded_blas
from pilotglm_common.settings import Address
from pilotglm_worker.serving.access import Access
from pilotglm_worker.serving.audit_log import AuditLog
from pilotglm_worker.serving.calls import Calls
from pilotglm_worker.serving.health import TableWatch
from pilotglm_worker.serving.server import Server
from pilotglm_worker.worker import Worker

_log = logging.getLogger("pilotglm.worker")
_TICK_SECONDS = 0.1


def serve(
    tables: Mapping[str, Worker],
    listen: Address,
    access: Access,
    drain_seconds: float,
    audit: AuditLog | None,
    metrics: Address | None,
) -> None:
    """Until SIGTERM or SIGINT. A second signal cuts the drain short, and SIGHUP reloads."""
    endings, hangups, stopping = list[int](), list[int](), threading.Event()
    contents, watches = [], {}
    for name, worker in tables.items():
        found = worker.shard.snapshot()
        size = f"{counted(found.rows, 'row')} in {counted(len(found.everything), 'file')}"
        contents.append(f"{name}{' has ' * bool(name)}{size} ({printable(worker.shard.name)})")
        watches[name] = TableWatch(worker.shard, bool(found.everything), stopping)
    del found
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda received, _: endings.append(received))
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, lambda received, _: hangups.append(received))

    calls = _measured(worker, watches, metrics) if metrics else Calls()
    _heap = _warm_up()
    server = Server(tables, listen, access, calls, audit)
    _log.info("listening on %s: %s, %s kernel", server.address, "; ".join(contents), loops.NAME)
    readable = dict.fromkeys(tables, True)
    while not endings:
        stopping.wait(_TICK_SECONDS)
        if is_asked := bool(hangups):
            hangups.clear()
            _log.info("SIGHUP: reading any tokens and certificates again")
        access.refresh(even_if_unchanged=is_asked)
        if readable != (readable := {name: x.is_readable() for name, x in watches.items()}):
            server.set_health(readable)

    _log.info("draining")
    stopping.set()
    stopped = server.drain(drain_seconds)
    while not stopped.wait(_TICK_SECONDS):
        if len(endings) > 1:
            server.drain(0).wait()
    _log.info("stopped")


def _warm_up() -> object:
    """Loads now what the first call would wait for. The result must be kept."""
    for name in ("numpy.ma", "numpy.random"):  # NumPy imports them when they are first used
        importlib.import_module(name)
    with single_threaded_blas():
        gc.freeze()  # what was imported is never garbage
    return on_huge_pages(45 << 20)


def _measured(worker: Worker, watches: Mapping[str, TableWatch], address: Address) -> Calls:
    from pilotglm_worker.serving.metrics import Metrics

    calls = Calls(metrics := Metrics(worker.scanner.memory))
    metrics.gauge("calls_under_way", "Calls that have not ended.", lambda: len(calls.under_way()))
    metrics.watch_tables({name: each.is_readable for name, each in watches.items()})
    _log.info("metrics at http://%s/metrics", metrics.serve(address))
    return calls
