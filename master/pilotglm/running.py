"""Chooses the transport, and runs the fit on it."""

import contextlib
import time

from pilotglm.estimation.cluster import Cluster
from pilotglm.estimation.rounds import estimate
from pilotglm.options import DataSource, FitOptions, Security
from pilotglm.results.record import Record
from pilotglm.results.tabulation import record_of
from pilotglm.transports.ledger import Ledger, OnProgress
from pilotglm.transports.local import LocalCluster
from pilotglm_common.numerics.parallel import available_cores
from pilotglm_common.settings import parse_size
from pilotglm_worker.reading.text.options import TextOptions
from pilotglm_worker.scanning.scan import Scanner


def run(
    formula: str,
    options: FitOptions,
    source: DataSource,
    reading: TextOptions,
    security: Security,
    on_progress: OnProgress | None = None,
) -> Record:
    began, ledger = time.perf_counter(), Ledger(on_progress)
    with contextlib.ExitStack() as stack:
        scanner = Scanner(parse_size(source.memory), source.threads or available_cores())
        stack.callback(scanner.close)
        cluster: Cluster
        if source.workers is not None:
            from pilotglm.transports.channels import Credentials, parse_workers
            from pilotglm.transports.remote import RemoteCluster

            credentials = Credentials.read(security)
            remote = RemoteCluster(
                parse_workers(source.workers), credentials, source.timeout, ledger
            )
            cluster = stack.enter_context(contextlib.closing(remote))
        elif type(source.data).__module__.startswith("pyspark."):
            from pilotglm.transports.spark import SparkCluster

            cluster = SparkCluster(source.data, ledger)
        else:
            cluster = LocalCluster(source.data, scanner, ledger, reading)
        setup, outcome = estimate(formula, options, cluster, scanner.pool)
    return record_of(setup, outcome, ledger.rounds, time.perf_counter() - began)
