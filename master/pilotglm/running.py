"""Chooses the transport, and runs the fit on it."""

import contextlib
import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace

from pilotglm.estimation.cluster import Cluster
from pilotglm.estimation.model_setup import ModelSetup
from pilotglm.estimation.no_rows.rounds import estimate_without_rows
from pilotglm.estimation.rounds import estimate
from pilotglm.estimation.selection.backward.rounds import estimate_selected
from pilotglm.estimation.selection.penalised.rounds import estimate_penalised
from pilotglm.inference.outcome import Outcome
from pilotglm.options import DataSource, FitOptions, Security
from pilotglm.results.record import Record
from pilotglm.results.tabulation import record_of
from pilotglm.transports.ledger import Ledger, OnProgress
from pilotglm.transports.local import LocalCluster
from pilotglm_common.errors import UsageError
from pilotglm_common.settings import DEFAULT_MEMORY, parse_size
from pilotglm_worker.reading.text.options import TextOptions
from pilotglm_worker.scanning.resources import scanner_within_limits

_Method = Callable[[str, FitOptions, Cluster, Executor | None], tuple[ModelSetup, Outcome]]
_SHARE_FOR_CACHE = 0.5  # of a container's memory; the master needs the rest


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
        memory = parse_size(source.memory)
        scanner, lowered = scanner_within_limits(memory, source.threads, _SHARE_FOR_CACHE)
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
        elif source.exchange is not None:
            from pilotglm.transports.exchange import ExchangeCluster

            if options.sampling == "simple":
                raise UsageError("--sampling simple sends rows, which no site of an exchange does.")
            options = replace(options, sampling="none")
            cluster = ExchangeCluster(source.exchange, source.sites, formula, options, ledger)
        elif type(source.data).__module__.startswith("pyspark."):
            from pilotglm.transports.spark import SparkCluster

            cluster = SparkCluster(source.data, ledger)
        else:
            most_rounds = (options.max_rounds or 2) if options.method == "corrected" else None
            cluster = LocalCluster(source.data, scanner, ledger, reading, most_rounds)
            ledger.notices += [lowered] if lowered and source.memory != DEFAULT_MEMORY else []
        setup, outcome = _method(options)(formula, options, cluster, scanner.pool)
    return record_of(setup, outcome, ledger, time.perf_counter() - began)


def _method(options: FitOptions) -> _Method:
    if options.is_penalised:
        return estimate_penalised
    if options.select:
        return estimate_selected
    return estimate_without_rows if options.sampling == "none" else estimate
