"""Which transport a source of rows needs. Each is imported only if it is chosen."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from pilotglm.options import DataSource, Security
from pilotglm.transports.ledger import Ledger
from pilotglm.transports.local import LocalWorkers
from pilotglm_common.flags import declared
from pilotglm_common.message_text import listed
from pilotglm_common.messages import Notice
from pilotglm_common.numerics.heap import on_huge_pages
from pilotglm_common.settings import DEFAULT_MEMORY, parse_size
from pilotglm_worker.reading.text.options import TextOptions
from pilotglm_worker.scanning.resources import scanner_within_limits
from pilotglm_worker.scanning.scan import Scanner

if TYPE_CHECKING:
    from pilotglm.transports.exchange import ExchangeWorkers
    from pilotglm.transports.remote import RemoteWorkers
    from pilotglm.transports.spark import SparkWorkers

_SHARE_FOR_CACHE = 0.5  # of a container's memory; the master needs the rest
_THREAD_HEAP = 60 << 20


@contextlib.contextmanager
def own_scanner(source: DataSource, ledger: Ledger) -> Iterator[Scanner]:
    """This process's threads and memory."""
    memory, heaps = parse_size(source.memory), list[object]()

    def prepare_thread() -> None:
        heaps.append(on_huge_pages(_THREAD_HEAP * (source.data is not None)))

    scanner, lowered = scanner_within_limits(
        memory, source.threads, _SHARE_FOR_CACHE, prepare_thread
    )
    if lowered and source.memory != DEFAULT_MEMORY and source.data is not None:
        ledger.notices.append(lowered)
    with contextlib.closing(scanner):
        yield scanner


def unused_flags(source: DataSource, reading: TextOptions) -> list[Notice]:
    """Flags for CSV files have no effect where another process reads the files."""
    given = [x.keyword for x in declared(TextOptions) if getattr(reading, x.keyword) != x.default]
    if not given or (source.data is not None and not source.is_spark):
        return []
    reader = "each worker, or each site's pilotglm answer" if source.data is None else "Spark"
    flags = listed([f"--{keyword.replace('_', '-')}" for keyword in given])
    message = f"{flags} had no effect, since the files are not read here. Give it to {reader}."
    return [Notice("ignored-flags", message)]


@contextlib.contextmanager
def connected(
    source: DataSource,
    reading: TextOptions,
    security: Security,
    scanner: Scanner,
    ledger: Ledger,
    most_rounds: int | None,
) -> "Iterator[LocalWorkers | RemoteWorkers | SparkWorkers]":
    """For any source but an exchange."""
    ledger.notices += unused_flags(source, reading)
    if source.workers is not None:
        with reached(source, security, ledger) as found:
            yield found
    elif source.is_spark:
        from pilotglm.transports.spark import SparkWorkers

        yield SparkWorkers(source.data, ledger)
    else:
        yield LocalWorkers(source.data, scanner, ledger, reading, most_rounds, source.min_cell)


@contextlib.contextmanager
def for_one_scan(
    source: DataSource,
    reading: TextOptions,
    security: Security,
    ledger: Ledger,
    asked: dict[str, Any],
) -> "Iterator[LocalWorkers | RemoteWorkers | SparkWorkers | ExchangeWorkers]":
    """For any source. `asked` tells an exchange's folder from one that holds another request."""
    if source.exchange is not None:
        from pilotglm.transports.exchange import ExchangeWorkers

        ledger.notices += unused_flags(source, reading)
        yield ExchangeWorkers(source.exchange, source.sites, asked, ledger)
        return
    with (
        own_scanner(source, ledger) as scanner,
        connected(source, reading, security, scanner, ledger, most_rounds=1) as workers,
    ):
        yield workers


def reached(
    source: DataSource, security: Security, ledger: Ledger
) -> "contextlib.closing[RemoteWorkers]":
    """For a source of workers."""
    from pilotglm.transports.channels import Credentials, parse_workers
    from pilotglm.transports.remote import RemoteWorkers

    shards, credentials = parse_workers(source.workers or ()), Credentials.read(security)
    found = RemoteWorkers(shards, source.table, credentials, source.timeout, ledger)
    return contextlib.closing(found)
