"""`pilotglm describe`."""

import json
from typing import Annotated

from typer import Argument, Option

from pilotglm.cli import flags
from pilotglm.cli.terminal import progress_bar, show_result
from pilotglm.options import DataSource, Security
from pilotglm_common.errors import UsageError
from pilotglm_worker.reading.text.options import TextOptions

_COLUMNS = "The columns, or arithmetic such as 'log(x)', before any flag. The default is all."
_BY = "Describe each of this column's groups too. Give shard for each shard."


def describe(
    source: DataSource,
    reading: TextOptions,
    security: Security,
    columns: Annotated[list[str] | None, Argument(metavar="[COLUMN]...", help=_COLUMNS)] = None,
    by: Annotated[list[str] | None, Option(metavar="COLUMN", help=_BY)] = None,
    where: Annotated[
        str | None, Option(metavar="EXPRESSION", help="Use only the rows that meet this.")
    ] = None,
    as_json: flags.AsJson = False,
) -> None:
    """Show each column's counts, mean, quantiles or levels, in one scan."""
    from pilotglm.display.description import summary
    from pilotglm.formula.hypotheses import split
    from pilotglm.scoring import description

    if by and by[1:]:
        raise UsageError(f"describe takes one --by. For each combination, give '{':'.join(by)}'.")
    listed = [x for each in columns or () for x in split(each, ",") if x]
    with progress_bar() as show:
        found = description.describe(
            listed,
            by[0] if by else None,
            where,
            source,
            reading,
            security,
            lambda _, *rows: show("Reading", *rows),
        )
    shown = json.dumps(found.to_dict(), indent=2) if as_json else summary(found)
    show_result([shown, "\n"], [each.with_code for each in found.warnings])
