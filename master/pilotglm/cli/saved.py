"""The commands that need only saved fits: `contrast`, `compare` and `export`."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pilotglm.cli import flags
from pilotglm.cli.terminal import say, show_result
from pilotglm.options import check_choice
from pilotglm_common.errors import UsageError

_CONTRASTS = (
    "Each is a combination such as 'x - 2 * z', equations such as 'x = z, w = 0', two values such "
    "as 'age = 60 vs 30', or all pairs of levels, as in 'pairs(region)'."
)
_ADJUST = "Give tukey, holm, bonferroni or none. By default only pairs are adjusted, by tukey."


def contrast(
    model: flags.SavedModel,
    contrasts: Annotated[list[str], Argument(metavar="CONTRAST...", help=_CONTRASTS)],
    at: Annotated[
        list[str] | None,
        Option(metavar="'A = 1, ...'", help="The values of any columns that interact with it."),
    ] = None,
    adjust: Annotated[str | None, Option(metavar="METHOD", help=_ADJUST)] = None,
    level: Annotated[float, Option(metavar="P", help="The intervals' level.")] = 0.95,
    exponentiate: flags.Exponentiate = False,
    as_json: flags.AsJson = False,
) -> None:
    """Estimate and test combinations of a saved model's coefficients."""
    from pilotglm.display.contrasts import as_ratios, summary
    from pilotglm.results import storage
    from pilotglm.scoring.contrasts import contrasts_of, settings_from

    record = storage.read(model)
    rows, notices = contrasts_of(record, contrasts, settings_from(at or ()), adjust, level)
    rows = as_ratios(record, rows) if exponentiate else rows
    found = {"contrasts": [x._asdict() for x in rows], "warnings": [x._asdict() for x in notices]}
    shown = json.dumps(found, indent=2) if as_json else summary(record, rows, level, exponentiate)
    show_result([shown, "\n"], [each.with_code for each in notices])


def compare(
    models: Annotated[
        list[Path],
        Argument(metavar="MODEL.json...", help="Saved fits. Each file's name heads its column."),
    ],
    style: Annotated[
        str, Option("--as", metavar="KIND", help="Give text, markdown or latex.")
    ] = "text",
    exponentiate: flags.Exponentiate = False,
    as_json: flags.AsJson = False,
) -> None:
    """Put saved models side by side, with their criteria and tests."""
    from pilotglm.display.comparison import rendered
    from pilotglm.results import storage
    from pilotglm.scoring.comparison import side_by_side

    are_distinct = len({each.stem for each in models}) == len(models)
    found = side_by_side({x.stem if are_distinct else str(x): storage.read(x) for x in models})
    shown = (
        json.dumps(found.to_dict(), indent=2) if as_json else rendered(found, style, exponentiate)
    )
    show_result([shown, "\n"], [each.with_code for each in found.warnings])


def export(
    model: flags.SavedModel,
    kind: Annotated[
        str,
        Option(
            "--as",
            metavar="KIND",
            help="Give table for a rating table as CSV, effects for those of groups, or sql.",
        ),
    ],
    scale: Annotated[
        str, Option(metavar="KIND", help="For SQL, give link for the linear predictor.")
    ] = "response",
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Write to this file, instead of printing.")
    ] = None,
) -> None:
    """Write a saved model as a rating table, or as a SQL expression."""
    from pilotglm.export.rating_table import rating_table
    from pilotglm.export.sql import sql_of
    from pilotglm.results import storage
    from pilotglm.results.groups import effects_table
    from pilotglm.scoring.prediction import fit_warned
    from pilotglm_worker.predicting.file import as_csv
    from pilotglm_worker.writing.atomic import check_not_input, replacing

    check_choice("as", kind, ("table", "effects", "sql"))
    check_choice("scale", scale, ("response", "link"))
    record = storage.read(model)
    text = (
        sql_of(record, scale == "link") + "\n"
        if kind == "sql"
        else as_csv((rating_table if kind == "table" else effects_table)(record))
    )
    if out is not None:
        check_not_input(out, [model])
        if out.suffix.lower() not in ("", ".txt", ending := ".sql" if kind == "sql" else ".csv"):
            raise UsageError(f"{out} would not open. End its name in {ending}.")
        with replacing(out) as draft:
            draft.write_text(text, encoding="utf-8", newline="")
        say("Wrote", str(out))
    show_result([text] * (out is None), [each.with_code for each in fit_warned(record)])
