"""`pilotglm status` and `pilotglm health`. Both exit with 1 unless every worker is well."""

import json
from collections.abc import Callable
from typing import Annotated, Any

import typer

from pilotglm.cli import flags
from pilotglm.options import TIMEOUT_HELP, WORKERS_HELP, Security
from pilotglm_common.message_text import counted, listed, printable, size

_Workers = Annotated[list[str] | None, typer.Option(metavar="HOST:PORT,...", help=WORKERS_HELP)]
_Timeout = Annotated[float, typer.Option(metavar="SECONDS", help=TIMEOUT_HELP)]


def status(
    workers: _Workers = None,
    as_json: flags.AsJson = False,
    timeout: _Timeout = 5.0,
    *,
    security: Security,
) -> None:
    """Show whether each worker answers, and what it serves."""
    from pilotglm.transports.channels import Credentials
    from pilotglm.transports.status import describe_workers

    credentials = Credentials.read(security)
    _show(describe_workers(workers or [], credentials, timeout), as_json, _details)


def health(
    workers: _Workers = None,
    timeout: _Timeout = 5.0,
    *,
    security: Security,
) -> None:
    """Check that workers are up, as a container's health check does."""
    from dataclasses import replace

    from pilotglm.transports.channels import Credentials
    from pilotglm.transports.status import check_health

    credentials = replace(Credentials.read(security), token=None)
    _show(check_health(workers or [], credentials, timeout), False, lambda _: ["serving"])


def _details(report: dict[str, Any]) -> list[str]:
    threads = counted(report["threads"], "thread")
    protocol = f"newest protocol {report['newest_protocol']}"
    cached = f" ({listed(report['cached_columns'], 6)})" if report["cached_columns"] else ""
    return [
        f"up, pilotglm {report['version']}, {report['kernel']} kernel, {threads}, {protocol}",
        f"  rows:    {report['rows']:,} in {counted(report['files'], 'file')}",
        f"  columns: {listed(report['columns'], 40)}",
        f"  cache:   {size(report['cached_bytes'])} of {size(report['memory_bytes'])}{cached}",
        *[f"  policy:  no rows; --min-cell {report['min_cell']}"] * bool(report["min_cell"]),
    ]


def _show(reports: list[dict[str, Any]], as_json: bool, details: Callable[..., list[str]]) -> None:
    if as_json:
        print(json.dumps(reports, indent=2))
    for report in () if as_json else reports:
        state = "failing" if report["reachable"] else "unreachable"
        first, *rest = [f"{state}: {report['error']}"] if report["error"] else details(report)
        print("\n".join(map(printable, [f"{report['worker']}  {first}", *rest])))
    if any(report["error"] for report in reports):
        raise typer.Exit(1)
