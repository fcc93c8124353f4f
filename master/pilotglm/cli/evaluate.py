"""`pilotglm evaluate`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from pilotglm.cli import flags
from pilotglm.cli.terminal import progress_bar, say, show_result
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
        Option(
            metavar="FILE", help="Also write the charts to this HTML file.", rich_help_panel=OUTPUT
        ),
    ] = None,
) -> None:
    """Show how well a saved model does on some rows, in one scan."""
    from pilotglm.display import evaluation
    from pilotglm.files.outputs import check_report_path
    from pilotglm.results import storage
    from pilotglm.results.evaluation import Evaluation
    from pilotglm.results.json_text import lines_of
    from pilotglm.scoring.evaluation import scan
    from pilotglm_worker.writing.atomic import check_not_input

    record = storage.read(model)
    if report is not None:
        check_not_input(report, [model, *(source.data or ())])
        check_report_path(report)
    with progress_bar() as show:
        card = scan.evaluate(
            record, options, source, reading, security, lambda _, *rows: show("Scoring", *rows)
        )
    try:  # so that the loss of either the file or the output never costs the other
        if report is not None:
            Evaluation(card).report(report)
    finally:
        shown = (
            lines_of(card.to_dict())
            if as_json
            else [evaluation.summary(card, with_warnings=False), "\n"]
        )
        show_result(shown, [each.with_code for each in card.warnings])
    if report is not None:
        say("Wrote", str(report))
