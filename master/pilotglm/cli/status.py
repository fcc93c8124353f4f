"""`pilotglm status` and `pilotglm health`. Both exit with 1 unless every worker is well."""

import itertools
import json
from collections.abc import Callable, Iterable, Iterator
from typing import Annotated, Any

import typer

from pilotglm.cli import flags
from pilotglm.options import WORKERS_HELP, Security
from pilotglm_common.message_text import counted, listed, printable, size

_Workers = Annotated[list[str] | None, typer.Option(metavar="HOST:PORT,...", help=WORKERS_HELP)]
_Table = Annotated[str | None, typer.Option(metavar="NAME", help="Ask only about this table.")]
_Timeout = Annotated[
    float, typer.Option(metavar="SECONDS", help="How long to wait for a worker that is silent.")
]


def status(
    workers: _Workers = None,
    table: _Table = None,
    as_json: flags.AsJson = False,
    timeout: _Timeout = 5.0,
    *,
    security: Security,
) -> None:
    """Show whether each worker answers, and what it serves."""
    from pilotglm.transports.channels import Credentials
    from pilotglm.transports.status import describe_workers

    credentials = Credentials.read(security)
    _show(describe_workers(workers or [], credentials, timeout, table), as_json, _details)


def health(
    workers: _Workers = None,
    table: _Table = None,
    timeout: _Timeout = 5.0,
    *,
    security: Security,
) -> None:
    """Check that workers are up, as a container's health check does."""
    from dataclasses import replace

    from pilotglm.transports.channels import Credentials
    from pilotglm.transports.status import check_health

    credentials = replace(Credentials.read(security), token=None)
    _show(check_health(workers or [], credentials, timeout, table), False, lambda _: ["serving"])


def _details(report: dict[str, Any]) -> Iterator[str]:
    threads = counted(report["threads"], "thread")
    protocol = f"newest protocol {report['newest_protocol']}"
    yield f"up, pilotglm {report['version']}, {report['kernel']} kernel, {threads}, {protocol}"
    for table in report["tables"] or [report]:  # version 0.1.0 describes only its one table
        if name := table.get("name"):
            yield f"  table {name}"
        yield from (f"{'  ' * bool(name)}  {line}" for line in _of_table(table))
    cached = f" ({listed(report['cached_columns'], 6)})" if report["cached_columns"] else ""
    yield f"  cache:   {size(report['cached_bytes'])} of {size(report['memory_bytes'])}{cached}"
    if report["min_cell"]:
        yield f"  policy:  no rows; --min-cell {report['min_cell']}"
    for call in report["calls"]:
        rows = "{rows_done:,} of {rows_total:,} rows".format(**call["progress"])
        whose = {"on": call["table"], "for": call["caller"], "in fit": call["fit_id"]}
        words = "".join(f" {word} {value}" for word, value in whose.items() if value)
        yield f"  running: {call['call']}{words}, {call['seconds']:.1f} s, {rows}"


def _of_table(table: dict[str, Any]) -> Iterator[str]:
    if table["error"]:
        yield f"cannot be read: {table['error']}"
        return
    newest = f", last changed {table['modified']}" if table.get("modified") else ""
    yield f"rows:    {table['rows']:,} in {counted(table['files'], 'file')}{newest}"
    by_type: dict[str, list[str]] = {}
    for column, kind in itertools.zip_longest(table["columns"], table.get("types", ())):
        by_type.setdefault(kind or "", []).append(column)
    groups = (listed(own, 40) + f" ({kind})" * bool(kind) for kind, own in by_type.items())
    yield f"columns: {'; '.join(groups)}"


def _show(
    reports: list[dict[str, Any]], as_json: bool, details: Callable[..., Iterable[str]]
) -> None:
    if as_json:
        print(json.dumps(reports, indent=2))
    for report in () if as_json else reports:
        state = "failing" if report["reachable"] else "unreachable"
        is_known = not report["error"] or "tables" in report
        first, *rest = details(report) if is_known else [f"{state}: {report['error']}"]
        print("\n".join(map(printable, [f"{report['worker']}  {first}", *rest])))
    if any(report["error"] for report in reports):
        raise typer.Exit(1)
