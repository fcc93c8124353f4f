"""`pilotglm fit`."""

from typing import Annotated

from typer import Argument, Option

from pilotglm.cli import flags
from pilotglm.cli.terminal import progress_bar, show_result
from pilotglm.nightly import Nightly
from pilotglm.options import DataSource, FitOptions, Security
from pilotglm_common.errors import RejectedError
from pilotglm_common.flags import OUTPUT
from pilotglm_worker.reading.text.options import TextOptions


def fit(
    formula: Annotated[
        str | None,
        Argument(metavar="FORMULA", help="The model as in R, such as 'late ~ hour + carrier'."),
    ] = None,
    *,
    options: FitOptions,
    source: DataSource,
    reading: TextOptions,
    security: Security,
    nightly: Nightly,
    as_json: flags.AsJson = False,
    save: flags.Save = None,
    exponentiate: flags.Exponentiate = False,
    compact: Annotated[
        bool,
        Option(
            "--compact",
            help="Save a large factor's covariance in a much smaller form.",
            rich_help_panel=OUTPUT,
        ),
    ] = False,
) -> None:
    """Fit a model to files, on workers, or by an exchange with data owners."""
    from pilotglm.display import formatting, text
    from pilotglm.files.outputs import check_model_path
    from pilotglm.results import storage
    from pilotglm.running import run
    from pilotglm_worker.writing.atomic import check_not_input

    if exponentiate:
        formatting.ratio_name(options.chosen_family)
    if save is not None:
        check_not_input(save, source.data or ())
        check_model_path(save, source.exchange)
    with progress_bar() as show:
        record = run(formula, options, source, reading, security, nightly.like, show)
    try:
        nightly.check(record.figures.rows, record.warnings)
    except RejectedError:
        if not as_json:  # the summary may show why
            show_result([text.summary(record, exponentiate), "\n"], [])
        raise
    advice = []
    try:  # so that the loss of either the file or the output never costs the other
        if save is not None:
            advice = storage.write(record, save, compact)
    finally:
        shown = (
            storage.to_json(record, compact)
            if as_json
            else [text.summary(record, exponentiate, with_warnings=False), "\n"]
        )
        show_result(shown, [each.with_code for each in (*record.warnings, *advice)])
