"""`pilotglm worker`. Every flag can also come from the environment."""

import logging
import os
from pathlib import Path
from typing import Annotated

from pilotglm.cli.flags import also_from_environment as _flag
from pilotglm.options import MEMORY_HELP, MIN_CELL_HELP, MIN_SUBCELL_HELP, THREADS_HELP
from pilotglm_common.errors import UsageError
from pilotglm_common.message_text import printable
from pilotglm_common.settings import DEFAULT_MEMORY, DEFAULT_MIN_CELL
from pilotglm_worker.reading.text.options import TextOptions


def worker(
    data: Annotated[
        list[str], _flag("data", "PATH...", "The files, folders or URLs that make up the shard.")
    ],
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
        _flag("audit-log", "FILE", "Record each request and reply. It needs --no-rows."),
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
    insecure: Annotated[
        bool, _flag("insecure", "", "Serve other machines even without TLS and authentication.")
    ] = False,
    drain: Annotated[
        float, _flag("drain", "SECONDS", "How long running calls may continue after SIGTERM.")
    ] = 30.0,
    *,
    reading: TextOptions,
) -> None:
    """Serve one shard, so that other machines can fit models to it."""
    if (listed := os.environ.get("PILOTGLM_DATA", "")).split() == data:
        data = [path.strip() for path in listed.split(",")]  # a path may hold spaces
    from pilotglm_worker.serving.process import prepare_process

    prepare_process()
    import pyarrow as pa

    from pilotglm.options import check_positive, check_whole
    from pilotglm_common import settings
    from pilotglm_worker.policy.guarded_worker import GuardedWorker
    from pilotglm_worker.policy.limits import Limits
    from pilotglm_worker.reading.shard import Shard
    from pilotglm_worker.scanning.resources import scanner_within_limits
    from pilotglm_worker.serving.access import Access
    from pilotglm_worker.serving.audit_log import AuditLog
    from pilotglm_worker.serving.keys import usable_key_pair
    from pilotglm_worker.serving.server import serve
    from pilotglm_worker.worker import Worker

    check_whole("threads", threads, 1)
    check_whole("max-pilot-rows", max_pilot_rows, 1)
    check_whole("min-cell", min_cell, 1)
    check_whole("min-subcell", min_subcell, 1)
    of_policy = {"min-cell": min_cell, "min-subcell": min_subcell, "audit-log": audit_log}
    for name in (name for name, given in of_policy.items() if given and not no_rows):
        raise UsageError(f"--{name} needs --no-rows.")
    check_positive("drain", drain, 86_400)
    address = settings.Address.parse(listen)
    access = Access(
        usable_key_pair(tls_cert, tls_key),
        settings.read_authority("tls-client-ca", tls_client_ca),
        settings.read_token(token_file),
        insecure,
    )
    served = None if columns is None else {name.strip() for name in columns.split(",")} - {""}
    shard = Shard(
        data,
        served=served,
        text=reading,
    )
    shard.check_served()
    scanner, lowered = scanner_within_limits(settings.parse_size(memory), threads)
    pa.set_cpu_count(scanner.threads)
    logging.basicConfig(
        level=logging.INFO, format="%(asctime)s %(message)s", datefmt="%Y-%m-%dT%H:%M:%S%z"
    )
    log, answering = logging.getLogger("pilotglm.worker"), Worker(shard, scanner, max_pilot_rows)
    if lowered is not None:
        log.warning(lowered.message)
    if no_rows:
        least = Limits.of(min_cell or DEFAULT_MIN_CELL, min_subcell)
        answering = GuardedWorker(shard, scanner, least, lambda x: log.warning("%s", printable(x)))
        log.info("sending no rows, and no sums for a cell of fewer than %d", least.cell)
    serve(answering, address, access, drain, AuditLog(audit_log) if audit_log else None)
