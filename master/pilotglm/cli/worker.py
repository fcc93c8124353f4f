"""`pilotglm worker`. Every flag can also come from the environment."""

import itertools
import logging
import os
from pathlib import Path
from typing import Annotated

from pilotglm.cli import flags
from pilotglm.cli.flags import also_from_environment as _flag
from pilotglm.options import (
    MEMORY_HELP,
    MIN_CELL_HELP,
    MIN_SUBCELL_HELP,
    THREADS_HELP,
    check_choice,
    check_positive,
    check_whole,
)
from pilotglm_common.errors import UsageError
from pilotglm_common.message_text import printable
from pilotglm_common.settings import DEFAULT_MEMORY, DEFAULT_MIN_CELL
from pilotglm_worker.reading.text.options import TextOptions


def worker(
    data: Annotated[
        list[str] | None, _flag("data", "PATH...", "The files, folders or URLs of the shard.")
    ] = None,
    table: Annotated[
        list[str] | None, _flag("table", "NAME=PATH", "A table with a name. It may be repeated.")
    ] = None,
    output: Annotated[
        Path | None, _flag("output", "DIR", "Let callers write predictions into this folder.")
    ] = None,
    listen: Annotated[
        str, _flag("listen", "HOST:PORT", "The address to listen on. Port 0 picks a free port.")
    ] = "127.0.0.1:50051",
    memory: Annotated[str, _flag("memory", "SIZE", MEMORY_HELP)] = DEFAULT_MEMORY,
    threads: Annotated[int | None, _flag("threads", "N", THREADS_HELP)] = None,
    columns: Annotated[str | None, _flag("columns", "A,B,...", "Serve only these columns.")] = None,
    max_pilot_rows: Annotated[
        int | None,
        _flag("max-pilot-rows", "N", "Send at most this many rows in reply to one call."),
    ] = None,
    no_rows: Annotated[
        bool, _flag("no-rows", "", "Send only sums, and refuse any call that asks for rows.")
    ] = False,
    min_cell: Annotated[
        int | None, _flag("min-cell", "N", MIN_CELL_HELP + " It needs --no-rows.")
    ] = None,
    min_subcell: Annotated[int | None, _flag("min-subcell", "N", MIN_SUBCELL_HELP)] = None,
    audit_log: Annotated[
        Path | None,
        _flag("audit-log", "FILE", "Record who asked for what, and what left."),
    ] = None,
    tls_cert: Annotated[
        Path | None, _flag("tls-cert", "FILE", "Serve TLS with this certificate.")
    ] = None,
    tls_key: Annotated[
        Path | None, _flag("tls-key", "FILE", "The private key of that certificate.")
    ] = None,
    tls_client_ca: Annotated[
        Path | None,
        _flag(
            "tls-client-ca", "FILE", "Admit only callers with a certificate from this authority."
        ),
    ] = None,
    token_file: Annotated[
        Path | None,
        _flag("token-file", "FILE", "Require the token in this file. Or set PILOTGLM_TOKEN."),
    ] = None,
    tokens: Annotated[
        Path | None, _flag("tokens", "FILE", "Admit these callers: a name and a token a line.")
    ] = None,
    insecure: Annotated[
        bool, _flag("insecure", "", "Serve other machines even without TLS and authentication.")
    ] = False,
    drain: Annotated[
        float, _flag("drain", "SECONDS", "How long running calls may continue after SIGTERM.")
    ] = 30.0,
    metrics: Annotated[
        str | None, _flag("metrics", "HOST:PORT", "Serve Prometheus's metrics at this address.")
    ] = None,
    log_format: Annotated[str, _flag("log-format", "KIND", "Log as text or as json.")] = "text",
    config: flags.Config = None,
    *,
    reading: TextOptions,
) -> None:
    """Serve a shard of one or more tables, so that other machines can fit models to it."""
    from pilotglm_worker.serving.process import prepare_process

    prepare_process()
    import pyarrow as pa

    from pilotglm_common import settings
    from pilotglm_worker.policy.guarded_worker import GuardedWorker
    from pilotglm_worker.policy.limits import Limits
    from pilotglm_worker.predicting.folder import OutputFolder
    from pilotglm_worker.reading import named_tables
    from pilotglm_worker.reading.shard import Shard
    from pilotglm_worker.reading.stores import Stores
    from pilotglm_worker.scanning.resources import scanner_within_limits
    from pilotglm_worker.serving.access import Access
    from pilotglm_worker.serving.audit_log import AuditLog
    from pilotglm_worker.serving.lifetime import serve
    from pilotglm_worker.serving.logs import start_logging
    from pilotglm_worker.worker import Worker

    check_whole("threads", threads, 1)
    check_whole("max-pilot-rows", max_pilot_rows, 1)
    for name, given in {"min-cell": min_cell, "min-subcell": min_subcell}.items():
        check_whole(name, given, 1)
        if given and not no_rows:
            raise UsageError(f"--{name} needs --no-rows.")
    check_positive("drain", drain, 86_400)
    check_choice("log-format", log_format, ("text", "json"))
    if table == [os.environ.get("PILOTGLM_TABLE")] and "=" not in str(table):
        table = None  # that is a master's choice of a table
    paths = named_tables.paths_by_table(_listed("DATA", data), _listed("TABLE", table))
    address = settings.Address.parse(listen)
    metrics_address = None if metrics is None else settings.Address.parse(metrics)
    access = Access(tls_cert, tls_key, tls_client_ca, token_file, tokens, insecure)
    access.check(address)

    start_logging(as_json=log_format == "json")
    log, stores = logging.getLogger("pilotglm.worker"), Stores()
    served = None if columns is None else {name.strip() for name in columns.split(",")} - {""}
    shards = {k: Shard(x, served=served, text=reading, stores=stores) for k, x in paths.items()}
    scanner, lowered = scanner_within_limits(settings.parse_size(memory), threads)
    pa.set_cpu_count(scanner.threads)
    for doubt in [*named_tables.doubts(shards, served), *([lowered.message] if lowered else [])]:
        log.warning("%s", printable(doubt))
    tables = {name: Worker(shard, scanner, max_pilot_rows) for name, shard in shards.items()}
    if no_rows:
        least = Limits.of(min_cell or DEFAULT_MIN_CELL, min_subcell)
        for name, shard in shards.items():
            tables[name] = GuardedWorker(
                shard, scanner, least, lambda x: log.warning("%s", printable(x))
            )
        log.info("sending no rows, and no sums for a cell of fewer than %d", least.cell)
    folder = OutputFolder(output, [*itertools.chain(*paths.values())]) if output else None
    for each in tables.values():
        each.output = folder
    audit = AuditLog(audit_log, in_full=no_rows) if audit_log else None
    serve(tables, address, access, drain, audit, metrics_address)


def _listed(variable: str, given: list[str] | None) -> list[str]:
    """The environment separates paths with commas, since a path may hold spaces."""
    if given and (listed := os.environ.get(f"PILOTGLM_{variable}", "")).split() == given:
        return [path.strip() for path in listed.split(",")]
    return given or []
