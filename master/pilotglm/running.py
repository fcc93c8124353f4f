"""Connects a options to a transport, and runs the fit."""

import contextlib
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pilotglm.estimation.cluster import Cluster
from pilotglm.estimation.rounds import estimate
from pilotglm.options import FitOptions, check_positive, check_whole
from pilotglm.results.record import Record
from pilotglm.results.tabulation import record_of
from pilotglm.transports.ledger import Ledger, OnProgress
from pilotglm.transports.local import LocalCluster
from pilotglm_common.errors import UsageError
from pilotglm_common.numerics.parallel import available_cores
from pilotglm_common.settings import PathLike, parse_size
from pilotglm_worker.reading.text.options import TextOptions
from pilotglm_worker.scanning.scan import Scanner


@dataclass(frozen=True, eq=False)
class Where:
    """Where the rows are, and how to reach them."""

    data: Any
    workers: str | Sequence[str] | None
    memory: str | int
    threads: int | None
    timeout: float
    tls_ca: PathLike | None
    tls_cert: PathLike | None
    tls_key: PathLike | None
    token_file: PathLike | None
    insecure: bool
    text: TextOptions

    def __post_init__(self) -> None:
        if (self.data is None) == (self.workers is None):
            raise UsageError("Give exactly one of --data and --workers.")
        check_whole("threads", self.threads, 1)
        check_positive("timeout", self.timeout)


def run(options: FitOptions, where: Where, on_progress: OnProgress | None = None) -> Record:
    began, ledger = time.perf_counter(), Ledger(on_progress)
    with contextlib.ExitStack() as stack:
        scanner = Scanner(parse_size(where.memory), where.threads or available_cores())
        stack.callback(scanner.close)
        cluster = _connect(where, scanner, ledger, stack)
        setup, outcome = estimate(options, cluster, scanner.pool)
    return record_of(setup, outcome, ledger.rounds, time.perf_counter() - began)


def _connect(
    where: Where, scanner: Scanner, ledger: Ledger, stack: contextlib.ExitStack
) -> Cluster:
    if where.workers is not None:
        from pilotglm.transports.channels import Credentials, parse_workers
        from pilotglm.transports.remote import RemoteCluster

        credentials = Credentials.read(
            where.tls_ca, where.tls_cert, where.tls_key, where.token_file, where.insecure
        )
        remote = RemoteCluster(parse_workers(where.workers), credentials, where.timeout, ledger)
        return stack.enter_context(contextlib.closing(remote))
    if type(where.data).__module__.startswith("pyspark."):
        from pilotglm.transports.spark import SparkCluster

        return SparkCluster(where.data, ledger)
    return LocalCluster(where.data, scanner, ledger, where.text)
