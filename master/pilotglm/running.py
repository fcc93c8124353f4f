"""Chooses the method, and runs it on the source's transport."""

import contextlib
import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace

from pilotglm.estimation.setup.setup import Setup
from pilotglm.fitting.goals.backward.goal import estimate_selected
from pilotglm.fitting.goals.penalised.goal import estimate_penalised
from pilotglm.fitting.rounds import estimate
from pilotglm.fitting.schemes.without_rows import estimate_without_rows
from pilotglm.fitting.workers import Workers
from pilotglm.inference.outcome import Outcome
from pilotglm.options import DataSource, FitOptions, Security
from pilotglm.results.record import Record
from pilotglm.results.tabulation import record_of
from pilotglm.transports.choice import connected, own_scanner
from pilotglm.transports.ledger import Ledger, OnProgress
from pilotglm_common.errors import UsageError
from pilotglm_worker.reading.text.options import TextOptions

_Method = Callable[[str, FitOptions, Workers, Executor | None], tuple[Setup, Outcome]]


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
        scanner = stack.enter_context(own_scanner(source, ledger))
        cluster: Workers
        if source.exchange is not None:
            from pilotglm.transports.exchange import ExchangeWorkers

            if options.sampling == "simple":
                raise UsageError("--sampling simple sends rows, which no site of an exchange does.")
            options = replace(options, sampling="none")
            cluster = ExchangeWorkers(source.exchange, source.sites, formula, options, ledger)
        else:
            most_rounds = (options.max_rounds or 2) if options.method == "corrected" else None
            cluster = stack.enter_context(
                connected(source, reading, security, scanner, ledger, most_rounds)
            )
        setup, outcome = _method(options)(formula, options, cluster, scanner.pool)
    return record_of(setup, outcome, ledger, time.perf_counter() - began)


def _method(options: FitOptions) -> _Method:
    if options.is_penalised:
        return estimate_penalised
    if options.select:
        return estimate_selected
    return estimate_without_rows if options.sampling == "none" else estimate
