"""`--metrics`: Prometheus's counters. The only labels are calls, statuses and tables' names."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import prometheus_client as prometheus

from pilotglm_common.errors import UsageError
from pilotglm_common.settings import Address
from pilotglm_worker.scanning.memory import Memory

if TYPE_CHECKING:
    from pilotglm_worker.serving.calls import Call

_SECONDS = (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000)


class Metrics:
    def __init__(self, memory: Memory) -> None:
        self._registry = prometheus.CollectorRegistry()
        prometheus.ProcessCollector(registry=self._registry)
        by_call = ("call", "table")
        self._calls = self._counter("calls", "Calls that have ended.", *by_call, "status")
        self._errors = self._counter("errors", "Calls that were refused or failed.", *by_call)
        self._scanned = self._counter("rows_scanned", "Rows that calls have scanned.", *by_call)
        self._sent = self._counter("rows_sent", "Raw rows that have left in samples.", *by_call)
        self.turned_away = self._counter("unauthenticated_calls", "Calls with no valid token.")
        self._seconds = prometheus.Histogram(
            "pilotglm_call_seconds",
            "The time that calls took.",
            by_call,
            registry=self._registry,
            buckets=_SECONDS,
        )
        self.gauge("cache_bytes", "The size of the cached columns.", lambda: memory.cached)
        self.gauge("cache_limit_bytes", "The value of --memory.", lambda: memory.budget)
        self.gauge(
            "values_decoded", "Values read from files, not the cache.", lambda: memory.decoded
        )

    def count(self, call: "Call", status: str) -> None:
        labels = call.name, call.table
        self._calls.labels(*labels, status).inc()
        self._errors.labels(*labels).inc(status in ("refused", "failed"))
        self._scanned.labels(*labels).inc(call.watch.done)
        self._sent.labels(*labels).inc(call.rows_sent)
        self._seconds.labels(*labels).observe(call.seconds)

    def gauge(self, name: str, text: str, read: Callable[[], float]) -> None:
        prometheus.Gauge(f"pilotglm_{name}", text, registry=self._registry).set_function(read)

    def watch_tables(self, checks: Mapping[str, Callable[[], bool]]) -> None:
        text = "1 if the table can be read, and 0 if not."
        gauge = prometheus.Gauge(
            "pilotglm_table_readable", text, ["table"], registry=self._registry
        )
        for table, is_readable in checks.items():
            gauge.labels(table).set_function(is_readable)

    def serve(self, address: Address) -> Address:
        """From a thread that ends with the process."""
        try:
            host = address.host.strip("[]")
            server, _ = prometheus.start_http_server(address.port, host, self._registry)
        except OSError as error:
            raise UsageError(f"Cannot listen on --metrics {address}: {error.strerror}.") from None
        return address._replace(port=server.server_port)

    def _counter(self, name: str, text: str, *labels: str) -> prometheus.Counter:
        return prometheus.Counter(f"pilotglm_{name}", text, labels, registry=self._registry)
