"""`pilotglm predict`."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Option

from pilotglm.cli import flags
from pilotglm.cli.terminal import progress_bar, say, show_result
from pilotglm.options import DataSource, Security
from pilotglm_common.message_text import counted
from pilotglm_worker.reading.text.options import TextOptions

_OUT = (
    "The file to write, which may be .parquet, .csv or .tsv. With --workers, it is the name of a "
    "folder within each worker's --output."
)


def predict(
    model: flags.SavedModel,
    source: DataSource,
    out: Annotated[str, Option(metavar="FILE|NAME", help=_OUT)],
    scale: Annotated[
        str, Option(metavar="KIND", help="Give response for means, or link for linear predictors.")
    ] = "response",
    interval: Annotated[
        bool, Option("--interval", help="Add a confidence interval for the mean.")
    ] = False,
    level: Annotated[
        float | None, Option(metavar="P", help="The interval's level. The default is 0.95.")
    ] = None,
    residuals: Annotated[
        str | None,
        Option(metavar="KIND", help="Add residuals: response, pearson, deviance or working."),
    ] = None,
    terms: Annotated[
        bool, Option("--terms", help="Add each term's part of the linear predictor.")
    ] = False,
    times: Annotated[
        str | None, Option(metavar="T,...", help="Add the chance of surviving past these times.")
    ] = None,
    quantiles: Annotated[
        str | None, Option(metavar="P,...", help="Add these quantiles of a censored time.")
    ] = None,
    keep: Annotated[
        list[str] | None, Option(metavar="A,B,...", help="Copy these columns to the output.")
    ] = None,
    unseen: Annotated[
        str,
        Option(metavar="KIND", help="What a level that the fit never saw gives: error or missing."),
    ] = "error",
    as_json: flags.AsJson = False,
    *,
    reading: TextOptions,
    security: Security,
) -> None:
    """Write a saved model's prediction for each new row, here or on the workers."""
    from pilotglm.results import storage
    from pilotglm.scoring.prediction import (
        at_times,
        counts,
        predict_on_workers,
        request_for,
        with_extras,
    )
    from pilotglm.transports.naming import for_shard
    from pilotglm_common.messages import Notice
    from pilotglm_worker.predicting.file import write_predictions
    from pilotglm_worker.reading.shard import Shard
    from pilotglm_worker.writing.atomic import check_not_input

    level = 0.95 if interval and level is None else level
    request = request_for(record := storage.read(model), scale, level, unseen, keep or ())
    request = at_times(with_extras(request, record, residuals, terms), times, quantiles)
    with progress_bar() as show:
        if source.workers is not None:
            found = predict_on_workers(
                request, out, source, reading, security, lambda _, *rows: show("Predicting", *rows)
            )
        else:
            check_not_input(out, [model, *source.data])
            shard = Shard(source.data, text=replace(reading, every_row=True))
            reply = write_predictions(
                for_shard(request, shard.name),
                shard.snapshot(),
                Path(out),
                lambda *rows: show("Predicting", *rows),
            )
            found = counts(out, [shard.name], [reply])
    shown = [json.dumps(found, indent=2), "\n"] * as_json
    show_result(shown, [Notice(**each).with_code for each in found["warnings"]])
    for each in found["shards"]:
        absent, place = (
            each["rows_without_prediction"],
            f" on {each['name']}" * bool(source.workers),
        )
        without = f", {absent:,} of them with no prediction" if absent else ""
        say("Wrote", f"{out}{place}, {counted(each['rows'], 'row')}{without}")
