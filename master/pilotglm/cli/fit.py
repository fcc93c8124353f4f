"""`pilotglm fit`."""

import sys
from typing import Annotated

from typer import Argument

from pilotglm.cli import flags
from pilotglm.cli.terminal import progress_bar, say
from pilotglm.options import DataSource, FitOptions, Security
from pilotglm_worker.reading.text.options import TextOptions


def fit(
    formula: Annotated[
        str, Argument(metavar="FORMULA", help="As in R: 'late ~ distance + C(month)'.")
    ],
    options: FitOptions,
    source: DataSource,
    reading: TextOptions,
    security: Security,
    as_json: flags.AsJson = False,
    save: flags.Save = None,
    exponentiate: flags.Exponentiate = False,
) -> None:
    """Fit a model on local shards or on running workers."""
    from pilotglm.display import formatting, text
    from pilotglm.files.atomic import check_not_input, check_writable
    from pilotglm.results import storage
    from pilotglm.running import run

    if exponentiate:
        formatting.ratio_name(options.chosen_family)
    if save is not None:
        check_writable(save)
        check_not_input(save, source.data or ())
    with progress_bar() as show:
        record = run(
            formula,
            options,
            source,
            reading,
            security,
            lambda number, done, total: show(f"Round {number}", done, total),
        )
    if as_json:
        sys.stdout.write(storage.to_json(record))
    else:
        print(text.summary(record, exponentiate, with_warnings=False))
    sys.stdout.flush()
    for notice in record.warnings:
        say("Warning", notice.message)
    if save is not None:
        storage.write(record, save)
