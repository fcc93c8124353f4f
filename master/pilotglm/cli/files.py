"""`pilotglm shard` and `pilotglm report`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pilotglm.cli import flags
from pilotglm.cli.terminal import progress_bar, say
from pilotglm_common.message_text import counted, printable
from pilotglm_worker.reading.text.options import TextOptions


def shard(
    inputs: Annotated[
        list[str],
        Argument(metavar="INPUT...", help="The files, folders, patterns or URLs to split."),
    ],
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the shards.")],
    by: Annotated[
        str | None, Option(metavar="COLUMN", help="Write one shard for each value of this column.")
    ] = None,
    shards: Annotated[
        int | None,
        Option(metavar="K", help="Write K shards. With --by, each takes a range of its values."),
    ] = None,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Replace the shards already in DIR.")
    ] = False,
    *,
    reading: TextOptions,
) -> None:
    """Split CSV or Parquet of any size into Parquet shards."""
    from pilotglm.files.sharding.writer import write_shards
    from pilotglm_worker.reading.shard import Shard

    source = Shard(inputs, text=reading)
    with progress_bar() as show:
        written, warnings = write_shards(source, out, by, shards, overwrite, show)
    for path, rows in written:
        print(printable(f"{path}  {counted(rows, 'row')}"))
    for warning in warnings:
        say("Warning", warning)


def report(
    model: flags.SavedModel,
    out: Annotated[Path, Option(metavar="FILE", help="The HTML page to write.")],
    exponentiate: flags.Exponentiate = False,
) -> None:
    """Write a saved fit as one self-contained HTML page."""
    from pilotglm.display.report.page import render
    from pilotglm.files.outputs import check_report_path
    from pilotglm.results import storage
    from pilotglm_worker.writing.atomic import check_not_input, replacing

    check_not_input(out, [model])
    check_report_path(out)
    page = render(storage.read(model), exponentiate)
    with replacing(out) as draft:
        draft.write_text(page, encoding="utf-8")
    say("Wrote", str(out))
