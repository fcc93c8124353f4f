"""How the model was chosen, as tables that the text, the notebook and the report share."""

from collections.abc import Iterator

from pilotglm.display import formatting
from pilotglm.display.formatting import fixed, number
from pilotglm.display.tables import Table
from pilotglm.inference.summaries import Penalised, Selected
from pilotglm.results.record import Record

_EVERY = 11  # of the path's penalties, one in so many is shown


def tables(record: Record) -> Iterator[Table]:
    if record.selected:
        yield _steps(record.selected, has_intercept=not record.design.terms[0].parts)
    if record.penalised and record.penalised.path:
        yield _path(record.penalised)


def _steps(selected: Selected, has_intercept: bool) -> Table:
    name = selected.criterion.upper()
    has_likelihood = selected.steps[0].criterion is not None
    rows = [
        [
            "Whole model" if each.dropped is None else f"{k}. Drop {each.dropped}",
            "" if each.dropped is None else f"{each.df:,}",
            fixed(each.deviance),
            *[fixed(each.criterion)] * has_likelihood,
            "" if each.dropped is None else fixed(each.change),
        ]
        for k, each in enumerate(selected.steps)
    ]
    notes = [f"No term was dropped, since dropping one would not lower {name}."] * (len(rows) == 1)
    if not has_intercept:
        notes.append(
            "With no intercept, at least one term stays, and so does a factor that takes the "
            "intercept's place."
        )
    if not has_likelihood:
        notes.append(
            "This family has no likelihood, so the deviance divided by the dispersion is "
            "compared instead."
        )
    return Table(
        [f"Steps by {name}", "Df", "Deviance", *[name] * has_likelihood, "Change"], rows, notes
    )


def _path(penalised: Penalised) -> Table:
    name = str(penalised.criterion).upper()
    rows = [
        [
            number(each.penalty, 4) + " (chosen)" * (each.penalty == penalised.penalty),
            f"{each.nonzero:,}",
            formatting.effective(each.df),
            fixed(each.deviance),
            "0" if each.criterion == 0 else fixed(each.criterion),
        ]
        for k, each in enumerate(penalised.path)
        if k % _EVERY == 0 or each.penalty == penalised.penalty
    ]
    return Table(
        ["Path of penalties", "Nonzero", "Df", "Deviance", f"{name} above best"],
        rows,
        [f"The JSON and fit.path have all {len(penalised.path)}."],
    )
