"""Runs a fit on the source's transport, and makes its record."""

import contextlib
import re
import time
from dataclasses import replace
from functools import partial

import numpy as np

from pilotglm.fitting.rounds import fit
from pilotglm.fitting.workers import Workers
from pilotglm.formula.hypotheses import split
from pilotglm.formula.tokens import without_comments
from pilotglm.options import DataSource, FitOptions, Security, asked
from pilotglm.progress import ShowProgress, unseen
from pilotglm.refusals import check_features
from pilotglm.results.history import compared, offset_term, provenance_of
from pilotglm.results.record import Record
from pilotglm.results.tabulation import record_of
from pilotglm.transports.choice import connected, own_scanner, unused_flags
from pilotglm.transports.ledger import Ledger
from pilotglm_common.errors import UsageError
from pilotglm_common.numerics.parallel import Helpers
from pilotglm_worker.reading.text.options import TextOptions


def run(
    formula: str | None,
    options: FitOptions,
    source: DataSource,
    reading: TextOptions,
    security: Security,
    earlier: Record | None = None,
    show: ShowProgress = unseen,
) -> Record:
    """`earlier` is the fit that this one is like."""
    if formula is None:
        raise UsageError("Give a formula, such as 'y ~ x', or a saved model with --like.")
    as_asked = asked(options) | (asked(reading) if source.data is not None else {})
    if isinstance(formula, str):
        formula, options = _completed(without_comments(formula), options)
    options = replace(
        options, offset=None, earlier=earlier and (earlier.model, earlier.design, earlier.non_event)
    )
    check_features(options.features | source.features)
    began, ledger = time.perf_counter(), Ledger()
    if show is not unseen:
        ledger.on_progress = lambda number, done, total: show(f"Round {number}", done, total)
    with contextlib.ExitStack() as stack:
        scanner = stack.enter_context(own_scanner(source, ledger))
        workers: Workers
        if source.exchange is not None or source.min_cell is not None:
            options = replace(options, sampling="none")
        if source.exchange is not None:
            from pilotglm.transports.exchange import ExchangeWorkers
            from pilotglm.transports.exchange_folder import described

            ledger.notices += unused_flags(source, reading)
            fit_asked = described(formula, options)
            workers = ExchangeWorkers(source.exchange, source.sites, fit_asked, ledger)
        else:
            most_rounds = options.most_rounds if options.method == "corrected" else None
            workers = stack.enter_context(
                connected(source, reading, security, scanner, ledger, most_rounds)
            )
        # A trial step may overflow, and is then cut back. An error that is not finite is unknown.
        others, quieten = scanner.threads - 1, partial(np.seterr, all="ignore")
        pool = stack.enter_context(Helpers(others, "fit", quieten)) if others else None
        with np.errstate(all="ignore"):
            setup, outcome = fit(formula, options, workers, pool, show)
    record = record_of(setup, outcome, ledger, time.perf_counter() - began)
    record = replace(
        record,
        options=as_asked | asked(options),
        provenance=provenance_of(setup.shards, ledger.fit_id, source.table),
    )
    return compared(record, earlier) if earlier else record


def _completed(formula: str, options: FitOptions) -> tuple[str, FitOptions]:
    """Puts --offset into the formula, and takes a Gaussian with censored values for a Tobit."""
    family, offset = options.chosen_family, offset_term(options.offset)
    if family.name == "gaussian" and re.match(r"\s*(survival::)?Surv\s*\(", formula):
        options = replace(options, family="tobit")
    if offset and family.response_kind == "counts":  # as in pscl, it is the count's alone
        response, tilde, right = formula.partition("~")
        count, *zeros = split(right, "|")
        return f"{response}{tilde} {count}{offset} | {' | '.join(zeros) or count}", options
    terms, *absorbed = split(formula, "|") if offset else [formula]
    return " | ".join([terms + offset, *absorbed]), options
