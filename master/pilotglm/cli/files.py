"""`pilotglm shard`, `predict` and `report`: the commands that write files."""

from dataclasses import replace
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


def predict(
    model: flags.SavedModel,
    data: Annotated[
        list[str],
        Option(metavar="PATH...", help="The files, folders, patterns or URLs of the new rows."),
    ],
    out: Annotated[
        Path, Option(metavar="FILE", help="The file to write. It may be .parquet, .csv or .tsv.")
    ],
    scale: Annotated[
        str, Option(metavar="KIND", help="Give response for means, or link for linear predictors.")
    ] = "response",
    interval: Annotated[
        bool, Option("--interval", help="Add a confidence interval for the mean.")
    ] = False,
    level: Annotated[
        float | None, Option(metavar="P", help="The interval's level. The default is 0.95.")
    ] = None,
    keep: Annotated[
        list[str] | None, Option(metavar="A,B,...", help="Copy these columns to the output.")
    ] = None,
    unseen: Annotated[
        str,
        Option(metavar="KIND", help="What a level that the fit never saw gives: error or missing."),
    ] = "error",
    *,
    reading: TextOptions,
) -> None:
    """Write a saved model's prediction for each new row."""
    from pilotglm.files.atomic import check_not_input
    from pilotglm.results import storage
    from pilotglm.scoring.prediction import Predictor
    from pilotglm.scoring.prediction_file import write_predictions
    from pilotglm_worker.reading.shard import Shard

    source = Shard(data, text=replace(reading, every_row=True))
    check_not_input(out, [model, *data])
    predictor = Predictor(
        storage.read(model), scale, 0.95 if interval and level is None else level, unseen
    )
    with progress_bar() as show:
        snapshot = source.snapshot()
        named = [
            x.strip()
            for each in keep or ()
            for x in ([each] if each in snapshot.columns else each.split(","))
        ]
        absent = write_predictions(predictor, snapshot, named, out, show)
    read = predictor.bound(snapshot.having(named))[1]
    # Into text, kept cells go out as they came, so only their encoding can have been guessed.
    kept = [x for x in read.notices(named) if x.code == "encoding" or out.suffix == ".parquet"]
    for notice in dict.fromkeys([*read.notices(predictor.columns), *kept, *predictor.notices]):
        say("Warning", notice.with_code)
    without = f", {absent:,} of them with no prediction" if absent else ""
    say("Wrote", f"{out}, {counted(snapshot.rows, 'row')}{without}")


def report(
    model: flags.SavedModel,
    out: Annotated[Path, Option(metavar="FILE", help="The HTML page to write.")],
    exponentiate: flags.Exponentiate = False,
) -> None:
    """Write a saved fit as one self-contained HTML page."""
    from pilotglm.display.report.page import render
    from pilotglm.files.atomic import check_not_input, replacing
    from pilotglm.files.outputs import check_report_path
    from pilotglm.results import storage

    check_not_input(out, [model])
    check_report_path(out)
    page = render(storage.read(model), exponentiate)
    with replacing(out) as draft:
        draft.write_text(page, encoding="utf-8")
    say("Wrote", str(out))
