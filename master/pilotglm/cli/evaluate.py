"""`pilotglm evaluate`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from pilotglm.cli import flags
from pilotglm.cli.terminal import progress_bar, say
from pilotglm.options import DataSource, EvaluationOptions, Security
from pilotglm_common.flags import OUTPUT
from pilotglm_worker.reading.text.options import TextOptions


def evaluate(
    model: flags.SavedModel,
    source: DataSource,
    options: EvaluationOptions,
    reading: TextOptions,
    security: Security,
    as_json: flags.AsJson = False,
    report: Annotated[
        Path | None,
        Option(metavar="FILE", help="Also draw it as one HTML page.", rich_help_panel=OUTPUT),
    ] = None,
) -> None:
    """Show how well a saved model does on some rows, in one scan."""
    from pilotglm.display import text
    from pilotglm.files.atomic import check_not_input, check_writable
    from pilotglm.results import storage
    from pilotglm.results.evaluation import Evaluation
    from pilotglm.scoring.evaluation import scan

    record = storage.read(model)
    if report is not None:
        check_writable(report)
        check_not_input(report, [model, *(source.data or ())])
    with progress_bar() as show:
        card = scan.evaluate(
            record, options, source, reading, security, lambda _, *rows: show("Scoring", *rows)
        )
    if as_json:
        sys.stdout.write(storage.laid_out(card.to_dict()))
    else:
        print(text.evaluation_summary(card, with_warnings=False))
    sys.stdout.flush()
    for notice in card.warnings:
        say("Warning", notice.message)
    if report is not None:
        Evaluation(card).report(report)
        say("Wrote", str(report))
